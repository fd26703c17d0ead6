"""A task: the product of a system and an automaton, with each product state's distance to acceptance."""

import functools
import os
import weakref
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from rhltl_gym.base import checks
from rhltl_gym.base.errors import InfeasibleTaskError, InputError
from rhltl_gym.base.figures import png_bytes
from rhltl_gym.base.pickling import OwnsArrays, altered
from rhltl_gym.base.textfiles import blaming
from rhltl_gym.drawing.systems import SystemPicture, draw_values
from rhltl_gym.logic.automata.automaton import Automaton
from rhltl_gym.logic.automata.good_for_mdps import good_for_mdps
from rhltl_gym.solvers.energy import DEAD, compute_energies, rank_energies, reachable
from rhltl_gym.solvers.mdp.model import build_rounds
from rhltl_gym.solvers.mdp.risks import Risks
from rhltl_gym.solvers.product import Product, require_labels
from rhltl_gym.task.automata import automaton_for
from rhltl_gym.task.label_checks import pointing_at_mentions, warn_of_idle_labels
from rhltl_gym.task.movers import checked_movers, circuits
from rhltl_gym.task.settings import LIMITS, Settings
from rhltl_gym.task.sources.task_file import read_task_file
from rhltl_gym.worlds.finite.transition_system import TransitionSystem

FORMAT_VERSIONS = (1, 2, 3)  # a task is stored in the lowest that can hold it


_tasks_by_slip: "weakref.WeakValueDictionary[tuple[Task, float], Task]" = weakref.WeakValueDictionary()
_tasks_by_movers: "weakref.WeakValueDictionary[tuple[Task, Any], Task]" = weakref.WeakValueDictionary()


