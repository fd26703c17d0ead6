"""The solver on boxes of cells whose labels the world picks, against a fixed point on sets."""

import itertools

import numpy as np

from plain_deadline import FORMULAS, automaton_of
from rhltl_gym.logic.automata.moves import holds_for_ever
from rhltl_gym.solvers.games.boxes import Boxes
from rhltl_gym.solvers.games.game import Game, Script
from rhltl_gym.solvers.games.solver import Solver

LETTERS = [frozenset(names) for names in ("", "a", "b", "ab")]
KINDS = [[0], [0], [1], [1], [1], [2], [0, 1], [1, 3]]
ACTIONS = 4


def random_boxes(draw):
    """Also each move's cells, listed."""
    shape = draw.permutation([draw.integers(2, 4), 2, 2, 1, 1][: draw.integers(1, 6)])
    size = int(shape.prod())
    lengths = np.broadcast_to(shape[None, :, None], (size, len(shape), ACTIONS))
    counts = np.minimum(draw.choice(3, lengths.shape, p=[0.02, 0.8, 0.18]), lengths)
    spans = np.stack([draw.integers(lengths), counts], axis=-1)
    cells = {
        (cell, action): [
            np.ravel_multi_index(index, shape, mode="wrap")
            for index in itertools.product(*(range(a, a + n) for a, n in spans[cell, :, action]))
        ]
        for cell in range(size)
        for action in range(ACTIONS)
    }
    rows = np.arange(size * len(shape)).reshape(size, -1) * ACTIONS
    return Boxes(*(array.astype(np.int32) for array in (shape, rows, spans.reshape(-1, 2)))), cells


def served_starts(automaton, cells, kind_of, ends, max_gap):
    states = range(automaton.num_states)
    nodes = {(cell, s, n) for cell, kind in enumerate(kind_of) for s in states for n in KINDS[kind]}
    goals, last = {node for node in nodes if node[1] in automaton.accepting}, None
    while goals != last:
        won = set()
        for _ in range(max_gap):
            good = won | goals
            sure = {(c, s) for c, s, _ in nodes if all((c, s, n) in good for n in KINDS[kind_of[c]])}
            onward = {
                (c, s) for (c, _), to in cells.items() for s in states if to and sure >= {(t, s) for t in to}
            }
            won = {
                (c, s, n)
                for c, s, n in nodes
                if (
                    holds_for_ever(automaton, [s], LETTERS[n])
                    if n in ends
                    else any((c, after) in onward for after in automaton.successors(s, LETTERS[n]))
                )
            }
        goals, last = goals & won, goals
    start = automaton.initial[0]
    return [all((cell, start, n) in won for n in KINDS[kind]) for cell, kind in enumerate(kind_of)]


def test_the_starts_that_each_deadline_serves():
    served = 0
    for seed in range(100):
        draw, automaton = np.random.default_rng(seed), automaton_of(FORMULAS[seed % len(FORMULAS)])
        boxes, cells = random_boxes(draw)
        kind_of, ends = draw.integers(len(KINDS), size=len(boxes.rows)), [1, 3][: seed % 3]
        solver = Solver(Game.of(boxes, ACTIONS, kind_of, KINDS, Script.of(automaton, LETTERS, ends=ends)))
        least, everywhere = solver.least_gap(), np.arange(len(kind_of))
        found = {
            gap: served_starts(automaton, cells, kind_of, ends, gap) for gap in {1, 2, 3, least or 3, 12}
        }
        for gap, starts in found.items():
            assert (solver.steps(solver.within(gap), everywhere) <= gap).tolist() == starts
        assert least == min(
            (gap for gap in found if found[gap] == found[12] and any(found[12])), default=None
        )
        served += sum(found[12])
    assert served > 200
