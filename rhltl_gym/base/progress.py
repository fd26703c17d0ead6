"""A progress bar for work that may take long."""

import contextlib
import sys
import time
from collections.abc import Iterator
from typing import Any

_QUIET_SECONDS = 0.5


class Progress:
    """A progress bar. Call the object with the fraction of the work that is done.

    The bar appears only inside a `shown` block, if stderr is a terminal, and after half a second.
    """

    _bar: Any = None

    @contextlib.contextmanager
    def shown(self, description: str) -> Iterator[None]:
        if sys.stderr is None or not sys.stderr.isatty():
            yield
            return
        from rich import console, progress

        columns = (
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TextColumn("{task.fields[count]}", markup=False),
            progress.TimeElapsedColumn(),
        )
        bar = progress.Progress(
            *columns, console=console.Console(stderr=True), transient=True, redirect_stdout=False
        )
        self._bar = bar
        self._job = bar.add_task(description, total=1, count="")
        self._from = time.monotonic() + _QUIET_SECONDS
        try:
            yield
        finally:
            self._bar = None
            if bar.live.is_started:
                bar.stop()

    def __call__(self, share: float, count: str = "") -> None:
        if self._bar and time.monotonic() >= self._from:
            self._bar.start()
            done = min(share, 0.999)  # At 1, rich would stop the bar's clock.
            self._bar.update(self._job, completed=done, count=count)
