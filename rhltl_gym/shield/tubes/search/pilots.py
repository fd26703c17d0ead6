"""Plans that are sequences of listed actions, for a world with little or no noise.

A *pilot* is a linear feedback law, rounded to the nearest listed action. To fly one costs far less than a
round of iterative LQR, and it also works where the dynamics are chaotic.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from rhltl_gym.base.pickling import OwnsArrays
from rhltl_gym.jit.compiling import fixed_types, hot
from rhltl_gym.shield.tubes.checker.tubes import NO_GATE, Course
from rhltl_gym.shield.tubes.checker.world import difference, feed_back, round_action, within_period
from rhltl_gym.shield.tubes.search.itinerary import script_moves
from rhltl_gym.shield.tubes.search.model import Model, step_once
from rhltl_gym.shield.tubes.search.orbits import Orbit
from rhltl_gym.shield.tubes.search.setting import Setting
from rhltl_gym.solvers.games.game import Script
from rhltl_gym.solvers.games.moves import LOST
from rhltl_gym.tracing.slopes import differentiate

_LONGEST = 250
_CANDIDATES, _STARTS, _MOST_PILOTS = 100, 60, 8


class _Flight(NamedTuple):
    """What `_fly` reads, and the `states` and `actions` that it writes.

    Attributes:
        following: for each letter and automaton state, the best next state, `width` for a win, or -1.
        faces: those of the gate around `aim`, in which a flight ends if `is_served` by its automaton state.
    """

    model: Model
    aim: np.ndarray
    following: np.ndarray
    faces: np.ndarray
    is_served: np.ndarray
    states: np.ndarray
    actions: np.ndarray


@hot
def _is_home(flight: _Flight, state: np.ndarray) -> bool:
    for face in flight.faces:
        share = 0.0
        for row, axis in enumerate(flight.model.axes):
            share += face[row] * difference(axis, state[row], flight.aim[row])
        if abs(share) > 0.98:
            return False
    return True


@fixed_types
@hot
def _fly(
    flight: _Flight, gain: np.ndarray, rest_action: np.ndarray, automaton: int, fixed: int, most_steps: int
) -> int:
    """Fly from `states[0]`, and return the steps to the end, or 0. `automaton` has read the first labels."""
    model, margins = flight.model, flight.model.margins
    for step in range(most_steps):
        action, state = flight.actions[step], flight.states[step + 1]
        if step >= fixed:
            for place in range(len(action)):
                action[place] = rest_action[place]
            feed_back(model.axes, gain, flight.aim, flight.states[step], action)
            round_action(model.inputs, model.listed, action)
        step_once(model, flight.states[step], action, False, state)
        for row, axis in enumerate(model.axes):
            margins.values[axis.place] = within_period(axis, state[row])
            if not axis.low <= margins.values[axis.place] <= axis.high:
                return 0
        if flight.is_served[automaton] and _is_home(flight, state):
            return step + 1
        differentiate(margins, False)
        letter = 0
        for label, output in enumerate(margins.outputs):
            letter |= int(margins.values[output] > 0) << label
        automaton = flight.following[letter, automaton]
        if automaton < 0 or automaton == len(flight.is_served):
            return 0 if automaton < 0 else step + 1
    return 0


def _steps_to_visit(script: Script, letters: int) -> np.ndarray:
    """Return the fewest steps from each automaton state to a visit, and -1 for the state of having won."""
    letter, source, target = script_moves(script, letters)
    steps, is_visit = np.append(np.full(script.width, np.inf), -1), script.is_visit[letter, source]
    for _ in range(script.width):
        earlier = steps.copy()
        np.minimum.at(steps, source, np.where(is_visit, 0, steps[target] + 1))
        if (steps == earlier).all():
            break
    return steps


class Pilots(OwnsArrays):
    """A few pilots that between them finish from many states: in the gate of `orbit`, or else by winning."""

    def __init__(self, setting: Setting, orbit: Orbit | None) -> None:
        axes, inputs, script = len(setting.scale), len(setting.reach), setting.script
        letter, source, target = script_moves(script, setting.num_letters)
        order = np.argsort(-_steps_to_visit(script, setting.num_letters)[target], kind="stable")
        following = np.full((setting.num_letters, script.width), -1)
        following[letter[order], source[order]] = target[order]
        aim, action = (orbit.draft.states[0], orbit.draft.actions[0]) if orbit else setting.rest
        faces = orbit.loop.ring.gates.faces[0] if orbit else np.zeros((0, axes))
        is_served = orbit.unhurried.gate_ranks[0] < LOST if orbit else np.zeros(script.width, bool)
        rows = np.zeros((_LONGEST + 1, axes)), np.zeros((_LONGEST, inputs))
        self._flight = _Flight(setting.model, aim, following, faces, is_served, *rows)
        self._no_gains, self._gates = (
            np.zeros((_LONGEST, inputs, axes)),
            np.full(_LONGEST, 0 if orbit else NO_GATE),
        )
        # A short flight to a gate is not chaotic, so a box bounds its rounding errors well enough.
        self._memory, self._overrun = (0 if orbit else 4, 0) if setting.is_quiet else (40, 10)
        self._pilots = self._chosen(setting, orbit, action)

    def _chosen(
        self, setting: Setting, orbit: Orbit | None, action: np.ndarray
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return each pilot's gain, and its action in the state that it aims at."""
        flight, rng = self._flight, np.random.default_rng(0)
        shape = _CANDIDATES, len(setting.reach), len(setting.scale)
        if orbit:
            sizes = np.exp(rng.normal(size=shape) * np.linspace(0, 1.5, _CANDIDATES)[:, None, None])
            gains = orbit.loop.ring.course.gains[0] * sizes
        else:
            gains = (
                rng.normal(size=shape)
                * 10 ** rng.uniform(0, 3, shape)
                * setting.reach[:, None]
                / setting.scale
            )
        sizes = rng.uniform(0.03, 0.5, (_STARTS, 1)) ** (1 if orbit else 2) * np.where(
            setting.is_labelled, 1, 0.5
        )
        offsets = rng.uniform(-1, 1, sizes.shape) * sizes
        pilots = [(gain, action) for gain in gains]
        if not orbit:  # To hold one action may be enough to win.
            pilots += [(0 * gains[0], each) for each in setting.model.listed[:_CANDIDATES]]
        steps, first = np.zeros((len(pilots), _STARTS)), int(setting.script.initial[0])
        for column, start in enumerate(flight.aim + offsets * setting.scale):
            flight.states[0] = start
            steps[:, column] = [
                _fly(flight, gain, own, first, 0, _LONGEST) or 3 * _LONGEST for gain, own in pilots
            ]
        chosen: list[Any] = []
        best = np.full(_STARTS, 3 * _LONGEST + 1)
        while len(chosen) < _MOST_PILOTS:
            totals = np.minimum(steps, best).sum(axis=1)
            if totals.min() > 0.97 * best.sum():
                break
            chosen.append(totals.argmin())
            best = np.minimum(steps[chosen[-1]], best)
        if not orbit:  # A flight through chaos may fail the check, so there are some in reserve.
            chosen = [*dict.fromkeys([*chosen, *np.argsort(steps.sum(axis=1))])][:_MOST_PILOTS]
        return [pilots[number] for number in chosen or [0]]

    def courses(
        self, start: np.ndarray, automaton: int, first: np.ndarray | None, most_steps: int
    ) -> Iterator[Course]:
        """Yield the flight of each pilot that finishes from `start`. `first` fixes the first action."""
        flight = self._flight
        flight.states[0] = start
        if first is not None:
            flight.actions[0] = first
        for gain, action in self._pilots:
            if steps := _fly(
                flight, gain, action, automaton, int(first is not None), min(most_steps, _LONGEST)
            ):
                # Under noise the win may come later, so the last action is held for a few more steps.
                if self._overrun:
                    flight.actions[steps : steps + self._overrun] = flight.actions[steps - 1]
                rows = slice(steps + self._overrun)
                yield Course(
                    flight.states[:-1][rows],
                    flight.actions[rows],
                    self._no_gains[rows],
                    self._gates[rows],
                    self._memory,
                )
