"""Going on after a step that the model didn't allow. The steps left are kept, and grow only to the rank."""

from collections.abc import Callable
from typing import Any

from rhltl_gym.shield.cells.kernels import PLACED, Rules, Run
from rhltl_gym.shield.cells.tables import ContinuousTables
from rhltl_gym.solvers.games.solver import NO_DEADLINE

Stand = Callable[..., int]

_NO_VISIT = -1  # as a `max_gap`: no run's clock is set back


class Recovery:
    """What `on_mismatch="recover"` keeps of one run.

    If no visit that keeps `max_gap` can be reached, the run goes on with no deadline in its ranks. Each round
    then gets the steps that it needs, until `max_gap` is in reach again.
    """

    def __init__(self, tables: ContinuousTables) -> None:
        self._tables, self._is_eased = tables, False
        self._runs = set(tables.rules.clock.script.initial.tolist())  # all, and not only those in time
        self._steps = self._setback = 0

    @property
    def rules(self) -> Rules:
        return self._tables.unhurried if self._is_eased else self._tables.rules

    def follow(self, run: Run, stand: Stand, letter: int, ended: int, is_pushed: bool) -> float:
        """Take in a step from a state with `letter`, and return the setback of that step's round.

        After a push, `run` has yet to make the step. It is `violated` if the task can't then be done.
        """
        script = self._tables.rules.clock.script
        self._runs = {following for state in self._runs for following in script.following(letter, state)}
        self._steps += 1
        if is_pushed:
            self._come_to_seen(run, stand, letter, ended)
        shown = self._setback
        if run.standing[0]["accepting"]:
            self._steps = self._setback = 0
            if self._is_eased:
                self._begin_round(run, stand, ended)
        return float(shown)

    def _come_to_seen(self, run: Run, stand: Stand, letter: int, ended: int) -> None:
        tables, clock, runs, lefts = self._tables, self._tables.rules.clock, self._runs, dict[int, int]()
        for state, left in _lefts(run).items():
            for following in clock.script.following(letter, state):
                lefts[following] = max(lefts.get(following, 0), left - clock.tick)
        if not tables.keeps_time:
            _place(self.rules, run, stand, dict.fromkeys(runs, NO_DEADLINE), ended)
        elif not _place(self.rules, run, stand, lefts, ended):
            owed = clock.max_gap + self._setback - self._steps
            for self._is_eased in (False, True):
                if _place(self.rules, run, stand, dict.fromkeys(runs, NO_DEADLINE), ended):
                    left = owed if run.standing[0]["accepting"] else max(owed, int(run.standing[0]["rank"]))
                    _place(self.rules, run, stand, dict.fromkeys(runs, left), ended)
                    self._setback += left - owed
                    break

    def _begin_round(self, run: Run, stand: Stand, ended: int) -> None:
        lefts, bound = _lefts(run), self._tables.gap_bound
        visitors = {state: left for state, left in lefts.items() if left == NO_DEADLINE}
        for self._is_eased in (False, True):
            rules = self.rules._replace(clock=self.rules.clock._replace(max_gap=_NO_VISIT))
            if _place(rules, run, stand, visitors, ended):
                break
        self._setback = max(int(run.standing[0]["rank"]) - bound, 0)
        _place(rules, run, stand, lefts | dict.fromkeys(visitors, bound + self._setback), ended)
        run.report["accepting"], run.report["energy"] = True, 0.0


def _lefts(run: Run) -> dict[int, int]:
    return {state: left for state, left, *_ in run.tracked[: run.standing[0]["count"]].tolist()}


def _place(rules: Rules, run: Run, stand: Stand, lefts: dict[int, int], ended: int) -> bool:
    """Stand in `run.seen` with these automaton states and their steps left. False if none is in time."""
    tracked: Any = run.tracked[: len(lefts)]
    tracked["state"], tracked["left"], run.standing["count"] = [*lefts], [*lefts.values()], len(lefts)
    stand(rules, run, 0, ended, PLACED)
    return not run.standing[0]["violated"]
