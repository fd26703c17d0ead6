"""Prints tables and progress bars, whatever the terminal's encoding."""

import codecs
import contextlib
import io
import sys
from collections.abc import Callable, Iterator

from rich import box, progress
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

from rhltl_agents.experiments.results import Results
from rhltl_agents.experiments.tables import (
    ROUNDS,
    UNSHIELDED,
    WAITS,
    caveats,
    cells_of,
    heading,
    round_lines,
    unshielded_lines,
    wait_lines,
)
from rhltl_agents.learning.checkpoints import Progress
from rhltl_agents.learning.training import Report

_SPELL_OUT = "rhltl-spell-out"
_IN_ASCII = {"±": "+-", "≥": ">=", "µ": "u"}


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    """Replace a character that can't be encoded with an ASCII spelling or a backslash escape.

    With the usual question mark, "≥" would look like "±", and two different labels could look the same.
    """
    assert isinstance(error, UnicodeEncodeError)
    sign = error.object[error.start]
    return _IN_ASCII.get(sign) or sign.encode("ascii", "backslashreplace").decode(), error.start + 1


codecs.register_error(_SPELL_OUT, _spell_out)


def spell_out_missing_signs() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_SPELL_OUT)


def _as_printed(text: str) -> str:
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, _SPELL_OUT).decode(encoding)


def print_results(results: Results) -> None:
    for task in results.tasks:
        rows = [row for row in results.rows if row.task == task]
        _print_table(heading(results, task), [cells_of(row) for row in rows])
        _print_table(UNSHIELDED, unshielded_lines(rows))
        _print_table(ROUNDS, round_lines(rows))
        _print_table(WAITS, wait_lines(rows))
    print("", *caveats(results), sep="\n")


def _print_table(caption: str, lines: list[dict[str, str]]) -> None:
    if not lines:
        return
    lines = [{_as_printed(title): _as_printed(cell) for title, cell in line.items()} for line in lines]
    titles = dict.fromkeys(title for line in lines for title in line)
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for title in titles:
        # Only the header wraps, so the table is as narrow as its numbers.
        width = max(map(cell_len, [*(line.get(title, "") for line in lines), *title.split()]))
        table.add_column(
            Text(title), justify="left" if title in ("agent", "shield", "when") else "right", width=width
        )
    for line in lines:
        table.add_row(*(Text(line.get(title, "")) for title in titles))
    print(f"\n{caption}\n")
    Console(width=10_000).print(table)  # a number is never cut to fit


def brief(reward: float) -> str:
    return f"{reward:.1f}" if abs(reward) >= 10 else f"{reward:.3g}"


@contextlib.contextmanager
def training_bar() -> Iterator[Report]:
    """Yield a callback that reports training progress on standard error.

    The callback draws a bar on a terminal. Elsewhere it prints a line for each evaluation.
    """
    console = Console(stderr=True)
    columns = (
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("{task.description}"),
    )
    bar = progress.Progress(*columns, console=console, disable=not console.is_terminal)
    job = bar.add_task("", total=None)

    def report(state: Progress, total_steps: int) -> None:
        latest = state.curve[-1]
        line = f"{state.steps:,} steps, reward {brief(latest['reward'])}, {state.violations:,} violations"
        if console.is_terminal:
            bar.start()
            bar.update(job, completed=state.steps, total=total_steps, description=line)
        elif latest["steps"] == state.steps:
            console.print(line, highlight=False)

    try:
        yield report
    finally:
        if console.is_terminal:
            bar.stop()


@contextlib.contextmanager
def status_line(verb: str) -> Iterator[Callable[[str], None]]:
    with Console(stderr=True).status(verb) as status:
        yield lambda name: status.update(Text(f"{verb} {name}"))
