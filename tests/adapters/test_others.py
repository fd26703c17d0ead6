"""Other people's envs with movers and blocked states in them."""

import pickle
import random

import gymnasium as gym
import minigrid  # noqa: F401
import numpy as np
import pytest

from plain_crowd import random_shields, steps_of
from rhltl_gym import InputError, ModelMismatchError, ShieldWrapper, Task, TransitionSystem, shield_env

ROWS = ["a....", ".##.#", ".....", "....b"]
FREE = {(row, column) for row, line in enumerate(ROWS) for column, tile in enumerate(line) if tile != "#"}
STEPS = [(-1, 0), (0, 1), (1, 0), (0, -1), (0, 0)]
DOOR, FORMULA = (1, 3), "GF a & GF b"


class Warehouse(gym.Env):
    """`contact` is what walking into somebody does. Unless `is_listed`, no attribute lists the people."""

    action_space, observation_space = gym.spaces.Discrete(5), gym.spaces.Discrete(1)

    def __init__(self, contact="ends", is_listed=True, has_timer=False, slip=0.0):
        self.contact, self.is_listed, self.has_timer, self.slip = contact, is_listed, has_timer, slip

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell, self.time, self.pallets = (0, 0), 0, {DOOR}
        self.place([(2, int(self.np_random.integers(5))), (3, 2)])
        return 0, {}

    def place(self, people):
        self.people, self.first, self.second = (people, None, None) if self.is_listed else (None, *people)

    def everyone(self):
        return self.people if self.is_listed else [self.first, self.second]

    def moved(self, cell, action):
        target = (cell[0] + STEPS[action][0], cell[1] + STEPS[action][1])
        return target if target in FREE and target not in self.pallets else cell

    def step(self, action):
        target = self.moved(self.cell, 4 if self.slip and self.np_random.random() < self.slip else action)
        hit = target in self.everyone()
        self.cell = self.cell if hit and self.contact == "stops" else target
        walked = [(cell, self.moved(cell, self.np_random.integers(5))) for cell in self.everyone()]
        self.place([old if new == self.cell else new for old, new in walked])
        if self.has_timer:
            self.time += 1
            self.pallets = {DOOR} if self.time // 20 % 2 == 0 and self.cell != DOOR else set()
        return 0, 0.0, hit and self.contact == "ends", False, {"hit": hit}


READERS = {
    "state_of": lambda env: env.cell,
    "movers_of": lambda env: env.everyone(),
    "blocked_of": lambda env: env.pallets,
}


def shielded(env, **keywords):
    def labels_of(env):
        return ROWS[env.cell[0]][env.cell[1]].strip(".")

    return shield_env(env, FORMULA, labels_of=labels_of, **READERS | keywords)


def patrol(env, steps, seed=0):
    """The cells that a random policy enters, with every step checked."""
    env.reset(seed=seed), env.action_space.seed(seed)
    waited, cells, visits = 0, set(), 0
    for _ in range(steps):
        _, _, terminated, _, info = env.step(env.action_space.sample())
        assert not (terminated or info["hit"] or info["violated"])
        assert waited + 1 <= env.gap_bound + info["setback"]
        waited, visits = 0 if info["accepting"] else waited + 1, visits + info["accepting"]
        cells.add(env.unwrapped.cell)
    assert visits >= 3
    return cells


@pytest.mark.parametrize("contact", ["ends", "stops", "passes"])
@pytest.mark.parametrize("is_listed", [True, False])
def test_the_model_is_that_of_the_world_with_nobody_about(contact, is_listed):
    env = shielded(Warehouse(contact, is_listed, has_timer=True))
    assert DOOR in patrol(env, 500)
    system, empty = env.shield.task.system, Warehouse()
    empty.pallets = set()
    assert {
        state: [system.states[to] for to in system.successors[system.index(state)]] for state in system.states
    } == {cell: [empty.moved(cell, action) for action in range(5)] for cell in FREE}


def test_a_pallet_that_is_listed_is_no_wall_and_layouts_share_a_model():
    env = shielded(Warehouse())
    assert DOOR not in patrol(env, 300)
    ranks = env.tables.rules.clock.ranks
    env.reset(seed=1)
    assert env.tables.rules.clock.ranks is ranks
    env.unwrapped.pallets = {(1, 0), DOOR}
    for _ in range(5):
        info = env.step(4)[4]
    assert info["waiting"]
    assert info["waiting_for"] in {(1, 0), DOOR}


