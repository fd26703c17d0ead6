"""Plays one move again and again, once for each way that its draws can fall.

A *play* is one run of the move. A *fork* is a point in a play at which a draw can go several ways, which are
its *branches*. A fork is *blind* if the chances of its branches are unknown.
"""

import collections
import contextlib
import linecache
import math
import sys
import threading
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from types import FrameType
from typing import Any, NamedTuple, NoReturn

import numpy as np

MOST_BRANCHES = 10_000  # One move may have at most this many branches.
_MOST_FORKS, _MOST_BLIND_FORKS, _MOST_DRAWS = 200, 6, 10**6  # These limits are for one play.
_REPLAYS = 8  # Of the plays that take the same branches at the same lines, this many are confirmed.

# A line's draws reach the env in one of three ways: as symbols that record each comparison, as each of their
# values in turn, or as a sample of their values. When one way fails, the line moves on to a later one.
SYMBOLS, LISTED, SAMPLED = range(3)

# A sampled draw takes these fractions of its range. They are dense at the ends and in the middle, where most
# draws have most of their chance.
_NEAR = 2.0 ** -np.array([5, 6, 7, 8, 9, 10, 14])
_SHARES = np.concatenate(
    [[0, 1], np.arange(1, 16) / 16, _NEAR, 1 - _NEAR, 0.5 - _NEAR, 0.5 + _NEAR, [2.0**-20, 1 - 2.0**-20]]
)
NUM_SAMPLES = len(_SHARES)  # The number is a prime, so that every stride visits all the samples.

# These libraries draw on behalf of their caller, so a draw is put down to the caller's line.
_LIBRARIES: tuple[str, ...] = ("rhltl_gym.", "random.", "secrets.", "numpy.", "scipy.", "torch.")
_LIBRARIES += ("gymnasium.spaces.", "gymnasium.utils.", "gymnasium.envs.toy_text.utils.")

Script = tuple[int, ...]  # A script lists the branch that is taken at each fork.


class Line(NamedTuple):
    """A line of the env's own code."""

    file: str
    number: int

    @classmethod
    def calling(cls, frame: FrameType | None = None) -> "Line":
        """Return the innermost line on the call stack that is not in a library."""
        frame = frame or sys._getframe(1)
        while frame.f_back and is_library(frame):
            frame = frame.f_back
        return cls(frame.f_code.co_filename, frame.f_lineno)

    def __str__(self) -> str:
        text = linecache.getline(self.file, self.number).strip()
        return f"{self.file}, line {self.number}" + (f" (`{text}`)" if text else "")


def is_library(frame: FrameType) -> bool:
    return f"{frame.f_globals.get('__name__')}.".startswith(_LIBRARIES)


def listed(lines: Iterable[Line]) -> str:
    return " and ".join(map(str, sorted(lines)))


# The next two classes don't derive from Exception, so that the env's own code doesn't catch them.
class StartAgain(BaseException):
    """Restarts the search, because a line's draws will now reach the env in another way."""


class Unfollowable(BaseException):
    """Ends the search, because the draw at `lines` can't be modelled."""

    def __init__(self, lines: Collection[Line], reason: str) -> None:
        super().__init__(f"the draw at {listed(lines)} {reason}")


class _Fork(NamedTuple):
    """A point at which a play has `width` branches.

    A blind fork has None as its `chances`, so all its branches must give the same outcomes.
    """

    lines: Collection[Line]
    width: int
    chances: Sequence[float] | None


def are_alike(first: Mapping[Any, float], second: Mapping[Any, float], tolerance: float = 1e-9) -> bool:
    """Whether two distributions have the same outcomes and, within `tolerance`, the same chances."""
    return first == second or (
        first.keys() == second.keys()
        and all(math.isclose(chance, second[key], rel_tol=tolerance) for key, chance in first.items())
    )


