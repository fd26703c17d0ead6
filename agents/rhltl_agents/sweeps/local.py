"""Runs each cell in a process of its own, so that one which crashes takes no other with it."""

import collections
import contextlib
import json
import os
import subprocess
import sys
import threading
import time
from collections.abc import Generator, Sequence
from typing import IO

from rhltl_agents.sweeps.cells import Cell, Outcome

RETRIES = 2  # how often a cell is run again after its process dies
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}

_POLL_SECONDS = 0.05
_DRAIN_SECONDS = 10  # a process that the user's env started may hold the pipe open


class _Worker:
    def __init__(self, cell: Cell, retries_left: int) -> None:
        self.cell, self.retries_left = cell, retries_left
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", "rhltl_agents.sweeps.worker"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | ONE_THREAD | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
        )
        assert self.process.stdin is not None and self.process.stdout is not None
        # The outcome comes through a pipe, which needs no disk space. A thread must empty it as it fills.
        self._last_line = b""
        self._reader = threading.Thread(target=self._read, args=(self.process.stdout,), daemon=True)
        self._reader.start()
        self._input = self.process.stdin
        # The process may have died already, which polling will show. On Windows, the write then raises
        # an OSError that is not a BrokenPipeError.
        with contextlib.suppress(OSError):
            self._input.write(json.dumps(cell.arguments()).encode() + b"\n")
            self._input.flush()

    def _read(self, output: IO[bytes]) -> None:
        with output:
            for line in output:
                self._last_line = line

    def outcome(self) -> Outcome:
        if self.process.returncode != 0:
            return {
                "error": f"Its process died {RETRIES + 1} times, last with code {self.process.returncode}."
            }
        self._reader.join(_DRAIN_SECONDS)
        return json.loads(self._last_line)

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()
        with contextlib.suppress(OSError):
            self._input.close()


def run_locally(cells: Sequence[Cell], workers: int) -> Generator[tuple[Cell, Outcome], None, None]:
    waiting = collections.deque((cell, RETRIES) for cell in cells)
    running: list[_Worker] = []
    try:
        while waiting or running:
            while waiting and len(running) < workers:
                running.append(_Worker(*waiting.popleft()))
            time.sleep(_POLL_SECONDS)
            for worker in [worker for worker in running if worker.process.poll() is not None]:
                if worker.process.returncode != 0 and worker.retries_left:
                    waiting.append((worker.cell, worker.retries_left - 1))
                else:
                    yield worker.cell, worker.outcome()
                running.remove(worker)
                worker.stop()
    finally:
        for worker in running:
            worker.stop()
