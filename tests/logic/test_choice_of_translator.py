"""Which translator takes a formula, and what becomes of its automaton."""

import json
import pickle
import random
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from rhltl_gym import (
    Automaton,
    AutomatonInObservation,
    FormulaError,
    InputError,
    LimitError,
    MissingDependencyError,
    RHLTLEnv,
    Shield,
    Task,
    TaskReward,
    TransitionSystem,
    explain_infeasible,
    monitor_env,
    shield_env,
)
from rhltl_gym.logic.syntax.parser import parse_formula
from rhltl_gym.logic.translators import spot_process as translation
from rhltl_gym.logic.translators.choice import translated

LEGEND = {"A": "a", "B": "b", "C": ["a", "b"]}


def world(text="@A..B", **keywords):
    return TransitionSystem.from_ascii(text, LEGEND, **keywords)


@pytest.fixture
def no_spot(monkeypatch):
    def ask(*_, **__):
        raise translation._spot_missing("hidden")

    monkeypatch.setattr(translation, "_ask", ask)


@pytest.mark.parametrize(
    ("text", "certain", "at_random"),
    [
        ("GF a & G !b", "spot", "spot"),
        ("G(a -> F[0:254] b)", "spot", "spot"),
        ("G(a -> F[0:255] b)", "builtin", "builtin"),
        ("GF(a & F[0:24] b)", "spot", "spot"),
        ("GF(a & F[0:25] b) & G(a -> X !a)", "builtin", "builtin"),
        ("G(c -> F(a & X(c U[0:30] b)))", "builtin", "builtin"),
        ("G(a -> G[0:30] b) & GF a", "builtin", "builtin"),
        ("FG(a -> F[0:30] b)", "builtin", "builtin"),
        ("F(a & F[0:16] b)", "spot", "spot"),
        ("F(a & F[0:17] b) & G !c", "spot", "builtin"),
        # Spot does these at once, so its automata must stay.
        ("GF G[0:50] b", "spot", "spot"),
        ("GF(a | F[0:50] b)", "spot", "spot"),
        ("GF((a & (c U[0:30] b)) | c)", "spot", "spot"),
        ("G(a -> G[1:30] !a)", "spot", "spot"),
        ("G(a -> G[1:30] b) & G(b -> !a)", "spot", "spot"),
        ("GF(a & F[0:50] b) & F(a & G c)", "spot", "spot"),  # outside the fragment
    ],
)
def test_the_default_follows_from_the_formula(text, certain, at_random, monkeypatch):
    monkeypatch.setattr(translation, "_ask", lambda *_, **__: {"translator": "spot"})
    chosen = [translated(parse_formula(text), None, None, for_mdps=it)["translator"] for it in (False, True)]
    assert chosen == [certain, at_random]


def test_without_spot_the_builtin_translator_steps_in(no_spot):
    assert Task(world(slip=0.1), "FG !a & GF b").automaton.translator == "builtin"
    with pytest.raises(MissingDependencyError, match="needs Spot"):
        Task(world(), "GF a", translator="spot")
    with pytest.raises(MissingDependencyError, match=r"(?s)the part F\(a & \(X\(G b\)\)\).*get it with"):
        Task(world(), "GF a & G(b -> F(a & X G b))")


def test_a_formula_that_the_chosen_translator_cant_take_says_why():
    with pytest.raises(FormulaError, match=r'(?s)the part F\(G\(!a\)\).*translator="spot"') as caught:
        Automaton.from_formula("GF a -> GF b", translator="builtin")
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)
    with pytest.raises(LimitError, match="300 is over Spot's limit of 254"):
        Automaton.from_formula("F[0:300] a", translator="spot")
    with pytest.raises(LimitError, match=r"(?s)the part F\(a & \(G b\)\).*over Spot's limit.*max_gap"):
        Automaton.from_formula("F[0:300] a & F(a & G b)")
    with pytest.raises(InputError, match="translator must be.*builtin"):
        Task(world(), "GF a", translator="ours")


def test_a_task_file_chooses_and_check_tells(rhltl):
    text = 'version = 1\nformula = "GF a"\ntranslator = "{}"\nmap = "@.A"\nlegend = {{ A = "a" }}\n'
    for name in ("spot", "builtin"):
        Path("task.toml").write_text(text.format(name))
        assert f"translator    {name}\n" in rhltl("check", "task.toml").out
    Path("task.toml").write_text(text.format("built-in"))
    assert "line 3" in rhltl("check", "task.toml").err
    Path("task.toml").write_text(
        'version = 1\nformula = "F(a & F[0:20] b)"\nmap = ["@a", ".b"]\n[legend]\na = "a"\nb = "b"'
    )
    assert "builtin, for the automaton that random" in rhltl("check", "task.toml", "--slip", 0.1).out


