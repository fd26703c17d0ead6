"""A run that a person drives, one move at a time. It knows nothing of terminals."""

import numpy as np

from rhltl_gym import Shield

_GREETING = "Try to break the task, or to put it off for ever."
_BROKEN = "Violation: the task can no longer be done. Press r to start again."


class Game:
    """`news` says what came of the last move. The counts are those since the last restart."""

    def __init__(self, shield: Shield, seed: int | None = None) -> None:
        self.shield, self.system = shield, shield.task.system
        self._generator = np.random.default_rng(seed)
        self.restart()

    def restart(self) -> None:
        self.shield.reset()
        self.steps = self.visits = self.open_gap = self.longest_gap = self.refusals = 0
        self.news = _GREETING

    @property
    def moves(self) -> dict[int, bool]:
        """For each action that exists here, whether it is allowed."""
        allowed = self.shield.action_masks() & (not self.shield.violated)
        existing = np.flatnonzero(self.system.successors[self.shield.state] >= 0)
        return {int(action): bool(allowed[action]) for action in existing}

    def target(self, action: int) -> int:
        """The index of the state that the move aims at."""
        return int(self.system.successors[self.shield.state, action])

    def move(self, action: int | None) -> None:
        """A masked move is refused, where an env would replace it, so that the player can try another."""
        if self.shield.violated:
            self.news = _BROKEN
        elif action is None or action not in self.moves:
            self.news = "There is no such move from here."
        elif not self.moves[action]:
            self.refusals += 1
            self.news = f"Masked: {self.shield.why(action)}."
        else:
            self._carry_out(action)

    def fall_back(self) -> None:
        self.move(None if self.shield.violated else self.shield.fallback_action())

    def _carry_out(self, action: int) -> None:
        states = self.system.states
        aim, chances = states[self.target(action)], self.system.chances(states[self.shield.state], action)
        arrived = list(chances)[self._generator.choice(len(chances), p=list(chances.values()))]
        self.shield.step(action, arrived=arrived)

        self.steps += 1
        self.open_gap += 1
        self.longest_gap = max(self.longest_gap, self.open_gap)
        news = [] if arrived == aim else ["You slipped."]
        if self.shield.violated:
            news.append(_BROKEN)
        elif self.shield.accepting:
            news.append(f"An accepting visit, after a gap of {self.open_gap:,}.")
            self.visits, self.open_gap = self.visits + 1, 0
        self.news = " ".join(news)

    def summary(self) -> str:
        return (
            f"steps {self.steps}, accepting visits {self.visits}, longest gap {self.longest_gap}, "
            f"violations {int(self.shield.violated)}, moves refused {self.refusals}"
        )
