"""An env built on a physics engine, as LunarLander is, is refused with advice that works."""

import gymnasium as gym
import numpy as np
import pytest

from rhltl_gym import (
    Adapter,
    Dynamics,
    InputError,
    Model,
    TransitionSystem,
    monitor_env,
    register_adapter,
    shield_env,
)


class Nameless(type):
    def __getattribute__(cls, name):
        if name == "__module__":
            raise AttributeError(name)
        return super().__getattribute__(name)


class Pointer(metaclass=Nameless):
    """Like SWIG's pointer into compiled code, it has no module and can't be pickled."""

    def __init__(self, height):
        self.height = height

    def move_to(self, height):
        self.height = height

    def __reduce_ex__(self, protocol):
        raise TypeError("cannot pickle 'Pointer' object")


class Body:
    def __init__(self, height):
        self.this = Pointer(height)


class CopiedBody(Body):
    def __deepcopy__(self, memo):
        return CopiedBody(self.this.height)


class Lander(gym.Env):
    """Action 0 sinks and action 1 climbs."""

    action_space, observation_space = gym.spaces.Discrete(2), gym.spaces.Discrete(5)

    def __init__(self, body=Body):
        self.body = body(2)

    def reset(self, *, seed=None, options=None):
        self.body.this.move_to(2)
        return 2, {}

    def step(self, action):
        self.body.this.move_to(int(np.clip(height_of(self) + 2 * action - 1, 0, 4)))
        return height_of(self), 0.0, False, False, {}


def height_of(env):
    return env.body.this.height


def labels_of(env):
    return "crash" if height_of(env) == 0 else None


def lowest_height(env):
    """Of a policy that always asks to sink."""
    env.reset(seed=0)
    heights = []
    for _ in range(6):
        env.step(0)
        heights.append(height_of(env.unwrapped))
    return min(heights)


def test_the_refusal_names_what_cannot_be_copied_and_where_it_is():
    words = r"holds a builtins.Pointer.* in env\.body\..*__deepcopy__.*adapter.*dynamics=.*monitor_env"
    with pytest.raises(InputError, match=words):
        shield_env(Lander(), "G !crash", state_of=height_of, labels_of=labels_of).reset()


def test_a_deepcopy_method_is_enough():
    assert (
        lowest_height(shield_env(Lander(CopiedBody), "G !crash", state_of=height_of, labels_of=labels_of))
        == 1
    )


def test_an_adapter_is_enough():
    class Registered(Lander):
        pass

    class LanderAdapter(Adapter):
        def model(self, env, needs):
            moves = {height: [(max(height - 1, 0), 1), (min(height + 1, 4), 1)] for height in range(5)}
            return Model(TransitionSystem.from_moves(moves, height_of(env), {0: "crash"}))

        def state_of(self, env):
            return height_of(env)

    register_adapter(Registered, LanderAdapter)
    assert lowest_height(shield_env(Registered(), "G !crash")) == 1


def test_dynamics_are_enough():
    labels = {"crash": lambda x: x[0] < 0.5}
    dynamics = Dynamics(
        lambda x, u: np.clip(x + u, 0, 4), [-1], [5], actions=[-1, 1], labels=labels, cells=[61]
    )
    env = shield_env(Lander(), "G !crash", dynamics=dynamics, state_of=lambda env: [height_of(env)])
    assert lowest_height(env) == 1


def test_monitor_env_needs_no_copy():
    env = monitor_env(Lander(), "G !crash", labels_of=labels_of, labels=["crash"])
    env.reset(seed=0)
    assert [env.step(0)[4]["violated"] for _ in range(2)] == [False, True]
