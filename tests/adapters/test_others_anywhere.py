"""Others who stand where the model has no state, who hinder its trials, or who step onto the agent."""

import gymnasium as gym
import pytest

from rhltl_gym import (
    InputError,
    ModelMismatchError,
    ShieldWrapper,
    Task,
    TaskWarning,
    TransitionSystem,
    shield_env,
)

WAYS = [(-1, 0), (0, 1), (1, 0), (0, -1), (0, 0)]
NAMINGS = {
    "cells": lambda cell: cell,
    "numbers": lambda cell: 20 * cell[0] + cell[1],
    "words": lambda cell: "row {} column {}".format(*cell),
}


@pytest.fixture(autouse=True)
def short_check(monkeypatch):
    """These envs are tiny, so a shorter walk checks their models as well."""
    monkeypatch.setattr("rhltl_gym.adapters.exploring_among_others._CHECKED_STEPS", 200)


class Shop(gym.Env):
    """`s` is for staff only, and the episode ends at `e`.

    Args:
        walk: gives each mover's next cell, from the env and the present one.
        on_contact: what happens when the agent and a mover meet.
        is_listed: whether an attribute lists just the movers, so that a copy can be emptied.
    """

    observation_space = gym.spaces.Discrete(1)

    def __init__(self, rows, starts, walk, on_contact="ends", can_wait=True, is_listed=False):
        self.tiles = {(r, c): tile for r, row in enumerate(rows) for c, tile in enumerate(row) if tile != "#"}
        self.starts, self.walk, self.on_contact = starts, walk, on_contact
        self.is_listed = is_listed
        self.action_space = gym.spaces.Discrete(4 + can_wait)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell, self.time = (0, 0), 0
        self.place(self.starts)
        return 0, {}

    def place(self, movers):
        self.roll = list(movers) if self.is_listed else ["a heading", *movers]

    @property
    def staff(self):
        return self.roll if self.is_listed else self.roll[1:]

    def aim(self, cell, action):
        target = cell[0] + WAYS[action][0], cell[1] + WAYS[action][1]
        return target if self.tiles.get(target, "s") != "s" else cell

    def steps(self, cell):
        beside = [(cell[0] + down, cell[1] + right) for down, right in WAYS]
        return [to for to in beside if to in self.tiles and to != self.cell]

    def step(self, action):
        source, self.cell, self.time = self.cell, self.aim(self.cell, action), self.time + 1
        if self.cell not in self.staff:
            self.place([self.walk(self, cell) for cell in self.staff])
        has_met = self.cell in self.staff
        if has_met and self.on_contact == "stops":
            self.cell = source
        elif has_met and self.on_contact in ("pushes", "removes"):
            self.cell = (0, 0) if self.cell != (0, 0) else (0, 1)
            self.place(self.starts if self.on_contact == "removes" else self.staff)
        has_ended = self.tiles[self.cell] == "e" or (has_met and self.on_contact == "ends")
        return 0, 0.0, has_ended, False, {"met": has_met}


def wander(env, cell):
    return (steps := env.steps(cell))[env.np_random.integers(len(steps))]


def stand(env, cell):
    return cell


def shielded(shop, formula, name=NAMINGS["cells"], **keywords):
    return shield_env(
        shop,
        formula,
        state_of=lambda env: name(env.cell),
        labels_of=lambda env: env.tiles[env.cell].strip("."),
        movers_of=lambda env: [name(cell) for cell in env.staff],
        **keywords,
    )


@pytest.mark.parametrize("naming", NAMINGS)
def test_a_mover_may_walk_on_past_the_end_of_the_episode(naming):
    def ahead(env, cell):
        return 0, min(cell[1] + 1, 13)

    env = shielded(Shop(["....e........."], [(0, 3)], ahead, "stops"), "F e", NAMINGS[naming])
    env.reset(seed=0)
    infos = [env.step(1)[4] for _ in range(4)]
    assert infos[-1]["accepting"]
    assert not any(info["intervened"] for info in infos)


@pytest.mark.parametrize("naming", ["cells", "numbers"])
def test_staff_who_take_a_short_cut_never_corner_the_agent(naming):
    """The agent can't wait on `b`, which is beside the staff's door."""
    rows = ["a.bs.", ".##s.", "....."]
    env = shielded(Shop(rows, [(0, 4)], wander), "GF a & GF b & G(b -> X !b)", NAMINGS[naming], horizon=2)
    env.reset(seed=0), env.action_space.seed(0)
    shop, visits, off_model = env.unwrapped, 0, 0
    for _ in range(600):
        source, reach = shop.cell, shop.steps(shop.staff[0])
        _, _, terminated, _, info = env.step(env.action_space.sample())
        assert not terminated
        assert shop.cell == source or shop.cell not in reach
        visits, off_model = visits + info["accepting"], off_model + (shop.tiles[shop.staff[0]] == "s")
    assert visits > 5
    assert off_model > 50


