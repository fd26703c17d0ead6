import collections
import copy
import functools
import math

import gymnasium as gym
import networkx as nx
import numpy as np
import pytest

from brute_force import FREE, EnumeratedShield
from plain_budget import PlainShield
from rhltl_gym import InfeasibleTaskError, Shield, Task, TransitionSystem, load_task, shield_env
from small_mdps import stochastic_tasks
from small_tasks import feasible_cases, random_case


def reasons_along_a_run(shield, steps=30, on_step=lambda action, arrived: None):
    """Each masked action with its reason."""
    generator, system = np.random.default_rng(0), shield.task.system
    for _ in range(steps):
        reasons = [shield.why(action) for action in range(system.num_actions)]
        assert [reason is None for reason in reasons] == shield.action_masks().tolist()
        yield from ((action, reason) for action, reason in enumerate(reasons) if reason)
        if shield.violated or not shield.action_masks().any():
            return
        action = generator.choice(np.flatnonzero(shield.action_masks()))
        arrived = generator.choice(list(system.chances(system.states[shield.state], action)))
        shield.step(action, arrived)
        on_step(action, arrived)


@functools.cache
def lasting_zeros(model, horizon, max_gap):
    def from_zero(zero):
        twin = copy.copy(model)
        twin.initial = [zero]
        return twin

    return {zero for zero in model.zeros if EnumeratedShield(from_zero(zero), horizon, max_gap).initial}


def steps_needed(model, unlimited, lasting, node):
    """The fewest steps from a pair to a zero in `lasting`, with no other zero on the way."""
    graph = nx.subgraph_view(unlimited.graph, filter_edge=lambda source, _: model.energy[source[0]] > 0)
    lengths = nx.single_source_shortest_path_length(graph, node)
    return min((n for (state, _, _), n in lengths.items() if state in lasting), default=math.inf)


@pytest.mark.parametrize(("horizon", "slack"), [(1, None), (3, None), (2, 0), (3, 1)])
def test_the_energy_shields_reasons_equal_those_of_enumerated_plans(horizon, slack):
    kinds = collections.Counter()
    for case in (case for case in feasible_cases(300) if case.task().product.deterministic):
        model, task = case.model, case.task()
        max_gap = None if slack is None else Shield(task, horizon).least_gap + slack
        plain, unlimited = EnumeratedShield(model, horizon, max_gap), EnumeratedShield(model, horizon)
        nodes = [plain.initial]

        def follow(action, _, plain=plain, nodes=nodes):
            nodes[0] = plain.moves(nodes[0])[action]

        for action, reason in reasons_along_a_run(Shield(task, horizon, max_gap), on_step=follow):
            kinds[reason.kind] += 1
            ((here, age),) = {(state, age) for state, _, age in nodes[0]}
            plans = [plan for plan in model.plans(here, horizon) if model.action(here, plan[0]) == action]
            timely = unlimited.moves({(state, constraint, 0) for state, constraint, _ in nodes[0]}).get(
                action
            )
            if action >= len(model.graph[here[0]]):
                assert reason.kind == "missing"
            elif not plans:
                assert reason.kind == "formula"
            elif timely:
                lasting = lasting_zeros(model, horizon, max_gap)
                needs = min(steps_needed(model, unlimited, lasting, node) for node in timely)
                assert (reason.kind, reason.needs, reason.left) == ("time", needs, max_gap - age - 1)
            else:
                ceilings = [value for _, (kind, value), _ in nodes[0] if kind == "below"]
                assert reason.kind == "progress" and FREE not in {constraint for _, constraint, _ in nodes[0]}
                if ceilings and max_gap is None:
                    lowest = min(model.energy[plan[-1]] for plan in plans)
                    assert (reason.needs, reason.left) == pytest.approx((lowest, max(ceilings)))
    assert kinds["formula"] > 30 and kinds["progress" if slack is None else "time"] > 30


