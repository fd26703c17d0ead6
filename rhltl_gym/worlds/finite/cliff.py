"""CliffWalking's table sends a fall straight to the start. In a model it enters the cliff instead, and the
next move is one of the start's.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from rhltl_gym.base.errors import InputError

FALL_REWARD = -100


def rests(env: Any) -> dict[Any, Any]:
    """For each cell of the cliff, where the env is after a fall into it. Any other env has none."""
    if not any(kind.__name__ == "CliffWalkingEnv" for kind in type(env).__mro__):
        return {}
    return dict.fromkeys(np.flatnonzero(env._cliff).tolist(), int(env.start_state_index))


def entered(env: Any, source: int, target: int, reward: Any) -> int:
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
    """A fall has the labels of the cliff and of the start, less any that mark all the ground as safe."""
    ground = np.flatnonzero(~env._cliff.ravel()[:-1]).tolist()  # the last cell is the goal
    everywhere = frozenset.intersection(*map(labels_of, ground))
    return labels_of(cell) | (labels_of(int(env.start_state_index)) - everywhere)


def tell_apart(states: Sequence[Hashable], reward: Any) -> Hashable:
    """Only the reward shows a fall. `states` are in the table's order: the start, then the cliff."""
    return states[-1] if np.array_equal(reward, FALL_REWARD) else states[0]
