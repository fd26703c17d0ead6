"""Models of envs that have a table `P`, as Gymnasium's toy-text envs do."""

import collections
import functools
import operator
import sys
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

from rhltl_gym.adapters.adapter import Adapter
from rhltl_gym.base import checks
from rhltl_gym.base.errors import InputError
from rhltl_gym.discovery.copies import fingerprint, shallow_copy
from rhltl_gym.discovery.model import CUT, ENDED, Model, Needs, Reader, end_name, plain, refusal
from rhltl_gym.discovery.real_steps import Claim, require_real_steps_agree
from rhltl_gym.discovery.search import Findings, Plan, UnexplorableError, always_terminates, explore
from rhltl_gym.discovery.step_limit import Outcome
from rhltl_gym.worlds.finite import cliff
from rhltl_gym.worlds.finite.toy_text import Chances, chances_of, reached_from, rows_of
from rhltl_gym.worlds.finite.transition_system import TransitionSystem
from rhltl_gym.worlds.labels import label_set

_ROUNDING = 1e-6  # This allows for chances in single precision.


class _Arrival(NamedTuple):
    state: Any
    ending: str  # The ending is "" if the episode goes on.
    rest: Any  # The env is here after the step. After a fall, that is not the state that it entered.


def has_table(env: Any) -> bool:
    """Whether `env.P[state][action]` lists (chance, next state, reward, terminated)."""
    try:
        entries = [
            entry for row in rows_of(env.P).values() for move in rows_of(row).values() for entry in move
        ]
        return bool(entries) and all(isinstance(entry, Sequence) and len(entry) == 4 for entry in entries)
    except (AttributeError, TypeError):
        return False


def state_attribute(env: Any, state_of: Reader) -> str | None:
    """The attribute in which the env keeps its key into `P`: `s`, `state`, or what `state_of` returns."""
    marker = object()
    for name in vars(env):
        posed = shallow_copy(env)
        vars(posed)[name] = marker
        try:
            if state_of(posed) is marker:
                return name
        except Exception:  # `state_of` computes with this attribute, and doesn't just return it.
            continue
    return next((name for name in ("s", "state") if name in vars(env)), None)


