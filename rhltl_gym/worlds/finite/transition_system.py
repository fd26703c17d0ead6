"""The finite, weighted and labelled model of a world."""

import copy
import dataclasses
import functools
import hashlib
import json
import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any, cast

import numpy as np

from rhltl_gym.base import checks
from rhltl_gym.base.errors import InputError, MapError
from rhltl_gym.base.pickling import OwnsArrays
from rhltl_gym.base.textfiles import blaming
from rhltl_gym.worlds.finite import graphs, stored
from rhltl_gym.worlds.finite.coordinates import is_cell
from rhltl_gym.worlds.finite.mentions import Mention, find_mentions
from rhltl_gym.worlds.finite.move_table import Move, read_moves
from rhltl_gym.worlds.finite.outcomes import Outcomes, possible_steps, slipping
from rhltl_gym.worlds.finite.spots import Spots
from rhltl_gym.worlds.labels import Labelling, label_set
from rhltl_gym.worlds.maps.frame import Frame
from rhltl_gym.worlds.maps.graph_data import GraphData, read_networkx
from rhltl_gym.worlds.maps.grid import Grid, parse_grid
from rhltl_gym.worlds.maps.map_file import FloorPlan
from rhltl_gym.worlds.maps.regions import numbers_in, warn_of_walled_regions


