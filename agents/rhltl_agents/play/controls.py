"""What each key does."""

from rhltl_agents.play.game import Game

# The keys are laid out as on the keyboard. The digits of a number pad make the same moves.
PAD = (
    {"u": "NW", "i": "N", "o": "NE"},
    {"j": "W", "k": "stay", "l": "E"},
    {"m": "SW", ",": "S", ".": "SE"},
)
_LETTERS = {key: direction for row in PAD for key, direction in row.items()}
_DIRECTIONS = (
    _LETTERS
    | dict(zip("789456123", _LETTERS.values(), strict=True))
    | {"up": "N", "right": "E", "down": "S", "left": "W"}
)
LEAVING = ("q", "escape", "\x04")  # the last is Ctrl-D


class Controls:
    """Turns key presses into moves of a `Game`.

    In a world with no grid, the moves are shown as a list, and `chosen` is the cursor's index in that list.
    """

    def __init__(self, game: Game) -> None:
        self.game, self.chosen = game, 0

    def press(self, key: str) -> None:
        game, steps = self.game, self.game.steps
        if key == "r":
            game.restart()
        elif key == "f":
            game.fall_back()
        elif game.system.grid is None:
            self._choose(key, list(game.moves))
        elif key in _DIRECTIONS:
            actions = {direction: action for action, direction in enumerate(game.system.grid.moves)}
            game.move(actions.get(_DIRECTIONS[key]))
        if game.steps != steps:
            self.chosen = 0

    def _choose(self, key: str, actions: list[int]) -> None:
        by_digit = dict(zip("123456789", actions, strict=False))
        if key in ("up", "down") and actions:
            self.chosen = (self.chosen + (1 if key == "down" else -1)) % len(actions)
        elif key in ("enter", "right"):
            self.game.move(actions[self.chosen] if actions else None)
        elif key.isdigit():
            self.game.move(by_digit.get(key))
