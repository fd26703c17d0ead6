"""Normalises the state names that users pass in."""

from typing import Any

import numpy as np


def plain_name(state: Any) -> Any:
    """Convert a list or an array to a tuple, and a numpy scalar to a Python one."""
    if isinstance(state, np.ndarray | list):
        state = tuple(state) if np.ndim(state) else np.asarray(state).item()
    return state.item() if isinstance(state, np.generic) else state