def test_while_a_mover_is_at_a_place_with_only_a_name_the_agent_keeps_to_havens():
    shop = Shop(["a.b.", "####", "...."], [(2, 0)], wander)
    env = shielded(shop, "GF a & GF b & G(b -> X !b)", NAMINGS["words"])
    env.reset(seed=0)
    assert env.step(1)[4]["action_mask"][1] == 0
    assert "a place off the model" in str(env.why(1))


@pytest.mark.parametrize(
    ("naming", "wrong"),
    [("cells", (1, 2, 3)), ("cells", 4), ("cells", (0.5, 1)), ("words", 7), ("numbers", "7")],
)
def test_what_is_no_place_of_the_env_is_refused(naming, wrong):
    env = shielded(Shop(["a.e"], [], stand), "F e", NAMINGS[naming])
    env.reset(seed=0)
    for kind in ("movers", "blocked"):
        with pytest.raises(InputError, match=f"{kind} has .* nor any other place.*like|same type"):
            env.shield.observe(**{kind: [wrong]})
    env.shield.observe(blocked=[NAMINGS[naming]((0, 3)), NAMINGS[naming]((9, 9))])
    assert env.action_masks()[1]


def moves_in_model(env):
    system, shop = env.shield.task.system, env.unwrapped
    return {
        (state, action): system.states[to]
        for state, row in zip(system.states, system.successors.tolist(), strict=True)
        for action, to in enumerate(row)
        if to >= 0 and shop.tiles[state] != "e"
    }


def true_moves(shop):
    cells = [cell for cell, tile in shop.tiles.items() if tile != "e"]
    return {(cell, action): shop.aim(cell, action) for cell in cells for action in range(shop.action_space.n)}


def patrol(env, cell):
    """Along the second row and back, by the clock."""
    to = 1, abs(env.time % 6 - 3)
    return to if to in env.steps(cell) else cell


def barge(env, cell):
    """At random, and onto the agent too."""
    return env.aim(cell, env.np_random.integers(4))


@pytest.mark.parametrize(
    ("walk", "on_contact"), [(wander, "ends"), (patrol, "stops"), (barge, "ends"), (barge, "pushes")]
)
def test_no_hindered_move_gets_into_the_model_though_the_agent_cannot_wait(walk, on_contact):
    shop = Shop(["....", "....", "#.#.", "...e"], [(1, 3), (1, 1)], walk, on_contact, can_wait=False)
    env = shielded(shop, "F e", on_mismatch="recover")
    env.reset(seed=0)
    assert moves_in_model(env) == true_moves(shop)


def test_a_move_towards_somebody_who_never_leaves_is_masked_or_refused():
    arguments = ["....", "....", "...e"], [(0, 2)], stand, "stops"
    with pytest.warns(TaskWarning, match=r"reduced-model.*in every trial, at \[\(0, 2\)\]"):
        env = shielded(Shop(*arguments), "F e")
        env.reset(seed=0)
    modelled = moves_in_model(env)
    assert modelled.items() <= true_moves(env.unwrapped).items()
    assert ((0, 1), 1) not in modelled
    assert {((0, 0), 0), ((0, 0), 4), ((0, 1), 2)} <= set(modelled)
    with pytest.raises(InputError, match="in every trial.*one attribute"):
        shielded(Shop(*arguments), "F e", NAMINGS["words"])
    env = shielded(Shop(*arguments, is_listed=True), "F e")
    env.reset(seed=0)
    assert moves_in_model(env) == true_moves(env.unwrapped)


def pounce(env, cell):
    """Onto the agent, but only in the test's own episode, and not in the copies that are explored."""
    return env.cell if hasattr(env, "is_real") else cell


@pytest.mark.parametrize("on_contact", ["ends", "pushes", "removes", "passes"])
@pytest.mark.parametrize("has_own_task", [False, True])
def test_a_mover_who_steps_onto_the_agent_is_named_as_the_cause(on_contact, has_own_task):
    def started(**keywords):
        shop = Shop(["a..", "..."], [(1, 0)], pounce, on_contact, is_listed=True)
        if has_own_task:
            system = TransitionSystem.from_ascii(
                ["a..", "..."], {"a": "a"}, neighbours=4, stay=True, start=(0, 0)
            )
            readers = {"state_of": lambda env: env.cell, "movers_of": lambda env: env.staff}
            env = ShieldWrapper(shop, Task(system, "GF a"), **readers, **keywords)
        else:
            env = shielded(shop, "GF a", **keywords)
        env.reset(seed=0)
        shop.is_real = True
        return env

    named = (
        r"may have stepped onto it" if on_contact == "removes" else r"has stepped onto the agent, at \(0, 0\)"
    )
    with pytest.raises(ModelMismatchError, match=f"^A mover .*{named}"):
        started().step(4)
    assert started(on_mismatch="recover").step(4)[4]["mismatch"]


def test_a_fault_of_the_model_is_not_blamed_on_a_mover_who_is_far_off():
    env = shielded(Shop(["a......"], [(0, 6)], stand, is_listed=True), "GF a")
    env.reset(seed=0)
    env.unwrapped.cell = (0, 2)
    with pytest.raises(ModelMismatchError, match=r"^After action 4"):
        env.step(4)
