"""The shipped networks, as plain arrays."""

import functools
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rhltl_gym import RHLTLError

PATH = Path(__file__).with_name("weights.npz")
VERSION = 1  # of the file's layout, and of the meaning of the portable observation

Layers = list[tuple[np.ndarray, np.ndarray]]  # weights as (outputs, inputs), and biases


class Networks(NamedTuple):
    """Two ReLU networks on the portable observation. The critic is there for fine-tuning."""

    policy: Layers
    critic: Layers

    @property
    def hidden(self) -> tuple[int, ...]:
        return tuple(len(biases) for _, biases in self.policy[:-1])

    def to_bytes(self) -> bytes:
        arrays: dict[str, Any] = {"version": VERSION}
        for name, layers in self._asdict().items():
            for number, (weights, biases) in enumerate(layers):
                arrays |= {f"{name}.weights.{number}": weights, f"{name}.biases.{number}": biases}
        buffer = io.BytesIO()
        np.savez_compressed(buffer, **arrays)
        return buffer.getvalue()


@functools.cache
def shipped() -> Networks:
    with np.load(PATH, allow_pickle=False) as arrays:
        if arrays["version"] != VERSION:
            raise RHLTLError(f"{PATH} has version {arrays['version']}, not {VERSION}. Reinstall rhltl-gym.")
        return Networks(_layers(arrays, "policy"), _layers(arrays, "critic"))


def _layers(arrays: Any, name: str) -> Layers:
    count = sum(key.startswith(f"{name}.weights.") for key in arrays)
    return [
        (arrays[f"{name}.weights.{number}"], arrays[f"{name}.biases.{number}"]) for number in range(count)
    ]


def for_moves(layers: Layers, slots: Sequence[int] | np.ndarray) -> Layers:
    """Return a policy that scores only the moves `slots`, from one that scores all nine moves."""
    weights, biases = layers[-1]
    return [*layers[:-1], (weights[slots], biases[slots])]
