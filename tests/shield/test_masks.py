import math
import random

import networkx as nx
import numpy as np
import pytest
import spot

from brute_force import EnumeratedShield
from rhltl_gym import InputError, MaskedActionError, ResetNeededError, Shield, load_task
from shield_search import compare_with_enumeration, identity, longest_waits, stalled_gaps, state_graph
from small_tasks import feasible_cases

CASE_STUDY = "GF base & G(base -> X(!base U survey)) & G(survey -> X(!survey U recharge)) & G !unsafe"


@pytest.mark.parametrize("horizon", [1, 2, 3, 4, 5])
def test_masks_and_gap_bound_equal_those_of_enumerated_plans(horizon):
    compared = 0
    for case in feasible_cases(200):
        shield, enumerated = Shield(case.task(), horizon), EnumeratedShield(case.model, horizon)
        compared += compare_with_enumeration(shield, enumerated)
        assert shield.gap_bound == enumerated.longest_gap()
    assert compared > 500


@pytest.mark.parametrize("mode", ["safety", "off"])
def test_the_weaker_modes_follow_the_live_product_states(mode):
    draw, violations = random.Random(0), 0
    for case in feasible_cases(200):
        shield, model = Shield(case.task(), mode=mode), case.model
        live, node = set(model.initial), 0
        for _ in range(30):
            options = [
                {
                    far
                    for near in live
                    for far in model.product[near]
                    if far[0] == target and model.energy[far] < math.inf
                }
                for target in model.graph[node]
            ]
            allowed = [action for action, states in enumerate(options) if states or mode == "off"]
            assert np.flatnonzero(shield.action_masks()).tolist() == allowed
            action = shield.step(draw.choice(allowed))
            live, node = options[action], list(model.graph[node])[action]
            assert (shield.state, shield.violated) == (node, not live)
            if not live:
                violations += 1
                with pytest.raises(ResetNeededError):
                    shield.step(0)
                break
    assert (violations > 10) == (mode == "off")


def test_an_exhaustive_search_of_the_case_study():
    shield = Shield(load_task("case-study"))
    graph = state_graph(shield)
    assert len(graph) == 3706
    assert min(degree for _, degree in graph.out_degree) > 0
    waiting = graph.subgraph(node for node, accepting in graph.nodes(data="accepting") if not accepting)
    assert nx.is_directed_acyclic_graph(waiting)
    assert max(longest_waits(graph).values()) == shield.gap_bound == 87
    assert max(stalled_gaps(shield, graph, 1000)) == 87


def spot_accepts_lasso(shield, policy, formula):
    """Run a memoryless policy until the shield repeats a state, and ask Spot about the endless word."""
    shield.reset()
    system, first_seen, letters = shield.task.system, {}, []
    while identity(shield) not in first_seen:
        first_seen[identity(shield)] = len(letters)
        labels = system.labels_of(system.states[shield.state])
        letters.append("&".join(name if name in labels else f"!{name}" for name in sorted(system.labels)))
        shield.step(policy(shield))
    loop = first_seen[identity(shield)]
    word = spot.parse_word(
        "".join(f"{letter};" for letter in letters[:loop]) + f"cycle{{{';'.join(letters[loop:])}}}"
    )
    return spot.translate(formula).intersects(word.as_automaton())


def preferences(task, seed):
    scores = np.random.default_rng(seed).random(task.system.successors.shape) + 1
    return lambda shield: (scores[shield.state] * shield.action_masks()).argmax()


def test_spot_accepts_what_memoryless_policies_do(twelve_state_task):
    for task in (load_task("case-study"), twelve_state_task):
        shield = Shield(task)
        assert all(spot_accepts_lasso(shield, preferences(task, seed), CASE_STUDY) for seed in range(40))


def test_spot_accepts_the_lassos_of_random_tasks():
    cases = [case for case in feasible_cases(200) if case.formula]
    assert len(cases) > 30
    for case in cases:
        task = case.task()
        for seed in range(5):
            assert spot_accepts_lasso(Shield(task, seed + 1), preferences(task, seed), case.formula)


def test_only_the_energy_shield_stops_a_loiterer():
    def loiter(shield):
        return 4 if shield.state == 80 else 0  # between the start and the cell above it

    task = load_task("case-study")
    assert spot_accepts_lasso(Shield(task), loiter, CASE_STUDY)
    assert not spot_accepts_lasso(Shield(task, mode="safety"), loiter, CASE_STUDY)


def test_a_masked_action_becomes_the_first_move_to_the_lowest_energy():
    task, draw = load_task("case-study"), random.Random(0)
    shield, system, automaton_state, replaced = Shield(task), task.system, 0, 0
    for _ in range(1000):
        state, mask, action = shield.state, shield.action_masks(), draw.randrange(8)
        (automaton_state,) = task.automaton.successors(
            automaton_state, system.labels_of(system.states[state])
        )
        energies = {
            move: round(task.energy(system.states[system.successors[state, move]], automaton_state), 6)
            for move in np.flatnonzero(mask)
        }
        assert shield.step(action) == (action if mask[action] else min(energies, key=energies.get))
        replaced += not mask[action]
    assert replaced > 100


def test_raising_on_a_masked_action_changes_nothing():
    shield = Shield(load_task("case-study"), on_masked="raise")
    before = identity(shield)
    with pytest.raises(MaskedActionError, match=r"allowed actions are \[0, 1\]"):
        shield.step(2)
    with pytest.raises(InputError, match="from 0 to 7"):
        shield.step(8)
    assert identity(shield) == before


@pytest.mark.parametrize("horizon", [31, 32, 33, 63, 64])
def test_the_longest_horizons_keep_their_bound(horizon):
    shield, draw, gap = Shield(load_task("case-study"), horizon), random.Random(0), 0
    for _ in range(3000):
        shield.step(draw.choice(np.flatnonzero(shield.action_masks())))
        gap += 1
        assert gap <= shield.gap_bound
        gap *= not shield.accepting
