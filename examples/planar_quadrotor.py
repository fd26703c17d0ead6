"""A quadrotor in a vertical plane patrols two sites in wind, although its reward draws it into a mast.

python examples/planar_quadrotor.py
"""

import copy

import gymnasium as gym
import numpy as np

from rhltl_gym import Dynamics, shield_env

DT, GRAVITY, MASS, INERTIA, LEVER = 0.02, 9.81, 0.027, 1.4e-5, 0.0397 / np.sqrt(2)  # a Crazyflie's figures
MOTORS = gym.spaces.Box(0.056, 0.297, (2,))  # newtons, from a pair of motors on each side
WIND = 0.15  # The wind adds at most this many m/s² along each of x and z.

AXES = ["x", "z", "pitch", "vx", "vz", "spin"]
LOW, HIGH = np.array([-2, 0, -1.5, -3, -3, -25]), np.array([2, 3, 1.5, 3, 3, 25])
DISCS = {"a": (-1.2, 1.0, 0.3), "b": (1.2, 1.0, 0.3), "mast": (0.0, 1.0, 0.4)}  # x, z and radius

TASK, MAX_GAP = "GF a & GF b & G !mast", 400


def fly(state, thrusts):
    """One step of a rigid body. The env calls it on numbers, and the shield traces it."""
    lift, torque = (thrusts[0] + thrusts[1]) / MASS, (thrusts[1] - thrusts[0]) * LEVER
    acceleration = [lift * np.sin(state[2]), lift * np.cos(state[2]) - GRAVITY, torque / INERTIA]
    return state + DT * np.array([*state[3:], *acceleration])


class PlanarQuadrotorEnv(gym.Env):
    """It knows nothing of the task. Its reward is 1 at the middle of the mast, and 0.3 at either site."""

    def __init__(self, wind=WIND):
        self.noise = wind * DT * np.isin(AXES, ["vx", "vz"])
        self.action_space = copy.deepcopy(MOTORS)  # A space has its own random numbers.
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (6,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.array([-0.8, 0.5, 0, 0, 0, 0]) + self.np_random.uniform(-0.1, 0.1, 6)
        return self._observe(), {}

    def step(self, action):
        self.state = fly(self.state, np.asarray(action, float)) + self.disturbance()
        reward = np.exp(-np.linalg.norm(self.state[:2] - DISCS["mast"][:2]))
        return self._observe(), float(reward), False, False, {}

    def disturbance(self):
        return self.noise * self.np_random.uniform(-1, 1, 6)

    def _observe(self):
        """Each axis runs from -1 to 1 across the box, which suits a neural network."""
        return np.float32((2 * self.state - LOW - HIGH) / (HIGH - LOW))


def disc(x, z, radius):
    return lambda state: np.hypot(state[0] - x, state[1] - z) <= radius


def shielded_planar_quadrotor(wind=WIND, max_gap=MAX_GAP, steps=1000, **keywords):
    env = PlanarQuadrotorEnv(wind)
    # Labels are read only at the sampled states, so a real mast must be a step's travel smaller.
    labels = {name: disc(*each) for name, each in DISCS.items()}
    dynamics = Dynamics(fly, LOW, HIGH, actions=MOTORS, noise=env.noise, axes=AXES, labels=labels)
    return shield_env(
        gym.wrappers.TimeLimit(env, steps), TASK, dynamics=dynamics, max_gap=max_gap, **keywords
    )


def towards(state, target, top_speed=1.2):
    """The thrusts of an ordinary cascaded controller that flies straight at `target`."""
    velocity = 2 * (target - state[:2])
    velocity *= top_speed / max(np.linalg.norm(velocity), top_speed)
    ahead, up = np.clip(3.5 * (velocity - state[3:5]), -5, 5) + [0, GRAVITY]
    total = MASS * up / np.cos(state[2])
    difference = (150 * (np.arctan2(ahead, up) - state[2]) - 20 * state[5]) * INERTIA / LEVER
    thrusts = np.array([total - difference, total + difference]) / 2
    return np.clip(thrusts, MOTORS.low + 0.001, MOTORS.high - 0.001).astype(np.float32)


def main(steps=1000):
    env = shielded_planar_quadrotor(steps=steps)
    env.reset(seed=0)
    visits, replaced = [], 0
    for step in range(1, steps + 1):
        *_, info = env.step(towards(env.unwrapped.state, DISCS["mast"][:2]))
        replaced += info["intervened"]
        if info["accepting"]:
            visits.append(step)
    print(f"A pilot who aims at the mast finished rounds at steps {visits}.")
    print(f"The shield changed {replaced} of its {steps} actions.")


if __name__ == "__main__":
    main()