def test_the_budget_shields_reasons_equal_those_of_the_plain_one():
    kinds = collections.Counter()
    for task in stochastic_tasks(range(150), ("GF a & G !c", "!c U a", "GF a & GF b")):
        if task.least_risk > 0:
            continue
        plain = PlainShield(task)
        plain.reset(1.2 * plain.least_mean_gap)

        def follow(action, arrived, plain=plain):
            plain.step(action, arrived, plain.needs()[action][1])

        for action, reason in reasons_along_a_run(
            Shield(task, mean_gap=plain.mean_gap, mode="budget"), 30, follow
        ):
            kinds[reason.kind] += 1
            choices = [
                ends for (each, _), ends in plain.product.choices[plain.node].items() if each == action
            ]
            if reason.kind == "time":
                steps = sum(chance * plain._remaining(end) for end, chance in choices[0].items())
                assert (reason.needs, reason.left) == pytest.approx((steps, plain.time_left - 1))
            elif reason.kind != "missing":
                lost = sum(chance for end, chance in choices[0].items() if end not in plain.safe)
                assert (reason.needs or 1, reason.left or 0) == pytest.approx((lost, 0))
    assert kinds["time"] > 20 and kinds["risk"] > 20


@pytest.mark.parametrize(
    "keywords",
    [{"mode": "safety", "risk": 0.5}, {"mode": "off"}, {"round_risk": 0.3}, {"mean_gap": 9}],
    ids=str,
)
def test_a_reason_is_given_just_where_the_mask_is_false_and_its_numbers_dont_fit(keywords):
    tasks, count = [*stochastic_tasks(range(40)), *(case.task() for case in feasible_cases(60))], 0
    for task in tasks:
        try:
            shield = Shield(task, **keywords)
        except InfeasibleTaskError:
            continue
        for _, reason in reasons_along_a_run(shield):
            count += 1
            assert str(reason) and (reason.needs is None or reason.needs >= reason.left)
    assert count > 100


@pytest.mark.parametrize("name", ["FrozenLake8x8-v1", "minigrid:MiniGrid-LavaCrossingS9N2-v0"])
def test_the_wrapper_gives_the_reasons_of_its_episode(name):
    hazard = "hole" if "Lake" in name else "lava"
    env, texts = shield_env(gym.make(name), f"F goal & G !{hazard}"), set()
    for seed in range(5):
        (_, info), is_over = env.reset(seed=seed), False
        env.action_space.seed(seed)
        while not is_over:
            reasons = [env.why(action) for action in range(env.action_space.n)]
            assert [reason is None for reason in reasons] == info["action_mask"].tolist()
            texts |= {reason.kind for reason in reasons if reason}
            *_, terminated, truncated, info = env.step(env.action_space.sample(mask=info["action_mask"]))
            is_over = terminated or truncated
    assert texts >= ({"risk", "time"} if hazard == "hole" else {"formula", "progress"})


def test_a_shield_from_outside_has_a_reason_without_giving_one(toy_shield):
    shield = Shield(load_task("case-study"), leash=0)
    assert {str(shield.why(action)) for action in range(8)} >= {
        "None",
        "the leash shield doesn't allow it here",
    }


@pytest.mark.parametrize(
    ("formula", "path", "clause"),
    [
        ("F dock & G !pit & G(mat -> X !dock)", [], "G(!pit)"),
        ("F dock & G(mat -> X !pit) & G(!mat | !dock)", [1, 0], None),
        ("F dock & G(mat -> XX !pit)", [1, 0], "G(mat -> (X(X(!pit))))"),
        ("(!pit U dock) & GF mat", [], "(!pit) U dock"),
    ],
)
def test_the_clause_that_would_break_is_named(formula, path, clause):
    moves = {cell: [(max(cell - 1, 0), 1), (min(cell + 1, 4), 1)] for cell in range(5)}
    shield = Shield(
        Task(TransitionSystem.from_moves(moves, 1, {0: "pit", 2: "mat", 4: "dock"}), formula), mode="safety"
    )
    for action in path:
        shield.step(action)
    assert (reason := shield.why(0)) is None if clause is None else (reason := shield.why(0)).clause == clause
    assert clause is None or str(reason) == f"it would break {clause}"


def test_the_ceiling_is_that_of_the_runs_which_can_make_the_move():
    shield = Shield(random_case(55).task(), horizon=1)  # FG a, with one run free and one not
    shield.step(1)
    reason = shield.why(0)
    assert shield.ceiling == math.inf and reason.kind == "progress"
    assert reason.left is None or reason.left <= reason.needs < math.inf
