"""Disjoint ranges of env seeds for evaluation, validation and training.

Keeping the ranges apart means that no agent is evaluated on an episode that it was trained or tuned on.
"""

import numpy as np

from rhltl_gym.base import checks

FIRST_VALIDATION_SEED = 10**9  # for evaluation during training, and for tuning
MOST_EPISODES = 1_000_000
_FIRST_TRAINING_SEED = 2**62


def evaluation_seeds(first_seed: int, episodes: int) -> range:
    count = checks.whole_number("episodes", episodes, 2, MOST_EPISODES)
    first = checks.whole_number("first_seed", first_seed, 0, FIRST_VALIDATION_SEED - count)
    return range(first, first + count)


def first_training_seed(seed: int, steps_done: int) -> int:
    """Return the seed of the first env of a training batch. Env i has this seed plus i.

    The seed depends on `steps_done`, so that a resumed run does not repeat its earlier episodes.
    """
    return _FIRST_TRAINING_SEED + int(np.random.SeedSequence([seed, steps_done]).generate_state(1)[0]) * 2**24