class Task(OwnsArrays):
    """The product of a system with a formula or an automaton, and its energy. A task never changes.

    The energy of a product state is its weighted distance to an accepting state from which acceptance can
    recur. With random moves, it is the distance along the luckiest path. If their chances are known,
    `automaton` is good for MDPs: its choices can be made without knowing future outcomes. `warn=False` skips
    the warnings about unused or unreachable labels. `translator` is passed to `Automaton.from_formula`.

    Attributes:
        energies: the energy of each product state, numbered state * automaton.num_states + automaton state.
        levels: the rank of each of those energies. Compare levels, never energies.
        level_energies: the energy of each level.
        edges: the product's edges between states of finite energy.
        initial: the initial product states of finite energy.

    >>> system = TransitionSystem.from_ascii("@.B", legend={"B": "base"})
    >>> task = Task(system, "F base")
    >>> task.energy((0, 0), task.automaton.initial[0])
    30.0
    """

    def __init__(
        self,
        system: TransitionSystem,
        formula: str | Automaton,
        settings: Settings | None = None,
        *,
        timeout: float | None = None,
        translator: str | None = None,
        warn: bool = True,
    ) -> None:
        if not isinstance(system, TransitionSystem):
            raise InputError(f"A task's first argument is a TransitionSystem, not {type(system).__name__}.")
        with pointing_at_mentions(system):
            formula = automaton_for(system, formula, timeout, translator)
            require_labels(system, formula)
        if warn:
            warn_of_idle_labels(system, formula)
        self.system, self.automaton, self.settings = system, formula, settings or Settings()
        self.product = Product(system, self.automaton)
        is_mdp = system.has_chances and not system.is_deterministic
        if is_mdp and not (self.product.deterministic or formula.good_for_mdps):
            self.automaton = good_for_mdps(formula, timeout, translator)
            self.product = Product(system, self.automaton)
        self._measure()

    def _measure(self) -> None:
        self.energies = compute_energies(self.product)
        self.initial = self.product.initial[np.isfinite(self.energies[self.product.initial])]
        if len(self.initial) == 0:
            raise self._infeasible()
        self.levels, self.level_energies = rank_energies(self.energies, self.system.weights)
        self.edges = self.product.edges(among=self.levels != DEAD)

    def _infeasible(self) -> InfeasibleTaskError:
        return InfeasibleTaskError(
            f"No run from the start satisfies {self.automaton.formula or 'the automaton'}. "
            "`rhltl check` or rhltl_gym.explain_infeasible(system, formula) says why."
        )

    @classmethod
    def from_file(cls, path: str | os.PathLike[str], *, timeout: float | None = None) -> "Task":
        """Read a TOML task file. `timeout` limits the translation of its formula, in seconds."""
        parts = read_task_file(path, timeout)
        with blaming(path):
            return cls(*parts)

    @property
    def formula(self) -> str | None:
        """The formula as it was understood, or None if an automaton was given."""
        return None if self.automaton.formula is None else str(self.automaton.formula)

    @property
    def given(self) -> "Task":
        """The task as the user gave it. This is the task itself, except on a `FinishingTask`.

        An env runs that refined copy if its visits must wait until no obligation is pending.
        """
        return self

    def given_state(self, automaton_state: int) -> int:
        """Return the state of `given.automaton` that corresponds to a state of `automaton`."""
        return automaton_state

    def starting_at(self, state: Hashable) -> "Task":
        """Return this task with another start, named as in `system.states`. The two tasks share arrays."""
        start = self.system.index(state)
        initial = self.product.initial + (start - self.system.initial) * self.product.width
        task = altered(self, "risks", initial=initial[self.levels[initial] != DEAD])
        if len(task.initial) == 0:
            raise InfeasibleTaskError(
                f"No run from the state {state!r} satisfies {self.formula or 'the automaton'}."
            )
        task.system = altered(self.system, "fingerprint", "_support", initial=start)
        task.product = altered(self.product, initial=initial)
        return task

    def with_slip(self, slip: float) -> "Task":
        """Return this task on `system.with_slip(slip)`.

        Callers that ask for the same slip share the result.
        """
        key = (self, checks.real_number("slip", slip, 0, 1))
        if slip == self.system.slip:
            return self
        task = _tasks_by_slip.get(key)
        if task is None:
            task = _tasks_by_slip[key] = Task(
                self.system.with_slip(slip), self.automaton, self.settings, warn=False
            )
        return task

    def with_movers(self, movers: Any) -> "Task":
        """Return this task with the setting `movers`. A map that lacks "stay" gets it as its last action."""
        given, movers = self.given, checked_movers(movers)
        if movers == given.settings.movers:
            return given
        task = _tasks_by_movers.get((given, movers))
        if task is None:
            circuits(given.system, movers)
            parts = given.system.with_stay(), given.automaton, given.settings.updated(movers=movers)
            task = _tasks_by_movers[given, movers] = Task(*parts, warn=False)
        return task

    @functools.cached_property
    def risks(self) -> Risks:
        """The product as a Markov decision process, with the least risks that the budget shield needs."""
        if not self.system.has_chances:
            raise InputError(
                "A risk needs the chance of each outcome, and this system has moves that lead to a set of "
                'states. Give them chances, or use shield="deadline", which needs none.'
            )
        reached = np.flatnonzero(reachable(self.edges.offsets, self.edges.targets, self.initial))
        # Values spread outwards from the visits, so a sweep in order of energy carries them far.
        nodes = reached[np.argsort(self.levels[reached], kind="stable")]
        product = self.product
        return Risks(
            build_rounds(self.system.outcomes, product.reading, nodes, product.accepting, self.initial)
        )

    @property
    def least_risk(self) -> float:
        """The least chance, over all policies, that the formula fails."""
        return 0.0 if self.system.is_deterministic else self.risks.least

    @property
    def least_round_risk(self) -> float:
        """The least chance of a violation within one round, at the worst state in which a round can begin.

        A round begins at the start or at a visit.
        """
        return 0.0 if self.system.is_deterministic else self.risks.least_in_a_round

    def energy(self, state: Hashable, automaton_state: int) -> float:
        """Return the energy of `state`, named as in `system.states`, with `automaton_state`.

        It may be inf.
        """
        width = self.automaton.num_states
        checks.whole_number("automaton_state", automaton_state, 0, width - 1)
        return float(self.energies[self.system.index(state) * width + int(automaton_state)])

    def differences(self, other: "Task") -> list[str]:
        """List the parts in which `other` differs from this task: "map or graph", "automaton", or both."""
        same = {
            "map or graph": self.system.fingerprint == other.system.fingerprint,
            "automaton": self.given.automaton == other.given.automaton,
        }
        return [part for part, is_same in same.items() if not is_same]

    def to_networkx(self) -> Any:
        """Return the whole product as a DiGraph whose nodes are (state, automaton state).

        Nodes have "labels", "energy", "accepting" and "initial". Edges have "actions", and the "weight" that
        the energy counts. With random moves they have "chances" and "weights" too, both by action, and
        "choice", which numbers the automaton's moves from the node. An action's chances sum to 1 per choice,
        or are None if it leads to a set of states.
        """
        import networkx as nx

        nodes = [(state, s) for state in self.system.states for s in range(self.automaton.num_states)]
        graph = nx.DiGraph()
        initial = set(self.product.initial.tolist())
        for number, node in enumerate(nodes):
            energy, accepting = float(self.energies[number]), bool(self.product.accepting[number])
            graph.add_node(node, energy=energy, accepting=accepting, initial=number in initial)
            graph.nodes[node]["labels"] = self.system.labels_of(node[0])
        edges = self.product.edges()
        sources = np.repeat(np.arange(len(nodes)), np.diff(edges.offsets))
        columns = (sources, edges.targets, edges.actions, self.product.weights(edges))
        for source, target, action, weight in zip(*(column.tolist() for column in columns), strict=True):
            old = graph.get_edge_data(nodes[source], nodes[target], {"weight": weight, "actions": ()})
            weight, actions = min(weight, old["weight"]), (*old["actions"], action)
            graph.add_edge(nodes[source], nodes[target], weight=weight, actions=actions)
        if not self.system.is_deterministic:
            steps = self.system.to_networkx()
            for (state, _), out in graph.adjacency():
                choices = sorted({after for _, after in out})
                for (successor, after), edge in out.items():
                    step = steps.edges[state, successor]
                    edge.update(chances=dict(step["chances"]), weights=dict(step["weights"]))
                    edge.update(actions=tuple(step["chances"]), choice=choices.index(after))
        return graph

    def draw(self) -> Any:
        """Return a matplotlib figure of the labelled map or graph."""
        return SystemPicture(self.system).figure

    def draw_energy(self) -> Any:
        """Return a matplotlib figure of the energy, with a panel for each reachable automaton state."""
        width = self.automaton.num_states
        reached = reachable(self.edges.offsets, self.edges.targets, self.initial).reshape(-1, width)
        panels = {}
        for state in np.flatnonzero(reached.any(axis=0)):
            suffix = " (accepting)" if state in self.automaton.accepting else ""
            panels[f"automaton state {state}{suffix}"] = self.energies[state::width]
        return draw_values(self.system, panels, "energy (blank where infinite)")

    def to_dict(self) -> dict[str, Any]:
        """Return plain data for JSON. It includes the automaton, so reading it back doesn't need Spot."""
        settings = self.settings.to_dict()
        is_plain = settings.keys().isdisjoint(LIMITS) and not self.automaton.good_for_mdps
        is_new = self.settings.others or "movers" in settings
        return {
            "version": max(self.system.format_version, 3 if is_new else 1 if is_plain else 2),
            "system": self.system.to_dict(),
            "automaton": self.automaton.to_dict(),
            "settings": settings,
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Task":
        """Rebuild a task from the result of `to_dict`."""
        checks.one_of("A stored task's version", data.get("version"), FORMAT_VERSIONS)
        system, automaton = TransitionSystem.from_dict(data["system"]), Automaton.from_dict(data["automaton"])
        return cls(system, automaton, Settings().updated(**data["settings"]), warn=False)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Task":
        # Gymnasium copies an env's keywords, and a task may take gigabytes.
        return self

    def _repr_png_(self) -> bytes:
        return png_bytes(self.draw())

    def __repr__(self) -> str:
        return f"<Task: {self.formula or self.automaton} on {self.system.num_states:,} states>"
