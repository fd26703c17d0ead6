"""The kernels that solve a game. Each call does only part of the work, so that Ctrl-C can interrupt.

Arrays are indexed by [automaton state, place]. `onward[s, place]` is the minimum, over the actions, of the
worst rank that the action may lead to while the automaton moves to s. `solver.Solution` defines ranks, and
which visits *count*.
"""

from typing import NamedTuple

import numpy as np

from rhltl_gym.jit.compiling import hot, prefetch, unsigned, widened
from rhltl_gym.solvers.games.game import Game, Script, choices
from rhltl_gym.solvers.games.moves import LOST, NO_MOVE, row_of, worst

NOBODY = -1

_IN_TURNS = 16


class Wave(NamedTuple):
    """The state of one breadth-first search backwards from the accepting visits.

    Each move *watches* one of its outcomes that is not yet won, and is examined again only when that outcome
    is won. So the search needs no lists of predecessors.
    """

    bounds: np.ndarray  # lower bounds on the ranks, or an empty array
    before: np.ndarray  # the last pass's `onward`, which decides what counts as a visit
    onward: np.ndarray
    ranks: np.ndarray  # 0 where a step into the place is sure to be a visit that counts
    first_watcher: np.ndarray
    next_watcher: np.ndarray  # [automaton state, move]
    queue: np.ndarray  # entries of state * number of places + place, in order of rank
    queued: np.ndarray  # the length of the queue, as an array with one element
    max_gap: int


@hot
def steps_from(script: Script, onward: np.ndarray, place: int, letter: int, state: int) -> int:
    """Return the steps within which a visit is guaranteed, from a place whose letter is `letter`."""
    if script.is_won[unsigned(letter), unsigned(state)]:
        return 1
    least = LOST - 1
    for move in choices(script, letter, state):
        least = min(least, onward[unsigned(script.targets[unsigned(move)]), unsigned(place)])
    return least + 1


@hot
def _letters(game: Game, place: int) -> range:
    """Return the letters that `place` may have, as indices into `game.letters`."""
    return row_of(game.first_letter, game.kind_of[unsigned(place)])


@hot
def _rank(game: Game, wave: Wave, place: int, state: int) -> int:
    if len(wave.bounds) and wave.bounds[unsigned(state), unsigned(place)] == LOST:
        return LOST
    script, rank = game.script, 0
    for at in _letters(game, place):
        letter = game.letters[at]
        is_visit = script.is_visit[unsigned(letter), unsigned(state)]
        if not (is_visit and steps_from(script, wave.before, place, letter, state) <= wave.max_gap):
            rank = max(rank, steps_from(script, wave.onward, place, letter, state))
    return rank


@hot
def _give_rank(game: Game, wave: Wave, place: int, state: int) -> None:
    wave.ranks[unsigned(state), unsigned(place)] = rank = _rank(game, wave, place, state)
    if 0 < rank < LOST:
        wave.queue[wave.queued[0]] = state * len(game.kind_of) + place
        wave.queued[0] += 1


@hot
def _look_again(game: Game, wave: Wave, place: int, action: int, state: int, level: int) -> None:
    """Examine a move: record that it wins within `level`, or make it watch an outcome that is not yet won.

    Every rank up to `level` must already be known.
    """
    script = game.script
    rank, where = worst(game.moves, place, action, wave.ranks[unsigned(state)], level + 1)
    if rank <= level:
        wave.onward[unsigned(state), unsigned(place)] = level
        for at in _letters(game, place):
            for back in row_of(script.back_offsets, game.letters[at] * script.width + state):
                source = script.sources[back]
                if wave.ranks[unsigned(source), unsigned(place)] == LOST:
                    _give_rank(game, wave, place, widened(source))
    elif where != NO_MOVE:
        move, watched = place * game.num_actions + action, (unsigned(state), unsigned(where))
        wave.next_watcher[unsigned(state), unsigned(move)] = wave.first_watcher[watched]
        wave.first_watcher[watched] = move


@hot
def mark_visits(game: Game, wave: Wave, states: np.ndarray) -> None:
    """Start a search by ranking the positions that need no further move, such as the visits that count."""
    for state in states:
        for place in range(len(game.kind_of)):
            _give_rank(game, wave, place, state)


