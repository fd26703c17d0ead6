"""The specification patterns of Dwyer, Avrunin and Corbett (1999): eleven kinds, each in five scopes.

p is what a pattern is about, s and t cause or answer it, and z must not come between them. A scope opens at
q and closes at r.
"""


def _scoped(always: str, before: str, after: str, between: str, until: str) -> dict[str, str]:
    """`before` and `between` say what holds up to an r that does come, and `until` up to one that may not."""
    return {
        "always": always,
        "before r": before,
        "after q": after,
        "from q to r": between,
        "from q until r": until,
    }


def _at_most_twice(stretch: str = "(!p U r)") -> str:
    for holds in ("p", "!p", "p", "!p"):
        stretch = f"(({holds} & !r) U (r | {stretch}))"
    return stretch


_TWICE = "(!p W (p W (!p W (p W G !p))))"
_CHAIN_FIRST = "(s & !p & X(!p U t))"
_NO_CHAIN = "(!(s & !r & X(!r U (t & !r))))"
_CHAIN_ANSWERED = "((s & X(!r U t)) -> X(!r U (t & F p)))"


def _chain_of_answers(by: str, in_scope: str) -> dict[str, str]:
    """Each p is followed by `by` or, within a scope, by `in_scope` before that closes."""
    each = f"(p -> (!r U {in_scope}))"
    return _scoped(
        f"G(p -> F {by})",
        f"F r -> ({each} U r)",
        f"G(q -> G(p -> F {by}))",
        f"G((q & F r) -> ({each} U r))",
        f"G(q -> ({each} U (r | G(p -> F {by}))))",
    )


_KINDS = {
    "never": _scoped(
        "G !p", "F r -> (!p U r)", "G(q -> G !p)", "G((q & !r & F r) -> (!p U r))", "G((q & !r) -> (!p W r))"
    ),
    "at least once": _scoped(
        "F p",
        "!r W (p & !r)",
        "(G !q) | F(q & F p)",
        "G((q & !r) -> (!r W (p & !r)))",
        "G((q & !r) -> (!r U (p & !r)))",
    ),
    "at most twice": _scoped(
        _TWICE,
        f"F r -> {_at_most_twice()}",
        f"F q -> (!q U (q & {_TWICE}))",
        f"G((q & F r) -> {_at_most_twice()})",
        f"G(q -> {_at_most_twice('((!p W r) | G p)')})",
    ),
    "throughout": _scoped(
        "G p", "F r -> (p U r)", "G(q -> G p)", "G((q & !r & F r) -> (p U r))", "G((q & !r) -> (p W r))"
    ),
    "only after a cause": _scoped(
        "!p W s",
        "F r -> (!p U (s | r))",
        "(G !q) | F(q & (!p W s))",
        "G((q & !r & F r) -> (!p U (s | r)))",
        "G((q & !r) -> (!p W (s | r)))",
    ),
    "answered": _scoped(
        "G(p -> F s)",
        "F r -> ((p -> (!r U (s & !r))) U r)",
        "G(q -> G(p -> F s))",
        "G((q & !r & F r) -> ((p -> (!r U (s & !r))) U r))",
        "G((q & !r) -> ((p -> (!r U (s & !r))) W r))",
    ),
    "only after two causes": _scoped(
        f"F p -> (!p U {_CHAIN_FIRST})",
        f"F r -> (!p U (r | {_CHAIN_FIRST}))",
        f"(G !q) | (!q U ((q & F p) -> (!p U {_CHAIN_FIRST})))",
        f"G((q & F r) -> (!p U (r | {_CHAIN_FIRST})))",
        f"G(q -> (F p -> (!p U (r | {_CHAIN_FIRST}))))",
    ),
    "two only after a cause": _scoped(
        "F(s & X F t) -> (!s U p)",
        f"F r -> ({_NO_CHAIN} U (r | p))",
        "(G !q) | (!q U (q & (F(s & X F t) -> (!s U p))))",
        f"G((q & F r) -> ({_NO_CHAIN} U (r | p)))",
        f"G(q -> (({_NO_CHAIN} U (r | p)) | G !(s & X F t)))",
    ),
    "two are answered": _scoped(
        "G((s & X F t) -> X F(t & F p))",
        f"F r -> ({_CHAIN_ANSWERED} U r)",
        "G(q -> G((s & X F t) -> X(!t U (t & F p))))",
        f"G((q & F r) -> ({_CHAIN_ANSWERED} U r))",
        f"G(q -> ({_CHAIN_ANSWERED} U (r | G {_CHAIN_ANSWERED})))",
    ),
    "answered by two": _chain_of_answers("(s & X F t)", "(s & !r & X(!r U t))"),
    "answered by two, undisturbed": _chain_of_answers(
        "(s & !z & X(!z U t))", "(s & !r & !z & X((!r & !z) U t))"
    ),
}
PATTERNS = {f"{kind}, {scope}": text for kind, scopes in _KINDS.items() for scope, text in scopes.items()}
