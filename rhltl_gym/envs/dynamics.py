"""The compiled step of a batch of envs: the move, the shield, the rewards and the observation.

The single env and the vector env both run it. A *cell* here is the record of one state's reward, and a *slot*
is the position of a visible state in the observation.
"""

from typing import Any, NamedTuple

import numpy as np

from rhltl_gym.envs import rewards
from rhltl_gym.envs.glances import WIDTH, glance_at_four
from rhltl_gym.envs.rewards import RewardProcess
from rhltl_gym.jit.compiling import hot, prefetch, trailing_zeros, unsigned, widened
from rhltl_gym.jit.hashing import mix
from rhltl_gym.shield import kernels
from rhltl_gym.shield.kernels import POSITION, Encoding
from rhltl_gym.views.default import RESET, SKIP
from rhltl_gym.worlds.finite.outcomes import Outcomes

_BITS = 60  # the number of slots that one integer holds as a bit set

EPISODE = np.dtype([("stream", "u8"), ("key", "u8"), ("time", "i8"), ("number", "u4")], align=True)
# These are the fields of a step's result. The shield's own `info_keys` follow them.
OUTCOME = [
    ("reward", "f8"),
    ("state", "i8"),
    ("energy", "f8"),
    ("executed_action", "i8"),
    ("accepting", "?"),
    ("intervened", "?"),
    ("violated", "?"),
]


class World(NamedTuple):
    """The data that all envs of a batch share, and that never changes."""

    rules: Any  # the shield's rules, whichever shield it is
    encoding: Encoding
    weights: np.ndarray
    process: RewardProcess
    move_cost: float
    random_rewards: bool  # False where a user's function gives them
    outcomes: Outcomes | None = None  # if moves are random


class Batch(NamedTuple):
    """The changing state of a batch, with a row for each env."""

    trackers: Any  # the shield's state for each env
    episodes: np.ndarray  # [env] of EPISODE
    cells: np.ndarray  # [env, state + 1] of rewards.CELL; the first stays empty, for a view's unused slots
    outcomes: np.ndarray  # [env] of OUTCOME
    due: np.ndarray  # [env, slot]: scratch space; a thread uses the row of its first env


@hot
def _collect(world: World, batch: Batch, env: int) -> float:
    """Empty the agent's cell, and return what it held."""
    if not world.random_rewards:
        return 0.0
    state, episode = batch.trackers.standing[env].state, batch.episodes[env]
    cell = batch.cells[env, state + 1]
    while not rewards.glance(world.process, cell, episode.number, episode.time)[1]:
        rewards.renew(world.process, cell, episode.key, episode.number, state, episode.time)
    held = rewards.glance(world.process, cell, episode.number, episode.time)[0]
    if held > 0:
        rewards.empty(world.process, cell, episode.key, state, episode.time)
    return float(held)


@hot
def _reset(world: World, batch: Batch, memo: Any, env: int) -> None:
    episode, outcome = batch.episodes[env], batch.outcomes[env]
    episode.stream += np.uint64(1)
    episode.key, episode.time = mix(episode.stream, 0), 0
    episode.number += 1
    rewards.make_barren(batch.cells[env, 0], episode.number)
    kernels.begin(world.rules, batch.trackers, env, memo)
    outcome.reward, outcome.executed_action, outcome.intervened = 0.0, -1, False


@hot
def _move(world: World, batch: Batch, memo: Any, env: int, action: int) -> None:
    outcome, source = batch.outcomes[env], batch.trackers.standing[env].state
    executed = kernels.move(
        world.rules, batch.trackers, env, memo, action, world.outcomes, batch.episodes[env]
    )
    outcome.reward = 0.0 - world.move_cost * world.weights[source, executed]
    outcome.executed_action, outcome.intervened = executed, executed != action


@hot
def _arrive(world: World, batch: Batch, env: int, is_reset: bool) -> None:
    """Collect the reward in the agent's new state, and count the step. A reset only empties the cell."""
    held = _collect(world, batch, env)
    if not is_reset:
        batch.outcomes[env].reward += held
        batch.episodes[env].time += 1


@hot
def _prefetch_view(world: World, batch: Batch, env: int) -> None:
    visible, cells = world.encoding.visible[batch.trackers.standing[env].state], batch.cells[env]
    for pair in range((len(visible) + 1) // 2):  # neighbours mostly share a cache line
        prefetch(cells, visible[unsigned(2 * pair)] + 1)


@hot
def _write_rewards(world: World, batch: Batch, env: int, observation: np.ndarray, due: np.ndarray) -> None:
    """Write the visible rewards into `observation`, first making any random draws that are due.

    The CPU can't predict which cells need a draw, so a pass without branches first lists them in `due`.
    """
    visible = world.encoding.visible[batch.trackers.standing[env].state]
    process, cells, count = world.process, batch.cells[env], 0
    key, number, time = batch.episodes[env].key, batch.episodes[env].number, batch.episodes[env].time
    per_unit = np.float32(1 / world.encoding.reward_scale)
    numbers, in_fours = (process.decay, float(time), number, per_unit), len(visible) // WIDTH * WIDTH
    for first in range(0, in_fours, _BITS):
        wrong = 0
        for slot in range(first, min(first + _BITS, in_fours), WIDTH):
            wrong |= glance_at_four(cells, visible, observation, slot, numbers) << (slot - first)
        while wrong:
            due[unsigned(count)] = first + trailing_zeros(wrong)
            wrong, count = wrong & (wrong - 1), count + 1
    for slot in range(in_fours, len(visible)):
        reward, is_right = rewards.glance(process, cells[unsigned(visible[slot] + 1)], number, time)
        observation[slot], due[unsigned(count)] = reward * per_unit, slot
        count += not is_right
    # A draw waits for the cell's last one, so the cells take turns, and their draws overlap.
    while count:
        listed, count = count, 0
        for place in range(listed):
            slot = due[place]
            cell = cells[unsigned(visible[slot] + 1)]
            rewards.renew(process, cell, key, number, widened(visible[slot]), time)
            reward, is_right = rewards.glance(process, cell, number, time)
            observation[slot], due[unsigned(count)] = reward * per_unit, slot
            count += not is_right


@hot
def run_commands(
    world: World,
    batch: Batch,
    commands: np.ndarray,
    observations: np.ndarray,
    masks: np.ndarray,
    memo: Any,
    start: int,
    stop: int,
) -> None:
    """Give each env from `start` up to `stop` its command: a checked action, RESET or SKIP."""
    kernels.prepare(world.rules, memo, start)
    # Each env moves one iteration before it is observed, so that its prefetched cells have time to load.
    for env in range(start, stop + 1):
        if env < stop and commands[env] != SKIP:
            if commands[env] == RESET:
                _reset(world, batch, memo, env)
            else:
                _move(world, batch, memo, env, commands[env])
            _prefetch_view(world, batch, env)
        last = env - 1
        if last >= start and commands[last] != SKIP:
            _arrive(world, batch, last, commands[last] == RESET)
            rest, facts = observations[last, world.encoding.visible.shape[1] :], batch.outcomes[last]
            kernels.look(world.rules, batch.trackers, last, memo, world.encoding, rest)
            kernels.report(world.rules, batch.trackers, last, world.encoding.level_energies, facts)
            facts.state = batch.trackers.standing[last].state
            rest[unsigned(POSITION + world.encoding.width + 1)] = facts.accepting
            for action in range(masks.shape[1]):
                masks[last, action] = batch.trackers.moves[last, action].allowed
            if world.random_rewards:
                _write_rewards(world, batch, last, observations[last], batch.due[start])
