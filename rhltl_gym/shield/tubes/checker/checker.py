"""Checks what the search proposes, and is the only maker of plans and loops that the shield will hold."""

from typing import Any, NamedTuple

import numpy as np

from rhltl_gym.base.pickling import OwnsArrays
from rhltl_gym.jit.compiling import fixed_types, hot
from rhltl_gym.shield.tubes.checker.ranks import fill_ranks, rank_gates
from rhltl_gym.shield.tubes.checker.tubes import IN_GATE, NO_GATE, Course, Gates, Tube, follow
from rhltl_gym.shield.tubes.checker.world import World
from rhltl_gym.shield.tubes.checker.zonotopes import Zonotope
from rhltl_gym.solvers.games.game import Script
from rhltl_gym.solvers.games.moves import LOST

MOST_STEPS = 4000  # No plan, loop or tube from a gate is longer.
MOST_MEMORY = 200


class Ring(NamedTuple):
    """A loop as the search proposes it: a course that leads back to its start, and a gate for each step.

    The tube from a gate follows the course for at most `reach` steps, until it is inside a gate again.
    """

    course: Course
    gates: Gates
    reach: int

    def leaving(self, gate: int, steps: int) -> Course:
        """Return the course that goes round the ring from `gate` for `steps` steps."""
        rows, course = np.arange(gate, gate + steps + 1) % len(self.course.actions), self.course
        states, actions, gains = (part[rows[:-1]] for part in course[:3])
        return Course(states, actions, gains, rows[1:], course.memory)


class Loop(NamedTuple):
    """A checked ring.

    The tube from all of gate g has `labels[g]`, and is in the gate `following[g]` after `lengths[g]` steps.
    """

    ring: Ring
    labels: np.ndarray
    lengths: np.ndarray
    following: np.ndarray
    parameters: np.ndarray


class Checked(NamedTuple):
    """A course with its tube, whose first `sound` rows keep to the box and the limits.

    Attributes:
        stop: why the tube stops there.
        ranks: for each automaton state and step, the most steps to a visit, or `LOST`.
    """

    course: Course
    tube: Tube
    sound: int
    stop: int
    ranks: np.ndarray

    @property
    def gate(self) -> int:
        """The gate in which the tube ends, or `NO_GATE`."""
        return int(self.course.gates[self.sound - 2]) if self.stop == IN_GATE else NO_GATE

    def spare(self, lefts: dict[int, int]) -> int:
        """Return the steps to spare if the course is followed, which is negative if it fails the check.

        `lefts` has the steps until a visit is due, for each automaton state in which the course's second
        state may be entered.
        """
        return max([left - self.ranks.item(state, 1) for state, left in lefts.items()], default=-LOST)


class _Terms(NamedTuple):
    """The arguments of `_check` that many checks share."""

    world: World
    script: Script
    max_gap: int
    gates: Gates
    gate_ranks: np.ndarray
    shape: Zonotope
    linear: np.ndarray


@fixed_types
@hot
def _check(
    terms: _Terms,
    course: Course,
    first_gate: int,
    is_given: bool,
    goes_on: bool,
    tube: Tube,
    ranks: np.ndarray,
) -> tuple[int, int]:
    """Fill in `tube` and `ranks`, and return the result of `follow`."""
    for gate in course.gates:
        if not NO_GATE <= gate < len(terms.gate_ranks):
            return 0, -1
    sound, stop = follow(
        terms.world, course, terms.gates, first_gate, is_given, goes_on, terms.shape, terms.linear, tube
    )
    steps = sound - 1 if stop == IN_GATE else sound
    for state in range(terms.script.width):
        for step in range(steps, ranks.shape[1]):
            ranks[state, step] = LOST
        if stop == IN_GATE:
            ranks[state, steps] = terms.gate_ranks[course.gates[steps - 1], state]
    fill_ranks(terms.script, terms.max_gap, tube.labels, steps, ranks)
    return sound, stop


def _copied(array: Any, shape: tuple[int, ...], dtype: type = float) -> np.ndarray:
    """Copy an array, since the search may change it. Check its shape, since the kernels check no bounds."""
    copy: np.ndarray = np.array(array, dtype, order="C")
    if copy.shape != shape:
        raise ValueError(f"The search proposed an array of shape {copy.shape}, and not {shape}.")
    return copy


