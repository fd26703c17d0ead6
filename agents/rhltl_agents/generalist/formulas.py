"""The formulas of each kind of task. No two splits share one, even with its labels renamed.

The labels a to e are places. A map that has hazards adds `G !x`.
"""

SPLITS = ("training", "tuning", "held-out")


def _in_turn(first: str, second: str) -> str:
    """Return the formula that says: once `first` holds, it doesn't hold again before `second` does."""
    return f"G({first} -> X(!{first} U {second}))"


FORMULAS = {
    "patrols": {
        "training": (
            "GF a",
            "GF a & GF b",
            "GF a & GF b & GF c & GF d & GF e",
            "GF(a | b) & GF c & GF d",
            "GF a & GF b & FG !c",
            "(GF a & GF b) | GF c",
        ),
        "tuning": ("GF(a | b) & GF c", "GF a & GF b & GF c & GF(d | e)"),
        "held-out": ("GF a & GF b & GF c", "GF(a | b) & GF(c | d)", "GF a & GF b & GF c & FG !d"),
    },
    "sequences": {
        "training": (
            "F a",
            "F(a & F(b & F(c & F d)))",
            "(!b U a) & GF b & GF c",
            "F(a & F b) & GF c & GF d",
            "GF a & GF b & G(a -> X(!b U c))",
            f"GF a & {_in_turn('a', 'b')} & {_in_turn('b', 'c')} & {_in_turn('c', 'd')}",
        ),
        "tuning": ("F(a & F b)", "(!c U a) & (!c U b) & GF c & GF d"),
        "held-out": (
            "F(a & F(b & F c))",
            "(!b U a) & (!c U b) & GF c & GF a",
            "GF a & G(a -> X(!c U b)) & G(b -> X(!a U c)) & G(c -> X(!b U a))",
        ),
    },
    "responses": {
        "training": (
            "G(a -> F b)",
            "GF a & G(a -> F b) & G(c -> F d)",
            "GF a & GF b & G(c -> X !c)",
            "GF a & GF b & G(c -> F[0:6] d)",
            "GF a & G(b -> F c)",
            "GF a & GF b & (GF c -> GF d)",
        ),
        "tuning": ("GF a & GF b & G(c -> X X !c)", "GF a & G(b -> F(c & F d))"),
        "held-out": (
            "G(a -> F b) & G(c -> F d)",
            "GF a & GF b & G(c -> (!a U d))",
            "GF a & GF b & G(a -> F[0:12] c)",
        ),
    },
    "deliveries": {
        "training": (
            f"GF a & {_in_turn('a', 'b')}",
            f"GF a & {_in_turn('a', 'b')} & {_in_turn('b', 'a')} & GF c",
            f"GF a & {_in_turn('a', '(b | c)')}",
            f"GF a & GF c & {_in_turn('a', 'b')} & {_in_turn('c', 'd')}",
            f"GF a & {_in_turn('a', 'b')} & G(a -> (!c U b))",
        ),
        "tuning": (f"GF a & GF c & {_in_turn('a', 'b')}", f"GF(a | b) & {_in_turn('(a | b)', 'c')} & GF d"),
        "held-out": (
            f"GF a & {_in_turn('a', 'b')} & {_in_turn('a', 'c')}",
            "GF a & GF b & G((a | b) -> X(!(a | b) U c))",
            f"GF a & {_in_turn('a', 'b')} & G(b -> F c) & (!a U d)",
        ),
    },
}
