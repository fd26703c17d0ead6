"""Seeded random formulas of the builtin translator's fragment, and the judges of its automata."""

import itertools
import random
import warnings

from rhltl_gym import InfeasibleTaskError, Task
from rhltl_gym.logic.syntax.parser import parse_formula

NAMES = ("a", "b", "c")
LETTERS = [frozenset(some) for count in range(4) for some in itertools.combinations(NAMES, count)]

_FINITE = ["{} & {}", "{} | {}", "X {}", "F[] {}", "G[] {}", "{} U[] {}", "{} R[] {}"]
_WAITING = ["F {}", "F {}", "{} U {}", "{} M {}"]
_LASTING = ["G {}", "G {}", "{} W {}", "{} R {}"]


def _part(draw, depth, kind, is_timed):
    """`kind` is "finite", "waiting" (nothing lasts), "lasting" (nothing waits) or "any"."""
    if depth == 0:
        return draw.choice([*NAMES * 6, *(f"!{name}" for name in NAMES * 4), "true", "false"])

    def part(kind=kind):
        return f"({_part(draw, draw.choice([depth - 1, draw.randrange(depth)]), kind, is_timed)})"

    shapes = [shape for shape in _FINITE if is_timed or "[]" not in shape] + ["not", "->", "<->"]
    shapes += _WAITING * (kind in ("waiting", "any")) + _LASTING * (kind in ("lasting", "any"))
    shape = draw.choice(shapes)
    opposite = {"waiting": "lasting", "finite": "finite"}.get(kind, "waiting")
    if shape in ("not", "->"):
        return f"!{part(opposite)}" if shape == "not" else f"{part(opposite)} -> {part()}"
    if shape == "<->":
        return f"{part('finite')} {draw.choice(['<->', 'xor'])} {part('finite')}"
    if shape in _WAITING:
        awaited = part("waiting")
        return shape.format(*((part(), awaited) if "U" in shape else (awaited, part())))
    first = draw.choice([0, 0, 0, 1, 2])
    return shape.replace("[]", f"[{first}:{first + draw.randint(1, 2)}]").format(part(), part())


def random_formula(seed, is_timed=True):
    draw = random.Random(seed)
    count = draw.choice([1, 1, 2, 3])
    clauses = []
    for _ in range(count):
        before, kind = draw.choice([("", "any"), ("", "any"), ("G", "any"), ("GF", "waiting")])
        clauses.append(f"{before}({_part(draw, draw.randint(1, 5 - count - bool(before)), kind, is_timed)})")
    jumps = draw.choice([0, 0, 0, 0, 1, 1, 2])
    clauses += [f"FG({_part(draw, draw.randint(0, 2), 'lasting', is_timed)})" for _ in range(jumps)]
    return parsed(" & ".join(f"({clause})" for clause in clauses))


def parsed(text):
    with warnings.catch_warnings(action="ignore"):
        return parse_formula(text)


def spot_agrees(automaton, letters=None):
    """Whether it accepts just the runs of `letters` that satisfy its formula."""
    import spot

    text, names = str(automaton.formula), automaton.propositions
    if letters is not None:
        cases = (" & ".join(["1", *("!" * (name not in it) + name for name in names)]) for it in letters)
        text = f"({text}) & G({' | '.join(f'({case})' for case in cases)})"
    return spot.are_equivalent(spot.automaton(automaton.to_hoa()), spot.formula(text))


def chooses_at_most_once(automaton):
    """It is deterministic or, if it is marked as good for MDPs, is so from its one jump on."""
    names = automaton.propositions
    letters = [set(some) for count in range(len(names) + 1) for some in itertools.combinations(names, count)]
    steps = {
        state: [automaton.successors(state, letter) for letter in letters]
        for state in range(automaton.num_states)
    }
    choices = [targets for each in steps.values() for targets in each if len(targets) > 1]
    after = {*automaton.accepting, *(targets[1] for targets in choices)}
    while more := {to for state in after for targets in steps[state] for to in targets} - after:
        after |= more
    if choices and not automaton.good_for_mdps:
        return False
    return (
        len(automaton.initial) == 1
        and all(len(targets) == 2 and targets[0] not in after for targets in choices)
        and all(len(targets) < 2 for state in after for targets in steps[state])
    )


def for_storm(formula):
    """With only the operators that Storm reads. It takes no bounds inside a formula."""
    parts = [f"({for_storm(operand)})" for operand in formula.operands]
    if formula.steps:
        first, last = formula.steps
        steps = ("(X " * step + parts[0] + ")" * step for step in range(first, last + 1))
        return (" & " if formula.operator == "G" else " | ").join(steps)
    shapes = {
        "name": f'"{formula.name}"',
        "true": '"a" | !"a"',
        "false": '"a" & !"a"',
        "&": " & ".join(parts),
        "|": " | ".join(parts),
        "->": "(!{0}) | {1}",
        "<->": "({0} & {1}) | ((!{0}) & (!{1}))",
        "xor": "({0} & (!{1})) | ((!{0}) & {1})",
        "U": "{0} U {1}",
        "W": "({0} U {1}) | (G {0})",
        "R": "!((!{0}) U (!{1}))",
        "M": "{1} U ({0} & {1})",
    }
    return shapes.get(formula.operator, formula.operator + " {0}").format(*parts)


def least_risk(system, formula):
    """Through the builtin translator. A system with no random move has a risk of 0 or 1."""
    try:
        return Task(system, formula, translator="builtin", warn=False).least_risk
    except InfeasibleTaskError:
        return 1.0