class Checker(OwnsArrays):
    """Checks courses against one automaton and deadline. A course may end in a gate of `loop`.

    Attributes:
        gate_ranks: for each gate and automaton state, the most steps to a visit from any state of the gate.
    """

    def __init__(self, world: World, script: Script, max_gap: int, loop: Loop | None = None) -> None:
        self.world, self.script, self.max_gap, self.loop = world, script, max_gap, loop
        self._axes, self._inputs = len(world.axes), len(world.inputs)
        self._terms: dict[int, _Terms] = {}
        self._moves: dict[tuple[int, int], tuple[list[int], bool, bool]] = {}
        self.gate_ranks = np.zeros((len(loop.lengths) if loop else 0, script.width), np.int32)
        if loop:
            if (loop.parameters != world.parameters).any():
                raise ValueError("The search proposed a loop that was checked for other parameters.")
            scratch = np.zeros((script.width, loop.labels.shape[1]), np.int32)
            rank_gates(script, max_gap, *loop[1:4], scratch, self.gate_ranks)
        rows, squares = np.zeros((0, self._axes)), np.zeros((0, self._axes, self._axes))
        self._gates = loop.ring.gates if loop else Gates(rows, squares, squares, rows)

    def moves(self, letter: int, state: int) -> tuple[list[int], bool, bool]:
        """Return the states that may follow `state` on `letter`, and whether that is a visit, and a win."""
        if (key := (letter, state)) not in self._moves:
            script = self.script
            self._moves[key] = script.following(*key), script.is_visit.item(key), script.is_won.item(key)
        return self._moves[key]

    def _terms_for(self, memory: int) -> _Terms:
        axes, rows = self._axes, self._axes + self._inputs
        # Each step adds at most a generator a row, and each waits at most twice `memory` steps to be merged.
        shape = Zonotope.empty(axes, self._inputs, (2 * memory + 4) * rows)
        terms = self.world, self.script, self.max_gap, self._gates, self.gate_ranks
        self._terms[memory] = _Terms(*terms, shape, np.zeros((axes, rows + 2)))
        return self._terms[memory]

    def _own(self, course: Course) -> Course:
        steps, axes, inputs = min(len(course.actions), MOST_STEPS), self._axes, self._inputs
        return Course(
            _copied(course.states[:steps], (steps, axes)),
            _copied(course.actions[:steps], (steps, inputs)),
            _copied(course.gains[:steps], (steps, inputs, axes)),
            _copied(course.gates[:steps], (steps,), np.int64),
            min(max(int(course.memory), 0), MOST_MEMORY),
        )

    def check(
        self, course: Course, start: np.ndarray | int, action: np.ndarray | None = None, goes_on: bool = False
    ) -> Checked:
        """Follow `course` from a state of the moving axes, or from all of the gate with the number `start`.

        `action` is an action that the env takes, which then replaces the course's first. For `goes_on`, see
        `follow`.
        """
        course = self._own(course)
        steps, first_gate = len(course.actions), NO_GATE
        boxes = np.zeros((3, steps + 1, self._axes + self._inputs))
        tube = Tube(boxes[0], boxes[1], boxes[2], np.zeros((steps + 1, 2), np.int64))
        if not isinstance(start, int | np.integer):
            tube.centres[0, : self._axes] = start
        elif 0 <= start < len(self.gate_ranks):
            first_gate = int(start)
        else:
            raise ValueError(f"The loop has no gate {start} to start from.")
        if action is not None:
            course.actions[:1], course.gains[:1] = action, 0
        ranks = np.empty((self.script.width, steps + 2), np.int32)
        terms = self._terms.get(course.memory) or self._terms_for(course.memory)
        sound, stop = _check(terms, course, first_gate, action is not None, goes_on, tube, ranks)
        if stop < 0:
            raise ValueError("The search proposed a gate that the loop doesn't have.")
        return Checked(course, tube, sound, stop, ranks)

    def from_gate(self, gate: int) -> Checked:
        """Return the loop's own plan from all of `gate`."""
        assert self.loop is not None
        return self.check(self.loop.ring.leaving(gate, self.loop.lengths[gate]), gate)

    def close(self, ring: Ring) -> Loop | Checked:
        """Return the loop of `ring` if each gate's tube ends in a gate, and else a tube that doesn't."""
        course, axes = self._own(ring.course), self._axes
        count, reach = len(course.actions), min(int(ring.reach), MOST_STEPS)
        if not count:
            raise ValueError("The search proposed a ring with no gate.")
        shapes = (count, axes), (count, axes, axes), (count, axes, axes), (count, axes)
        gates = Gates(*(_copied(part, shape) for part, shape in zip(ring.gates, shapes, strict=True)))
        ring = Ring(course, gates, reach)
        # Whether tubes close doesn't depend on the gates' ranks.
        trial = Checker(self.world, self.script, self.max_gap)
        trial._gates, trial.gate_ranks = gates, np.zeros((count, self.script.width), np.int32)
        lengths, following = np.zeros((2, count), np.int64)
        loop = Loop(
            ring, np.zeros((count, reach + 1, 2), np.int64), lengths, following, self.world.parameters
        )
        # Neighbouring gates fail alike, so a scattered order finds a failure sooner.
        for gate in sorted(range(count), key=lambda gate: gate * 0.618 % 1):
            checked = trial.check(ring.leaving(gate, reach), gate)
            if checked.stop != IN_GATE:
                return checked
            loop.labels[gate], loop.lengths[gate] = checked.tube.labels, checked.sound - 1
            loop.following[gate] = checked.gate
        return loop._replace(labels=loop.labels[:, : loop.lengths.max(initial=0) + 1].copy())

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_terms": {}}
