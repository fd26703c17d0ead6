"""Why the shield with no cells masks an action."""

import numpy as np

from rhltl_gym.logic.monitoring.blame import broken_clause
from rhltl_gym.shield.label_game import LabelGame
from rhltl_gym.shield.reasons import Reason, too_late
from rhltl_gym.shield.tubes.checker.tubes import LEFT_BOX, NO_GATE, Course
from rhltl_gym.shield.tubes.moments import Moment
from rhltl_gym.solvers.games.moves import LOST


def objection(game: LabelGame, moment: Moment, action: np.ndarray) -> Reason:
    """Return the reason why no plan begins with `action`."""
    now, standing, letter, failed = (
        moment.situation,
        moment.standing,
        moment.place.letter,
        moment.verdict(action)[1],
    )
    no_gains = np.zeros((1, len(action), len(now.state)))
    step = now.checker.check(
        Course(now.state[None], action[None], no_gains, np.array([NO_GATE]), 1), now.state, action
    )
    if step.stop == LEFT_BOX:
        return Reason("world", "it may leave the box")
    script, (sure, possible) = now.checker.script, step.tube.labels[1].tolist()
    if sure == possible and not any(
        script.following(sure, each) or script.is_won[sure, each] for each in now.lefts
    ):
        states = {int(game.origins[each % game.script.width]) for each in standing.in_time}
        word = [game.letters[letter], game.letters[sure]]
        clause = broken_clause(game.automaton, frozenset(game.letters), states, [word])
        return Reason("formula", f"it would break {clause or 'the formula'}", clause=clause and str(clause))
    if failed and (needs := min(failed.ranks.item(each, 1) for each in now.lefts)) < LOST:
        return too_late(needs, needs + failed.spare(now.lefts))
    aim = "stays safe" if game.asks_only_safety else "does the task in time" if now.tick else "does the task"
    return Reason("world", f"no plan was found that begins with it and surely {aim}")
