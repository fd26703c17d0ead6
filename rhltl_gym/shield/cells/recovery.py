"""How the continuous deadline shield goes on after a push, by the rule of `deadline/recovery.py`."""

from collections.abc import Callable

from rhltl_gym.shield.cells.kernels import PLACED, Rules, Run
from rhltl_gym.shield.cells.tables import ContinuousTables
from rhltl_gym.shield.deadline.recovery import least_rank, lefts_of, track
from rhltl_gym.shield.deadline.tracking import read
from rhltl_gym.solvers.games.moves import LOST
from rhltl_gym.solvers.games.solver import NO_DEADLINE

Stand = Callable[..., int]  # the compiled `kernels.stand`

_NO_VISIT = -1  # With this `max_gap`, no state counts as a visit, so each keeps the steps that it is given.


class Recovery:
    """What `on_mismatch="recover"` keeps of one run.

    A push may leave no way to a visit from which `max_gap` can be kept. The run is then *eased*: it goes on
    with ranks that have no deadline, and each round gets the steps that it needs, until `max_gap` can be kept
    again.
    """

    def __init__(self, tables: ContinuousTables) -> None:
        self._tables, self._is_eased = tables, False
        # The states of every run of the automaton. The shield itself tracks only the states that are in time.
        self._runs = set(tables.rules.clock.script.initial.tolist())
        self._steps = self._setback = 0

    @property
    def rules(self) -> Rules:
        """The rules for the run's next step."""
        return self._tables.unhurried if self._is_eased else self._tables.rules

    def follow(self, run: Run, stand: Stand, letter: int, ended: int, is_pushed: bool) -> float:
        """Take in a step from a state with `letter`, and return the setback of that step's round.

        If `is_pushed`, `run` has not made the step yet, and this method makes it. `run` is then `violated` if
        the task can't be done from where the push has led.
        """
        script = self._tables.rules.clock.script
        self._runs = {following for state in self._runs for following in script.following(letter, state)}
        self._steps += 1
        if is_pushed:
            self._follow_push(run, stand, ended)
        shown = self._setback
        if run.standing[0]["accepting"]:
            self._steps = self._setback = 0
            if self._is_eased:
                self._begin_round(run, stand, ended)
        return float(shown)

    def _follow_push(self, run: Run, stand: Stand, ended: int) -> None:
        now, clock = run.standing[0], self._tables.rules.clock
        untimed = dict.fromkeys(self._runs, NO_DEADLINE)
        read(clock, now, run.tracked)
        if not self._tables.keeps_time:
            _place(self.rules, run, stand, untimed, ended)
        elif not _place(self.rules, run, stand, lefts_of(now, run.tracked), ended):
            self._ease_if_needed(run, list(self._runs))
            owed = clock.max_gap + self._setback - self._steps
            if _place(self.rules, run, stand, untimed, ended):
                left = owed if now["accepting"] else max(owed, int(now["rank"]))
                _place(self.rules, run, stand, dict.fromkeys(self._runs, left), ended)
                self._setback += left - owed

    def _begin_round(self, run: Run, stand: Stand, ended: int) -> None:
        """At a visit of an eased run, give the next round `gap_bound` steps, or as many as it needs."""
        lefts, bound = lefts_of(run.standing[0], run.tracked), self._tables.gap_bound
        visitors = [state for state, left in lefts.items() if left == NO_DEADLINE]
        self._setback = max(self._ease_if_needed(run, visitors) - bound, 0)
        rules = self.rules._replace(clock=self.rules.clock._replace(max_gap=_NO_VISIT))
        _place(rules, run, stand, lefts | dict.fromkeys(visitors, bound + self._setback), ended)
        run.report["accepting"], run.report["energy"] = True, 0.0

    def _ease_if_needed(self, run: Run, states: list[int]) -> int:
        """Ease the run only if none of `states` can keep `max_gap`. Return the steps that a visit needs."""
        where = run.ways, 0, run.standing[0]["letter"], states, run.moves
        rank = least_rank(self._tables.rules.clock, *where)
        self._is_eased = rank == LOST
        return least_rank(self.rules.clock, *where) if self._is_eased else rank


def _place(rules: Rules, run: Run, stand: Stand, lefts: dict[int, int], ended: int) -> bool:
    """Put the run in the state `run.seen` with `lefts`, and make the mask. Return whether it is in time."""
    track(run.standing[0], run.tracked, lefts)
    stand(rules, run, 0, ended, PLACED)
    return not run.standing[0]["violated"]
