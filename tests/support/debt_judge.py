"""Random envs and formulas, and a judge of episodes that shares no code with the library.

Run it with a number of cases for a longer check than the tests make.
"""

import collections
import functools
import random
import sys
import warnings

import gymnasium as gym

from rhltl_gym import (
    Automaton,
    InfeasibleTaskError,
    LimitError,
    RHLTLEnv,
    ShieldWrapper,
    Task,
    TransitionSystem,
    shield_env,
)
from rhltl_gym.logic.translators.builtin.fragment import OutsideFragmentError

LABELS = ("a", "b", "c")
LONGEST_EPISODE = 3000


def text(formula):
    if isinstance(formula, str):
        return formula
    operator, bounds, *parts = formula
    operator += "[{}:{}]".format(*bounds) if bounds else ""
    parts = [f"({text(part)})" for part in parts]
    return f"{operator} {parts[0]}" if len(parts) == 1 else f" {operator} ".join(parts)


def holds(formula, word):
    """On the run that has the last letter of `word` for ever."""
    last = len(word) - 1

    @functools.cache
    def at(formula, place):
        place = min(place, last)
        if isinstance(formula, str):
            return formula in word[place]
        operator, bounds, one, *others = formula
        steps = range(place + bounds[0], place + bounds[1] + 1) if bounds else range(place, last + 1)
        if operator == "U":
            return any(at(*others, t) and all(at(one, s) for s in range(place, t)) for t in steps)
        if operator in "FG":
            return (any if operator == "F" else all)(at(one, step) for step in steps)
        if operator in "X!":
            return at(one, place + 1) if operator == "X" else not at(one, place)
        return (any if operator == "|" else all)(at(part, place) for part in (one, *others))

    return at(formula, 0)


def is_paid(formula, word, place=0, wanted=True):
    """Whether `word` makes `formula` as `wanted` with no step past its end, but for what has no deadline."""
    if isinstance(formula, str):
        return place < len(word) and (formula in word[place]) == wanted
    operator, bounds, one, *others = formula
    if place >= len(word):  # only an X before an unbounded F or U may point here
        return False
    if operator == "!":
        return is_paid(one, word, place, not wanted)
    if operator == "X":
        return (place + 1 == len(word) and waits(one, wanted)) or is_paid(one, word, place + 1, wanted)
    some, every = (any, all) if wanted else (all, any)
    if operator in "&|":
        return (some if operator == "|" else every)(
            is_paid(part, word, place, wanted) for part in (one, *others)
        )
    if waits(formula, wanted) and operator != "U":
        return True
    steps = range(place + bounds[0], place + bounds[1] + 1) if bounds else range(place, len(word))
    if operator != "U":
        return (some if operator == "F" else every)(is_paid(one, word, step, wanted) for step in steps)
    if waits(formula, wanted) and all(is_paid(one, word, step) for step in steps):
        return True
    return some(
        every([is_paid(*others, word, t, wanted), *(is_paid(one, word, s, wanted) for s in range(place, t))])
        for t in steps
    )


def is_done(formula, word):
    """Beyond being paid, a clause that asks for something to happen, once or again and again, has seen it."""
    if formula[0] == "&":
        return all(is_done(part, word) for part in formula[2:])
    wish = formula[2] if formula[:2] == ("G", None) else formula
    if wish[:2] == ("F", None):
        return any(is_paid(wish[2], word, place) for place in range(len(word)))
    return is_paid(formula, word)


def waits(formula, wanted):
    if isinstance(formula, str) or formula[1]:
        return False
    return waits(formula[2], not wanted) if formula[0] == "!" else formula[0] in ("FU" if wanted else "G")


def random_part(draw, depth, operators):
    if depth == 0:
        return draw.choice(LABELS)
    operator = draw.choice(operators)
    first = draw.choice([0, 0, 1, 2])
    bounds = (first, first + draw.randint(1, 3)) if operator.endswith("[]") else None
    count = 2 if operator[0] in "&|U" else 1
    return operator[0], bounds, *(random_part(draw, draw.randrange(depth), operators) for _ in range(count))


def random_formula(draw):
    timed = ["X", "X", "F[]", "F[]", "G[]", "U[]", "!", "&", "|"]
    one, other, label = random_part(draw, 3, timed), random_part(draw, 2, timed), draw.choice(LABELS)
    response = "G", None, ("|", None, ("!", None, label), one)
    return draw.choice(
        [
            ("&", None, ("F", None, label), response),
            ("&", None, ("G", None, ("F", None, label)), response),
            ("&", None, one, ("G", None, ("|", None, label, other))),
            ("&", None, ("G", None, ("F", None, ("&", None, label, other))), response),
            ("&", None, ("F", None, label), random_part(draw, 4, [*timed, "F", "G", "G", "U"])),
            ("F", None, ("&", None, label, one)),
            ("&", None, ("G", None, ("F", None, ("&", None, label, one))), ("G", None, ("|", None, *LABELS))),
        ]
    )


class Word(list):
    """Copies start empty. One that grew would pass for a clock, and start a long search for a time limit."""

    def __reduce__(self):
        return Word, ()


