"""The builtin translator's automata. scripts/check_translator.py makes the same checks at length."""

import itertools
import random

import pytest
import spot

from benchmarks.patterns import PATTERNS
from fragment_formulas import (
    LETTERS,
    chooses_at_most_once,
    for_storm,
    least_risk,
    parsed,
    random_formula,
    spot_agrees,
)
from rhltl_gym import Automaton, FormulaError, LimitError, Task, TransitionSystem
from rhltl_gym.base.arcs import alike
from rhltl_gym.logic.translators.builtin import effort
from small_mdps import random_system, storms_probability

NAMES = [f"p{number}" for number in range(30)]


def ours(text, **keywords):
    return Automaton.from_formula(
        parsed(text) if isinstance(text, str) else text, translator="builtin", **keywords
    )


def visits(automaton, word):
    """The places in the word whose letter, a string of one-letter labels, leads to an accepting state."""
    (state,), found = automaton.initial, []
    for place, letter in enumerate(word):
        (state,) = automaton.successors(state, set(letter))
        found += [place] * (state in automaton.accepting)
    return found


def test_random_formulas_keep_their_language_on_all_sets_of_labels_and_on_some():
    for seed in range(120):
        letters = random.Random(seed).sample(LETTERS, 2 + seed % 4) if seed % 3 == 0 else None
        automaton = ours(random_formula(seed), letters=letters)
        assert spot_agrees(automaton, letters) and chooses_at_most_once(automaton), automaton.formula


def test_the_patterns_in_the_fragment_are_right_and_about_as_small_as_spots():
    sizes = []
    for text in PATTERNS.values():
        try:
            automaton = ours(text)
        except FormulaError:
            continue
        assert spot_agrees(automaton) and chooses_at_most_once(automaton) and not automaton.good_for_mdps
        theirs = spot.translate(str(automaton.formula), "Buchi", "SBAcc", "deterministic")
        sizes.append((automaton.num_states, theirs.num_states()))
    own, spots = map(sum, zip(*sizes, strict=True))
    assert len(sizes) == 47 and own <= 1.2 * spots


@pytest.mark.parametrize(
    "text",
    ["F(a W[0:2] b)", "F(a R[1:2] false)", "FG(a U[0:2] b)", "F[0:2] G a", "F(G a & G b)", "!GF a & GF b"]
    + ["G X X(G c & F a)", "GF a & FG a & FG !a", "(G a) U b", "b M (G a)", "true", "false"],
)
def test_formulas_at_the_edge_of_the_fragment(text):
    assert spot_agrees(ours(text))


def test_the_jump_loses_no_probability():
    texts = ["FG a", "GF(a & X X b) & FG !c", "FG(a | X b) & F b", "FG(a -> F[0:2] b) & G(c -> F a)"]
    risks = []
    for seed in range(40):
        system, formula = random_system(seed), parsed(texts[seed % len(texts)])
        risks.append(least_risk(system, formula))
        assert 1 - risks[-1] == pytest.approx(storms_probability(system, for_storm(formula)), abs=1e-7)
    assert sum(0.001 < risk < 0.999 for risk in risks) >= 5


@pytest.mark.parametrize(
    ("text", "word", "expected", "states"),
    [
        ("F a & F b", "a..b.", [3, 4], 4),
        ("F[0:4] a & G !x", "..a.", [2, 3], 6),
        ("G[0:2] !x", "....", [2, 3], 4),
        ("GF a & GF b", "aab.bab", [2, 6], 3),
        ("G(r -> F g)", ".r.rg.", [0, 4, 5], 2),
        ("G(r -> F g) & GF a", "ra.ga", [3, 4], 4),
        ("G(r -> F[0:9] g)", ".r.rg.", [0, 4, 5], 10),
        ("G(r -> F[0:9] g) & GF a & GF b", "abrab.g.", [1, 6], 30),
        ("GF(a & F[0:3] b)", "ba....ba.b", [9], 5),
        ("F(k & F[0:3] d)", "dk....dk.d.", [9, 10], 5),
        ("G F[0:3] a", "..a.a", [2, 4], 4),
        ("G(a -> X b)", ".ab", [0, 1, 2], 2),  # a run may owe at every step, so no visit can wait
    ],
)
def test_a_visit_comes_when_the_work_is_done(text, word, expected, states):
    automaton = ours(text)
    assert (visits(automaton, word), automaton.num_states) == (expected, states)


def test_a_long_deadline_is_kept_to_the_step():
    automaton = ours("G(r -> F[0:1000] g)")
    assert automaton.num_states == 1001
    assert visits(automaton, "r" * 1000 + "g") == [1000]
    with pytest.raises(ValueError, match="not enough values"):
        visits(automaton, "r" * 1001)
    automaton = ours("GF(a & F[0:400] b)")
    assert visits(automaton, "aa" + "." * 399 + "b") == [401]
    assert visits(automaton, "aa" + "." * 400 + "b") == []


@pytest.mark.parametrize(
    ("text", "states"),
    [
        (" & ".join(f"GF {name}" for name in NAMES), 31),
        (f"G !({' | '.join(NAMES[1:])}) & GF p0", 2),
        ("".join(f"F({name} & " for name in NAMES) + "true" + ")" * 30, 31),
    ],
    ids=["goals", "hazards", "sequence"],
)
def test_thirty_labels_need_not_be_listed_in_sets(text, states):
    assert ours(text).num_states == states


def test_a_task_reads_only_its_worlds_sets_of_labels():
    ring = {place: [((place + 1) % 30, 1.0)] for place in range(30)}
    system = TransitionSystem.from_moves(ring, 0, {place: [name] for place, name in enumerate(NAMES)})
    text = " & ".join(f"G({one} -> X {other})" for one, other in itertools.pairwise(NAMES))
    assert Task(system, text, translator="builtin").automaton.num_states == 30


@pytest.mark.parametrize(
    "text",
    [
        "G(a -> X[10000] b)",
        "F[0:5000](a & F[0:5000] b)",
        "G(a -> F[0:10000] b) & G(c -> F[0:10000] d)",
        " & ".join(f"F {name}" for name in NAMES),
        " xor ".join(NAMES),
    ],
    ids=lambda text: text[:20],
)
def test_an_explosion_is_refused(text, monkeypatch):
    monkeypatch.setattr(effort, "_AT_ONCE", 100_000)
    with pytest.raises(LimitError, match="limit"):
        ours(text)


def test_nodes_are_alike_just_if_no_walk_tells_them_apart():
    for seed in range(60):
        draw, size = random.Random(seed), 12
        marks = [draw.random() < 0.15 for _ in range(size)]
        moves = [draw.choices(range(size), k=1 + seed % 2) for _ in range(size)]
        seen = marks
        for _ in range(size):
            seen = [hash((mark, *(seen[to] for to in row))) for mark, row in zip(marks, moves, strict=True)]
        arcs = [(node, to) for node, row in enumerate(moves) for to in row]
        kinds = alike(size, arcs, lambda n, kinds: (marks[n], *(kinds[to] for to in moves[n])))  # noqa: B023
        assert kinds == [list(dict.fromkeys(seen)).index(walks) for walks in seen]
