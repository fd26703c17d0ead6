"""A state as users give it."""

from typing import Any

import numpy as np


def plain_name(state: Any) -> Any:
    """A list or an array stands for a tuple, and a number of numpy's for Python's."""
    if isinstance(state, np.ndarray | list):
        state = tuple(state) if np.ndim(state) else np.asarray(state).item()
    return state.item() if isinstance(state, np.generic) else state
