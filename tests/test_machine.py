import errno
import os
import subprocess
import sys

import numpy as np
import pytest

import short_plays
from rhltl_gym.jit.compiling import hot


def python(*arguments, **variables):
    done = subprocess.run(
        [sys.executable, *arguments], env=os.environ | variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.release
def test_with_numba_switched_off_everything_plays_the_same():
    done = python("-W", "error::RuntimeWarning", short_plays.__file__, NUMBA_DISABLE_JIT="1")
    assert done.stdout == f"{short_plays.digests()}\n"


def _double(value):
    return 2 * value


def doubled(value):
    """By a new wrapper, which knows only what the disk holds. Also whether it found the code there."""
    function = hot(_double)
    return function(value), bool(function._for_python.stats.cache_hits)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    assert [doubled(2), doubled(2)] == [(4, False), (4, True)]
    return tmp_path


def flipped(data):
    changed = np.frombuffer(data, np.uint8).copy()
    changed[len(data) // 3 : len(data) // 3 + 20] ^= 1
    return changed.tobytes()


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[: len(data) // 2], flipped])
def test_a_damaged_kernel_is_compiled_and_stored_again(cache, ending, damage):
    (path,) = cache.rglob(f"*.{ending}")
    path.write_bytes(damage(path.read_bytes()))
    assert [doubled(2), doubled(2)] == [(4, False), (4, True)]


def test_an_entry_for_other_types_is_not_run(cache):
    assert doubled(0.25) == (0.5, False)
    first, second = sorted(cache.rglob("*.nbc"))
    second.write_bytes(first.read_bytes())
    assert doubled(0.25) == (0.5, False)


def test_a_kernel_that_cannot_be_stored_still_runs(cache):
    for path in list(cache.rglob("*.nb?")):
        path.unlink()
        path.mkdir()
    assert doubled(2) == (4, False)


def test_a_drive_with_no_locks_still_keeps_its_kernels(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    assert [doubled(2), doubled(2)] == [(4, False), (4, True)]


def test_a_picture_needs_no_folder_for_matplotlibs_cache():
    pytest.importorskip("resource")
    program = """
import resource, rhltl_gym
resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))
print(rhltl_gym.load_task("case-study")._repr_png_()[1:4])
"""
    done = python("-c", program, MPLCONFIGDIR=os.path.join(os.devnull, "none"))
    assert (done.stdout, "Traceback" in done.stderr) == ("b'PNG'\n", False)
