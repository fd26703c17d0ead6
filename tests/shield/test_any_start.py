import pickle

import numpy as np
import pytest

from rhltl_gym import InfeasibleTaskError, InputError, Shield, Task, TransitionSystem, load_task
from small_mdps import stochastic_tasks
from small_tasks import feasible_cases


def built_at(task, state, **keywords):
    """From plain data, so that it shares nothing with `task`."""
    system = TransitionSystem.from_dict(task.system.to_dict() | {"initial": task.system.index(state)})
    return Shield(Task(system, task.automaton, warn=False), **keywords)


def promises(shield):
    return shield.gap_bound, shield.least_gap, shield.mean_gap, shield.least_mean_gap, shield.risk


def compare_starts(task, keywords):
    """The numbers of starts that were served and refused."""
    try:
        shield = Shield(task, **keywords)
    except InfeasibleTaskError:
        return np.zeros(2)
    generator, counts, first = np.random.default_rng(0), np.zeros(2), (shield.info(), promises(shield))
    for state in task.system.states:
        try:
            fresh = built_at(task, state, **keywords)
        except InfeasibleTaskError as error:
            before = shield.info()
            with pytest.raises(type(error), match=f"the state {state}"):
                shield.reset(state=state)
            assert shield.info() == before
            counts[1] += 1
            continue
        shield.reset(state=state)
        assert promises(shield) == pytest.approx(promises(fresh))
        for _ in range(25):
            assert shield.action_masks().tolist() == fresh.action_masks().tolist()
            assert shield.info() == pytest.approx(fresh.info())
            if shield.violated or not shield.action_masks().any():
                break
            action = generator.choice(np.flatnonzero(shield.action_masks()))
            arrived = generator.choice(list(task.system.chances(task.system.states[shield.state], action)))
            shield.step(action, arrived), fresh.step(action, arrived)
        counts[0] += 1
    shield.reset()
    assert (shield.info(), promises(shield)) == first
    return counts


@pytest.mark.parametrize(
    "keywords",
    [{"horizon": 1}, {"horizon": 3, "max_gap": 3}, {"mode": "safety"}, {"mode": "budget"}, {"mean_gap": 3}],
    ids=str,
)
def test_any_start_gives_the_shield_that_was_built_for_it(keywords):
    served, refused = sum(compare_starts(case.task(), keywords) for case in feasible_cases(120))
    assert served > 80 and refused > 10


@pytest.mark.parametrize("keywords", [{}, {"mean_gap": 8}, {"risk": 0.4}, {"round_risk": "least"}], ids=str)
def test_so_it_does_with_random_moves(keywords):
    tasks = stochastic_tasks(range(40), ("GF a & G !c", "FG a", "GF a & GF b", "!c U a"), most_states=7)
    served, refused = sum(compare_starts(task, keywords) for task in tasks)
    assert served > 20 and refused > 3


@pytest.mark.parametrize("keywords", [{"max_gap": 40}, {"mode": "budget"}], ids=str)
def test_with_no_risk_every_start_shares_the_tables(keywords):
    shield = Shield(load_task("case-study"), **keywords)
    before = shield.tables.rules
    shield.reset(state=np.array([8, 1]))
    assert shield.task.system.states[shield.state] == (8, 1)
    changed = [
        name for name, old in before._asdict().items() if getattr(shield.tables.rules, name) is not old
    ]
    assert all(name.startswith(("initial", "starts", "mean")) for name in changed)
    twin = pickle.loads(pickle.dumps(shield))
    assert [twin.step(n % 8) for n in range(50)] == [shield.step(n % 8) for n in range(50)]
    with pytest.raises(InputError, match=r"\(70, 1\) is not a state"):
        shield.reset(state=(70, 1))
