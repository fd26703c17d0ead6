"""Checkpoints of training, stored as plain arrays."""

import dataclasses
import io
import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rhltl_agents import storage
from rhltl_agents.learning.policy import Policy
from rhltl_agents.learning.run_folders import DESCRIPTION
from rhltl_agents.tally import FURTHER_MEASURES
from rhltl_gym import InputError


@dataclasses.dataclass
class Progress:
    """What happened during training, over every step up to a checkpoint.

    Attributes:
        curve: the evaluations.
        limits: the numbers that the budget shield kept to.
        rounds: the fields of `Rounds`, on a task of ours with random moves or under the budget shield.
            A round lasts until the next accepting visit or violation.
        episodes: where episodes can end, how many ended, how many of those failed, and their total reward.
        setback, longest_net_gap, collisions: set only if the env reports them. The setback is the steps that
            were lost to movers or pushes (see docs/changing-worlds.md). A net gap is a gap minus its setback.
    """

    steps: int = 0
    seconds: float = 0.0
    violations: int = 0
    interventions: int = 0
    longest_gap: int = 0
    gap_bound: int | None = None
    curve: list[dict[str, float]] = dataclasses.field(default_factory=list)
    limits: dict[str, float] = dataclasses.field(default_factory=dict)
    rounds: dict[str, Any] = dataclasses.field(default_factory=dict)
    episodes: dict[str, float] = dataclasses.field(default_factory=dict)
    setback: float | None = None
    longest_net_gap: float | None = None
    collisions: int | None = None

    def as_stored(self) -> dict[str, Any]:
        fields = dataclasses.asdict(self).items()
        return {name: value for name, value in fields if value is not None or name not in FURTHER_MEASURES}


class Checkpoint(NamedTuple):
    progress: Progress
    policy: Policy
    learner: dict[str, np.ndarray]  # all the networks and the optimiser, to resume or export

    @property
    def critic(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The layers of the value network of PPO or A2C."""
        hidden = range(len(self.policy.layers) - 1)
        names = [*(f"mlp_extractor.value_net.{2 * number}" for number in hidden), "value_net"]
        return [
            (self.learner[f"network.{name}.weight"], self.learner[f"network.{name}.bias"]) for name in names
        ]

    def write(self, path: Path, identity: str) -> None:
        header = {"identity": identity, "progress": self.progress.as_stored()}
        arrays: dict[str, Any] = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
        for number, (weights, biases) in enumerate(self.policy.layers):
            arrays |= {f"weights.{number}": weights, f"biases.{number}": biases}
        arrays |= {f"learner.{name}": array for name, array in self.learner.items()}
        buffer = io.BytesIO()
        np.savez(buffer, **arrays)
        storage.write_atomically(path, buffer.getvalue())

    @classmethod
    def read(
        cls, path: Path, identity: str, blank: Policy, inputs: int | None, sizes: list[int]
    ) -> "Checkpoint":
        """Read and check the checkpoint at `path`, which must belong to the run with this `identity`.

        The policy is `blank` with the saved layers, whose sizes must be `sizes`. The first layer must have
        `inputs` inputs, unless that is None.
        """
        with storage.damage_to(path), path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            header = json.loads(arrays["header"].tobytes())
            if header["identity"] != identity:
                raise ValueError(f"it belongs to another run than {DESCRIPTION} does")
            layers = [
                (arrays[f"weights.{number}"], arrays[f"biases.{number}"]) for number in range(len(sizes))
            ]
            fan_ins = [inputs or layers[0][0].shape[-1], *sizes]
            for (weights, biases), size, fan_in in zip(layers, sizes, fan_ins, strict=False):
                if weights.shape != (size, fan_in) or biases.shape != (size,):
                    raise ValueError(f"a layer has the shape {weights.shape}, not {(size, fan_in)}")
            learner = {name.removeprefix("learner."): arrays[name] for name in arrays if "learner." in name}
            progress = Progress(**header["progress"])
            is_finite = all(np.isfinite(array).all() for layer in layers for array in layer)
        if not is_finite:
            raise InputError(
                f"The training in {path.parent} diverged: a weight in {path.name} is not finite. "
                "Train it again, with --overwrite."
            )
        return cls(progress, blank._replace(layers=layers), learner)
