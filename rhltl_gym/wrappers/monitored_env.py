"""Reports a formula's visits and violations on any env, from its labels alone."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

import gymnasium as gym

from rhltl_gym.base import checks
from rhltl_gym.base.errors import InfeasibleTaskError, InputError, ResetNeededError, UnknownLabelError
from rhltl_gym.base.task_warnings import warn
from rhltl_gym.discovery.model import Reader
from rhltl_gym.logic.automata.automaton import Automaton
from rhltl_gym.logic.automata.moves import Letter, holds_for_ever
from rhltl_gym.logic.monitoring.monitor import Monitor, Standing
from rhltl_gym.logic.syntax.advice import unknown_name
from rhltl_gym.logic.syntax.parser import text_of_tuple
from rhltl_gym.worlds.labels import label_set
from rhltl_gym.wrappers.inner_wrappers import episode_recorder
from rhltl_gym.wrappers.label_errors import checked_labels, failure

_MOST_REMEMBERED = 20_000
_MUTABLE = frozenset([list, set])
_HOLDS, _FAILS = {"accepting": True, "violated": False}, {"accepting": False, "violated": True}


def monitor_env(
    env: gym.Env[Any, Any],
    formula: str | tuple[Any, ...] | Automaton,
    *,
    labels_of: Reader | None = None,
    labels: Collection[str] = (),
    max_visits: int | None = None,
) -> "MonitoredEnv":
    """Watch `formula` on an env with any spaces. There is no model, so nothing is masked or guaranteed.

    The info gains `accepting` and `violated`, and episodes end as they do under `shield_env`.

    Args:
        labels_of: a function from the unwrapped env to the labels that hold now. It is required.
        labels: every name that `labels_of` may return. The default is the formula's names.
        max_visits: the visit at which an episode terminates.

    >>> def leaning(env):
    ...     return "leaning" if abs(env.state[2]) > 0.1 else None
    >>> env = monitor_env(gym.make("CartPole-v1"), "G !leaning", labels_of=leaning)
    >>> _ = env.reset(seed=0)
    >>> [env.step(0)[4]["violated"] for _ in range(8)].index(True)
    7
    """
    return MonitoredEnv(env, formula, labels_of=labels_of, labels=labels, max_visits=max_visits)


def require_one_env(env: Any, user: str, call: str) -> None:
    """Raise unless `env` is a single env. The error names `user`, and shows `call` as an example."""
    if isinstance(env, gym.Env):
        return
    if hasattr(env, "num_envs"):
        raise InputError(
            f"{user} takes one env, not a batch. Wrap each of them: "
            f'gym.make_vec(id, n, vectorization_mode="sync", wrappers=[lambda env: {call}]).'
        )
    hint = f" Pass gym.make({env!r})." if isinstance(env, str) else ""
    raise InputError(f"{user} takes a Gymnasium env first, not {env!r}.{hint}")


@dataclasses.dataclass(slots=True, eq=False)
class _Arrival:
    """The cached result of reading one answer of `labels_of` in one state of the monitor."""

    standing: Standing
    letter: Letter
    facts: dict[str, bool]
    may_end: bool  # A violation, or a visit that counts towards `max_visits`, may end the episode.
    # The next arrival is looked up by the next answer of `labels_of`. Arrivals with the same standing share
    # this dict.
    following: dict[Any, "_Arrival"]
    # These facts apply if the env terminates here. They are computed on first use.
    last_facts: dict[str, bool] | None = None


class MonitoredEnv(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """The wrapper that `monitor_env` returns.

    Attributes:
        automaton: the formula's automaton.
        episode_steps: how many steps the episode has had.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        formula: str | tuple[Any, ...] | Automaton | Mapping[str, Any],
        *,
        labels_of: Reader | None = None,
        labels: Collection[str] = (),
        max_visits: int | None = None,
    ) -> None:
        require_one_env(env, "monitor_env", "monitor_env(env, formula, labels_of=...)")
        if not callable(labels_of):
            raise checks.refusal("labels_of", "a function from the unwrapped env to its labels", labels_of)
        declared = sorted(label_set(labels, "the env"))
        self.max_visits = None if max_visits is None else checks.whole_number("max_visits", max_visits, 1)
        self.automaton, stored = _automaton_of(formula, declared)
        self._monitor = Monitor(self.automaton, waits=self.max_visits is not None)
        if not self._monitor.start.states:
            raise InfeasibleTaskError(f"No run at all satisfies {self.automaton.formula or 'the automaton'}.")
        recorded: Any = {"labels_of": labels_of, "labels": declared, "max_visits": self.max_visits}
        gym.utils.RecordConstructorArgs.__init__(self, _disable_deepcopy=True, formula=stored, **recorded)
        gym.Wrapper.__init__(self, env)
        self._labels_of = labels_of
        self._bare = env.unwrapped
        self._recorder = episode_recorder(env)
        self._known = frozenset(declared or self.automaton.propositions)
        self._memo: dict[Standing, dict[Any, _Arrival]] = {}
        self._start = self._now = _Arrival(self._monitor.start, Letter(), {}, False, {})
        self.episode_steps = self._visits = self._remembered = 0
        self._running = False

    @property
    def letter(self) -> Letter:
        """The formula's labels that hold now."""
        return self._now.letter

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        self._running = False
        self._now = self._start
        self.episode_steps = self._visits = 0
        observation, info = self.env.reset(seed=seed, options=options)
        now = self._advance()
        self._running = True
        return observation, info | now.facts

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        if not self._running:
            raise ResetNeededError("No episode is running. Call reset() before step().")
        observation, reward, terminated, truncated, info = self.env.step(action)
        self.episode_steps += 1
        now = self._advance()
        if terminated:
            self._running = False
            if now.last_facts is None:
                now.last_facts = (
                    _HOLDS if holds_for_ever(self.automaton, now.standing.states, now.letter) else _FAILS
                )
            return observation, reward, terminated, truncated, info | now.last_facts
        if now.may_end:
            terminated = self._ends(now, truncated)
        return observation, reward, terminated, truncated, info | now.facts

    def _advance(self) -> _Arrival:
        """Read the env's labels and move the monitor on, from the cache if possible."""
        try:
            found = self._labels_of(self._bare)
        except Exception as cause:
            self._running = False  # A step whose labels went unread might have been a violation.
            raise failure(self._labels_of, self.episode_steps, cause) from cause
        try:
            now = self._now.following[tuple(found) if type(found) in _MUTABLE else found]
        except (KeyError, TypeError):
            now = None
        self._now = now = now or self._work_out(found)
        return now

    def _work_out(self, found: Any) -> _Arrival:
        """Check the answer `found` of `labels_of`, and compute and cache the arrival that it leads to."""
        was_running, self._running = self._running, False
        labels = checked_labels(self._labels_of, self.episode_steps, found, self._known)
        letter = labels.intersection(self.automaton.propositions)
        standing, is_visit = self._monitor.after(self._now.standing, letter)
        self._running = was_running
        self._remembered += 1
        if self._remembered == _MOST_REMEMBERED:
            self._memo, self._start.following, self._remembered = {}, {}, 0
        facts = {"accepting": is_visit, "violated": not standing.states}
        may_end = facts["violated"] or (is_visit and self.max_visits is not None)
        now = _Arrival(standing, letter, facts, may_end, self._memo.setdefault(standing, {}))
        # Any other kind of answer, such as a generator, may be the same object and yet have other names.
        if found is None or isinstance(found, str) or type(found) in (list, set, tuple, frozenset):
            self._now.following[tuple(found) if type(found) in _MUTABLE else found] = now
        return now

    def _ends(self, now: _Arrival, truncated: bool) -> bool:
        """Count a visit, and return whether a violation or `max_visits` ends the episode."""
        self._visits += now.facts["accepting"]
        self._running = not (now.facts["violated"] or self._visits == self.max_visits)
        if not (self._running or truncated) and (name := self._recorder):
            self._recorder = None
            warn(
                "unrecorded-episode",
                f"The monitor has ended an episode. {name} is inside it and can't see that, so its "
                f"statistics leave out all such episodes. Put it outside instead: {name}(monitor_env(...)).",
            )
        return not self._running

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the cache, which is a chain as long as the formula's bounds and too deep for pickle."""
        ends = {name: dataclasses.replace(vars(self)[name], following={}) for name in ("_start", "_now")}
        return vars(self) | ends | {"_memo": {}, "_remembered": 0}


def _automaton_of(formula: Any, declared: list[str]) -> tuple[Automaton, Any]:
    """Return the formula's automaton, and the formula as plain data for the env's spec."""
    if isinstance(formula, Mapping) and "edges" in formula:
        formula = Automaton.from_dict(formula)
    try:
        if not isinstance(formula, Automaton):
            text = formula if isinstance(formula, str) else text_of_tuple(formula)
            return Automaton.from_formula(text, declared or None), text
        for name in formula.propositions if declared else ():
            if name not in declared:
                raise unknown_name(name, declared).reworded(place="In the automaton, ")
    except UnknownLabelError as error:
        raise error.reworded(declare=" List in labels= every name that labels_of may return.") from None
    return formula.for_letters(None), formula.to_dict()
