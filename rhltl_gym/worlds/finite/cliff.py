"""Special handling of falls in Gymnasium's CliffWalking.

The env's transition table sends a fall straight to the start. In our model a fall enters the cliff cell
instead, and that cell has the same moves as the start.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from rhltl_gym.base.errors import InputError

FALL_REWARD = -100


def rests(env: Any) -> dict[Any, Any]:
    """Map each cliff cell to the state in which a fall leaves the env. For other envs the dict is empty."""
    if not any(kind.__name__ == "CliffWalkingEnv" for kind in type(env).__mro__):
        return {}
    return dict.fromkeys(np.flatnonzero(env._cliff).tolist(), int(env.start_state_index))


def entered(env: Any, source: int, target: int, reward: Any) -> int:
    """Return the model's successor for a table entry: the nearest cliff cell for a fall, else `target`."""
    if target != env.start_state_index:
        return target
    here = np.array(divmod(source, env.shape[1]))
    if reward == FALL_REWARD:
        cells = np.argwhere(env._cliff)
        return int(np.ravel_multi_index(cells[np.abs(cells - here).sum(axis=1).argmin()], env.shape))
    if np.abs(here - divmod(target, env.shape[1])).sum() > 1:
        raise InputError(
            f"CliffWalking's table doesn't mark a fall by the reward {FALL_REWARD}. Restore that."
        )
    return target


def labels_of_fall(env: Any, cell: int, labels_of: Callable[[int], frozenset[str]]) -> frozenset[str]:
    """Return the labels of a fall: those of the cliff cell and of the start.

    A label of the start is left out if every ground cell has it, since such a label marks safe ground.
    """
    ground = np.flatnonzero(~env._cliff.ravel()[:-1]).tolist()  # the last cell is the goal
    everywhere = frozenset.intersection(*map(labels_of, ground))
    return labels_of(cell) | (labels_of(int(env.start_state_index)) - everywhere)


def tell_apart(states: Sequence[Hashable], reward: Any) -> Hashable:
    """Pick the state that a step reached, by its reward, which is the only sign of a fall.

    `states` has the candidates in the table's order: the start, then the cliff cell.
    """
    return states[-1] if np.array_equal(reward, FALL_REWARD) else states[0]
