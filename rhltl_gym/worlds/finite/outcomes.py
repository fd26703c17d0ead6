"""Where a move may end, and with what chance."""

import math
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from rhltl_gym.base import checks, limits
from rhltl_gym.base.errors import LimitError, MapError

_ROUNDING = 2.5e-7  # The rounding error that is allowed in a sum of single-precision chances.


class Outcomes(NamedTuple):
    """The outcomes of all moves, in compressed sparse row form.

    Action a of state s is the move m = s * actions + a. Its outcomes are the entries of `targets` and
    `chances` from offsets[m] up to offsets[m + 1]. The targets of one move differ, and every chance is above
    0.
    """

    offsets: np.ndarray
    targets: np.ndarray
    chances: np.ndarray

    @classmethod
    def of_table(cls, targets: np.ndarray, chances: np.ndarray) -> "Outcomes":
        """Build outcomes from two (states, actions, outcomes) arrays. A chance of 0 marks an unused entry."""
        possible = chances > 0
        return cls._packed(possible.sum(axis=2).ravel(), targets[possible], chances[possible])

    @classmethod
    def of_rows(cls, successors: np.ndarray, random_moves: Mapping[int, Mapping[int, float]]) -> "Outcomes":
        """Build outcomes from `random_moves`, by move number. Any other move leads to its one successor."""
        rows = [
            random_moves.get(move) or ({target: 1.0} if target >= 0 else {})
            for move, target in enumerate(successors.ravel().tolist())
        ]
        targets = [target for row in rows for target in row]
        chances = [chance for row in rows for chance in row.values()]
        return cls._packed([len(row) for row in rows], targets, chances)

    @classmethod
    def _packed(cls, counts: Any, targets: Any, chances: Any) -> "Outcomes":
        offsets = np.concatenate([[0], np.cumsum(counts)]).astype(np.int32)
        return cls(offsets, np.asarray(targets, np.int32), np.asarray(chances, float))

    def of_move(self, move: int) -> dict[int, float]:
        span = slice(self.offsets[move], self.offsets[move + 1])
        return dict(zip(self.targets[span].tolist(), self.chances[span].tolist(), strict=True))


def chances_or_set(chances: Mapping[Hashable, Any]) -> Mapping[Hashable, Any] | set[Hashable]:
    """Return the set of targets if every chance is None (unknown), and otherwise `chances` itself."""
    return set(chances) if chances and all(chance is None for chance in chances.values()) else chances


def checked_chances(chances: Mapping[Hashable, Any], state: Hashable, action: int) -> dict[Hashable, float]:
    """Check a move's chances, and return the positive ones, scaled to sum to 1."""
    move = f"action {action} of state {state!r}"
    for target, chance in chances.items():
        if not checks.is_real(chance) or chance < 0:
            raise MapError(
                f"The probability that {move} leads to {target!r} is {chance!r}. Give a number from 0 to 1."
            )
    total = math.fsum(chances.values())
    if abs(total - 1) > _ROUNDING:
        raise MapError(f"The probabilities of {move} sum to {total:.10g}. Make them sum to 1.")
    # A sum that is right to the last bits is left alone, so that a stored system reads back the same.
    scale = total if abs(total - 1) > 1e-15 else 1.0
    return {target: float(chance) / scale for target, chance in chances.items() if chance > 0}


def slipping(successors: np.ndarray, directions: int, slip: float) -> Outcomes:
    """Return the outcomes of a map on which a move veers sideways with probability `slip`.

    The first `directions` actions are in compass order, and each may veer to the one before or after it.
    """
    fix = "Use a smaller or coarser map"
    limits.require_memory("A map with slip", 80 * successors.size, fix)
    moves = int(np.count_nonzero(successors >= 0))
    # Check the limit now, since a task would check it only after searching its whole product.
    limits.require_operations(f"Solving a map whose {moves:,} moves may slip", limits.PASSES * 3 * moves, fix)
    targets = np.full((*successors.shape, 3), -1, np.int32)
    targets[:, :, 0] = successors
    for side, turn in ((1, 1), (2, -1)):
        targets[:, :directions, side] = np.roll(successors[:, :directions], turn, axis=1)
    chances = np.where(targets >= 0, slip / 2, 0.0)
    chances[:, :, 0] = 1 - chances[:, :, 1] - chances[:, :, 2]
    chances[successors < 0] = 0
    return Outcomes.of_table(targets, chances)


def possible_steps(outcomes: Outcomes, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return successor and weight tables with one column for each possible successor of a state.

    The weight is the least among the actions that may lead to that successor.
    """
    size, num_actions = weights.shape
    moves = np.repeat(np.arange(weights.size), np.diff(outcomes.offsets))
    pairs, lengths = moves // num_actions * size + outcomes.targets, weights.ravel()[moves]
    order = np.lexsort((lengths, pairs))
    lightest = order[np.diff(pairs[order], prepend=-1) > 0]
    sources, targets = np.divmod(pairs[lightest], size)
    columns = np.arange(len(sources)) - np.searchsorted(sources, sources)
    shape = (size, int(columns.max()) + 1)
    if shape[1] > limits.MAX_SUCCESSORS:
        raise LimitError(
            f"A state would need {shape[1]:,} possible successors, and the limit is "
            f"{limits.MAX_SUCCESSORS:,}. Split the move into several steps."
        )
    limits.require_memory("The table of possible steps", 12 * size * shape[1], "Use a smaller model")
    successors, step_weights = np.full(shape, -1, np.int32), np.zeros(shape)
    successors[sources, columns], step_weights[sources, columns] = targets, lengths[lightest]
    return successors, step_weights
