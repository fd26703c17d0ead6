"""State-based Büchi automata, as plain data."""

import collections
import dataclasses
import functools
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

from rhltl_gym.base import checks, limits
from rhltl_gym.base.errors import FormulaError
from rhltl_gym.base.figures import png_bytes
from rhltl_gym.base.textfiles import normalised
from rhltl_gym.logic.automata.diagram import draw_diagram
from rhltl_gym.logic.syntax.formula import Formula
from rhltl_gym.logic.syntax.parser import parse_formula, text_of_tuple
from rhltl_gym.logic.translators import spot_process
from rhltl_gym.logic.translators.choice import checked_translator, translated


class Edge(NamedTuple):
    """An edge of an automaton, enabled by a set of labels with all of `required` and none of `forbidden`."""

    source: int
    target: int
    required: frozenset[str]
    forbidden: frozenset[str]

    def accepts(self, labels: frozenset[str]) -> bool:
        """Return whether `labels` satisfy the edge's guard."""
        return self.required <= labels and self.forbidden.isdisjoint(labels)

    def guard(self, spelling: Mapping[str, str], separator: str) -> str:
        """Return the guard as text, such as "a & !b", or "" for a guard that always holds.

        `spelling` gives the text for each name, and `separator` joins the literals.
        """
        names = sorted(self.required | self.forbidden)
        return separator.join(("!" if name in self.forbidden else "") + spelling[name] for name in names)