@hot
def begin_watching(game: Game, wave: Wave, state: int, start: int, stop: int) -> None:
    """Examine for the first time the moves of the places from `start` up to `stop`."""
    for place in range(start, stop):
        num_sources = 0
        for at in _letters(game, place):
            num_sources += len(row_of(game.script.back_offsets, game.letters[at] * game.script.width + state))
        for action in range(game.num_actions if num_sources else 0):
            if wave.onward[unsigned(state), unsigned(place)] == LOST:
                _look_again(game, wave, place, action, state, 0)


@hot
def _queued(game: Game, wave: Wave, at: int) -> tuple[int, int]:
    """Return the automaton state and the place of queue entry `at`, as unsigned indices."""
    entry, size = np.uint32(wave.queue[unsigned(at)]), np.uint32(len(game.kind_of))
    return unsigned(entry // size), unsigned(entry % size)


@hot
def _wake_one(game: Game, wave: Wave, at: int, level: int) -> bool:
    """Examine the first move that watches queue entry `at`. Return False if no move watches the entry."""
    state, won = _queued(game, wave, at)
    move, next_watcher = widened(wave.first_watcher[state, won]), wave.next_watcher[state]
    if move == NOBODY:
        return False
    wave.first_watcher[state, won] = following = next_watcher[unsigned(move)]
    prefetch(next_watcher, max(widened(following), 0))
    place = widened(np.uint32(move) // np.uint32(game.num_actions))
    if wave.onward[state, unsigned(place)] == LOST:
        _look_again(game, wave, place, move - place * game.num_actions, widened(state), level)
    return True


@hot
def spread(game: Game, wave: Wave, done: int, stop: int) -> int:
    """Process the queue from index `done` to about `stop`, and return the index reached.

    A linked list of watchers is scattered in memory. So entries of equal rank are processed in turns, which
    lets their cache misses overlap.
    """
    while done < min(stop, wave.queued[0]):
        level, end = widened(wave.ranks[_queued(game, wave, done)]), done + 1
        while end < min(done + _IN_TURNS, wave.queued[0]) and wave.ranks[_queued(game, wave, end)] == level:
            end += 1
        is_busy = True
        while is_busy:
            is_busy = False
            for at in range(done, end):
                is_busy |= _wake_one(game, wave, at, level)
        done = end
    return done


@hot
def count_visits(game: Game, onward: np.ndarray, states: np.ndarray, max_gap: int) -> tuple[int, int]:
    """Count the visits from which the next visit is guaranteed within `max_gap` steps.

    Returns that count, and the most steps that any of those visits needs.
    """
    count, most = 0, 0
    for state in states:
        for place in range(len(game.kind_of)):
            for at in _letters(game, place):
                letter = game.letters[at]
                if game.script.is_visit[unsigned(letter), unsigned(state)]:
                    steps = steps_from(game.script, onward, place, letter, state)
                    if steps <= max_gap:
                        count, most = count + 1, max(most, steps)
    return count, most


@hot
def steps_from_starts(game: Game, onward: np.ndarray, places: np.ndarray, steps: np.ndarray) -> None:
    """Fill `steps` with the steps within which the first visit is guaranteed from each of `places`."""
    for number, place in enumerate(places):
        steps[number] = 0
        for at in _letters(game, place):
            letter = game.letters[at]
            least = LOST
            for state in game.script.initial:
                least = min(least, steps_from(game.script, onward, place, letter, state))
            steps[number] = max(steps[number], least)


@hot
def sweep_for_safety(
    game: Game, states: np.ndarray, fall: np.ndarray, tried: np.ndarray, fallen: int, is_backwards: bool
) -> int:
    """Sweep once for positions from which the world can force the run to get stuck.

    `fallen` is a counter that goes up with each such position, and its new value is returned. `fall` holds
    the counter's value when a position was found, or else 0. `tried` counts the actions known to be unsafe.
    """
    script, size = game.script, len(game.kind_of)
    for number in range(size):
        place = size - 1 - number if is_backwards else number
        for state in states:
            action = widened(tried[state, place])
            while action < game.num_actions and worst(game.moves, place, action, fall[state], 1)[0]:
                action += 1
            tried[state, place] = action
        for state in states:
            for at in _letters(game, place):
                letter = game.letters[at]
                is_safe = script.is_won[letter, state]
                for move in choices(script, letter, state):
                    is_safe |= tried[script.targets[move], place] < game.num_actions
                if not (is_safe or fall[state, place]):
                    fall[state, place] = fallen = fallen + 1
    return fallen
