"""The deadline shield by its definition, on dicts and sets, and random games to try it on."""

import functools
import itertools
import random

from rhltl_gym import Automaton, InfeasibleTaskError, Task, TransitionSystem

FORMULAS = [
    "F a",
    "GF a",
    "GF a & GF b",
    "GF a & G !b",
    "!b U a",
    "F(a & F b)",
    "G(a -> F b)",
    "G(a -> X !a) & GF a",
    "GF(a & X b)",
    "G(a -> F[0:2] b)",
    "FG a",
    "FG !b & GF a",
    "FG a | GF b",
    "G !b",
]


@functools.cache
def automaton_of(formula):
    return Automaton.from_formula(formula, ["a", "b"])


def random_game(seed, widest=3, most_states=7):
    """A task whose moves lead to sets, or None if not even luck can do it."""
    draw = random.Random(seed)
    size, actions = draw.randint(2, most_states), draw.randint(2, 4)

    def move():
        count = min(draw.choice([1, 1, draw.randint(1, widest)]), size)
        return None if draw.random() < 0.1 else (set(draw.sample(range(size), count)), 1.0)

    moves = {state: [move() for _ in range(actions)] for state in range(size)}
    labels = {state: [name for name, p in (("a", 0.45), ("b", 0.25)) if draw.random() < p] for state in moves}
    try:
        system = TransitionSystem.from_moves(moves, 0, labels, ["a", "b"])
        return Task(system, automaton_of(FORMULAS[seed % len(FORMULAS)]), warn=False)
    except InfeasibleTaskError:
        return None


def outcomes_of(system, state, action):
    numbers = system.outcomes.of_move(system.index(state) * system.num_actions + action)
    return [system.states[number] for number in numbers]


class PlainGame:
    """Searches over (state, automaton state, steps left). `barred` are pairs that no move may lead to."""

    def __init__(self, task, max_gap, barred=(), goals=None):
        self.system, self.automaton, self.max_gap = task.system, task.automaton, max_gap
        self.barred = set(barred)
        self.pairs = list(itertools.product(self.system.states, range(self.automaton.num_states)))
        self.options = functools.cache(self._options)
        self.goals = {pair for pair in self.pairs if pair[1] in self.automaton.accepting} - self.barred
        self.goals = self.goals if goals is None else set(goals) - self.barred
        while True:
            self.wins = functools.cache(self._wins)
            kept = {pair for pair in self.goals if goals is not None or self.wins(pair, max_gap)}
            if kept == self.goals:
                break
            self.goals = kept

    def _options(self, pair):
        """Each action with a move of the automaton, as the pairs that they may lead to."""
        return [
            (action, [(target, after) for target in targets])
            for action in range(self.system.num_actions)
            if (targets := outcomes_of(self.system, pair[0], action))
            for after in self.automaton.successors(pair[1], self.system.labels_of(pair[0]))
        ]

    def in_time(self, pair, left):
        return pair not in self.barred and (pair in self.goals or self.wins(pair, left))

    def _wins(self, pair, left):
        return left > 0 and any(all(self.in_time(p, left - 1) for p in to) for _, to in self.options(pair))

    def start(self):
        state = self.system.states[self.system.initial]
        return frozenset(
            ((state, s), self.max_gap) for s in self.automaton.initial if self.wins((state, s), self.max_gap)
        )

    def mask(self, tracked):
        allowed = {
            action
            for pair, left in tracked
            for action, to in self.options(pair)
            if all(self.in_time(p, left - 1) for p in to)
        }
        return [action in allowed for action in range(self.system.num_actions)]

    def after(self, tracked, arrived):
        lefts = {}
        for (state, s), left in tracked:
            for after in self.automaton.successors(s, self.system.labels_of(state)):
                if self.in_time(pair := (arrived, after), left - 1):
                    lefts[pair] = max(lefts.get(pair, 0), self.max_gap if pair in self.goals else left - 1)
        return frozenset(lefts.items())


def plain_least_gap(task):
    most = task.system.num_states * task.automaton.num_states + 1
    if not PlainGame(task, most).start():
        return None
    return next(gap for gap in range(1, most + 1) if PlainGame(task, gap).start())
