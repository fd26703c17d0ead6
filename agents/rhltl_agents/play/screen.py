"""The terminal: taking it over, drawing, reading keys, and giving it back as it was."""

import contextlib
import curses
import os
import signal
import sys
from collections.abc import Iterable, Iterator

from rhltl_agents.play import view
from rhltl_agents.play.controls import LEAVING, Controls
from rhltl_gym import InputError

_KEYS: dict[int | str, str] = {
    curses.KEY_UP: "up",
    curses.KEY_DOWN: "down",
    curses.KEY_LEFT: "left",
    curses.KEY_RIGHT: "right",
    curses.KEY_ENTER: "enter",
    "\n": "enter",
}
_COLOURS = {"allowed": curses.COLOR_GREEN, "masked": curses.COLOR_RED, "label": curses.COLOR_CYAN}
_ESCAPE_MILLISECONDS = 100


def require_addressing() -> None:
    try:
        curses.setupterm()
    except curses.error:
        pass
    else:
        if curses.tigetstr("cup"):
            return
    raise InputError(
        f"TERM is {os.environ.get('TERM', '')!r}, which names no terminal that can place its cursor. "
        "Try: TERM=xterm rhltl play"
    )


def drive(controls: Controls, title: str) -> None:
    """Take over the terminal, and run the game until the player quits."""
    with _signals_as_exits(), contextlib.suppress(KeyboardInterrupt), _taken_over() as window:
        styles = _styles()
        while True:
            rows, columns = window.getmaxyx()
            _draw(window, view.pieces(controls, title, columns, rows), styles)
            key = _read_key(window)
            if key in LEAVING:
                return
            controls.press(key)


@contextlib.contextmanager
def _signals_as_exits() -> Iterator[None]:
    """Turn SIGTERM, SIGHUP and SIGQUIT into `SystemExit`, so that the terminal is restored.

    By default these signals end the process at once, and leave the terminal without echo.
    """
    endings = (signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT)
    before = [signal.signal(ending, lambda number, frame: sys.exit(128 + number)) for ending in endings]
    try:
        yield
    finally:
        for ending, handler in zip(endings, before, strict=True):
            signal.signal(ending, handler)


@contextlib.contextmanager
def _taken_over() -> Iterator[curses.window]:
    """Yield a curses window, and restore the terminal afterwards.

    `curses.wrapper` does the same, but raises an error of its own if the terminal has been closed.
    """
    try:
        window = curses.initscr()
        curses.noecho()
        curses.cbreak()
        curses.set_escdelay(_ESCAPE_MILLISECONDS)
        window.keypad(True)
        with contextlib.suppress(curses.error):
            curses.curs_set(0)
        yield window
    finally:
        with contextlib.suppress(curses.error):
            curses.endwin()


def _styles() -> dict[str, int]:
    styles = {"strong": curses.A_BOLD}
    if curses.has_colors() and not os.environ.get("NO_COLOR"):
        with contextlib.suppress(curses.error):
            curses.start_color()
            curses.use_default_colors()
            for pair, (style, colour) in enumerate(_COLOURS.items(), start=1):
                curses.init_pair(pair, colour, -1)
                styles[style] = curses.color_pair(pair)
    return styles


def _draw(window: curses.window, pieces: Iterable[view.Piece], styles: dict[str, int]) -> None:
    window.erase()
    for row, column, text, style in pieces:
        # A name from somebody's file must not be able to send the terminal a command.
        text = "".join(character if character.isprintable() else "?" for character in text)
        text = text.encode(window.encoding, "replace").decode(window.encoding)
        with contextlib.suppress(curses.error):  # off the screen
            window.addstr(row, column, text[: window.getmaxyx()[1] - column], styles.get(style, 0))
    window.refresh()


def _read_key(window: curses.window) -> str:
    try:
        key = window.get_wch()
    except curses.error:
        return "" if os.isatty(sys.stdin.fileno()) else "q"
    if key != "\x1b":
        return _KEYS.get(key) or (key.lower() if isinstance(key, str) else "")
    window.nodelay(True)
    key = _rest_of_sequence(iter(window.getch, curses.ERR))
    window.nodelay(False)
    return key


def _rest_of_sequence(waiting: Iterator[int]) -> str:
    """Read the codes after an Escape, and return "escape", an arrow's name, or "" for any other key.

    A key that curses doesn't know arrives as a sequence that begins with Escape. So does the first arrow
    after Ctrl-Z and fg.
    """
    first = next(waiting, None)
    if first is None:
        return "escape"
    last = next((code for code in waiting if code >= ord("@")), 0) if first in map(ord, "[O") else 0
    return dict(zip(b"ABCD", ("up", "down", "right", "left"), strict=True)).get(last, "")