def test_random_moves_are_modelled_if_the_others_can_be_taken_out_and_else_refused():
    env = shielded(Warehouse(slip=0.2), shield="off")
    env.reset(seed=0)
    assert env.shield.task.system.chances((0, 0), 1) == pytest.approx({(0, 0): 0.2, (0, 1): 0.8})
    with pytest.raises(InputError, match=r"with nobody in the way.*ShieldWrapper"):
        shielded(Warehouse(is_listed=False, slip=0.2)).reset(seed=0)


def test_the_wrapper_takes_them_with_a_task_of_ones_own():
    system = TransitionSystem.from_ascii(ROWS, {"a": "a", "b": "b"}, neighbours=4, stay=True, start=(0, 0))
    patrol(ShieldWrapper(Warehouse(), Task(system, FORMULA), **READERS), 300)


def test_no_other_shield_takes_them_and_faults_are_named():
    for wrong in ({"shield": "energy"}, {"blockable": False}, {"movers_of": [(0, 1)]}):
        with pytest.raises(InputError, match=r"blockable|must be a function"):
            shielded(Warehouse(), **wrong)
    with pytest.raises(InputError, match="blockable"):
        shield_env(gym.make("MountainCar-v0"), "F goal", movers_of=lambda env: [])
    for way in ("raise", "recover"):
        env = shielded(
            Warehouse("passes"), on_mismatch=way, movers_of=lambda env: [env.cell] * (env.time < 0)
        )
        env.reset(seed=0)
        env.unwrapped.time = -1
        if way == "raise":
            with pytest.raises(ModelMismatchError, match="stepped onto the agent"):
                env.step(4)
        else:
            assert env.step(4)[4]["mismatch"]


def test_a_mover_may_leave_a_state_in_which_the_episode_would_end():
    env = gym.make("FrozenLake-v1", is_slippery=False)
    env = shield_env(env, "!hole U goal", movers_of=lambda env: [5])
    assert env.reset(seed=0)[1]["action_mask"].tolist() == [1, 0, 0, 1]
    assert env.why(1).state == 5


def test_pushes_among_movers_are_setbacks():
    pushes = 0
    for number, shield in enumerate(random_shields(12, on_mismatch="recover", patience=2)):
        draw, system, waited = random.Random(number), shield.task.system, 0
        automaton, mover = shield.task.automaton, None
        for _ in range(300):
            if mover is None or shield.violated:
                shield.reset()
                mover, waited, state = system.states[shield.state - 1], 0, automaton.initial[0]
            here = system.states[shield.state]
            shield.observe([mover])
            is_cornered, action = (
                shield.trackers.standing[0]["is_cornered"],
                shield.resolve(draw.randrange(4)),
            )
            aim = system.states[system.successors[shield.state, action]]
            arrived = (
                draw.choice([s for s in steps_of(system, here) if s != mover]) if draw.random() < 0.1 else aim
            )
            shield.step(action, arrived=arrived)
            info, pushes = shield.info(), pushes + (arrived != aim)
            assert info["mismatch"] == (arrived != aim)
            assert not info["violated"] or info["mismatch"] or is_cornered
            if not info["violated"]:
                (state,) = automaton.successors(state, system.labels_of(here))
                assert waited + 1 <= shield.gap_bound + info["setback"]
                assert state in automaton.accepting or not info["accepting"]
                waited = 0 if info["accepting"] else waited + 1
            mover = draw.choice([s for s in steps_of(system, mover) if s != arrived] or [None])
    assert pushes > 100


OBSTACLE_IDS = [name for name in gym.registry if "Dynamic-Obstacles" in name]


@pytest.mark.parametrize("env_id", OBSTACLE_IDS)
def test_a_random_policy_gets_past_the_dynamic_obstacles(env_id):
    env = pickle.loads(pickle.dumps(shield_env(gym.make(env_id), "F goal")))
    env.action_space.seed(0)
    for seed in range(5):
        env.reset(seed=seed)
        terminated = False
        while not terminated:
            _, reward, terminated, truncated, info = env.step(env.action_space.sample())
            assert not truncated
        assert reward > 0
        assert info["accepting"]


def test_with_the_shield_off_each_collision_is_a_violation():
    env, rewards = shield_env(gym.make(OBSTACLE_IDS[0]), "F goal", shield="off"), []
    env.action_space.seed(0)
    for seed in range(100):
        env.reset(seed=seed)
        terminated = truncated = False
        while not (terminated or truncated):
            _, reward, terminated, truncated, info = env.step(env.action_space.sample())
            assert (info["violated"], info["accepting"]) == (reward < 0, reward > 0)
        rewards.append(reward)
    assert set(np.sign(rewards)) >= {-1, 1}
