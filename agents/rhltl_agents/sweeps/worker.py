"""The process that runs one cell of a local sweep.

It reads the arguments of `run_cell` as JSON on standard input, and prints the outcome as its last line.
"""

import io
import json
import os
import sys
import threading

from rhltl_agents.sweeps.cells import run_cell


def _end_with_parent(pipe: int) -> None:
    # The sweep holds the pipe open, so it closes only if the sweep is gone.
    os.read(pipe, 1)
    os._exit(1)


def main() -> None:
    arguments = json.loads(sys.stdin.readline())
    # On Windows, loading a library such as SciPy's hangs while a thread waits on standard input.
    pipe = os.dup(sys.stdin.fileno())
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), sys.stdin.fileno())
    threading.Thread(target=_end_with_parent, args=(pipe,), daemon=True).start()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # the user's env may print what the pipe's encoding lacks
    print("\n" + json.dumps(run_cell(*arguments)))


if __name__ == "__main__":
    main()
