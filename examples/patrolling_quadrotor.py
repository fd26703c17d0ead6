"""A Crazyflie with 12 axes patrols three sites in wind, although its pilot only chases fading rewards.

python examples/patrolling_quadrotor.py [ANIMATION.gif]
"""

import copy
import sys

import gymnasium as gym
import numpy as np

from rhltl_gym import Dynamics, shield_env

DT, GRAVITY, MASS = 0.02, 9.81, 0.027
INERTIA = np.array([1.4e-5, 1.4e-5, 2.17e-5])
LEVER, DRAG = 0.0397 / np.sqrt(2), 0.0251  # A newton of thrust gives this much torque, to tilt and to yaw.
MOTORS = gym.spaces.Box(0.028, 0.148, (4,))  # newtons
# The mixer turns the four thrusts into their total and the three torques.
MIXER = (
    np.array([[1, 1, 1, 1], [1, 1, -1, -1], [-1, 1, 1, -1], [-1, 1, -1, 1]]) * np.c_[[1, LEVER, LEVER, DRAG]]
)
WIND = 0.03  # The wind adds at most this many m/s² along each of x, y and z.

AXES = ["x", "y", "z", "vx", "vy", "vz", "roll", "pitch", "yaw", "p", "q", "r"]
LOW = np.array([-2, -2, 0, -3, -3, -3, -1.2, -1.2, -np.pi, -25, -25, -25])
HIGH = np.array([2, 2, 3, 3, 3, 3, 1.2, 1.2, np.pi, 25, 25, 25])
SITES = {"base": (-1.2, -1.2, 1.0), "survey": (1.2, 1.2, 1.8), "recharge": (1.2, -1.2, 1.0)}
SITE_RADIUS, COLUMN_RADIUS = 0.4, 0.5  # The unsafe column stands in the middle of the room.
NUM_REWARDS, FADING, REACH = 5, 0.997, 0.3

# `GF` doesn't fix where a round begins. This formula's automaton counts survey, then base, then recharge,
# which fits well into 12 s. A pilot who flies base, survey and recharge needs two laps for each visit.
TASK, MAX_GAP = "GF(base & F(survey & F recharge)) & G !unsafe", 600


def fly(state, thrusts):
    """One step of a rigid body. The env calls it on numbers, and the shield traces it."""
    velocity, angles, spin = state[3:6], state[6:9], state[9:]
    (sin_roll, sin_pitch, sin_yaw), (cos_roll, cos_pitch, cos_yaw) = np.sin(angles), np.cos(angles)
    forces = MIXER @ thrusts
    lift = forces[0] / MASS
    acceleration = [
        lift * (cos_yaw * sin_pitch * cos_roll + sin_yaw * sin_roll),
        lift * (sin_yaw * sin_pitch * cos_roll - cos_yaw * sin_roll),
        lift * cos_pitch * cos_roll - GRAVITY,
    ]
    yawing = (spin[1] * sin_roll + spin[2] * cos_roll) / cos_pitch
    turning = [spin[0] + yawing * sin_pitch, spin[1] * cos_roll - spin[2] * sin_roll, yawing]
    spinning = (forces[1:] - np.cross(spin, INERTIA * spin)) / INERTIA
    return state + DT * np.array([*velocity, *acceleration, *turning, *spinning])