@pytest.mark.parametrize("translator", ["spot", "builtin"])
def test_a_stored_task_keeps_its_automaton(translator, request):
    task = Task(world(slip=0.1), "FG !a & GF b & G(a -> F[0:9] b)", translator=translator)
    stored = json.dumps(task.to_dict())
    assert ("translator" in stored) == (translator == "builtin")  # or the hash in a cell's name would change
    request.getfixturevalue("no_spot")
    for copy in (Task.from_dict(json.loads(stored)), pickle.loads(pickle.dumps(task))):
        assert copy.automaton == task.automaton and json.dumps(copy.to_dict()) == stored


def test_an_automaton_for_one_world_is_made_again_for_another():
    text = "GF a & G(a -> X !a) & GF b"
    automaton = Automaton.from_dict(Task(world(), text, translator="builtin").automaton.to_dict())
    assert not automaton.successors(0, ["a", "b"])
    assert Task(world("@BA."), automaton).automaton is automaton
    assert Task(world("@.C"), automaton, warn=False).automaton.successors(0, ["a", "b"])
    env = monitor_env(gym.make("FrozenLake-v1"), automaton, labels_of=lambda _: ["a", "b"])
    assert not env.reset(seed=0)[1]["violated"]


def test_a_wrapper_follows_episodes_whose_sets_of_labels_differ():
    def labels_of(env):
        return ["a", "b"] if env.s == 0 and env.both else {0: "a", 1: "b"}.get(env.s)

    lake = gym.make("FrozenLake-v1", is_slippery=False)
    lake.unwrapped.both = False
    automaton = Task(world(), "GF a & GF b", translator="builtin").automaton
    shielded = shield_env(lake, automaton, state_of=lambda env: (env.s, env.both), labels_of=labels_of)
    env = AutomatonInObservation(shielded)
    for lake.unwrapped.both in (False, True):
        assert env.reset(seed=0)[0]["automaton"].sum() == 1


def test_what_only_this_world_rules_out_is_no_contradiction():
    why = explain_infeasible(world(), "F[0:300](a & b) & GF a")
    assert "can't hold on this map:\n    F[0:300] (a & b)" in why
    assert "contradicts itself" in explain_infeasible(world(), "F[0:300] a & G !a")
    assert "'a' can't be reached" in explain_infeasible(world("@.#AB"), "!b U[0:300] G a")


def test_a_policy_makes_the_one_guess():
    automaton = Automaton.from_formula("FG a", translator="builtin")
    lake = gym.make("FrozenLake-v1", is_slippery=False)
    env = TaskReward(monitor_env(lake, automaton, labels_of=lambda env: "a" if env.s == 0 else None))
    env.reset(seed=0)
    assert [env.step(action)[1] for action in (0, 0, 4, 0, 2)] == [0, 0, 1, 1, -1]


@pytest.mark.parametrize("slip", [0, 0.1])
@pytest.mark.parametrize("text", ["GF(a & F[0:50] b)", "GF a & G(a -> F[0:300] b)", "F(a & F[0:300] b)"])
def test_a_long_bound_gives_a_shield_whose_success_is_true(text, slip):
    system, draw = world("@A...\n....B", slip=slip), random.Random(0)
    env = RHLTLEnv(Task(system, text), max_visits=1, **({"round_risk": 1e-9} if slip else {}))
    for seed in range(5):
        (_, info), seen, terminated = env.reset(seed=seed), "", False
        while not terminated:
            _, _, terminated, _, info = env.step(draw.choice(np.flatnonzero(info["action_mask"])))
            seen += "".join(system.labels_of(system.states[info["state"]])) or "."
        last_b = seen.rindex("b")
        assert not info["violated"] and "a" in seen[:last_b]
        assert "G(" not in text or "a" not in seen[last_b:]


def test_the_shield_lets_a_deadline_run_to_its_last_step():
    system = TransitionSystem.from_moves(
        {0: [(1, 1.0)], 1: [(1, 1.0), (2, 1.0)], 2: [(2, 1.0)]}, 0, {0: "a", 2: "b"}
    )
    shield = Shield(Task(system, "G(a -> F[0:300] b)"), mode="safety")
    for _ in range(299):
        assert shield.why(0) is None
        shield.step(0)
    assert "F[0:300] b" in str(shield.why(0))
