"""How movers move. Each makes one of the system's moves or stays, and never steps onto the agent.

Movers don't block each other.
"""

import numpy as np

from rhltl_gym.envs.crowd.records import CHASES, FOLLOWS, HEADING, LEG, CrowdRules, CrowdRuns
from rhltl_gym.jit.compiling import hot, unsigned, widened
from rhltl_gym.jit.hashing import mix
from rhltl_gym.shield.movers.clearing import new_search, widen
from rhltl_gym.shield.movers.records import BALL
from rhltl_gym.solvers.games.moves import LOST, row_of

_STREAM = 2**40  # the movers' random stream; the streams of rewards use the states' indices


@hot
def _one_of(count: int, key: np.uint64, mover: int) -> int:
    """Return a random index below `count`, which `key` and `mover` determine."""
    return int(np.int64(mix(key, mover) >> np.uint64(32)) * count) >> 32


@hot
def steps_to_agent(runs: CrowdRuns, run: int, state: int) -> int:
    """Return the steps from `state` to the agent, or `LOST` if `_measure` didn't reach that state.

    The result is valid only until the shield's next search, which reuses the marks.
    """
    is_met = runs.shield.seen[run, unsigned(state)] == runs.shield.searches[run]
    return widened(runs.steps[run, unsigned(state)]) if is_met else LOST


@hot
def _measure(rules: CrowdRules, runs: CrowdRuns, run: int) -> None:
    """Fill `runs.steps` by a breadth-first search from the agent, covering its sight and every chaser."""
    ball, seen, search = runs.shield.lists[run, BALL], runs.shield.seen[run], new_search(runs.shield, run)
    ball[0] = runs.standing[run].state
    done, count, steps, mover = 0, 1, 0, 0
    while done < count and (steps <= 2 * rules.shield.horizon + 1 or mover < len(rules.habits)):
        for place in range(done, count):
            runs.steps[run, ball[place]] = steps
        while mover < len(rules.habits) and (
            rules.habits[mover].kind != CHASES or seen[runs.movers[run, mover]] == search
        ):
            mover += 1
        done, count = (
            count,
            done + widen(rules.shield.floor.behind, seen, search, ball[done:], count - done, 1),
        )
        steps += 1
    for place in range(done, count):
        runs.steps[run, ball[place]] = steps


@hot
def _next_leg(rules: CrowdRules, runs: CrowdRuns, run: int, mover: int) -> int:
    """Advance a mover along its route, and return its new state.

    If the agent is in the way, the mover stays, and turns back if it can, so that the two don't wait for each
    other.
    """
    habit, notes = rules.habits[mover], runs.notes[run]
    leg = (notes[LEG, mover] + notes[HEADING, mover]) % habit.length
    if rules.legs[habit.first + leg] != runs.standing[run].state:
        notes[LEG, mover] = leg
    elif habit.can_turn:
        notes[HEADING, mover] = -notes[HEADING, mover]
    return widened(rules.legs[habit.first + notes[LEG, mover]])


@hot
def _next_state(rules: CrowdRules, runs: CrowdRuns, run: int, mover: int, key: np.uint64) -> int:
    """Return the next state of a mover with no route: a random one or, for a chaser, the nearest to the
    agent.
    """
    ahead, here, agent = rules.shield.floor.ahead, runs.movers[run, mover], runs.standing[run].state
    first = widened(ahead.offsets[unsigned(here)])
    count = ahead.offsets[unsigned(here + 1)] - first
    drawn = _one_of(count, key, mover)
    there = widened(ahead.ends[unsigned(first + drawn)])
    there = here if there == agent else there
    if rules.habits[mover].kind == CHASES:
        for edge in row_of(ahead.offsets, here):
            other = widened(ahead.ends[first + (edge - first + drawn) % count])
            if other != agent and steps_to_agent(runs, run, other) < steps_to_agent(runs, run, there):
                there = other
    return there


@hot
def move_all(rules: CrowdRules, runs: CrowdRuns, run: int) -> None:
    """Place the movers at the start of an episode, or move them after the agent's move.

    A mover that the agent has walked into stays where it is.
    """
    episode, movers = runs.episodes[run], runs.movers[run]
    key, is_start = mix(mix(episode.key, _STREAM), episode.time), episode.time == 0
    for mover in range(len(movers) if is_start else 0):
        habit = rules.habits[mover]
        runs.notes[run, LEG, mover], runs.notes[run, HEADING, mover] = habit.start, 1
        if habit.kind == FOLLOWS:
            movers[mover] = rules.legs[habit.first + habit.start]
        else:
            movers[mover] = rules.starts[_one_of(len(rules.starts), key, mover)]
    if runs.steps.shape[1]:
        _measure(rules, runs, run)
    for mover in range(0 if is_start else len(movers)):
        if movers[mover] == runs.standing[run].state:
            continue
        if rules.habits[mover].kind == FOLLOWS:
            movers[mover] = _next_leg(rules, runs, run, mover)
        else:
            movers[mover] = _next_state(rules, runs, run, mover, key)
