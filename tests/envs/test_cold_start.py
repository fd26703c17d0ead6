import contextlib
import os
import subprocess
import sys
from pathlib import Path

import pytest

from rollouts import RECORDED

pty = pytest.importorskip("pty")

PROGRAM = "from rollouts import summary_of_trajectory; print(*summary_of_trajectory('RHLTL-Grid-v0'))"


def run_together(count, cache, program=PROGRAM):
    """What each process prints, and all that they say on the terminal that they share."""
    support = str(Path(__file__).parents[1] / "support")
    paths = os.pathsep.join([support, *filter(None, [os.environ.get("PYTHONPATH")])])
    settings = os.environ | {"NUMBA_CACHE_DIR": str(cache), "PYTHONPATH": paths}
    screen, terminal = pty.openpty()
    command = [sys.executable, "-c", program]
    processes = [
        subprocess.Popen(command, env=settings, stdout=subprocess.PIPE, stderr=terminal, text=True)
        for _ in range(count)
    ]
    os.close(terminal)
    said = b""
    with contextlib.suppress(OSError):  # Linux's way to say that all have closed it
        while more := os.read(screen, 4096):
            said += more
    os.close(screen)
    return [process.communicate()[0].split() for process in processes], said.decode()


@pytest.mark.release
def test_an_untested_numba_gives_the_same_through_its_public_api_and_is_named_once(tmp_path):
    untested = "import sys, numba, warnings; numba.__version__ = '0.999.0'; warnings.simplefilter('always')"
    internals = "assert not {'rhltl_gym.jit.inlining', 'rhltl_gym.jit.cache_entries'} & set(sys.modules)"
    (words,), said = run_together(1, tmp_path, f"{untested}; {PROGRAM}; {internals}")
    digest, *sums = RECORDED["RHLTL-Grid-v0"]
    assert "Traceback" not in said, said
    assert (words[0], list(map(float, words[1:]))) == (digest, pytest.approx(sums, rel=1e-7))
    assert said.count("not been tested with numba 0.999.0") == 1
    assert list(tmp_path.rglob("*.nbc"))


@pytest.mark.release
def test_eight_processes_fill_a_cold_cache_together(tmp_path):
    printed, said = run_together(8, tmp_path)
    kernels = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nbc")}
    (next_one,), said_next = run_together(1, tmp_path)
    digest, *sums = RECORDED["RHLTL-Grid-v0"]
    for words in [*printed, next_one]:
        assert (words[0], list(map(float, words[1:]))) == (digest, pytest.approx(sums, rel=1e-7))
    assert ("is compiling" in said, "once" in said, said_next) == (True, True, "")
    assert kernels == {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nbc")}
    assert 0 < len(kernels) < 15
