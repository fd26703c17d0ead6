"""Random numbers that are a function of a key and a count, for kernels."""

import numpy as np

from rhltl_gym.jit.compiling import hot

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@hot
def mix(key: np.uint64, number: int) -> np.uint64:
    """Return the 64 random bits that a SplitMix64 generator seeded with `key` gives as output `number`.

    Outputs are counted from 0. No state is kept, so the same arguments always give the same bits.
    """
    bits = key + _GOLDEN * np.uint64(number + 1)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))
