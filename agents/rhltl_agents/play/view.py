"""Lays out the screen of a game, as pieces of text with their positions.

Colour only repeats what the text marks say, so the screen can be read without it.
"""

import math
import textwrap
from collections.abc import Iterator
from typing import NamedTuple

from rhltl_agents.play.controls import PAD, Controls
from rhltl_agents.play.game import Game

LEAST_COLUMNS, LEAST_ROWS = 60, 20

_PANEL_WIDTH, _CELL_WIDTH = 34, 3
_HEAD_ROWS, _FOOT_ROWS = 3, 5
_MAP_KEYS = "Use the arrows or the keys above. [ ]: allowed, x: masked"
_GRAPH_KEYS = "Use a digit, or up, down and Enter. [ ]: allowed, x: masked"
_OTHER_KEYS = "f: the shield's own move   r: start again   q: quit"


class Piece(NamedTuple):
    row: int
    column: int
    text: str
    style: str = "plain"  # or strong, allowed, masked or label


def pieces(controls: Controls, title: str, columns: int, rows: int) -> Iterator[Piece]:
    game = controls.game
    if columns < LEAST_COLUMNS or rows < LEAST_ROWS:
        advice = f"Make this window at least {LEAST_COLUMNS} wide and {LEAST_ROWS} high, or press q to quit."
        yield from (Piece(row, 0, line) for row, line in enumerate(textwrap.wrap(advice, max(columns, 1))))
        return
    yield Piece(0, 0, f"{title}, with shield={game.shield.mode}", "strong")
    formula = game.shield.task.formula or "The task is given as an automaton."
    yield Piece(1, 0, textwrap.shorten(formula, columns - 1, placeholder=" ..."))

    width, height, foot = columns - _PANEL_WIDTH - 1, rows - _HEAD_ROWS - _FOOT_ROWS, rows - _FOOT_ROWS
    on_map = game.system.grid is not None
    world = _map(game, width // _CELL_WIDTH, height + 1) if on_map else _graph(controls, height + 1)
    left = 0
    for piece in world:
        text = piece.text[: width - piece.column]
        left = max(left, piece.column + len(text)) if on_map else width - 2
        yield piece._replace(row=piece.row + _HEAD_ROWS, text=text)
    for piece in _panel(game):
        yield piece._replace(row=piece.row + _HEAD_ROWS, column=piece.column + min(left + 3, width + 1))

    news = textwrap.wrap(game.news, columns - 1)
    yield from (Piece(foot + 1 + row, 0, line, "strong") for row, line in enumerate(news))
    yield Piece(foot + 3, 0, _MAP_KEYS if on_map else _GRAPH_KEYS)
    yield Piece(foot + 4, 0, _OTHER_KEYS)


def _marked(row: int, column: int, text: str, allowed: bool) -> Piece:
    return Piece(row, column, *((f"[{text}]", "allowed") if allowed else (f"x{text}", "masked")))


def _window(centre: int, length: int, room: int) -> range:
    first = max(min(centre - room // 2, length - room), 0)
    return range(first, min(first + room, length))


def _map(game: Game, columns: int, rows: int) -> Iterator[Piece]:
    """Yield the part of the map around the player, and under it a legend of the symbols in view."""
    system, grid = game.system, game.system.grid
    assert grid is not None
    here, (height, width) = system.states[game.shield.state], grid.state_at.shape
    allowed = {game.target(action): is_allowed for action, is_allowed in game.moves.items()}
    legend = {"@": "you" + "".join(f", on {label}" for label in sorted(system.labels_of(here)))}
    legend |= {"&": "mover"} if game.shield.task.settings.movers else {}
    shown = _window(here[0], height, rows - 3)
    for top, row in enumerate(shown):
        for place, column in enumerate(_window(here[1], width, columns)):
            state, left = int(grid.state_at[row, column]), place * _CELL_WIDTH
            labels = system.labels_of((row, column)) if state >= 0 else frozenset()
            symbol = "#" if state < 0 else "."
            if labels:
                own = grid.rows[row][column]
                is_own = grid.legend.get(own) == labels and own not in "@#. "
                symbol = _unused(own if is_own else min(labels)[0], legend, " and ".join(sorted(labels)))
            symbol = "&" if state in game.movers else symbol
            if (row, column) == here:
                yield Piece(top, left, " @ ", "strong")
            elif state in allowed:
                yield _marked(top, left, symbol, allowed[state])
            else:
                yield Piece(
                    top, left, f" {symbol} ", "masked" if symbol == "&" else "label" if labels else "plain"
                )
    meanings = "  ".join(f"{symbol}={meaning}" for symbol, meaning in sorted(legend.items()))
    room = rows - len(shown) - 1
    lines = textwrap.wrap(meanings, max(min(columns, width) * _CELL_WIDTH, 24), max_lines=room)
    yield from (Piece(len(shown) + 1 + row, 0, line) for row, line in enumerate(lines))


def _unused(wanted: str, legend: dict[str, str], meaning: str) -> str:
    """Enter `meaning` in the legend under a symbol that no other meaning has, and return that symbol.

    The symbol is `wanted` if possible, then its capital, then a digit. If all are taken, return "?".
    """
    for symbol in wanted + wanted.upper() + "123456789":
        if legend.setdefault(symbol, meaning) == meaning:
            return symbol
    return "?"


def _graph(controls: Controls, rows: int) -> Iterator[Piece]:
    game = controls.game

    def named(index: int) -> str:
        state = game.system.states[index]
        names = sorted(game.system.labels_of(state))
        if index in game.movers:
            names.append("a mover")
        labels = ", ".join(names)
        return f"{state} ({labels})" if labels else str(state)

    yield Piece(0, 0, f"You are at {named(game.shield.state)}", "strong")
    if game.movers:
        yield Piece(1, 0, "Movers: " + ", ".join(str(game.system.states[mover]) for mover in game.movers))
    moves = list(game.moves.items())
    for row, place in enumerate(_window(controls.chosen, len(moves), rows - 2), start=2):
        action, allowed = moves[place]
        yield Piece(row, 0, ">" if place == controls.chosen else " ", "strong")
        yield _marked(row, 2, str(place + 1), allowed)
        ends = game.system.known_chances(game.shield.state * game.system.num_actions + action)
        is_set = None in ends.values()
        yield Piece(row, 8, " or ".join(map(named, ends)) if is_set else named(game.target(action)))


def _panel(game: Game) -> Iterator[Piece]:
    facts = {"step": f"{game.steps:,}", "accepting visits": f"{game.visits:,}"}
    facts |= {"steps since the last": f"{game.open_gap:,}"} | _allowances(game)
    for row, (name, value) in enumerate(facts.items()):
        yield Piece(row, 0, f"{name:<22}{value}")
    if game.system.grid is None:
        return
    directions = list(game.system.grid.moves)
    allowed = {directions[action]: is_allowed for action, is_allowed in game.moves.items()}
    for row, keys in enumerate(PAD, start=8):
        for place, (key, direction) in enumerate(keys.items()):
            if direction in allowed:
                yield _marked(row, 11 * place, f" {key} {direction} ", allowed[direction])
            elif direction in directions:
                yield Piece(row, 11 * place, f"  {key} wall")


def _allowances(game: Game) -> dict[str, str]:
    shield, info = game.shield, game.shield.info()
    if game.is_over:
        return {}
    is_certain = game.system.is_deterministic
    is_mean = shield.tables.counts_rounds and not (is_certain or shield.accepting)
    energy = "fallback's mean steps" if is_mean else "energy"
    lines = {energy: f"{shield.energy:,.1f}"}
    if (ceiling := shield.ceiling) is not None:
        ends = {math.inf: "anywhere", 0: "past a visit"}
        lines["next plan must end"] = ends.get(ceiling, f"below {ceiling:,.1f}")
    if shield.gap_bound is not None and "setback" in info:
        setback = info["setback"] if game.open_gap else 0
        lines["setback this round"] = f"{setback:,g}"
        lines["steps left, so far"] = f"{shield.gap_bound + setback - game.open_gap:,g}"
    elif shield.gap_bound is not None:
        lines["steps left, at most"] = f"{shield.gap_bound - game.open_gap:,}"
    elif shield.mean_gap is not None:
        lines["mean steps left"] = f"{info['steps_left']:,.1f}"
    for name, scope in (("risk", "in all"), ("round_risk", "this round")):
        if not is_certain and name in shield.tables.limits:
            lines[f"risk left {scope}"] = f"{100 * info['risk_left']:.3g}%"
    return lines
