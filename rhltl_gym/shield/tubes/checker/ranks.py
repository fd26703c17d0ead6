"""The automaton along a tube and round a loop.

The world picks the truth of each label that a tube leaves undecided, and the shield picks the automaton's
move. As in `deadline/tracking.py`, the *rank* of an automaton state at a step is the most steps from there to
an accepting visit. It is 0 if that step is itself a visit after which the deadline can be kept again.
A letter's number is its code, with one bit for each label.
"""

import numpy as np

from rhltl_gym.jit.compiling import hot, widened
from rhltl_gym.shield.label_game import LabelGame
from rhltl_gym.solvers.games.game import Script, choices
from rhltl_gym.solvers.games.moves import LOST

_MOST_COUNTED_STATES = 2000


def counting_script(game: LabelGame, max_visits: int | None) -> Script:
    """Return the game's script, in which a run has won at visit number `max_visits`.

    The new script has a copy of the states for the start, whose own visit doesn't count, and one for each
    number of visits so far. If that would be too large, plans must go on for ever, as with no `max_visits`.
    """
    script, width = game.script, game.script.width
    if not max_visits or (max_visits > 1 and (max_visits + 1) * width > _MOST_COUNTED_STATES):
        return script
    letters, sources = np.divmod(np.repeat(np.arange(script.is_visit.size), np.diff(script.offsets)), width)
    is_visit, is_won = (np.tile(table, max_visits + 1) for table in (script.is_visit, script.is_won))
    is_live = np.isin(game.origins[script.targets], list(game.live))
    moves = []
    for copy in range(max_visits + 1):
        following = copy + (script.is_visit[letters, sources] | (copy == 0))
        is_last = following > max_visits
        is_won[letters[is_last & is_live], copy * width + sources[is_last & is_live]] = True
        rows = letters * is_won.shape[1] + copy * width + sources
        moves.append(np.array([rows, following * width + script.targets])[:, ~is_last])
    rows, targets = np.concatenate(moves, axis=1)
    return Script.of_moves(rows, targets, is_visit, is_won, script.initial)


@hot
def fill_ranks(script: Script, max_gap: int, labels: np.ndarray, steps: int, ranks: np.ndarray) -> None:
    """Compute `ranks[state, step]` for the first `steps` rows of `labels`, from `ranks[:, steps]`."""
    for step in range(steps - 1, -1, -1):
        sure, undecided = labels[step, 0], labels[step, 1] & ~labels[step, 0]
        for state in range(script.width):
            worst, picked = 0, undecided
            while worst < LOST:
                letter = sure | picked
                rank = 1 if script.is_won[letter, state] else LOST
                for choice in choices(script, letter, state):
                    rank = min(rank, widened(ranks[script.targets[choice], step + 1]) + 1)
                worst = max(worst, 0 if script.is_visit[letter, state] and rank <= max_gap else rank)
                if not picked:
                    break
                picked = (picked - 1) & undecided
            ranks[state, step] = worst


@hot
def rank_gates(
    script: Script,
    max_gap: int,
    labels: np.ndarray,
    lengths: np.ndarray,
    following: np.ndarray,
    scratch: np.ndarray,
    ranks: np.ndarray,
) -> None:
    """Raise `ranks[gate, state]` from 0 until each gate's tube bears them out.

    The tube from gate g has `labels[g]`, and is inside the gate `following[g]` after `lengths[g]` steps. The
    ranks of a ring with no visit would grow for ever, so a rank past the size of the whole game is `LOST`.
    """
    most, has_changed = min(max_gap, (script.width + 1) * (len(lengths) + labels.shape[1])), True
    while has_changed:
        has_changed = False
        for gate in range(len(lengths) - 1, -1, -1):
            for state in range(script.width):
                scratch[state, lengths[gate]] = ranks[following[gate], state]
            fill_ranks(script, max_gap, labels[gate], lengths[gate], scratch)
            for state in range(script.width):
                if scratch[state, 0] > ranks[gate, state]:
                    ranks[gate, state] = scratch[state, 0] if scratch[state, 0] <= most else LOST
                    has_changed = True
