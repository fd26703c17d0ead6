"""A small world with real states, and the deadline shield on it in plain Python with no intervals."""

import bisect
import itertools
import math

import numpy as np

from rhltl_gym import Dynamics


class Strip:
    """x' = clip(gain * x + u + drift * y), and y' = y + turn on a ring. Both rise with x and y, so the
    corners of a cell bound its successors. A label is a range of x.
    """

    def __init__(self, rng, ends=()):
        self.cells, self.noise = (
            (rng.randint(14, 22), rng.randint(1, 3)),
            rng.choice([0, rng.uniform(0, 0.02)]),
        )
        self.gain, self.drift, self.turn = rng.uniform(0.85, 1), rng.uniform(0, 0.03), rng.uniform(-1, 1)
        self.actions = [rng.uniform(-0.3, -0.12), rng.uniform(-0.02, 0.06), rng.uniform(0.2, 0.35)]
        self.wall, self.ends = rng.choice([0.97, 9]), frozenset(ends)
        # The least x of each column. With no noise, the wall has a column of its own.
        own = [self.wall, math.nextafter(self.wall, 2)] if self.wall < 1 and not self.noise else []
        self.edges = sorted([*(column / self.cells[0] for column in range(self.cells[0])), *own])
        self.ranges = {
            "a": (rng.uniform(0.5, 0.65), rng.uniform(0.85, 1.1)),
            "b": (-1, rng.uniform(0.1, 0.35)),
        }
        labels = {name: lambda x, r=r: (r[0] < x[0]) & (x[0] < r[1]) for name, r in self.ranges.items()}
        self.dynamics = Dynamics(
            self.step, [0, 0], [1, 1], self.cells, self.actions,
            wraps=[False, True], noise=[self.noise, 0], labels=labels, ends=ends,
        )  # fmt: skip

    def step(self, x, u):
        return [np.minimum(self.gain * x[0] + u[0] + self.drift * x[1], self.wall), x[1] + self.turn]

    def real_step(self, state, push, rng):
        x, y = self.step(state, [push])
        return float(x + rng.choice([-1, 1]) * self.noise), y % 1

    def letter(self, x):
        return frozenset(name for name, (low, high) in self.ranges.items() if low < x < high)

    def touched(self, low, high, push):
        """The cells, or None if the move may leave the box."""
        (left, bottom), (right, top), rows = self.step(low, [push]), self.step(high, [push]), self.cells[1]
        if left - self.noise < 0 or right + self.noise > 1:
            return None
        across = range(
            bisect.bisect(self.edges, left - self.noise) - 1, bisect.bisect(self.edges, right + self.noise)
        )
        return [
            (i, j % rows)
            for i in across
            for j in range(math.floor(bottom * rows), math.floor(top * rows) + 1)
        ]


def accepts_for_ever(automaton, state, letter):
    def onward(states):
        found, due = set(), list(states)
        while due:
            fresh = set(automaton.successors(due.pop(), letter)) - found
            found, due = found | fresh, [*due, *fresh]
        return found

    return any(each in onward([each]) for each in onward([state]) & automaton.accepting)


class PlainShield:
    def __init__(self, world, automaton, max_gap):
        self.world, self.automaton, self.max_gap = world, automaton, max_gap
        rows, tops = world.cells[1], [*np.nextafter(world.edges[1:], 0), 1]
        corners = {
            (i, j): ((world.edges[i], j / rows), (tops[i], (j + 1) / rows))
            for i, j in itertools.product(range(len(tops)), range(rows))
        }
        cells, states = list(corners), range(automaton.num_states)
        moves = {cell: [world.touched(*corners[cell], push) for push in world.actions] for cell in cells}
        letters = {cell: {world.letter(end[0]) for end in corners[cell]} for cell in cells}
        self._following = {
            (s, each): automaton.successors(s, each)
            for s in states
            for each in set().union(*letters.values())
        }
        visits = {(cell, each, s) for cell in cells for each in letters[cell] for s in automaton.accepting}
        while True:
            self.rank, last = dict.fromkeys(itertools.product(cells, states), math.inf), None
            while self.rank != last:
                last = dict(self.rank)
                for cell, s in last:
                    self.rank[cell, s] = max(
                        0 if (cell, each, s) in visits else self.steps(moves[cell], each, s)
                        for each in letters[cell]
                    )
            in_time = {
                (cell, each, s) for cell, each, s in visits if self.steps(moves[cell], each, s) <= max_gap
            }
            if in_time == visits:
                break
            visits = in_time

    def steps(self, moves, letter, state):
        if letter & self.world.ends:
            return 1 if accepts_for_ever(self.automaton, state, letter) else math.inf
        return min((self.steps_by(move, letter, state) for move in moves), default=math.inf)

    def steps_by(self, cells, letter, state):
        following = self._following[state, letter] if cells else ()
        return 1 + min(
            (max(self.rank[cell, after] for cell in cells) for after in following), default=math.inf
        )

    def reset(self, point):
        """Whether the start can be served."""
        self._arrive(point, dict.fromkeys(self.automaton.initial, self.max_gap))
        return bool(self.lefts)

    def step(self, point):
        lefts = {}
        for state, left in self.lefts.items():
            for after in self._following[state, self.letter]:
                lefts[after] = max(lefts.get(after, 0), left - 1)
        self._arrive(point, lefts)

    def _arrive(self, point, lefts):
        self.point, self.letter = point, self.world.letter(point[0])
        moves = [self.world.touched(point, point, push) for push in self.world.actions]
        needs = {state: self.steps(moves, self.letter, state) for state in lefts}
        visitors = [
            state for state in lefts if state in self.automaton.accepting and needs[state] <= self.max_gap
        ]
        lefts = lefts | dict.fromkeys(visitors, self.max_gap)
        self.accepting, self.lefts = (
            bool(visitors),
            {s: left for s, left in lefts.items() if needs[s] <= left},
        )

    def allows(self, push):
        cells = self.world.touched(self.point, self.point, push)
        return any(self.steps_by(cells, self.letter, state) <= left for state, left in self.lefts.items())
