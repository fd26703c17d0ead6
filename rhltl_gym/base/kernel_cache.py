"""Keeps compiled kernels on disk, where any number of processes may look for them at once."""

import contextlib
import errno
import functools
import gc
import hashlib
import pickle
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, event
from numba.core.compiler_lock import global_compiler_lock

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_ONCE = "rhltl-gym is compiling its fast code. Each part takes some seconds, once: later runs find it ready."
_EACH_TIME = (
    "rhltl-gym is compiling its fast code, and can write to no folder to keep it in. "
    "Set NUMBA_CACHE_DIR to one, so that this happens only once."
)


@functools.cache
def _kernel_sources(package: str) -> bytes:
    folders = getattr(sys.modules.get(package), "__path__", ())  # a user's script is no package
    sources = (path.read_bytes() for folder in folders for path in sorted(Path(folder).rglob("*.py")))
    with_kernels = (text for text in sources if b"@hot" in text or b"@kernel" in text or b"numba" in text)
    return hashlib.sha256(b"".join(with_kernels)).digest()


def cached_dispatcher(function: Callable[..., Any], uncached: bool = False, **options: Any) -> Any:
    """numba's wrapper of `function`, for Python to call."""
    # numba checks only a function's own file for changes, so a cached kernel would keep the old code of
    # what it calls. The cache is keyed by qualified name, which therefore covers every file with kernels.
    package = str(function.__module__).partition(".")[0]
    digest = hashlib.sha256(_kernel_sources("rhltl_gym") + _kernel_sources(package)).hexdigest()
    function.__qualname__ = f"{function.__name__}_{digest[:10]}"
    dispatcher, lock = numba.njit(function, **_OPTIONS, **options), None
    if uncached:
        return dispatcher
    with contextlib.suppress(RuntimeError, OSError):  # no folder for the cache is writable
        dispatcher._cache = _OptionalCache(function)
        lock = Path(dispatcher.stats.cache_path, f"{function.__name__}.lock")
    load_or_compile = dispatcher.compile

    def compile_in_turn(signature: Any) -> Any:
        notice = event.install_listener("numba:compile", _Notice(_ONCE if lock else _EACH_TIME))
        with global_compiler_lock, _alone(lock), _no_garbage_collection(), notice:
            return load_or_compile(signature)

    dispatcher.compile = compile_in_turn
    return dispatcher


class _CheckedFiles(caching.IndexDataCacheFile):
    """Damaged machine code would crash the process, so an entry carries a digest. It carries its key too,
    since an index that was written without its entry may point at another's."""

    def save(self, key: Any, data: Any) -> None:
        content = self._dump((key, data))
        super().save(key, (hashlib.sha256(content).digest(), content))

    def load(self, key: Any) -> Any:
        digest, content = super().load(key) or (None, b"")
        if digest != hashlib.sha256(content).digest():
            return None
        own_key, data = pickle.loads(content)
        return data if own_key == key else None

    def _load_index(self) -> dict[Any, str]:
        try:
            return super()._load_index()
        except Exception:  # unpickling damaged bytes can raise anything
            return {}


class _OptionalCache(caching.FunctionCache):
    """An entry that can't be read is compiled again, and one that can't be written is done without."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file.__class__ = _CheckedFiles

    def load_overload(self, signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):
            return super().load_overload(signature, context)

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(OSError, ValueError):  # a damaged index may name an impossible file
            super().save_overload(signature, result)


@contextlib.contextmanager
def _alone(lock: Path | None) -> Iterator[None]:
    """Wait for other processes that work on the same kernel, and so find it compiled.

    Without this, two that compile it for different types can give their code the same file.
    The system frees the lock of a process that dies.
    """
    with contextlib.ExitStack() as held:
        if lock:
            with contextlib.suppress(OSError):  # some network drives have no locks
                held.enter_context(_locked(held.enter_context(lock.open("ab")).fileno()))
        yield


@contextlib.contextmanager
def _locked(descriptor: int) -> Iterator[None]:
    if sys.platform == "win32":
        import msvcrt

        while True:  # it gives up after ten seconds
            try:
                msvcrt.locking(descriptor, msvcrt.LK_LOCK, 1)
                break
            except OSError as error:
                if error.errno != errno.EDEADLOCK:
                    raise
        yield
        return
    import fcntl

    fcntl.flock(descriptor, fcntl.LOCK_EX)
    try:
        yield
    finally:
        fcntl.flock(descriptor, fcntl.LOCK_UN)  # closing is not enough, if a fork has the file too


@contextlib.contextmanager
def _no_garbage_collection() -> Iterator[None]:
    """numba makes millions of objects that last, and the collector would go over them again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class _Notice(event.Listener):
    """Tells a user at a terminal why nothing seems to happen."""

    is_given = False

    def __init__(self, text: str) -> None:
        self._text = text

    def on_start(self, _: Any) -> None:
        with contextlib.suppress(AttributeError, OSError, ValueError):  # stderr may be None, or closed
            if not _Notice.is_given and sys.stderr.isatty():
                _Notice.is_given = True
                print(self._text, file=sys.stderr, flush=True)

    def on_end(self, _: Any) -> None:
        """The notice is given once, so it has no end to mark."""