class TransitionSystem(OwnsArrays):
    """A finite model of a world, with weighted moves and labelled states. Build one with a `from_` method.

    Attributes:
        successors: (states, actions) indices into `states`; -1 where a state lacks the action. For a
            random move, this is the intended successor on a map, and otherwise the likeliest. For a move to
            a set of states, it is the member that comes first in `states`.
        weights: (states, actions) positive weights; 0 where a state lacks the action.
        initial: the index of the start.
        grid: the map, if the system came from one.
        positions: (states, 2) x and y for pictures of a graph, if it gave them.
        slip: the chance that a move on a map veers.

    The arrays are shared with compiled code: read them, never write them.
    """

    slip = 0.0
    mentions: Mapping[str, Mention] = MappingProxyType({})  # for messages only, and not stored
    spots: Spots | None = None  # set by an adapter, and not stored
    _random_outcomes: Outcomes | None = None
    _set_moves: frozenset[int] = frozenset()  # The moves that lead to a set, numbered as in `outcomes`.

    def __init__(
        self,
        successors: np.ndarray,
        weights: np.ndarray,
        labelling: Labelling,
        initial: int,
        layout: Grid | Sequence[Hashable],
        positions: np.ndarray | None = None,
    ) -> None:
        self.successors = successors
        self.weights = weights
        self.labelling = labelling
        self.initial = initial
        self.positions = positions
        self.grid = layout if isinstance(layout, Grid) else None
        self._names = () if isinstance(layout, Grid) else tuple(layout)

    @classmethod
    def from_ascii(
        cls,
        text: str | Iterable[Iterable[str]],
        legend: Mapping[str, str | Iterable[str]] | None = None,
        *,
        walls: str | None = None,
        neighbours: int = 8,
        stay: bool = False,
        cell_size: float = 10.0,
        slip: float = 0.0,
        cut_corners: bool = True,
        start: str | Sequence[int] | None = None,
        regions: Mapping[str, Any] | None = None,
    ) -> "TransitionSystem":
        """Read a map in which `@` is the start, `.` or a space is floor, and `#` is a wall.

        States are (row, column). Actions go clockwise from north, and staying comes last.

        Args:
            text: one string, or a list of rows.
            legend: the labels of each character. If `#` is among them, it is not a wall.
            cell_size: the weight of a side step.
            slip: the probability that a move veers sideways. See `with_slip`.
            cut_corners: whether a diagonal move may pass a wall's corner.
            start: another character that marks the start, or its cell.
            regions: more labels, each with a list of rectangles (top, left, bottom, right).

        >>> TransitionSystem.from_ascii("@.B", legend={"B": "base"}).states
        ((0, 0), (0, 1), (0, 2))
        """
        parsed = parse_grid(text, legend, walls, neighbours, stay, cell_size, cut_corners, start, regions)
        warn_of_walled_regions(parsed[0].regions or {}, parsed[0].state_at >= 0)
        return cls._from_grid(*parsed).with_slip(slip)

    @classmethod
    def from_map_file(
        cls,
        path: str | os.PathLike[str],
        start: Sequence[int] | None = None,
        regions: Mapping[str, Any] | None = None,
        *,
        neighbours: int = 8,
        stay: bool = False,
        cell_size: float | None = None,
        slip: float = 0.0,
        cut_corners: bool = False,
        coarsen: int = 1,
        robot_radius: float = 0.0,
        start_metres: Sequence[float] | None = None,
        regions_metres: Mapping[str, Any] | None = None,
    ) -> "TransitionSystem":
        """Read a map from a file.

        The file is a MovingAI .map, a ROS .yaml with its picture, a CSV in which 1 is a wall, or a picture in
        which black is a wall. Keywords that `from_ascii` also has mean the same here.

        Args:
            cell_size: the weight of a side step. The default is its length: in metres on a ROS map, and
                else in the file's own cells.
            coarsen: merge each n x n block of the file's cells into one, which is free if all of them are.
                `start` and `regions` count the cells that result.
            robot_radius: on a ROS map, the metres by which walls are grown.
            start_metres: on a ROS map, the start as (x, y), instead of `start`.
            regions_metres: on a ROS map, labels with a list of boxes (x1, y1, x2, y2) each. Every cell that
                overlaps a box has its label.
        """
        if not isinstance(path, str | os.PathLike):
            raise MapError(f"from_map_file takes a file's path, not {path!r}. Give rows to from_ascii.")
        plan = FloorPlan.read(Path(path), coarsen, robot_radius, start)
        with blaming(Path(path)):
            places = plan.start_cell(start, start_metres), plan.regions(regions, regions_metres)
            moves = neighbours, stay, plan.cell_size if cell_size is None else cell_size, cut_corners
            grid, labelling, initial = parse_grid(plan.rows(), None, None, *moves, *places, plan.frame)
        grid = dataclasses.replace(grid, has_floor=plan.has_floor)
        return cls._from_grid(grid, labelling, initial).with_slip(slip)

    @classmethod
    def _from_grid(cls, grid: Grid, labelling: Labelling, initial: int) -> "TransitionSystem":
        return cls(*grid.transitions(), labelling, initial, grid)

    def with_slip(self, slip: float) -> "TransitionSystem":
        """Return a copy of this map on which a move veers sideways with probability `slip`.

        A move veers to either of the two directions beside it with equal probability. If that direction is
        blocked, the intended move is made. Staying never slips.
        """
        if checks.real_number("slip", slip, 0, 1) == self.slip:
            return self
        if self.grid is None:
            raise MapError("slip needs a map. Give a graph random moves with TransitionSystem.from_moves.")
        system = copy.copy(self)
        for derived in ("outcomes", "_support", "fingerprint"):
            vars(system).pop(derived, None)
        system.slip = float(slip)
        system._set_outcomes(slipping(self.successors, self.grid.neighbours, system.slip))
        return system

    def with_stay(self) -> "TransitionSystem":
        """Return this map with "stay" as its last action. A graph is returned unchanged."""
        if self.grid is None or self.grid.stay:
            return self
        grid = dataclasses.replace(self.grid, stay=True)
        return self._from_grid(grid, self.labelling, self.initial).with_slip(self.slip)

    def _set_outcomes(self, outcomes: Outcomes) -> None:
        self._random_outcomes = outcomes if np.diff(outcomes.offsets).max() > 1 else None

    @classmethod
    def from_networkx(
        cls,
        graph: Any,
        initial: Hashable,
        labels: Iterable[str] = (),
        *,
        weight: str | None = graphs.WEIGHT,
        label_attribute: str = graphs.LABELS,
        regions: Mapping[str, Any] | None = None,
        action_attribute: str | None = None,
    ) -> "TransitionSystem":
        """Read a graph. Action i is a node's i-th successor, or its i-th edge in a multigraph.

        An undirected edge goes both ways. If every node has a "pos", pictures use it. With `weight` given,
        as for a street network, "x" and "y" or "lon" and "lat" serve too. Edges with "chances", as
        `to_networkx` writes them, keep their actions and may be random moves.

        Args:
            labels: names to declare although no node has them.
            weight: the edge attribute with the weights, as numbers or as text. An edge without it weighs 1,
                and with None every edge does.
            label_attribute: the node attribute with a label, or a collection of labels.
            regions: more labels, each with a list of its nodes, by id or by caption.
            action_attribute: the edge attribute with an action, or several. A node's edges with the same
                action are one move, which may lead along any of them. Whole numbers are the actions'
                numbers, and names are numbered in alphabetical order.
        """
        attributes = weight, label_attribute, action_attribute
        return cls._from_graph(read_networkx(graph), initial, labels, *attributes, regions)

    @classmethod
    def _from_graph(
        cls,
        graph: GraphData,
        initial: Hashable,
        labels: Iterable[str],
        weight: str | None,
        label_attribute: str,
        action_attribute: str | None,
        regions: Mapping[str, Any] | None,
    ) -> "TransitionSystem":
        regions = {} if regions is None else regions
        state_labels = graphs.node_labels(graph, label_attribute, regions)
        declared = label_set(labels, "the system") | label_set(list(regions), "a region")
        start = graphs.NodeFinder(graph).start(initial)
        moves = graphs.weighted_moves(graph, weight, action_attribute)
        system = cls.from_moves(moves, start, state_labels, declared)
        # Positions are stored, and the stored data names the cells of a sweep. To keep those names, "x" and
        # "y" are read only with a `weight` other than the default.
        system.positions = graphs.node_positions(graph, by_axes=weight != graphs.WEIGHT)
        system.mentions = find_mentions(graph, state_labels, label_attribute)
        return system

    @classmethod
    def from_moves(
        cls,
        moves: Mapping[Any, Sequence[Move]],
        initial: Hashable,
        state_labels: Mapping[Any, Any],
        labels: Iterable[str] = (),
    ) -> "TransitionSystem":
        """Read a table: `moves[state][action]` is (successor, weight), or None if the action is missing.

        A random move has a dict of probabilities for its successor: `({"a": 0.1, "b": 0.9}, 1.0)`.
        If the chances are not known, it has a set: `({"a", "b"}, 1.0)`. A frozenset that is the name of a
        state means that state. Several actions may lead to one state. `labels` declares names that no state
        has.
        """
        table = read_moves(moves, initial, state_labels, labels)
        successors, weights, labelling, start, outcomes, set_moves = table
        system = cls(successors, weights, labelling, start, list(moves))
        if outcomes:
            system._set_outcomes(outcomes)
        if set_moves:
            system._set_moves = set_moves
        return system

    @property
    def is_deterministic(self) -> bool:
        """Whether every move has one outcome."""
        return self._random_outcomes is None

    @property
    def has_chances(self) -> bool:
        """Whether the chance of every outcome is known. It isn't if a move is a set of several states."""
        return not self._set_moves

    @functools.cached_property
    def outcomes(self) -> Outcomes:
        """The targets and chances of every move. Our envs draw the members of a set with equal chances."""
        targets = self.successors[:, :, None]
        return self._random_outcomes or Outcomes.of_table(targets, targets >= 0)

    def chances(self, state: Hashable, action: int) -> dict[Hashable, float]:
        """Return the probability of each successor of a move, or {} if the state lacks the action."""
        chances: dict[Hashable, Any] = self.leads_to(state, action)
        if None in chances.values():
            raise InputError(
                f"Action {action} of state {state!r} leads to a set of states, which has no chances. "
                "leads_to(state, action) lists them."
            )
        return chances

    def leads_to(self, state: Hashable, action: int) -> dict[Hashable, float | None]:
        """Map each possible successor of a move to its probability, or to None if the move leads to a set."""
        move = self.index(state) * self.num_actions + checks.action_index(action, self.num_actions)
        return {self.states[target]: chance for target, chance in self.known_chances(move).items()}

    def targets(self, state: int, action: int) -> list[int]:
        """Return the indices of a move's possible successors. `state` is an index, and must have `action`."""
        if self._random_outcomes is None:  # This avoids building `outcomes` for each layout of an env.
            return [self.successors.item(state, action)]
        return list(self._random_outcomes.of_move(state * self.num_actions + action))

    def known_chances(self, move: int) -> Mapping[int, float | None]:
        """Map the index of each successor of a move to its probability, or to None for a set.

        `move` is `state index * num_actions + action`.
        """
        chances = self.outcomes.of_move(move)
        return dict.fromkeys(chances) if move in self._set_moves else chances

    @property
    def support(self) -> "TransitionSystem":
        """The deterministic system that has an action for each step that can happen in this one."""
        return self if self.is_deterministic else self._support

    @functools.cached_property
    def _support(self) -> "TransitionSystem":
        # With 0 < slip < 1, each intended move can happen, and a veer ends where another move would.
        tables = self.successors, self.weights
        if not 0 < self.slip < 1:
            tables = possible_steps(self.outcomes, self.weights)
        return TransitionSystem(*tables, self.labelling, self.initial, self.grid or self._names)

    @functools.cached_property
    def states(self) -> tuple[Any, ...]:
        """The states in index order: (row, column) on a map, the nodes on a graph."""
        return self._names if self.grid is None else tuple(map(tuple, self.grid.cells.tolist()))

    @functools.cached_property
    def _indices(self) -> dict[Hashable, int]:
        return {state: number for number, state in enumerate(self.states)}

    @property
    def num_states(self) -> int:
        """The number of states."""
        return self.successors.shape[0]

    @property
    def num_actions(self) -> int:
        """The number of actions. A state may lack some of them."""
        return self.successors.shape[1]

    @property
    def labels(self) -> frozenset[str]:
        """Every declared label."""
        return self.labelling.names

    def index(self, state: Hashable) -> int:
        """Return the index of `state` in `states`. Raises InputError if it is not a state."""
        try:
            return self._indices[state]
        except (KeyError, TypeError):
            raise InputError(f"{state!r} is not a state. States look like {self.states[0]!r}.") from None

    def has_state(self, state: Any) -> bool:
        """Return whether `state` is one of `states`."""
        try:
            return state in self._indices
        except TypeError:
            return False

    def labels_of(self, state: Hashable) -> frozenset[str]:
        """Return the labels that hold in `state`, which is named as in `states`."""
        return self.labelling.at(self.index(state))

    def pose(self, state: Hashable) -> tuple[float, float]:
        """Return the centre of any cell of a ROS map, as (x, y) in metres in the map's frame."""
        grid, frame = self._framed()
        if not is_cell(state, grid.state_at.shape):
            raise InputError(f"{state!r} is not a state, nor a cell. States look like {self.states[0]!r}.")
        row, column = map(int, cast(tuple[int, int], state))
        return frame.centre(row, column, len(grid.rows))

    def state_at(self, x: float, y: float) -> tuple[int, int]:
        """Return the state of a ROS map that contains the point (x, y), given in metres."""
        if (cell := self.cell_at(x, y)) not in self._indices:
            raise InputError(
                f"The point {(x, y)!r} is in no free cell of the map. For a mover or a blocked place, which "
                "may be where the agent can't go, use cell_at(x, y)."
            )
        return cell

    def cell_at(self, x: float, y: float) -> tuple[int, int]:
        """Return the (row, column) of the cell of a ROS map that contains the point (x, y), in metres.

        The cell need not be a state. `Shield.observe` accepts any cell.
        """
        grid, frame = self._framed()
        cell = frame.cell(x, y, len(grid.rows)) if numbers_in((x, y), 2) else None
        if cell is None or not is_cell(cell, grid.state_at.shape):
            raise InputError(
                f"The point {(x, y)!r} is in no free cell of the map, nor in any other. The map has "
                f"{frame.span(grid.state_at.shape)}."
            )
        return cell

    def _framed(self) -> tuple[Grid, Frame]:
        if self.grid is None or self.grid.frame is None:
            raise MapError("Only a ROS map has metres. Give its .yaml file to from_map_file.")
        return self.grid, self.grid.frame

    @functools.cached_property
    def fingerprint(self) -> str:
        """A hash that is equal for two systems with the same moves, weights, labels and start."""
        letters = [json.dumps(sorted(letter)) for letter in self.labelling.letters]
        ranks = np.argsort(np.argsort(letters))[self.labelling.letter_of]
        digest = hashlib.sha256(repr((self.successors.shape, self.initial, sorted(letters))).encode())
        for array in (self.successors, self.weights, ranks, *(self._random_outcomes or ())):
            digest.update(array.tobytes())
        digest.update(np.array(sorted(self._set_moves), np.int64).tobytes())
        return digest.hexdigest()

    @property
    def format_version(self) -> int:
        """The lowest version of a stored task that can hold this system."""
        if not self.has_chances:
            return 3
        if self.grid and (self.grid.needs_version_2 or (self.successors.max(axis=1) < 0).any()):
            return 2
        return 1 if self.is_deterministic and not self.slip else 2

    def to_networkx(self) -> Any:
        """Return a DiGraph that `from_networkx` reads back, with an edge for each step that may happen.

        Nodes have "labels". Edges have "chances" and "weights", both by action, and the least as "weight".
        The chance of each outcome of a set is None.
        """
        import networkx as nx

        graph = nx.DiGraph()
        for number, state in enumerate(self.states):
            graph.add_node(state, labels=self.labels_of(state))
            if self.positions is not None:
                graph.nodes[state]["pos"] = tuple(self.positions[number].tolist())
        for state, weights in zip(self.states, self.weights.tolist(), strict=True):
            for action, weight in enumerate(weights):
                for target, chance in self.leads_to(state, action).items():
                    if not graph.has_edge(state, target):
                        graph.add_edge(state, target, weight=weight, chances={}, weights={})
                    edge = graph.edges[state, target]
                    edge["chances"][action], edge["weights"][action] = chance, weight
                    edge["weight"] = min(edge["weight"], weight)
        return graph

    def to_dict(self) -> dict[str, Any]:
        """Return plain data for JSON. A state that is no number, string or tuple of them becomes its repr."""
        if self.grid is not None:
            return {"map": self.grid.to_dict() | ({"slip": self.slip} if self.slip else {})}
        return {
            "states": [stored.plain_name(state) for state in self.states],
            "initial": self.initial,
            "moves": [
                [self._plain_move(state, action) for action in range(self.num_actions)]
                for state in range(self.num_states)
            ],
            "state_labels": [sorted(self.labelling.letters[letter]) for letter in self.labelling.letter_of],
            "labels": sorted(self.labels),
            "positions": None if self.positions is None else self.positions.tolist(),
        }

    def _plain_move(self, state: int, action: int) -> tuple[Any, float] | None:
        """Return a move as (successor index, weight), or None if the state lacks the action.

        With several outcomes, the successor is a list of (index, chance). The chances of a set are None.
        """
        chances = self.known_chances(state * self.num_actions + action)
        target = list(chances.items()) if len(chances) > 1 else int(self.successors[state, action])
        return (target, float(self.weights[state, action])) if chances else None

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "TransitionSystem":
        """Rebuild a system from the result of `to_dict`. Malformed data is refused."""
        if isinstance(data, Mapping) and "map" in data:
            parts, slip = stored.read_map(data)
            return cls._from_grid(*parts).with_slip(slip)
        system = cls.from_moves(*stored.read_graph(data))
        system._names = stored.read_names(data)
        if data["positions"] is not None:
            system.positions = np.array(data["positions"], float)
        return system

    def __repr__(self) -> str:
        return f"<TransitionSystem: {self.num_states:,} states, {self.num_actions} actions>"