@dataclasses.dataclass(frozen=True, repr=False)
class Automaton:
    """A state-based Büchi automaton, which may be nondeterministic.

    It can be pickled, and needs no Spot once it is built.

    Attributes:
        num_states: the number of states, which are numbered from 0.
        initial: the start states.
        accepting: the accepting states. A run is accepted if it visits them infinitely often.
        propositions: the label names that the automaton reads.
        edges: the transitions, each with its guard.
        formula: the formula that the automaton was translated from, or None.
        good_for_mdps: whether its construction ensures that its choices can be made before the outcome of a
            random move is known, at no loss of probability.
        translator: "spot" or "builtin", whichever translated `formula`.
        letters: if the automaton was made for one world, the sets of propositions that occur in that world.
            It rejects a run with any other set. None if it reads every set.
    """

    num_states: int
    initial: tuple[int, ...]
    accepting: frozenset[int]
    propositions: tuple[str, ...]
    edges: tuple[Edge, ...]
    formula: Formula | None = dataclasses.field(default=None, compare=False)
    # This flag comes from the construction, not from a test of the automaton.
    good_for_mdps: bool = dataclasses.field(default=False, compare=False)
    translator: str = dataclasses.field(default="spot", compare=False)
    letters: frozenset[frozenset[str]] | None = dataclasses.field(default=None, compare=False)

    def __post_init__(self) -> None:
        checks.whole_number("The automaton's size", self.num_states, 1, limits.MAX_AUTOMATON_STATES)
        for state in {*self.initial, *self.accepting, *(end for edge in self.edges for end in edge[:2])}:
            checks.whole_number("An automaton state", state, 0, self.num_states - 1)
        # The product reads only the propositions, so a guard on any other name would guard nothing.
        guarded = frozenset().union(*{names for edge in self.edges for names in edge[2:]})
        if unlisted := sorted(guarded.difference(self.propositions)):
            raise FormulaError(
                f"The automaton's edges use {', '.join(map(repr, unlisted))}, but its propositions are "
                f"{list(self.propositions)}. List every name that an edge uses among the propositions."
            )
        # Duplicates are dropped because the shield has only one slot for each state.
        object.__setattr__(self, "initial", tuple(dict.fromkeys(self.initial)))

    @classmethod
    def from_formula(
        cls,
        formula: str | tuple[Any, ...],
        labels: Collection[str] | None = None,
        *,
        timeout: float | None = None,
        translator: str | None = None,
        letters: Iterable[frozenset[str]] | None = None,
    ) -> "Automaton":
        """Translate an LTL formula, to a deterministic automaton where the translator can find one.

        Args:
            formula: the formula, as text or as nested tuples.
            labels: the known labels. If given, they are recognised before operators, and any other name is
                refused.
            timeout: the seconds that Spot may take.
            translator: "spot" or "builtin". The default is Spot, unless Spot is missing or a bound is too
                long for it.
            letters: the sets of labels that occur in a world. The builtin translator then makes an automaton
                that reads only those sets.

        >>> Automaton.from_formula("GF base & G !unsafe").num_states
        2
        """
        if not isinstance(formula, str | Formula):
            formula = text_of_tuple(formula)
        tree = parse_formula(formula, labels) if isinstance(formula, str) else formula
        # Names that Spot simplifies away are listed too, so that a task still checks their spelling.
        names = {"propositions": sorted(tree.names), "formula": tree}
        return cls.from_dict(translated(tree, translator, timeout, letters) | names)

    def for_letters(self, letters: Iterable[frozenset[str]] | None) -> "Automaton":
        """Return an automaton of the same formula that reads all of `letters`. None means every label set.

        The result is this automaton, unless it was made for a world that lacks some of the letters. Then the
        formula is translated again.
        """
        letters = None if letters is None else list(letters)
        if self.letters is None or self.formula is None or (letters is not None and self.reads(letters)):
            return self
        return self.from_formula(self.formula, translator="builtin", letters=letters)

    def reads(self, letters: Iterable[frozenset[str]]) -> bool:
        """Return whether the automaton was built to handle every set of labels in `letters`.

        An automaton that was made for one world handles only `self.letters`. Any other handles all sets.
        """
        read = frozenset(self.propositions)
        return self.letters is None or all(read.intersection(letter) in self.letters for letter in letters)

    @classmethod
    def from_hoa(cls, text: str, *, timeout: float | None = None) -> "Automaton":
        """Read an automaton from the text of an HOA file or a never claim. `text` is not a file name.

        A state-based Büchi automaton keeps its numbering. Any other kind is converted to one. `timeout` is
        the seconds that Spot may take.
        """
        if not isinstance(text, str):
            raise FormulaError(f"from_hoa takes the automaton's text, not {text!r}. Read the file first.")
        return cls.from_dict(spot_process.read_automaton(text, timeout))

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Automaton":
        """Build an automaton from the result of `to_dict`. A repeated start or proposition counts once."""
        # Guards are shared, because the thousands of edges of a step counter have only a few distinct ones.
        known: dict[tuple[Any, ...], frozenset[str]] = {}

        def guard(listed: Any) -> frozenset[str]:
            try:
                return known[type(listed), *listed]
            except (KeyError, TypeError):
                names = known[type(listed), *listed] = frozenset(_names(listed))
                return names

        edges = (
            Edge(source, target, guard(required), guard(forbidden))
            for source, target, required, forbidden in data["edges"]
        )
        return cls(
            data["num_states"],
            tuple(data["initial"]),
            frozenset(data["accepting"]),
            _names(data["propositions"]),
            tuple(edges),
            _tree(data["formula"]) if data.get("formula") else None,
            bool(data.get("good_for_mdps")),
            checked_translator(data.get("translator")) or "spot",
            None if data.get("letters") is None else frozenset(map(guard, data["letters"])),
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the automaton as data that can be written as JSON, and that `from_dict` reads."""
        return {
            "formula": self.formula,
            "num_states": self.num_states,
            "initial": list(self.initial),
            "accepting": sorted(self.accepting),
            "propositions": list(self.propositions),
            "edges": [[*edge[:2], sorted(edge.required), sorted(edge.forbidden)] for edge in self.edges],
            **({"good_for_mdps": True} if self.good_for_mdps else {}),
            **({"translator": self.translator} if self.translator != "spot" else {}),
            **({"letters": sorted(map(sorted, self.letters))} if self.letters is not None else {}),
        }

    def successors(self, state: int, labels: Collection[str]) -> list[int]:
        """The states that `state` can move to on reading `labels`."""
        letter = frozenset(labels)
        return sorted({edge.target for edge in _edges_by_source(self).get(state, ()) if edge.accepts(letter)})

    def to_hoa(self) -> str:
        """Return the automaton as text in the Hanoi Omega-Automata (HOA) format."""
        quoted = ('"' + name.replace("\\", "\\\\").replace('"', '\\"') + '"' for name in self.propositions)
        numbers = {name: str(number) for number, name in enumerate(self.propositions)}
        bodies = [[f"State: {s}" + (" {0}" if s in self.accepting else "")] for s in range(self.num_states)]
        for edge in self.edges:
            bodies[edge.source].append(f"[{edge.guard(numbers, '&') or 't'}] {edge.target}")
        lines = [
            "HOA: v1",
            f"States: {self.num_states}",
            *(f"Start: {state}" for state in self.initial),
            " ".join([f"AP: {len(self.propositions)}", *quoted]),
            "acc-name: Buchi",
            "Acceptance: 1 Inf(0)",
            "--BODY--",
            *(line for body in bodies for line in body),
            "--END--",
        ]
        return "\n".join(lines) + "\n"

    def draw(self) -> Any:
        """A matplotlib figure of the states and edges."""
        names = {name: name for name in self.propositions}
        guards: dict[tuple[int, int], list[str]] = {}
        for edge in self.edges:
            guards.setdefault((edge.source, edge.target), []).append(edge.guard(names, " & ") or "true")
        return draw_diagram(self.num_states, self.initial, self.accepting, guards)

    def _repr_png_(self) -> bytes:
        return png_bytes(self.draw())

    def __hash__(self) -> int:
        """Hash only the first few edges, because caches hash the automaton at each step."""
        return hash((self.num_states, self.initial, self.accepting, len(self.edges), self.edges[:8]))

    def __repr__(self) -> str:
        return f"<Automaton: {self.num_states} states over {', '.join(self.propositions) or 'no labels'}>"


@functools.lru_cache(maxsize=8)
def _edges_by_source(automaton: Automaton) -> dict[int, list[Edge]]:
    edges = collections.defaultdict(list)
    for edge in automaton.edges:
        edges[edge.source].append(edge)
    return edges


def _names(listed: Any) -> tuple[str, ...]:
    is_list = isinstance(listed, Collection) and not isinstance(listed, str)
    if not is_list or not all(isinstance(name, str) for name in listed):
        raise FormulaError(f"An automaton's propositions and guards are lists of names, not {listed!r}.")
    return tuple(dict.fromkeys(map(normalised, listed)))


def _tree(data: list[Any]) -> Formula:
    operator, operands, name, steps = data
    return Formula(operator, tuple(map(_tree, operands)), name, (steps[0], steps[1]) if steps else None)
