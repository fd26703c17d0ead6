"""Saved runs, as docs/training.md describes them. Reading one runs no code from it and needs no torch."""

import contextlib
import dataclasses
import io
import json
import math
import os
import shutil
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from rhltl_agents import storage
from rhltl_agents.agent import Agent, find_wrapper, unwrap
from rhltl_agents.foreign.task import ForeignTask
from rhltl_agents.generalist.agent import PortableAgent
from rhltl_agents.learning.policy import ForeignLearnedAgent, LearnedAgent, Policy, fitted
from rhltl_agents.learning.settings import ADDED_IN_VERSION_2, PORTABLE, TrainSettings
from rhltl_agents.seeds import FIRST_VALIDATION_SEED, first_training_seed
from rhltl_agents.shield_setup import Conditions, limits_of
from rhltl_agents.tasks import AnyTask, Source, choose_task, num_actions, task_from_dict, with_slip
from rhltl_gym import InputError, RHLTLEnv, Task
from rhltl_gym.views.portable.layout import SLOTS, PortableLayout

FORMAT, VERSION = "rhltl-run", 2
DESCRIPTION, CHECKPOINT, LOGS = "run.json", "checkpoint.npz", "tensorboard"
# Folders inside a run: for the one that is trained to replace it, and for that one once it is whole.
REPLACEMENT, _ARRIVING = "replacement", "replacement.finished"
_TRY_ANYWAY = ", or pass strict=False to try the policy there anyway"

Folder = str | os.PathLike[str]


