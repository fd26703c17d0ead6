"""Caches compiled kernels on disk, safely for any number of processes at once."""

import contextlib
import functools
import hashlib
import sys
import threading
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from rhltl_gym.base.garbage import no_garbage_collection

# Only with these versions do we use numba's internals. Any other gets its public API, which is slower.
IS_TESTED = numba.__version__.startswith(tuple(f"0.{minor}." for minor in range(61, 69)))

_UNTESTED = (
    f"rhltl-gym has not been tested with numba {numba.__version__}, so it uses only numba's public API, and "
    'is slower. For full speed, upgrade rhltl-gym or run: pip install "numba<0.69"'
)
# The wait for a lock is limited, in seconds, because on a network drive a lock may outlive its process.
_LONGEST_WAIT = 600
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_ONCE = "rhltl-gym is compiling its fast code. Each part takes some seconds, once: later runs find it ready."
_EACH_TIME = (
    "rhltl-gym is compiling its fast code, and can write to no folder to keep it in. "
    "Set NUMBA_CACHE_DIR to one, so that this happens only once."
)

if IS_TESTED:
    from numba.core.compiler_lock import global_compiler_lock as _one_thread
else:
    _one_thread = threading.RLock()


@functools.cache
def _kernel_sources(package: str) -> bytes:
    """Return a digest of the source files in `package` that may hold kernels."""
    folders = getattr(sys.modules.get(package), "__path__", ())  # A user's script has no __path__.
    sources = (path.read_bytes() for folder in folders for path in sorted(Path(folder).rglob("*.py")))
    with_kernels = (text for text in sources if b"@hot" in text or b"@kernel" in text or b"numba" in text)
    return hashlib.sha256(b"".join(with_kernels)).digest()


def cached_dispatcher(function: Callable[..., Any], uncached: bool = False, **options: Any) -> Any:
    """Return a numba dispatcher through which Python calls `function`, cached on disk unless `uncached`."""
    # numba checks only a function's own file for changes, so a cached kernel would keep the old code of what
    # it calls. The cache is keyed by qualified name, so that name gets a digest of every file with kernels.
    package = str(function.__module__).partition(".")[0]
    digest = hashlib.sha256(_kernel_sources("rhltl_gym") + _kernel_sources(package)).hexdigest()
    function.__qualname__ = f"{function.__name__}_{digest[:10]}"
    if not IS_TESTED:
        _say_untested()
    dispatcher = numba.njit(function, **_OPTIONS, **options)
    if uncached:
        return dispatcher
    turn = contextlib.ExitStack()
    text = _EACH_TIME

    def take_turn() -> None:
        """Take the kernel's file lock, and hold it until the compilation ends.

        Otherwise two processes that compile the kernel for different types could write to the same file.
        """
        import filelock

        path = Path(dispatcher.stats.cache_path, f"{function.__name__}.lock")
        with contextlib.suppress(OSError):  # Some network drives have no locks.
            turn.enter_context(filelock.FileLock(path, _LONGEST_WAIT))

    with contextlib.suppress(RuntimeError, OSError):  # These errors mean that no cache folder is writable.
        if IS_TESTED:
            from rhltl_gym.jit.cache_entries import OptionalCache

            dispatcher._cache = OptionalCache(function, take_turn)
        else:
            dispatcher = numba.njit(function, cache=True, **_OPTIONS)
        text = _ONCE
    load_or_compile = dispatcher.compile

    def compile_in_turn(signature: Any) -> Any:
        with (
            _one_thread,
            turn,
            no_garbage_collection(),
            event.install_listener("numba:compile", _Notice(text)),
        ):
            if not IS_TESTED and text is _ONCE:
                take_turn()
            return load_or_compile(signature)

    dispatcher.compile = compile_in_turn
    return dispatcher


@functools.cache
def _say_untested() -> None:
    warnings.warn(_UNTESTED, stacklevel=1)


class _Notice(event.Listener):
    """Prints a notice at the first compilation, to tell a user at a terminal the reason for the wait."""

    is_given = False

    def __init__(self, text: str) -> None:
        self._text = text

    def on_start(self, _: Any) -> None:
        with contextlib.suppress(AttributeError, OSError, ValueError):  # stderr may be None, or closed.
            if not _Notice.is_given and sys.stderr.isatty():
                _Notice.is_given = True
                print(self._text, file=sys.stderr, flush=True)

    def on_end(self, _: Any) -> None:
        """Do nothing. numba's listeners must define this method."""
