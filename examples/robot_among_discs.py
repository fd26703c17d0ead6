"""A point robot reaches blue and then green, among eight coloured discs that are drawn anew for each episode.

python examples/robot_among_discs.py
"""

import copy

import gymnasium as gym
import numpy as np

from rhltl_gym import Dynamics, shield_env

DT = 0.1
CONTROLS = gym.spaces.Box(-1, 1, (2,))  # drive and turn
COLOURS = ["red", "red", "blue", "blue", "yellow", "yellow", "green", "green"]
RADIUS, SPACING = 0.4, 1.0

# The discs' centres are axes too. A step leaves them unchanged, so the shield takes them as parameters.
AXES = [
    "x",
    "y",
    "heading",
    "speed",
    "spin",
    *(f"{axis} of disc {each}" for each in range(8) for axis in "xy"),
]
HIGH = np.array([3, 3, np.pi, 2.1, 3.1] + [2.5] * 16)
SLIP = np.array([0, 0, 0, 0.005, 0.01] + [0] * 16)  # the most that a step adds to each axis

TASK, MAX_GAP = "!red U (blue & (!yellow U green))", 300


def roll(state, control):
    """The speeds lag behind the controls. The env calls this on numbers, and the shield traces it."""
    _, _, heading, speed, spin = state[:5]
    velocity = [speed * np.cos(heading), speed * np.sin(heading), spin]
    moved = state[:5] + DT * np.array([*velocity, 2 * control[0] - speed, 6 * control[1] - 2 * spin])
    return np.array([*moved, *state[5:]])


class RobotEnv(gym.Env):
    """It knows nothing of the task. Its reward only saves effort, so a learner would rather stand still."""

    def __init__(self, slip=1.0):
        self.noise = slip * SLIP
        self.action_space = copy.deepcopy(CONTROLS)  # A space has its own random numbers.
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (22,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        places = []
        while len(places) < 1 + len(COLOURS):
            place = self.np_random.uniform(-2.4, 2.4, 2)
            if all(np.linalg.norm(place - other) > SPACING for other in places):
                places.append(place)
        self.state = np.array(
            [*places[0], self.np_random.uniform(-np.pi, np.pi), 0, 0, *np.ravel(places[1:])]
        )
        return self._observe(), {}

    def step(self, action):
        self.state = roll(self.state, np.asarray(action, float)) + self.disturbance()
        return self._observe(), -float(np.square(action).sum()), False, False, {}

    def disturbance(self):
        return self.noise * self.np_random.uniform(-1, 1, len(AXES))

    def _observe(self):
        heading = self.state[2]
        return np.float32([np.cos(heading), np.sin(heading), *np.delete(self.state / HIGH, 2)])


def on_colour(colour):
    def holds(state):
        centres = [state[5 + 2 * each : 7 + 2 * each] for each, own in enumerate(COLOURS) if own == colour]
        first, second = (np.hypot(state[0] - x, state[1] - y) < RADIUS for x, y in centres)
        return first | second

    return holds


def shielded_robot(slip=1.0, max_gap=MAX_GAP, **keywords):
    """The noise is `slip` times `SLIP`. An episode ends when the task is done, which is its first visit."""
    env = RobotEnv(slip)
    dynamics = Dynamics(
        roll,
        -HIGH,
        HIGH,
        actions=CONTROLS,
        noise=env.noise,
        wraps=[axis == "heading" for axis in AXES],
        axes=AXES,
        labels={colour: on_colour(colour) for colour in COLOURS},
    )
    return shield_env(env, TASK, dynamics=dynamics, max_gap=max_gap, max_visits=1, **keywords)


def main(episodes=3):
    env = shielded_robot()
    env.action_space.seed(0)
    for seed in range(episodes):
        env.reset(seed=seed)
        steps, replaced, is_over = 0, 0, False
        while not is_over:
            _, _, is_over, _, info = env.step(env.action_space.sample())
            steps, replaced = steps + 1, replaced + info["intervened"]
        outcome = "did the task" if info["accepting"] else "failed"
        print(f"In layout {seed} a random driver {outcome} in {steps} steps. The shield changed {replaced}.")


if __name__ == "__main__":
    main()