class World(gym.Env):
    """Moves by a random table, and writes down the labels that it passes."""

    def __init__(self, draw, is_random, may_end):
        size = draw.randint(5, 8)
        self.observation_space, self.action_space = gym.spaces.Discrete(size), gym.spaces.Discrete(4)
        self.labels = [{label for label in LABELS if draw.random() < 0.4} for _ in range(size)]
        for label in LABELS:
            draw.choice(self.labels).add(label)
        ends, self.P = {size - 1} if may_end else set(), {}
        for state in range(size):
            counts = [1 + (is_random and draw.random() < 0.4) for _ in range(4)]
            moves = [[state] if state in ends else draw.sample(range(size), count) for count in counts]
            self.P[state] = {n: [(1 / len(m), t, 0.0, t in ends) for t in m] for n, m in enumerate(moves)}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.s, self.word, self.has_ended = 0, Word([self.labels[0]]), False
        return 0, {}

    def step(self, action):
        outcomes = self.P[self.s][action]
        _, self.s, _, self.has_ended = outcomes[self.np_random.integers(len(outcomes))]
        self.word.append(self.labels[self.s])
        return self.s, 0.0, self.has_ended, False, {}

    def task(self, formula):
        moves = {s: [({t: p for p, t, _, _ in m}, 1) for m in row.values()] for s, row in self.P.items()}
        return Task(TransitionSystem.from_moves(moves, 0, dict(enumerate(self.labels))), formula, warn=False)


def play(env, world, seed, stalls):
    """The word, whether the episode is said to be a success, and whether the time limit cut it."""
    draw, (_, info), word = random.Random(seed), env.reset(seed=seed), [world.labels[0]]
    for _ in range(LONGEST_EPISODE):
        allowed = info["action_mask"].nonzero()[0].tolist()
        if stalls:  # it shuns what the shield would do, and keeps to one move where it can
            urged = env.shield.fallback_action() if hasattr(env, "shield") else allowed[0]
            allowed = ([action for action in allowed if action != urged] or allowed)[-1:]
        _, _, terminated, truncated, info = env.step(draw.choice(allowed))
        word = [*word, world.labels[info["state"]]] if env.unwrapped is not world else world.word
        if terminated or truncated:
            return word, terminated and not info["violated"], not terminated
    raise AssertionError("the episode goes on for ever")


def setups(world, formula, is_random, draw):
    """Names, and functions that make a shielded env."""
    readers = {"state_of": lambda env: env.s, "labels_of": lambda env: env.labels[env.s]}
    risk, limit = {"risk": "least"} if is_random else {}, draw.randint(4, 12)

    def modelled(steps=None, **keywords):
        env = gym.wrappers.TimeLimit(world, steps) if steps else world
        return lambda: shield_env(env, formula, **readers, **keywords)

    yield "max_visits", modelled(max_visits=draw.randint(1, 3), **risk)
    yield "mean_gap", modelled(max_visits=1, mean_gap=25, **risk)
    yield "safety", modelled(30, max_visits=1, shield="safety", **risk)
    yield "off", modelled(30, max_visits=draw.randint(1, 2), shield="off")
    yield "time limit", modelled(limit, **risk)
    yield (
        "wrapper",
        lambda: ShieldWrapper(world, world.task(formula), lambda env: env.s, max_visits=2, **risk),
    )
    yield "own env", lambda: RHLTLEnv(world.task(formula), max_visits=1, **risk)
    if not is_random:
        yield "max_gap", modelled(max_visits=2, max_gap=9)
        yield "deadline", modelled(limit, max_visits=1)


def judge(seed, translator=None):
    """Counts of what happened in one random case. Each key that begins with WRONG is a fault."""
    draw, counts = random.Random(seed), collections.Counter()
    formula = random_formula(draw)
    try:
        automaton = Automaton.from_formula(text(formula), timeout=10, translator=translator)
    except (LimitError, OutsideFragmentError):
        return collections.Counter(["formulas that the translator refuses"])
    for is_random, may_end in ((False, False), (False, True), (True, draw.random() < 0.5)):
        world = World(draw, is_random, may_end)
        for name, make in setups(world, automaton, is_random, draw):
            try:
                env = make()
                env.reset(seed=0)
            except InfeasibleTaskError as error:
                counts[f"refused with {type(error).__name__}"] += 1
                continue
            for episode in range(4):
                try:
                    word, succeeded, is_cut = play(env, world, episode, stalls=episode == 0)
                except AssertionError:
                    counts[f"WRONG: endless, {name}, case {seed}"] += 1
                    continue
                if env.unwrapped is world and world.has_ended:
                    kind, is_right = "ended by the env", succeeded == holds(formula, word)
                elif succeeded:
                    kind, is_right = "ended by max_visits", is_done(formula, word)
                elif is_cut and name in ("deadline", "time limit") and env.shield.max_gap:
                    done = (is_done(formula, word[:steps]) for steps in range(1, len(word) + 1))
                    kind, is_right = "cut, under a deadline", any(done)
                else:
                    kind, is_right = "no success", is_cut or is_random or name == "off"
                counts[kind if is_right else f"WRONG: {kind}, {name}, case {seed}"] += 1
    return counts


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    cases = range(*map(int, sys.argv[1:]))
    total = sum((judge(seed, by) for seed in cases for by in (None, "builtin")), collections.Counter())
    print(*(f"{count:>8,} {kind}" for kind, count in sorted(total.items())), sep="\n")
    sys.exit(any(kind.startswith("WRONG") for kind in total))