class TableAdapter(Adapter):
    """Models an env from its table `P`.

    A state's name and labels are read from a copy of the env that is put in that state.
    """

    may_copy = True
    _rehearses = _seeks_limit = True
    _has_falls = False
    _num_models = 0

    def __init__(
        self,
        env: Any,
        state_of: Reader | None,
        labels_of: Reader,
        labels: Collection[str],
        attribute: str = "s",
    ) -> None:
        self._state_of = state_of or operator.attrgetter(attribute)
        self._labels_of, self._declared, self._attribute = labels_of, labels, attribute

    def layout(self, env: Any) -> Hashable | None:
        return fingerprint(env)

    def state_of(self, env: Any) -> Hashable:
        return plain(self._state_of(env))

    def labels_now(self, env: Any) -> frozenset[str] | None:
        return label_set(self._labels_of(env), "the env")

    def model(self, env: Any, needs: Needs) -> Model:
        table = rows_of(env.P)
        names, labels = self._describe(env, table)
        findings = self._explore_copy(env, table, labels, needs.num_actions) if self._rehearses else None
        cut_short = {
            (source.state, action, reached.state)
            for source, row in (findings.rows.items() if findings else ())
            for action, outcomes in row.items()
            for reached in outcomes
            if reached.ending == CUT
        }
        falls = cliff.rests(env) if self._has_falls else {}

        def arrival(source: Any, action: int, target: Any, reward: Any, ends: bool) -> _Arrival:
            rest = plain(target)
            ending = ENDED if ends else CUT if (source, action, rest) in cut_short else ""
            return _Arrival(cliff.entered(env, source, rest, reward) if falls else rest, ending, rest)

        def moves_of(here: _Arrival) -> list[Chances]:
            if here.rest not in table:
                raise refusal(env, f"it can be in the state {here.rest!r}, which its table P lacks.")
            if here.ending:
                return [{here: 1.0}] * needs.num_actions
            return [
                _listed(env, here.rest, action, functools.partial(arrival, here.rest, action))
                for action in range(needs.num_actions)
            ]

        start = plain(getattr(env, self._attribute))
        rows = reached_from(_Arrival(start, "", start), moves_of)
        endings = {here[:2] for here in rows}
        named = {here: end_name(names[here.state], here.state, here.ending, endings) for here in rows}
        for cell in falls.keys() & {here.state for here in rows}:
            labels[names[cell]] = cliff.labels_of_fall(env, cell, lambda key: labels[names[key]])
        # States that no run reaches stay, with no moves, so that a state's index is its place in the table.
        moves: dict[Hashable, list[Any]] = {name: [] for name in names.values()}
        for here, row in rows.items():
            labels[named[here]] = labels[names[here.state]]
            moves[named[here]] = [
                ({named[to]: chance for to, chance in move.items()}, 1.0) if move else None for move in row
            ]
        if findings:
            self._compare_with_real_steps(env, rows, findings, needs)
        return Model(
            TransitionSystem.from_moves(moves, names[start], labels, self._declared),
            {name for here, name in named.items() if here.ending == ENDED},
            {name: names[here.rest] for here, name in named.items() if name != names[here.rest]},
            cuts={name for here, name in named.items() if here.ending == CUT},
            steps=findings.steps if findings else None,
            own_limit=findings.own_limit if findings else None,
        )

    def _compare_with_real_steps(self, env: Any, rows: Any, findings: Findings, needs: Needs) -> None:
        def outcome(target: Any, _: Any = None, ends: bool = False) -> Outcome:
            return Outcome(plain(target), frozenset(), ENDED if ends else "")

        listed = {
            outcome(here.rest): {a: _listed(env, here.rest, a, outcome) for a, move in enumerate(row) if move}
            for here, row in rows.items()
            if not here.ending
        }

        def read(copied: Any) -> Any:
            return outcome(getattr(copied, self._attribute))[:2]

        claim = Claim(read, listed, findings.steps, findings.is_doubtful, is_table=True)
        require_real_steps_agree(env, claim, needs, self._num_models)
        self._num_models += 1

    def _describe(self, env: Any, table: Mapping[Any, Any]) -> tuple[dict[Any, Any], dict[Any, Any]]:
        """Return the name of each key of the table, and the labels of each name."""
        posed, names, labels = shallow_copy(env), {}, {}
        for key in table:
            setattr(posed, self._attribute, key)
            names[plain(key)] = name = plain(self._state_of(posed))
            labels[name] = label_set(self._labels_of(posed), f"state {name!r}")
        if len(labels) < len(names):
            raise refusal(
                env,
                f"state_of gives only {len(labels):,} names to the {len(names):,} states of its table P. "
                f"Pass state_of=lambda env: env.{self._attribute}.",
            )
        return names, labels

    def _explore_copy(
        self, env: Any, table: Mapping[Any, Any], labels: Mapping[Any, Any], num_actions: int
    ) -> Findings | None:
        """Explore a copy and check it against the table. Return None if it can't be explored.

        The check is needed because `step` may do what the table leaves out, or set what `labels_of` reads.
        """

        def read(copied: Any) -> tuple[Hashable, frozenset[str]]:
            found = label_set(self._labels_of(copied), "the env")
            key = plain(getattr(copied, self._attribute))
            if key in table and labels.get(self.state_of(copied)) != found:
                raise refusal(
                    env,
                    f"state_of or labels_of reads more than the state of its table P, which is "
                    f"env.{self._attribute}. Work them out from that alone.",
                )
            return key, found

        def actions(key: Hashable) -> list[int]:
            return [action for action in range(num_actions) if rows_of(table.get(key, ())).get(action)]

        try:
            findings = explore(env, Plan(read, actions, sys.maxsize, True, None, self._seeks_limit))
        except Exception as error:
            if isinstance(error, InputError) and not isinstance(error, UnexplorableError):
                raise
            return None  # The table is taken on trust, and each real step is still checked.
        self._seeks_limit = findings.steps is not None
        for source, row in findings.rows.items():
            if findings.own_limit and findings.own_limit.terminates and always_terminates(row):
                continue  # The state may have been tried only at the clock's last step.
            for action, chances in row.items():
                _require_listed(env, source.state, action, chances)
        return findings


def _listed(env: Any, source: Any, action: int, outcome: Callable[[Any, Any, Any], Hashable]) -> Chances:
    """Return the chance that the table gives to each outcome of a move. `outcome` names an entry."""
    chances = chances_of(rows_of(env.P[source]).get(action, ()), outcome)
    for chance in chances.values():
        if not checks.is_real(chance) or chance < 0:
            raise refusal(env, f"P[{source!r}][{action}] has the probability {chance!r}.")
    return chances


def _require_listed(env: Any, source: Any, action: int, found: dict[Outcome, float]) -> None:
    """Refuse the env if the chances `found` by exploring a move differ from the table's.

    A chance that could not be worked out is NaN, and passes for any outcome that the table lists.
    """
    listed = _listed(env, source, action, lambda target, _, ends: (plain(target), bool(ends)))
    true = collections.defaultdict[Any, float](float)
    for outcome, chance in found.items():
        true[outcome.state, outcome.ending == ENDED] += chance
    for (target, terminated), chance in true.items():
        stated = listed.get((target, terminated), 0.0)
        if not stated or abs(chance - stated) > _ROUNDING * (1 + stated):
            said = f"the chance {stated:.6g}, where step gives it {chance:.6g}" if stated else "no chance"
            raise refusal(
                env,
                f"action {action} from {source!r} led to {target!r} with terminated={terminated}, which "
                f"its table P gives {said}. Mend the table.",
            )
