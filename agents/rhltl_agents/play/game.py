"""The state and rules of an episode that a person plays move by move, with no terminal code.

`rhltl_agents.tally` defines visits, gaps and setbacks.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np

from rhltl_gym import RHLTLEnv, Shield
from rhltl_gym.envs.crowd.sight import follow_env, in_sight

_GREETING = "Try to break the task, or to put it off for ever."
_BROKEN = "Violation: the task can no longer be done. Press r to start again."
_COLLIDED = "Collision: you have walked into a mover. Press r to start again."


class Game:
    """An episode that a person plays under a shield.

    `news` is a message about the result of the last move. The counters start again at each restart.
    """

    movers: tuple[int, ...] = ()  # the state index of each mover in sight
    collided = False

    def __init__(self, shield: Shield, seed: int | None = None) -> None:
        self.shield, self.system = shield, shield.task.system
        self._generator = np.random.default_rng(seed)
        self.restart()

    def restart(self) -> None:
        self._begin()
        self.steps = self.visits = self.open_gap = self.longest_gap = self.refusals = self.setback = 0
        self.news = _GREETING

    def _begin(self) -> None:
        self.shield.reset()

    @property
    def is_over(self) -> bool:
        return self.collided or self.shield.violated

    @property
    def moves(self) -> dict[int, bool]:
        """For each action that exists here, whether it is allowed."""
        allowed = self.shield.action_masks() & (not self.is_over)
        existing = np.flatnonzero(self.system.successors[self.shield.state] >= 0)
        return {int(action): bool(allowed[action]) for action in existing}

    def target(self, action: int) -> int:
        """The index of the state that the move aims at."""
        return int(self.system.successors[self.shield.state, action])

    def move(self, action: int | None) -> None:
        """Take `action` if the shield allows it, and say in `news` what happened.

        An env would replace a masked action. The game refuses it instead, so that the player can try another.
        """
        if self.is_over:
            self.news = _COLLIDED if self.collided else _BROKEN
        elif action is None or action not in self.moves:
            self.news = "There is no such move from here."
        elif not self.moves[action]:
            self.refusals += 1
            self.news = f"Masked: {self.shield.why(action)}."
        else:
            self._carry_out(action)

    def fall_back(self) -> None:
        self.move(None if self.is_over else self.shield.fallback_action())

    def _step(self, action: int) -> None:
        """Draw the outcome of `action`, and step the shield to it.

        If a move has a set of outcomes with no probabilities, each outcome is equally likely.
        """
        chances = self.system.outcomes.of_move(self.shield.state * self.system.num_actions + action)
        arrived = list(chances)[self._generator.choice(len(chances), p=list(chances.values()))]
        self.shield.step(action, arrived=self.system.states[arrived])

    def _carry_out(self, action: int) -> None:
        aim, source = self.target(action), self.system.states[self.shield.state]
        is_set = None in self.system.leads_to(source, action).values()
        self._step(action)

        info = self.shield.info()
        self.steps += 1
        self.open_gap += 1
        self.longest_gap = max(self.longest_gap, self.open_gap)
        news = [] if self.shield.state == aim or is_set else ["You slipped."]
        if self.is_over:
            news.append(_COLLIDED if self.collided else _BROKEN)
        elif self.shield.accepting:
            setback = f", with a setback of {info['setback']:,g}" if info.get("setback") else ""
            news.append(f"An accepting visit, after a gap of {self.open_gap:,}{setback}.")
            self.visits, self.open_gap = self.visits + 1, 0
            self.setback += info.get("setback", 0)
        if info.get("waiting") and not self.is_over:
            news.append(_waiting(info["waiting_for"]))
        self.news = " ".join(news)

    def summary(self) -> str:
        info, setback = self.shield.info(), ""
        if "setback" in info:
            setback = f"setback {self.setback + (info['setback'] if self.open_gap else 0):g}, "
        return (
            f"steps {self.steps}, accepting visits {self.visits}, longest gap {self.longest_gap}, {setback}"
            f"violations {int(self.is_over)}, moves refused {self.refusals}"
        )


def _waiting(obstacle: Hashable | None) -> str:
    return "Waiting for a way to clear." if obstacle is None else f"Waiting for {obstacle!r} to clear."


class CrowdGame(Game):
    """A game with movers: others who move about the world. An env moves them, and the shield follows it."""

    def __init__(self, shield: Shield, seed: int | None = None) -> None:
        self._env = RHLTLEnv(shield.task, visible_radius=0, **vars(shield.tables.options))
        self._env.reset(seed=seed)
        super().__init__(shield, seed)

    def _begin(self) -> None:
        self._follow(self._env.reset()[1])

    def _step(self, action: int) -> None:
        self._follow(self._env.step(action)[4])

    def _follow(self, info: dict[str, Any]) -> None:
        follow_env(self.shield, info)
        self.movers = tuple(in_sight(self.shield.tables, info["state"], info["movers"]))
        self.collided = info["collision"]


def new_game(shield: Shield, seed: int | None = None) -> Game:
    return (CrowdGame if shield.task.settings.movers else Game)(shield, seed)
