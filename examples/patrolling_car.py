"""A car with a heading, pushed about by noise, patrols two sites among pillars whatever its driver does.

python examples/patrolling_car.py [PICTURE.png]
"""

import sys

import gymnasium as gym
import numpy as np

from rhltl_gym import Dynamics, shield_env

YARD = 10.0  # metres along each side
PILLARS = [(5.0, 5.0, 0.8), (2.0, 7.5, 0.5), (8.0, 2.5, 0.5)]  # x, y and radius
SITES = {"depot": (1.8, 1.8, 0.8), "gate": (8.2, 8.2, 0.8)}
DT, WHEELBASE, CAR_RADIUS = 0.4, 0.5, 0.15
TOP_SPEED, FULL_LOCK = 1.0, 0.6
NOISE = np.array([0.02, 0.02, 0.02])  # the most that slip adds to x, y and the heading in a step

# The shield reads labels only at the sampled states. Between two of them the car covers at most one step's
# length, so a pillar's label is grown by that, and by the car's radius. The yard is convex and needs no more.
CLEARANCE = CAR_RADIUS + DT * TOP_SPEED + np.hypot(*NOISE[:2])

TASK, MAX_GAP = "GF depot & GF gate & G !pillar", 150


def drive(pose, control):
    """A kinematic bicycle. The env calls it on numbers, and the shield on intervals."""
    (x, y, heading), (speed, steering) = pose, control
    travel = DT * speed
    turn = travel * np.tan(steering) / WHEELBASE
    return np.array([x + travel * np.cos(heading), y + travel * np.sin(heading), heading + turn])


class CarEnv(gym.Env):
    """It knows nothing of the task. Its reward only saves fuel, so a learner would rather stay parked."""

    def __init__(self):
        limits = np.float32([TOP_SPEED, FULL_LOCK])
        self.action_space = gym.spaces.Box(-limits, limits)
        self.observation_space = gym.spaces.Box(-1, 1, (4,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.pose = self.np_random.uniform([4, 1, -np.pi], [6, 2.5, np.pi])
        return self._observe(), {}

    def step(self, action):
        aim = drive(self.pose, np.asarray(action, float))
        self.pose = aim + self.slip(aim)
        return self._observe(), -float(action[0] ** 2), False, False, {}

    def slip(self, aim):
        return self.np_random.uniform(-NOISE, NOISE)

    def _observe(self):
        x, y, heading = self.pose
        return np.float32([2 * x / YARD - 1, 2 * y / YARD - 1, np.cos(heading), np.sin(heading)])


def disc(x, y, radius):
    return lambda pose: np.hypot(pose[0] - x, pose[1] - y) <= radius


def near_pillar(pose):
    return sum(disc(x, y, radius + CLEARANCE)(pose) for x, y, radius in PILLARS) > 0


def shielded_car(steps=500, max_gap=MAX_GAP, **keywords):
    dynamics = Dynamics(
        drive,
        low=[CAR_RADIUS, CAR_RADIUS, -np.pi],
        high=[YARD - CAR_RADIUS, YARD - CAR_RADIUS, np.pi],
        cells=[80, 80, 48],
        wraps=[False, False, True],
        axes=["x", "y", "heading"],
        # The shield plans with these six. The driver may use any speed and steering.
        actions=[(speed, steer) for speed in (-TOP_SPEED, TOP_SPEED) for steer in (-FULL_LOCK, 0, FULL_LOCK)],
        noise=NOISE,
        labels={"pillar": near_pillar} | {name: disc(*site) for name, site in SITES.items()},
    )
    env = gym.wrappers.TimeLimit(CarEnv(), steps)
    return shield_env(
        env, TASK, dynamics=dynamics, state_of=lambda car: car.pose, max_gap=max_gap, **keywords
    )


def main(picture=None, steps=300):
    env = shielded_car(steps)
    env.action_space.seed(0)
    env.reset(seed=0)
    poses, visits, replaced, is_over = [env.shield.state], [], 0, False
    while not is_over:
        _, _, terminated, truncated, info = env.step(env.action_space.sample())
        poses.append(env.shield.state)
        visits += [len(poses) - 1] * info["accepting"]
        replaced += info["intervened"]
        is_over = terminated or truncated
    print(f"A random driver finished rounds at steps {visits}. The shield changed {replaced} of its actions.")
    if picture:
        figure = env.shield.draw(poses)
        figure.axes[0].set_aspect("equal")
        figure.savefig(picture, dpi=80, bbox_inches="tight")


if __name__ == "__main__":
    main(*sys.argv[1:2])
