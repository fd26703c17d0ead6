"""The dynamics of Gymnasium's MountainCar and Pendulum, from their documented equations.

The envs keep their state or their action in float32, and which sums are then rounded differs between numpy 1
and 2. The noise covers that, and the box is wider than the env's by just enough that the noise stays inside.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rhltl_gym.worlds.continuous.dynamics import Dynamics

UPRIGHT = 0.2  # The pendulum is upright within this many radians, either way.

_PACKAGE = "gymnasium.envs.classic_control"
_SINGLE = 2.0**-22  # This is the relative error of a few roundings to float32.


def _threshold(value: float, error: float, symbol: Any) -> Any:
    """Return a threshold that float32 may shift by `error`: an interval if `symbol` is being traced."""
    return symbol.between(value - error, value + error) if hasattr(symbol, "between") else value


class _AtFlag(NamedTuple):
    """The label `goal`. It and `_Upright` are classes so that the dynamics can be pickled."""

    flag: float
    pace: float

    def __call__(self, x: Any) -> Any:
        position, velocity = x[0], x[1]
        if not hasattr(position, "between"):  # On numbers this runs at every step, so it is kept short.
            return position >= self.flag and velocity >= self.pace
        is_past = position >= _threshold(self.flag, _SINGLE * abs(self.flag), position)
        return is_past & (velocity >= _threshold(self.pace, _SINGLE * abs(self.pace), velocity))


class _Upright:
    def __call__(self, x: Any) -> Any:
        return abs(x[0]) <= UPRIGHT


def _car(env: Any, push: Callable[[Any], Any], gravity: float, actions: list[float], cells: int) -> Dynamics:
    left, right, top = float(env.min_position), float(env.max_position), float(env.max_speed)
    flag, pace, extent = float(env.goal_position), float(env.goal_velocity), max(abs(left), abs(right))
    most_push = max(abs(push(action)) for action in actions)
    noise = _SINGLE * np.array([extent + top, top + most_push + 3 * extent * abs(gravity)])

    def step(x: Any, u: Any) -> list[Any]:
        velocity = np.clip(x[1] + push(u[0]) - gravity * np.cos(3 * x[0]), -top, top)
        position = x[0] + velocity
        is_at_wall = position <= _threshold(left, noise[0], position)
        return [np.clip(position, left, right), np.where(is_at_wall, np.maximum(velocity, 0), velocity)]

    low, high = [left, -top] - noise, [right, top] + noise
    axes = ("position", "velocity")
    labels: dict[str, Any] = {"goal": _AtFlag(flag, pace)}
    return Dynamics(
        step,
        low,
        high,
        cells,
        actions,
        noise=noise,
        labels=labels,
        ends="goal",
        axes=axes,
    )


def mountain_car(env: Any) -> Dynamics:
    force = float(env.force)
    return _car(env, lambda action: (action - 1) * force, float(env.gravity), [0, 1, 2], 512)


def continuous_mountain_car(env: Any) -> Dynamics:
    least, most, power = float(env.min_action), float(env.max_action), float(env.power)
    actions = _spread(env.action_space, least, most, 3)
    return _car(env, lambda action: np.clip(action, least, most) * power, 0.0025, actions, 512)


def pendulum(env: Any) -> Dynamics:
    top, limit, dt = float(env.max_speed), float(env.max_torque), float(env.dt)
    fall, turn = float(3 * env.g / (2 * env.l)), float(3 / (env.m * env.l**2))
    noise = _SINGLE * (top + (abs(turn) * limit + abs(fall)) * abs(dt)) * np.array([abs(dt), 1])

    def step(x: Any, u: Any) -> list[Any]:
        speed = np.clip(x[1] + (fall * np.sin(x[0]) + turn * np.clip(u[0], -limit, limit)) * dt, -top, top)
        return [x[0] + speed * dt, speed]

    return Dynamics(
        step,
        low=[-np.pi, -top - noise[1]],
        high=[np.pi, top + noise[1]],
        cells=256,
        actions=_spread(env.action_space, -limit, limit, 5),
        wraps=[True, False],
        noise=noise,
        labels={"upright": _Upright()},
        axes=("angle", "speed"),
    )


def _spread(space: Any, least: float, most: float, count: int) -> list[float]:
    """Return `count` evenly spaced actions within both the space and the env's present limits.

    The space is made once, so it doesn't show a limit that was changed afterwards.
    """
    return np.linspace(max(least, space.low.item()), min(most, space.high.item()), count).tolist()


# The classes are named as text, so that nothing needs importing.
WORLDS: dict[str, Callable[[Any], Dynamics]] = {
    f"{_PACKAGE}.mountain_car.MountainCarEnv": mountain_car,
    f"{_PACKAGE}.continuous_mountain_car.Continuous_MountainCarEnv": continuous_mountain_car,
    f"{_PACKAGE}.pendulum.PendulumEnv": pendulum,
}