@dataclasses.dataclass
class Progress:
    """What happened during training, over every step up to a checkpoint.

    Attributes:
        curve: the evaluations.
        limits: the numbers that the budget shield kept to.
        rounds: the fields of `Rounds`, on a task of ours with random moves or under the budget shield.
        episodes: where they can end, how many did, how many of those failed, and their total reward.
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


@dataclasses.dataclass(frozen=True)
class Run:
    """A run's folder, with the task and the settings that it was begun with.

    A run on a family fits any map. Its `task` is only the one that commands take when none is named.
    """

    folder: Path
    task: AnyTask
    task_name: str
    settings: TrainSettings
    identity: str = dataclasses.field(default_factory=lambda: uuid.uuid4().hex)
    libraries: dict[str, str] = dataclasses.field(default_factory=storage.library_versions)

    @classmethod
    def open(cls, folder: Folder) -> "Run":
        _move_in(Path(folder))
        path = Path(folder) / DESCRIPTION
        if not path.is_file():
            raise InputError(
                f"{folder} is not a saved run: it has no {DESCRIPTION}. `rhltl train` makes one."
            )
        data = storage.read_document(path, FORMAT, VERSION, _from_version_1)
        with storage.damage_to(path):
            stored = dict.fromkeys(PORTABLE) | data["settings"]
            settings = TrainSettings(**{field.name: stored[field.name] for field in _SETTINGS})
            task = task_from_dict(data["task"])
            return cls(
                Path(folder), task, str(data["task_name"]), settings, data["identity"], data["libraries"]
            )

    @property
    def conditions(self) -> Conditions:
        return Conditions(*(getattr(self.settings, name) for name in Conditions._fields))

    def env_keywords(self, episode_steps: int) -> dict[str, Any]:
        """Of the env whose observations the network reads."""
        shown = {"observation": "portable"} if self.settings.is_portable else {}
        return self.conditions.env_keywords(self.task, episode_steps) | shown

    def policy(self, layers: list[tuple[np.ndarray, np.ndarray]]) -> Policy:
        # Where an env shows only a part of its state, the best action alone often goes round in circles.
        sampled = isinstance(self.task, ForeignTask) and self.settings.algorithm != "dqn"
        return Policy(layers, self.settings.algorithm == "maskable-ppo", sampled)

    def write_description(self) -> None:
        seeds = {
            "learner": self.settings.seed,
            "first_training_env": first_training_seed(self.settings.seed, 0),
            "first_validation_env": FIRST_VALIDATION_SEED,
        }
        settings = dataclasses.asdict(self.settings)
        content = {
            "identity": self.identity,
            "settings": {name: value for name, value in settings.items() if value or name not in PORTABLE},
            "seeds": seeds,
            "libraries": self.libraries,
            "task_name": self.task_name,
            "task": self.task.to_dict(),
        }
        storage.write_document(self.folder / DESCRIPTION, FORMAT, VERSION, content)

    @property
    def has_checkpoint(self) -> bool:
        return (self.folder / CHECKPOINT).exists()

    def write_checkpoint(self, checkpoint: Checkpoint) -> None:
        header = {"identity": self.identity, "progress": dataclasses.asdict(checkpoint.progress)}
        arrays: dict[str, Any] = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
        for number, (weights, biases) in enumerate(checkpoint.policy.layers):
            arrays |= {f"weights.{number}": weights, f"biases.{number}": biases}
        arrays |= {f"learner.{name}": array for name, array in checkpoint.learner.items()}
        buffer = io.BytesIO()
        np.savez(buffer, **arrays)
        storage.write_atomically(self.folder / CHECKPOINT, buffer.getvalue())

    def read_checkpoint(self) -> Checkpoint:
        path = self.folder / CHECKPOINT
        if not self.has_checkpoint:
            raise InputError(
                f"{self.folder} has no {CHECKPOINT}. Copy it from the source or, if training stopped early, "
                f"go on with: rhltl train --resume --out {self.folder}"
            )
        with storage.damage_to(path), path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            header = json.loads(arrays["header"].tobytes())
            if header["identity"] != self.identity:
                raise ValueError(f"it belongs to another run than {DESCRIPTION} does")
            numbers = range(len(self.settings.hidden) + 1)
            layers = [(arrays[f"weights.{number}"], arrays[f"biases.{number}"]) for number in numbers]
            outputs = len(SLOTS) if self.settings.family else num_actions(self.task)
            inputs = PortableLayout.size if self.settings.is_portable else layers[0][0].shape[-1]
            _check_layers(layers, inputs, (*self.settings.hidden, outputs))
            learner = {name.removeprefix("learner."): arrays[name] for name in arrays if "learner." in name}
            progress = Progress(**header["progress"])
            is_finite = all(np.isfinite(array).all() for layer in layers for array in layer)
        if not is_finite:
            raise InputError(
                f"The training in {self.folder} diverged: a weight in {CHECKPOINT} is not finite. "
                "Train it again, with --overwrite."
            )
        return Checkpoint(progress, self.policy(layers), learner)

    def agent(
        self, env: gym.Env[Any, Any], strict: bool = True, checkpoint: Checkpoint | None = None
    ) -> Agent:
        """The policy of `checkpoint`, or else of the one that is in the folder now."""
        checkpoint = checkpoint or self.read_checkpoint()
        if self.settings.family:
            return PortableAgent(env, checkpoint.policy.layers, f"The run in {self.folder}")
        if self.settings.init and isinstance(self.task, Task):
            return self._fine_tuned(self.task, env, strict, checkpoint)
        agent: LearnedAgent
        if isinstance(self.task, ForeignTask):
            if find_wrapper(env) is None:
                raise self._misfit([f"it was trained on {self.task.name} under shield_env"])
            agent = foreign = ForeignLearnedAgent(env, checkpoint.policy, self.task.automaton, strict)
            size, mismatches = foreign.features.size, _foreign_mismatches(self.task, env)
        else:
            inner = unwrap(env)
            agent = LearnedAgent(env, fitted(checkpoint.policy, inner))
            size, mismatches = inner.layout.size, self._mismatches(self.task, inner, checkpoint.progress)
        pairs = {
            "observation size": (agent.policy.layers[0][0].shape[1], size),
            "number of actions": (num_actions(self.task), int(getattr(env.action_space, "n", 0))),
        }
        if sizes := _differing(pairs):
            raise self._misfit(mismatches * strict + sizes)
        if mismatches and strict:
            raise self._misfit(mismatches, _TRY_ANYWAY)
        return agent

    def _fine_tuned(self, task: Task, env: gym.Env[Any, Any], strict: bool, checkpoint: Checkpoint) -> Agent:
        inner = unwrap(env)
        mismatches = self._mismatches(task, inner, checkpoint.progress)
        if sizes := _differing({"number of actions": (num_actions(task), num_actions(inner.task))}):
            raise self._misfit(mismatches * strict + sizes)
        if mismatches and strict:
            raise self._misfit(mismatches, _TRY_ANYWAY)
        return PortableAgent(env, checkpoint.policy.layers, f"The run in {self.folder}")

    def _misfit(self, mismatches: list[str], other_fix: str = "") -> InputError:
        return InputError(
            f"The run in {self.folder} doesn't fit this env: {'; '.join(mismatches)}. "
            f"Make the env with Run.open(folder).make_env(){other_fix}."
        )

    def _mismatches(self, task: Task, env: RHLTLEnv, progress: Progress) -> list[str]:
        """Whatever changes the meaning of the observation."""
        own = task.settings.for_system(task.system)
        pairs: dict[str, tuple[Any, Any]] = {
            "shield": (self.settings.shield, env.shield_mode),
            "horizon": (self.settings.horizon, env.horizon),
            "max_gap": (self.settings.max_gap, env.max_gap),
            "visible_radius": (own.visible_radius, env.settings.visible_radius),
            "reward_range": (own.reward_range, env.settings.reward_range),
        }
        found = limits_of(env)
        for name in progress.limits | found:
            limit, other = progress.limits.get(name), found.get(name)
            # A limit that was solved for may differ in its last digits from machine to machine.
            if limit is None or other is None or not math.isclose(limit, other, rel_tol=1e-5):
                pairs[name] = (limit, other)
        return [*(f"the {part} differs" for part in task.differences(env.task)), *_differing(pairs)]

    def make_env(self, episode_steps: int | None = None, render_mode: str | None = None) -> gym.Env[Any, Any]:
        """The env that the run was trained in."""
        limit = self.settings.episode_steps if episode_steps is None else episode_steps
        return self.conditions.make_env(self.task, limit or 0, render_mode)


_SETTINGS = dataclasses.fields(TrainSettings)


def _from_version_1(data: storage.Document) -> storage.Document:
    return data | {"settings": data["settings"] | dict.fromkeys(ADDED_IN_VERSION_2)}


def _differing(pairs: dict[str, tuple[Any, Any]]) -> list[str]:
    return [
        f"{name} is {own!r} in the run and {other!r} in the env"
        for name, (own, other) in pairs.items()
        if own != other
    ]


def _foreign_mismatches(task: ForeignTask, env: gym.Env[Any, Any]) -> list[str]:
    spec, own_id = env.unwrapped.spec, task.env_id.rpartition(":")[2]
    if spec is None or spec.id != own_id:
        return _differing({"the env id": (own_id, spec and spec.id)})
    own: Any = (gym.registry[own_id].kwargs if own_id in gym.registry else {}) | task.options
    found: Any = spec.kwargs
    names = sorted((own.keys() | found.keys()) - {"render_mode"})
    return [
        f"the option {name} differs" for name in names if not np.array_equal(own.get(name), found.get(name))
    ]


def _check_layers(layers: list[tuple[np.ndarray, np.ndarray]], inputs: int, sizes: tuple[int, ...]) -> None:
    for (weights, biases), size, fan_in in zip(layers, sizes, (inputs, *sizes), strict=False):
        if weights.shape != (size, fan_in) or biases.shape != (size,):
            raise ValueError(f"a layer has the shape {weights.shape}, not {(size, fan_in)}")


def task_beside(
    run: Run | None,
    source: Source | None,
    slip: float | None,
    formula: str | None,
    env_options: Mapping[str, Any] | None,
) -> tuple[AnyTask, str]:
    """As `choose_task`, but the run's own task is the default."""
    if run and source is None and formula is None and not env_options:
        return with_slip(run.task, run.task_name, slip)
    return choose_task(source, slip, formula, env_options)


