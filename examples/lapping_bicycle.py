"""A bicycle with speed and steering can't stop, and laps two sites among obstacles whatever its rider does.

python examples/lapping_bicycle.py
"""

import copy

import gymnasium as gym
import numpy as np

from rhltl_gym import Dynamics, shield_env

DT, WHEELBASE = 0.1, 1.0
CONTROLS = gym.spaces.Box(np.float32([-2, -1.5]), np.float32([2, 1.5]))  # acceleration and rate of steering

AXES = ["x", "y", "heading", "speed", "steering"]
LOW, HIGH = np.array([0, 0, -np.pi, 0.2, -0.7]), np.array([20, 20, np.pi, 4, 0.7])
SLIP = np.array(
    [0.005, 0.005, 0.002, 0.01, 0.002]
)  # the most that a step adds to each axis, in m, rad and m/s
SITES = {"a": (4, 4, 1.5), "b": (16, 16, 1.5)}  # x, y and radius
OBSTACLES = [(10, 10, 2), (5, 15, 1.5), (15, 5, 1.5)]

TASK, MAX_GAP = "GF a & GF b & G !hit", 500


def ride(state, control):
    """A kinematic bicycle. The env calls it on numbers, and the shield traces it."""
    _, _, heading, speed, steering = state
    turning = speed * np.tan(steering) / WHEELBASE
    return state + DT * np.array([speed * np.cos(heading), speed * np.sin(heading), turning, *control])


class BicycleEnv(gym.Env):
    """It knows nothing of the task. Its reward only saves effort, so a learner would rather dawdle."""

    def __init__(self, slip=1.0):
        self.noise = slip * SLIP
        self.action_space = copy.deepcopy(CONTROLS)  # A space has its own random numbers.
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (6,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.np_random.uniform([6, 3, -1, 1, 0], [10, 5, 1, 1, 0])
        return self._observe(), {}

    def step(self, action):
        self.state = ride(self.state, np.asarray(action, float)) + self.disturbance()
        return self._observe(), -float(self.state[3] ** 2), False, False, {}

    def disturbance(self):
        return self.noise * self.np_random.uniform(-1, 1, 5)

    def _observe(self):
        x, y, heading, speed, steering = self.state
        return np.float32([x / 10 - 1, y / 10 - 1, np.cos(heading), np.sin(heading), speed / 2 - 1, steering])


def disc(x, y, radius):
    return lambda state: np.hypot(state[0] - x, state[1] - y) <= radius


def hit(state):
    """Labels are read only at the sampled states, so a real obstacle must be a step's travel smaller."""
    return sum(disc(*obstacle)(state) for obstacle in OBSTACLES) > 0


def shielded_bicycle(slip=1.0, max_gap=MAX_GAP, steps=2000, **keywords):
    """The noise is `slip` times `SLIP`."""
    env = BicycleEnv(slip)
    dynamics = Dynamics(
        ride,
        LOW,
        HIGH,
        actions=CONTROLS,
        noise=env.noise,
        wraps=[axis == "heading" for axis in AXES],
        axes=AXES,
        labels={"hit": hit} | {name: disc(*site) for name, site in SITES.items()},
    )
    return shield_env(
        gym.wrappers.TimeLimit(env, steps), TASK, dynamics=dynamics, max_gap=max_gap, **keywords
    )


def main(steps=1200):
    env = shielded_bicycle(steps=steps)
    env.action_space.seed(0)
    env.reset(seed=0)
    visits, replaced = [], 0
    for step in range(1, steps + 1):
        *_, info = env.step(env.action_space.sample())
        replaced += info["intervened"]
        if info["accepting"]:
            visits.append(step)
    print(f"A random rider finished laps at steps {visits}.")
    print(f"The shield changed {replaced} of its {steps} actions.")


if __name__ == "__main__":
    main()