class QuadrotorEnv(gym.Env):
    """It knows nothing of the task. Rewards appear anywhere in the room, and fade until collected."""

    def __init__(self, wind=WIND):
        self.noise = wind * DT * np.isin(AXES, ["vx", "vy", "vz"])
        self.action_space = copy.deepcopy(MOTORS)  # A space has its own random numbers.
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (12 + 4 * NUM_REWARDS,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.array([-1.2, 0, 1] + [0] * 9) + self.np_random.uniform(-0.1, 0.1, 12)
        self.places, self.values = self._draw_rewards(NUM_REWARDS)
        return self._observe(), {}

    def step(self, action):
        self.state = fly(self.state, np.asarray(action, float)) + self.disturbance()
        self.values *= FADING
        is_collected = np.linalg.norm(self.places - self.state[:3], axis=1) <= REACH
        reward = float(self.values[is_collected].sum())
        if (is_gone := is_collected | (self.values < 0.1)).any():
            self.places[is_gone], self.values[is_gone] = self._draw_rewards(is_gone.sum())
        return self._observe(), reward, False, False, {}

    def disturbance(self):
        return self.noise * self.np_random.uniform(-1, 1, 12)

    def _draw_rewards(self, count):
        places = self.np_random.uniform(LOW[:3] + 0.4, HIGH[:3] - 0.4, (count, 3))
        return places, self.np_random.uniform(0.5, 1, count)

    def _observe(self):
        offsets = (self.places - self.state[:3]) / 4
        return np.float32([*(2 * self.state - LOW - HIGH) / (HIGH - LOW), *offsets.ravel(), *self.values])


def ball(centre):
    return lambda state: np.sum((state[:3] - centre) ** 2) <= SITE_RADIUS**2


def in_column(state):
    return np.hypot(state[0], state[1]) <= COLUMN_RADIUS


def shielded_quadrotor(wind=WIND, max_gap=MAX_GAP, steps=3000, **keywords):
    env = QuadrotorEnv(wind)
    dynamics = Dynamics(
        fly,
        LOW,
        HIGH,
        actions=MOTORS,
        noise=env.noise,
        wraps=[axis == "yaw" for axis in AXES],
        axes=AXES,
        # Labels are read only at the sampled states, so a real obstacle must be a step's travel smaller.
        labels={"unsafe": in_column} | {name: ball(centre) for name, centre in SITES.items()},
    )
    return shield_env(
        gym.wrappers.TimeLimit(env, steps), TASK, dynamics=dynamics, max_gap=max_gap, **keywords
    )


def towards(state, target, top_speed=1.3):
    """The thrusts of an ordinary cascaded controller that flies straight at `target`."""
    velocity = 2 * (target - state[:3])
    velocity *= top_speed / max(np.linalg.norm(velocity), top_speed)
    east, north, up = np.clip(3.5 * (velocity - state[3:6]), -5, 5) + [0, 0, GRAVITY]
    roll, pitch, yaw = state[6:9]
    ahead, left = np.cos(yaw) * east + np.sin(yaw) * north, np.cos(yaw) * north - np.sin(yaw) * east
    angles = np.array([-np.arctan2(left, up), np.arctan2(ahead, up), 0])
    torques = INERTIA * (150 * (angles - state[6:9]) - 20 * state[9:])
    thrusts = np.linalg.solve(MIXER, [MASS * up / (np.cos(roll) * np.cos(pitch)), *torques])
    return np.clip(thrusts, MOTORS.low + 0.001, MOTORS.high - 0.001).astype(np.float32)


def animate(path, moments, every=10):
    """Each moment has the position, the plan's positions, the rewards' places and values, and the info."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure
    from PIL import Image

    canvas = FigureCanvasAgg(Figure((5.6, 4.4), dpi=90))
    room = canvas.figure.add_axes((0, 0.04, 1, 0.94), projection="3d", computed_zorder=False)
    room.set(xlim=(-2, 2), ylim=(-2, 2), zlim=(0, 3), xticks=[], yticks=[], zticks=[])
    room.view_init(38, -72)
    for axis, grey in zip((room.xaxis, room.yaxis, room.zaxis), ("0.9", "0.9", "0.85"), strict=True):
        axis.set_pane_color(grey, alpha=1)
    around, along = np.meshgrid(np.linspace(0, 2 * np.pi, 25), np.linspace(0, 1, 13))
    ring, rise = np.array([np.cos(around), np.sin(around)]), np.pi * along
    flat = {"alpha": 0.2, "shade": False, "linewidth": 0}
    room.plot_surface(*COLUMN_RADIUS * ring, 3 * along, color="tab:red", **flat)
    room.text(0, 0, 3, "unsafe", ha="center", color="darkred")
    for name, (x, y, z) in SITES.items():
        shell = SITE_RADIUS * np.array([*ring * np.sin(rise), np.cos(rise)])
        room.plot_surface(x + shell[0], y + shell[1], z + shell[2], color="tab:green", **flat)
        room.text(x, y, z - 0.7, name, ha="center", va="top", color="darkgreen")
    rewards = room.scatter([0], [0], [0], color="orange", depthshade=False, label="rewards")
    (plan,) = room.plot([], [], [], "--", color="tab:blue", label="plan in hand")
    (run,) = room.plot([], [], [], "-o", color="black", markevery=[-1], label="run")
    canvas.figure.legend(loc="lower center", ncols=3, frameon=False)
    title, frames = canvas.figure.text(0.5, 0.95, "", ha="center"), []
    for step in range(0, len(moments), every):
        _, planned, places, values, info = moments[step]
        run.set_data_3d(np.array([moment[0] for moment in moments[max(step - 100, 0) : step + 1]]).T)
        plan.set_data_3d(planned.T)
        rewards.set_offsets(places[:, :2])
        rewards.set_sizes(150 * values)
        rewards.set_3d_properties(places[:, 2], "z")
        flier = "shield" if info["intervened"] else "pilot"
        title.set_text(f"The round is due in {DT * info['steps_left']:.1f} s. The {flier} flies.")
        canvas.draw()
        frames.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB"))
    # With one palette for all frames, the file needs to store only the pixels that change.
    palette = frames[len(frames) // 2].quantize(128, Image.Quantize.MAXCOVERAGE)
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    first.save(path, save_all=True, append_images=rest, duration=1000 * DT * every / 2, loop=0)


def main(animation=None, steps=1200):
    env = shielded_quadrotor(steps=steps)
    env.reset(seed=0)
    drone, moments, visits, collected, replaced = env.unwrapped, [], [], 0.0, 0
    for step in range(1, steps + 1):
        appeal = drone.values / np.linalg.norm(drone.places - drone.state[:3], axis=1)
        _, reward, _, _, info = env.step(towards(drone.state, drone.places[appeal.argmax()]))
        plan = env.shield.plan.states[:, :3]
        moments.append((drone.state[:3], plan, drone.places.copy(), drone.values.copy(), info))
        collected, replaced = collected + reward, replaced + info["intervened"]
        if info["accepting"]:
            visits.append(step)
    print(f"A greedy pilot collected {collected:.1f}, and finished rounds at steps {visits}.")
    print(f"The shield changed {replaced} of its {steps} actions.")
    if animation:
        animate(animation, moments)


if __name__ == "__main__":
    main(*sys.argv[1:2])
