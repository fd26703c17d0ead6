import random
import subprocess

import pytest
import spot

from rhltl_gym import Automaton, FormulaError, LimitError
from rhltl_gym.logic.syntax import deadlines
from rhltl_gym.logic.syntax.parser import parse_formula
from rhltl_gym.logic.translators import spot_process as translation


@pytest.mark.parametrize(
    "text",
    ["F[0:254] a", "G[1..254] a", "X[254] a", "F[3,200] a", "F[3 to 200] a", "G[ 200 : ] a", "F[200..$] a"]
    + ["X[200] X[200] a", "F[0:200] a & G[0:200] b", "F[007:0100] a"],
)
def test_a_bound_is_read_as_spot_reads_it(text):
    assert spot.formula(str(parse_formula(text))) == spot.formula(text)


@pytest.mark.parametrize("text", ["<>[0:200] a", "eventually [0, 200] a", "◇[0..200]a", "F[0:200!] a"])
def test_any_spelling_of_an_operator_takes_a_bound(text):
    assert str(parse_formula(text)) == "F[0:200] a"


@pytest.mark.parametrize(
    "bound", ["F[0:10001]", "X[10001]", "G[30000:]", f"F[0:{'9' * 5000}]"], ids=lambda b: b[:9]
)
def test_a_longer_bound_points_to_max_gap(bound, monkeypatch):
    monkeypatch.delattr(subprocess, "run")
    with pytest.raises(LimitError, match="limit of 10,000 steps.*max_gap"):
        Automaton.from_formula(f"{bound} a")


@pytest.mark.parametrize("text", ["F[3:1] a", "X[1:2] a", "X[1:] a"])
def test_a_bound_with_no_meaning_is_refused(text):
    with pytest.raises(FormulaError, match="write bounds as"):
        parse_formula(text)


@pytest.mark.parametrize("text", ["F[0:254] goal & G !hole", "G(hole -> F[0:254] goal)", "G F[0:254] goal"])
def test_the_longest_deadline_is_kept_to_the_step(text):
    tree = parse_formula(text)
    for automaton in (Automaton.from_formula(tree), Automaton.from_dict(translation.determinise(tree, None))):
        assert automaton.num_states <= 256
        (state,) = automaton.successors(automaton.initial[0], ["hole"] if "->" in text else [])
        for _ in range(253):
            (state,) = automaton.successors(state, [])
        assert automaton.successors(state, ["goal"])
        assert not automaton.successors(state, [])


def test_a_long_deadline_may_begin_at_a_step_of_the_agents_choice():
    assert Automaton.from_formula("F(key & F[0:100] door)").num_states == 102


@pytest.mark.filterwarnings("ignore::rhltl_gym.TaskWarning")
def test_easing_a_deadline_keeps_the_language(monkeypatch):
    monkeypatch.setattr(deadlines, "LONGEST_PLAIN_DEADLINE", 0)
    draw = random.Random(0)

    def text(depth):
        if depth == 0:
            return draw.choice(["a", "b", "F[0:2] a", "F[1:2] b", "G[0:2] a", "G[1:3] b"])
        shape = draw.choice(
            ["G({})", "G({})", "F({})", "!({})", "({}) -> ({})", "({}) U ({})", "({}) R ({})"]
        )
        return shape.format(text(depth - 1), text(draw.randrange(depth)))

    trees = [parse_formula(text(3)) for _ in range(150)]
    changed = [(tree, eased) for tree in trees if (eased := deadlines.eased(tree)[0]) != tree]
    assert len(changed) > 30
    for tree, eased in changed:
        assert spot.are_equivalent(str(tree), str(eased)), str(tree)
