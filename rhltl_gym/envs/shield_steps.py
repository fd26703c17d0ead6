"""What the envs' kernel asks of a shield. The kernel is compiled once for each shield."""

from typing import Any

import numpy as np

from rhltl_gym.base.jit import by_type, hot, unsigned
from rhltl_gym.envs.rewards import mix
from rhltl_gym.shield.budget import accounts
from rhltl_gym.shield.energy import memo as remembered
from rhltl_gym.shield.energy import tracking
from rhltl_gym.shield.energy.memo import Memo
from rhltl_gym.views.default import Encoding, write_accounts

_MOVES_STREAM = -1  # of an episode's key; the states number the streams of their rewards


@hot
def _energy_move(
    rules: tracking.Rules, trackers: Any, env: int, memo: Memo, action: int, episode: np.record
) -> int:
    return remembered.move(rules, trackers, env, memo, action)


@hot
def _energy_report(
    rules: tracking.Rules,
    trackers: Any,
    env: int,
    memo: Memo,
    encoding: Encoding,
    parts: np.ndarray,
    outcome: Any,
) -> None:
    remembered.report(rules, trackers, env, memo, encoding, parts)
    standing = trackers.standing[env]
    outcome.accepting, outcome.violated = standing.level == 0, standing.count == 0
    outcome.energy = np.inf if outcome.violated else encoding.level_energies[standing.level]


@hot
def _budget_restart(rules: accounts.Rules, trackers: Any, env: int, memo: Memo) -> None:
    """Allowances are real numbers, so no state of this shield comes again, and it has no use for a memo."""
    accounts.go_to_start(rules, trackers, env)


@hot
def _budget_move(
    rules: accounts.Rules, trackers: Any, env: int, memo: Memo, action: int, episode: np.record
) -> int:
    executed = accounts.replacement(trackers, env, action)
    move = unsigned(trackers.standing[env].state * trackers.moves.shape[1] + executed)
    first, stop = rules.outcomes.offsets[move], rules.outcomes.offsets[move + unsigned(1)]
    draw = np.int64(mix(mix(episode.key, _MOVES_STREAM), episode.time) >> np.uint64(11)) / 2.0**53
    outcome = 0
    for place in range(first, stop - 1):
        draw -= rules.outcomes.chances[unsigned(place)]
        outcome += draw >= 0
    accounts.settle(rules, trackers, env, executed, outcome)
    return executed


@hot
def _budget_report(
    rules: accounts.Rules,
    trackers: Any,
    env: int,
    memo: Memo,
    encoding: Encoding,
    parts: np.ndarray,
    outcome: Any,
) -> None:
    accounts.survey(rules, trackers, env)
    write_accounts(encoding, rules, trackers, env, parts)
    standing = trackers.standing[env]
    outcome.accepting, outcome.violated = standing.accepting, standing.violated
    outcome.energy = accounts.energy(standing)
    outcome.risk_left = standing.risk + standing.spare_risk
    outcome.steps_left = standing.steps + standing.spare_steps


restart = by_type({tracking.Rules: remembered.restart, accounts.Rules: _budget_restart})
move = by_type({tracking.Rules: _energy_move, accounts.Rules: _budget_move})
report = by_type({tracking.Rules: _energy_report, accounts.Rules: _budget_report})
