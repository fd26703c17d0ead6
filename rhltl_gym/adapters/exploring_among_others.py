"""Models the agent's own moves in an env that also has others: movers or blocked states."""

import contextlib
import random
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np

from rhltl_gym.adapters.exploring import ExploringAdapter
from rhltl_gym.discovery.chance.outside import Outside
from rhltl_gym.discovery.copies import Snapshot, fingerprint, shallow_copy
from rhltl_gym.discovery.model import Model, Needs, refusal
from rhltl_gym.discovery.others import Others, with_spots
from rhltl_gym.discovery.trials import Trials

_CHECKED_STEPS = 2000


class _NotAloneError(Exception):
    """A mover or a blocked state has appeared in a copy from which all had been removed."""


def _emptied(env: Any, others: Others) -> Any:
    """Return a shallow copy in which the attributes that list the others are empty.

    If no such attribute is found, return `env` itself.
    """
    for reader in filter(None, others):
        count = len(list(reader(env))) if Others(reader).taken(env) else 0
        if not count:
            continue
        for name, value in vars(env).items():
            # This may be the wrong attribute, and the reader is the user's code.
            with contextlib.suppress(Exception):
                if len(value) == count:
                    copied = shallow_copy(env)
                    vars(copied)[name] = value[:0] if isinstance(value, np.ndarray) else type(value)()
                    if not Others(reader).taken(copied):
                        env = copied
                        break
    return env


class ExploringAmongOthers(ExploringAdapter):
    """Explores a copy with the others removed and, if that fails, falls back on `Trials`.

    Either model must then agree with a random walk in a copy that has the others in it.
    """

    advice = (
        "The model was found by trial, among others who may have hidden a part of the env. Pass "
        'on_mismatch="recover", or give ShieldWrapper a task of your own.'
    )
    others: Others
    _can_empty = True

    def __init__(self, env: Any, *readers: Any, others: Others) -> None:
        super().__init__(env, *readers)
        self.others = others

    def layout(self, env: Any) -> Hashable | None:
        key = fingerprint(_emptied(env, self.others) if self._can_empty else env)
        return None if key is None else (key, self._can_empty)

    def _read(self, env: Any) -> tuple[Hashable, frozenset[str]]:
        if self.others.taken(env):
            raise _NotAloneError
        return super()._read(env)

    def model(self, env: Any, needs: Needs) -> Model:
        start = Snapshot(env)
        with Outside(start.kept).undisturbed():
            for model in self._candidates(env, needs):
                if not (fault := self._disagreement(model, start, needs)):
                    return model
        raise refusal(
            env,
            f"{fault}, with nobody in the way. Among others, it can find only moves that are certain. Write "
            "the world as a Task, and give that to ShieldWrapper with movers_of and blocked_of.",
        )

    def _candidates(self, env: Any, needs: Needs) -> Iterator[Model]:
        if self._can_empty:
            for build in (self._exactly, self._by_trial):
                try:
                    model = build(_emptied(env, self.others), needs)
                except Exception:  # The env's own code, for one, may not expect an empty attribute.
                    continue
                yield model
        self._can_empty = False
        yield self._by_trial(env, needs)

    def _exactly(self, env: Any, needs: Needs) -> Model:
        return with_spots(super().model(env, needs))

    def _by_trial(self, env: Any, needs: Needs) -> Model:
        return Trials(super()._read, self.others).model(Snapshot(env).restore(), needs, self._declared)

    def _disagreement(self, model: Model, start: Snapshot, needs: Needs) -> str | None:
        """Describe a step of a random walk that the model can't explain, or return None if there is none."""
        system = model.system
        trials = Trials(super()._read, self.others)
        draw = random.Random(0)
        world, state = start.restore(), system.initial
        for _ in range(_CHECKED_STEPS):
            action, here = draw.randrange(needs.num_actions), system.states[state]
            trial, aims = trials.step(world, action), system.targets(state, action)
            shown = {to: model.aliases.get(system.states[to], system.states[to]) for to in aims if to >= 0}
            fitting = [to for to in shown if shown[to] == trial.state]
            had_contact = not trial.taken.isdisjoint([here, *shown.values()])
            if not (fitting or not shown or had_contact or trial.ending):
                aim = next(iter(shown.values()))
                return f"action {action} of {here!r} led once to {aim!r} and once to {trial.state!r}"
            going_on = [to for to in fitting if system.states[to] not in (*model.ends, *model.cuts)]
            if going_on and not trial.ending:
                state = going_on[0]
            elif trial.ending or trial.state != here:
                world, state = start.restore(), system.initial
        return None