def require_room_for_run(folder: Path, overwrite: bool) -> None:
    _move_in(folder)
    if (folder / DESCRIPTION).exists():
        if not overwrite:
            raise InputError(
                f"{folder} holds a run already. Pass --resume to go on with it, --overwrite to replace it, "
                "or choose another folder."
            )
        storage.read_document(folder / DESCRIPTION, FORMAT, VERSION)
    elif folder.is_dir() and any(path.suffix != storage.PARTIAL for path in folder.iterdir()):
        raise InputError(f"{folder} is not empty, and is not a run. Choose another folder.")
    storage.require_writable(folder / DESCRIPTION, overwrite)


def clear_partial_files(folder: Path) -> None:
    """Remove what a killed process left half written."""
    for name in (DESCRIPTION, CHECKPOINT):
        for path in folder.glob(f"{name}.*{storage.PARTIAL}"):
            path.unlink()


def adopt_replacement(folder: Path) -> None:
    """One rename decides which run the folder holds. After a crash, whoever opens it moves the rest."""
    with storage.writing(folder):
        (folder / REPLACEMENT).rename(folder / _ARRIVING)
    _move_in(folder)


def _move_in(folder: Path) -> None:
    if not (arriving := folder / _ARRIVING).is_dir():
        return
    with storage.writing(folder):
        if (arriving / LOGS).exists():
            shutil.rmtree(folder / LOGS, ignore_errors=True)
            shutil.move(arriving / LOGS, folder / LOGS)
        for name in (CHECKPOINT, DESCRIPTION):
            with contextlib.suppress(FileNotFoundError):  # it was moved before the crash
                (arriving / name).replace(folder / name)
    shutil.rmtree(arriving, ignore_errors=True)


def load(folder: Folder, env: gym.Env[Any, Any], strict: bool = True) -> Agent:
    """The policy of a saved run, as an agent for `env`.

    The env must have the run's map, automaton, shield and view. With `strict=False`, only the sizes of the
    observation and of the action space must agree. A run on somebody else's env fits it under any shield.
    A run on a family fits every env that the generalist does.
    """
    return Run.open(folder).agent(env, strict)