class Follower:
    """Decides the draws of one thread while a move is played.

    With `may_be_blind`, a blind fork may change the outcome. Its outcomes then have the chance NaN.
    """

    def __init__(self, may_be_blind: bool = False) -> None:
        self.treatment: dict[Line, int] = collections.defaultdict(int)
        self.patches = contextlib.ExitStack()
        self.play_number = 0
        self._may_be_blind = may_be_blind
        self._thread: int | None = None
        self._replays: collections.Counter[Hashable] = collections.Counter()

    @property
    def is_playing(self) -> bool:
        return self._thread == threading.get_ident()

    @property
    def script(self) -> Script:
        """The script that makes `play` take the present branches again."""
        return self._script + (0,) * (len(self._forks) - len(self._script))

    def outcomes(self, move: Callable[[], Hashable]) -> dict[Any, float]:
        """The chance of each result of `move`, which must start from the same world each time."""
        self._last_play = self.play_number + MOST_BRANCHES
        return self._outcomes_after(move, ())

    def _outcomes_after(self, move: Callable[[], Hashable], script: Script) -> dict[Any, float]:
        found = {self.play(move, script): 1.0}
        if self.play_number > self._last_play:
            self._sample_the_widest()
        forks, taken = self._forks, self.script
        self._confirm(move, *found)
        for depth in reversed(range(len(script), len(forks))):
            others = (self._outcomes_after(move, (*taken[:depth], n)) for n in range(1, forks[depth].width))
            found = self._merged(forks[depth], found, others)
        return found

    def _confirm(self, move: Callable[[], Hashable], result: Hashable) -> None:
        """Play the last branch again with real numbers in place of its symbols, and expect the same result.

        Inside numpy a symbol is a plain object, so results can have other types than they really have.
        """
        lines, script = self.symbolic_lines, self.script
        if not lines or not self._has_examples or self._sampled_lines:
            return
        branch = frozenset(lines), script
        self._replays[branch] += 1
        if self._replays[branch] > _REPLAYS:
            return
        examples = [decision() for decision in self._decisions]
        self._last_play += 1
        try:
            is_confirmed = self.play(move, script, examples) == result
        except Exception:  # The env's own code may raise anything.
            is_confirmed = False
        if not is_confirmed:
            raise Unfollowable(lines, "is used in a way whose result depends on its exact type")

    def decided(self, decide: Callable[[], Any], example: Callable[[Any], Any] = lambda same: same) -> Any:
        """Return the result of `decide`, or `example` of that result when the play is being confirmed."""
        if self._examples:
            return self._examples.pop(0)
        result = decide()
        self._decisions.append(lambda: example(result))
        return result

    def _merged(self, fork: _Fork, first: dict[Any, float], others: Iterable[dict[Any, float]]) -> Any:
        """Combine the distributions of a fork's branches into one."""
        if fork.chances is None:
            for other in others:
                if not are_alike(first, other):
                    if not self._may_be_blind:
                        raise Unfollowable(fork.lines, "can change the state or the episode's end")
                    first = dict.fromkeys(first | other, math.nan)
            return first
        terms = collections.defaultdict(list)
        for weight, part in zip(fork.chances, (first, *others), strict=True):
            for outcome, chance in part.items():
                terms[outcome].append(weight * chance)
        return {outcome: math.fsum(parts) for outcome, parts in terms.items()}

    def play(self, move: Callable[[], Any], script: Script, examples: Iterable[Any] = ()) -> Any:
        """Run `move` once, taking the branches in `script`, and return its result.

        Past the end of `script`, each fork takes its first branch. `examples` are real numbers that take the
        place of the draws.
        """
        self.play_number += 1
        self._script: Script = script
        self._forks: list[_Fork] = []
        self._stop: BaseException | None = None
        self._examples = list(examples)
        self._decisions: list[Callable[[], Any]] = []
        self._has_examples = True  # This says whether real numbers are known that take this play's branches.
        self._truth: type | None = None
        self.symbolic_lines: set[Line] = set()
        self.blinded_lines: set[Line] = set()
        self._sampled_lines: set[Line] = set()
        self._sample_number = self._samples_drawn = 0
        self._thread = threading.get_ident()
        try:
            result = move()
        except Exception as error:
            if self._stop is None and self.symbolic_lines:  # The env's code may accept only real numbers.
                self.give_up(self.symbolic_lines)
            if self._stop is None and self._sampled_lines:
                raise Unfollowable(self._sampled_lines, f"can make step raise {error!r}") from error
            if self._stop is None:
                raise
        finally:
            self._thread = None
        if self._stop is not None:  # The env or numpy has caught the signal.
            raise self._stop
        return result

    def stop(self, signal: BaseException) -> NoReturn:
        """Raise `signal`, and remember it so that `play` raises it again if the env catches it."""
        self._stop = signal
        raise signal

    def give_up(self, lines: Iterable[Line], treatment: int = LISTED) -> NoReturn:
        """Move `lines` on to `treatment`, unless they are past it, and restart the search."""
        for line in lines:
            self.treatment[line] = max(self.treatment[line], treatment)
        self.stop(StartAgain())

    def _sample_the_widest(self) -> NoReturn:
        """Restart the search, with sampled draws at the line that has the most branches."""
        widths: dict[Line, int] = {}
        for fork in self._forks:
            for line in fork.lines:
                if self.treatment[line] != SAMPLED:
                    widths[line] = widths.get(line, 1) * fork.width
        if not widths:
            self.stop(Unfollowable(self._sampled_lines, f"has more than {MOST_BRANCHES:,} branches"))
        self.give_up([max(widths, key=widths.__getitem__)], SAMPLED)

    def _branch(self, fork: _Fork) -> int:
        depth = len(self._forks)
        self._forks.append(fork)
        if depth > _MOST_FORKS:
            self._sample_the_widest()
        return min(self._script[depth], fork.width - 1) if depth < len(self._script) else 0

    def pick(self, line: Line, chances: Sequence[float]) -> int:
        """Fork on `chances`, which sum to 1, and return the index that this play takes."""
        possible = [index for index, chance in enumerate(chances) if chance > 0]
        if len(possible) == 1:
            return possible[0]
        if self.treatment[line] == SAMPLED:
            return possible[min(int(self.shares(line, ()) * len(possible)), len(possible) - 1)]
        return possible[self._branch(_Fork([line], len(possible), [chances[index] for index in possible]))]

    def either(self, lines: Collection[Line]) -> bool:
        """Fork on a comparison whose chance is unknown, and return its result in this play.

        For the rest of the play, every other comparison of the draws at `lines` has an unknown chance too.
        """
        self.blinded_lines.update(lines)
        if sum(fork.chances is None for fork in self._forks) >= _MOST_BLIND_FORKS + bool(self._truth):
            self.give_up(lines, SAMPLED)
        return bool(self._branch(_Fork(lines, 2, None)))

    def unknown_truth(self, lines: Collection[Line]) -> Any:
        """Fork on a comparison whose chance and type are unknown. Both `bool` and `np.bool_` are tried."""
        self._has_examples = False
        if self._truth is None:
            self._truth = (bool, np.bool_)[self._branch(_Fork(lines, 2, None))]
        return self._truth(self.either(lines))

    def shares(self, line: Line, shape: tuple[int, ...]) -> Any:
        """Return an array of numbers from 0 to 1, which say where sampled draws fall in their ranges.

        The numbers are all 0 on one branch and all 1 on the next, and each takes every value in `_SHARES` on
        some branch.
        """
        if not self._sampled_lines:
            self._sample_number = self._branch(_Fork(self._sampled_lines, NUM_SAMPLES + 1, None))
        self._sampled_lines.add(line)
        places = self._samples_drawn + np.arange(math.prod(shape)).reshape(shape)
        self._samples_drawn += math.prod(shape)
        if self._samples_drawn > _MOST_DRAWS:
            self.stop(Unfollowable([line], f"makes more than {_MOST_DRAWS:,} numbers in one step"))
        number = self._sample_number
        chosen = number if number < 2 else (number - 1) * (1 + places % (NUM_SAMPLES - 1))
        # Late draws take other samples, or else a loop that rejects a value and draws again would never end.
        return _SHARES[(chosen + np.where(places > _MOST_FORKS, places, 0)) % NUM_SAMPLES]
