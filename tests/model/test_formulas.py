import os
import random
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import spot

from rhltl_gym import Automaton, FormulaError, LimitError, Task, TransitionSystem
from rhltl_gym.logic.syntax.parser import parse_formula

EXPLOSIVE = " & ".join(f"G(r{i} -> F g{i})" for i in range(12))


def same_language(text, labels, expected):
    return spot.are_equivalent(spot.formula(str(parse_formula(text, labels))), spot.formula(expected))


@pytest.mark.parametrize(
    "text",
    [
        "GF a & G !b",
        "GFa&G!b",
        "[]<>a && []!b",
        "[] <> a /\\ [] ~b",
        "□◇a ∧ □¬b",
        "G F a & G(b => false)",
        "always eventually a and always not b",
        "ALWAYS Eventually a AND never b",
        "GF \"a\" & G !'b'",
        "GF “a” & G !b",
        "& G F a G ! b",
        "(& (G F a) (G ! b))",
        "and(GF a, G !b)",
        "GF a\nG !b",
        "GF a &\r\n  G !b  # stay clear\r\n",
        "GF a\n& G !b",
    ],
)
def test_every_spelling_means_the_same(text):
    assert same_language(text, ["a", "b"], "GF a & G !b")


@pytest.mark.parametrize(
    ("text", "labels", "expected"),
    [
        ("G !Fire", ["Fire", "ire"], 'G !"Fire"'),
        ("GFGoal", ["Goal"], 'GF "Goal"'),
        ("G !X & GF G", ["X", "G"], 'G !"X" & GF "G"'),
        ("GF pick-up & G !room 1", ["pick-up", "room 1"], 'GF "pick-up" & G !"room 1"'),
        ("GF cafe\u0301", ["café"], 'GF "café"'),
        ("always eventually a and not b", ["a", "b"], "GF a & !b"),
        ("a | b\nc", ["a", "b", "c"], "(a | b) & c"),
        ("a until b", ["a", "b"], "a U b"),
        ("F[1:2] a & X[2] b & G[0:1] c", ["a", "b", "c"], "(X a | XX a) & XX b & c & X c"),
    ],
)
@pytest.mark.filterwarnings("ignore::rhltl_gym.TaskWarning")
def test_labels_are_resolved_first(text, labels, expected):
    assert same_language(text, labels, expected)
    assert spot.are_equivalent(
        spot.automaton(Automaton.from_formula(text, labels).to_hoa()), spot.formula(expected)
    )


@pytest.mark.filterwarnings("ignore::rhltl_gym.TaskWarning")
def test_precedence_is_spots():
    draw = random.Random(0)

    def text(depth):
        if depth == 0:
            return draw.choice(["", "", "!", "X ", "F ", "G "]) + draw.choice("abc")
        operator = draw.choice(["&", "|", "->", "<->", "xor", "U", "W", "R", "M"])
        both = f"{text(draw.randrange(depth))} {operator} {text(draw.randrange(depth))}"
        return draw.choice(["{}", "{}", "({})", "G({})", "!({})"]).format(both)

    for formula in (text(3) for _ in range(1000)):
        tree = parse_formula(formula, "abc")
        assert spot.formula(str(tree)) == spot.formula(formula), formula
        assert str(parse_formula(str(tree), "abc")) == str(tree)


def test_a_capitalised_hazard_is_guarded():
    task = Task(TransitionSystem.from_ascii("@.F", {"F": "Fire"}), "G !Fire")
    assert task.energy((0, 2), 0) == float("inf")


@pytest.mark.parametrize("text", ["G !unsaef", "G !Unsafe", "GFunsaef", "unsaef | true", "G !'unsafe '"])
def test_an_unknown_name_suggests_the_nearest_label(text):
    with pytest.raises(FormulaError, match="Did you mean 'unsafe'"):
        parse_formula(text, ["unsafe", "base"])


def test_a_declared_label_on_no_cell_is_fine():
    assert Task(TransitionSystem.from_ascii("@.", {"X": "unsafe"}), "G !unsafe").energy((0, 0), 0) == 0


@pytest.mark.parametrize(
    ("text", "place"),
    [("G(a & & b)", "column 7"), ("G(a", "column 4"), ("a b", "column 3"), ("a\nG $b", "line 2, column 3")],
)
def test_a_syntax_error_points_at_its_place(text, place):
    with pytest.raises(FormulaError, match=place) as caught:
        parse_formula(text, ["a", "b"])
    assert str(caught.value).splitlines()[-1].index("^") - 3 == int(place.rpartition(" ")[2])


@pytest.mark.parametrize(
    "text",
    ["a & " * 3000 + "a", "(" * 2000 + "a" + ")" * 2000, "!" * 500 + "a", "a U " * 500 + "a", "X[999999] a"],
)
def test_long_or_deep_formulas_never_reach_spot(text, monkeypatch):
    monkeypatch.delattr(subprocess, "run")
    with pytest.raises(LimitError, match="limit"):
        Automaton.from_formula(text)


def test_an_exploding_formula_is_refused_at_the_time_limit(monkeypatch):
    with pytest.raises(LimitError, match="0.5 seconds.*timeout="):
        Automaton.from_formula(EXPLOSIVE, timeout=0.5)
    monkeypatch.setenv("RHLTL_TRANSLATION_TIMEOUT", "0.3")
    with pytest.raises(LimitError, match="0.3 seconds"):
        Automaton.from_formula(EXPLOSIVE)


@pytest.mark.skipif(sys.platform != "linux", reason="finds the worker in /proc")
def test_ctrl_c_stops_a_translation_and_its_worker():
    script = (
        "import signal, rhltl_gym; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "print(flush=True);"
        f"rhltl_gym.Automaton.from_formula({EXPLOSIVE!r}, timeout=600)"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as parent:
        parent.stdout.readline()
        children = Path(f"/proc/{parent.pid}/task/{parent.pid}/children")
        while not (worker := children.read_text().strip()):
            time.sleep(0.05)
        time.sleep(1)
        os.kill(parent.pid, signal.SIGINT)
        assert b"KeyboardInterrupt" in parent.communicate(timeout=30)[1]
    status = Path(f"/proc/{worker}/status")
    time.sleep(0.5)
    assert not status.exists() or "zombie" in status.read_text()
