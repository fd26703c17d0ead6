"""Havens, clear paths and ranks among others, by their definitions, for a deterministic automaton."""

import contextlib
import functools
import itertools
import random

from plain_deadline import PlainGame, automaton_of, outcomes_of, random_game
from rhltl_gym import InfeasibleTaskError, InputError, Shield, Task, TransitionSystem

FORMULAS = [
    "GF a & GF b",
    "GF a & G !b",
    "GF a & G(b -> X !b)",
    "GF a & GF b & G(a -> X(!a U b))",
    "GF a & G(b -> F[0:2] !b)",
    "F(a & F b)",
]


def random_shield(seed, rows=3, columns=4, slip=0.0, formulas=FORMULAS, **keywords):
    """On a random map, or None if its task can't be done."""
    draw = random.Random(seed)
    cells = [*"@ab", *draw.choices(".#b", [6, 2, 2], k=rows * columns - 3)]
    draw.shuffle(cells)
    text = ["".join(cells[row * columns : (row + 1) * columns]) for row in range(rows)]
    moves = {"neighbours": draw.choice([4, 4, 8]), "stay": True, "slip": slip}
    system = TransitionSystem.from_ascii(text, {"a": "a", "b": "b"}, **moves)
    keywords = {"blockable": True, "horizon": draw.randint(1, 3)} | keywords
    try:
        task = Task(system, automaton_of(formulas[seed % len(formulas)]), warn=False)
        return Shield(task, max_gap=Shield(task, **keywords).least_gap + draw.randint(0, 2), **keywords)
    except InfeasibleTaskError:
        return None


def random_shields(count, **keywords):
    return list(
        itertools.islice(filter(None, (random_shield(n, **keywords) for n in itertools.count())), count)
    )


def graph_shields(count, **keywords):
    """On directed graphs whose moves lead to sets."""
    shields = []
    for seed in itertools.count():
        task = random_game(seed, most_states=9)
        with contextlib.suppress(InputError):
            if task and task.product.deterministic and task.system.num_states > 4:
                shields.append(Shield(task, blockable=True, horizon=1 + seed % 3, **keywords))
        if len(shields) == count:
            break
    return shields


def steps_of(system, state):
    return sorted({state}.union(*(outcomes_of(system, state, a) for a in range(system.num_actions))))


class PlainCrowd:
    def __init__(self, shield):
        self.task, self.horizon, self.max_gap, barred = shield.task, shield.horizon, shield.max_gap, set()
        self.steps = functools.cache(functools.partial(steps_of, self.task.system))
        while True:
            self.game = game = PlainGame(self.task, self.max_gap, barred)
            self.ranked = self.havens = {pair for pair in game.pairs if game.in_time(pair, len(game.pairs))}
            while (waiting := set(filter(self._can_wait, self.havens))) != self.havens:
                self.havens = waiting
            out_of_reach = {pair for pair in self.ranked if not self.is_clear(pair, (), ())}
            if not out_of_reach:
                break
            barred = set(game.pairs) - self.ranked | out_of_reach

    def _waits(self, pair, targets):
        return all(target[0] == pair[0] and target in self.havens for target in targets)

    def _can_wait(self, pair):
        return any(self._waits(pair, to) for _, to in self.game.options(pair))

    def is_clear(self, pair, movers, blocked, step=1):
        reached = {spot for mover in movers for spot in self.steps(mover)}
        if pair not in self.ranked or pair[0] in blocked or pair[0] in reached or step > self.horizon:
            return False
        return pair in self.havens or any(
            all(self.is_clear(target, reached, blocked, step + 1) for target in to)
            for _, to in self.game.options(pair)
        )

    def ranks(self, blocked=(), standing=()):
        """Built afresh. A pair that is missing has no way to a visit."""
        usable = {pair for pair in self.ranked if self.is_clear(pair, standing, blocked)}
        ranks = dict.fromkeys(self.game.goals & usable, 0)
        for rank in range(1, len(usable)):
            options = self.game.options
            new = [p for p in usable - set(ranks) if any(set(to) <= set(ranks) for _, to in options(p))]
            if not new:
                break
            ranks |= dict.fromkeys(new, rank)
        return ranks

    def clear_moves(self, pair, movers, blocked):
        return {
            action: to
            for action, to in self.game.options(pair)
            if self._waits(pair, to) or all(self.is_clear(target, movers, blocked) for target in to)
        }
