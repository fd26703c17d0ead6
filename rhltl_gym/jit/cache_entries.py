"""numba's cache on disk, made to survive damage and a full disk. It builds on numba's internals."""

import contextlib
import hashlib
import pickle
from collections.abc import Callable
from typing import Any

from numba.core import caching


class _CheckedFiles(caching.IndexDataCacheFile):
    """numba's cache files, with a digest and the key stored in each entry and checked on loading.

    The digest is needed because damaged machine code would crash the process. The key is needed because an
    index that was written without its entry may point at the entry of another key.
    """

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
        except Exception:  # Unpickling damaged bytes can raise any exception.
            return {}


class OptionalCache(caching.FunctionCache):
    """A cache whose failures are harmless: an unreadable entry is recompiled, and a failed write is ignored.

    Reading needs no lock. When an entry is missing, `take_turn` is called to wait for any other process that
    is compiling it, and the entry is then looked for again.
    """

    def __init__(self, function: Callable[..., Any], take_turn: Callable[[], None]) -> None:
        super().__init__(function)
        self._cache_file.__class__ = _CheckedFiles
        self._take_turn = take_turn

    def load_overload(self, signature: Any, context: Any) -> Any:
        if found := self._load(signature, context):
            return found
        self._take_turn()
        return self._load(signature, context)

    def _load(self, signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):
            return super().load_overload(signature, context)

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(OSError, ValueError):  # A damaged index may name an impossible file.
            super().save_overload(signature, result)
