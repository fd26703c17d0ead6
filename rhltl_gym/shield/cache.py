"""A cache on disk, of the ranks of cells and of the loops of tubes.

An entry is used only if its checksum shows that it is complete and belongs to the key. A failure of the disk
is never an error: the arrays are then computed again.
"""

import contextlib
import functools
import hashlib
import io
import os
import sys
import uuid
import zlib
from pathlib import Path

import numpy as np

FOLDER_VARIABLE = "RHLTL_CACHE_DIR"
MOST_BYTES = 500_000_000

_CODE = ("tracing", "worlds/continuous", "solvers/games", "shield/cells", "shield/tubes")
_PATTERN = f"{'[0-9a-f]' * 64}.ranks*"  # Nothing else in the folder is ever deleted.


def folder() -> Path | None:
    """Return the cache's folder, or None if the cache is turned off or has no place."""
    import platformdirs

    given = os.environ.get(FOLDER_VARIABLE)
    with contextlib.suppress(RuntimeError, KeyError):  # The user may have no home folder.
        if given != "off":
            return Path(given).expanduser() if given else platformdirs.user_cache_path("rhltl-gym", False)
    return None


@functools.cache
def _code_version() -> bytes:
    """Return a hash of the code that computes the arrays, so that changed code never reads old entries."""
    package = sys.modules["rhltl_gym"]
    files = (path for part in _CODE for path in sorted(Path(package.__path__[0], part).rglob("*.py")))
    return hashlib.sha256(b"".join([package.__version__.encode(), *map(Path.read_bytes, files)])).digest()


def _place(key: str) -> tuple[Path, str] | None:
    name = hashlib.sha256(_code_version() + key.encode()).hexdigest()
    return None if (place := folder()) is None else (place / f"{name}.ranks", name)


def read(key: str) -> list[np.ndarray] | None:
    """Return the arrays that are cached under `key`, or None if there are none."""
    if (place := _place(key)) is None:
        return None
    path, name = place
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if stored[:32] == _seal(name, stored[32:]):
            with contextlib.suppress(OSError):
                os.utime(path)
            return list(np.load(io.BytesIO(zlib.decompress(stored[32:]))).values())
    return None


def write(key: str, arrays: list[np.ndarray]) -> None:
    if (place := _place(key)) is None:
        return
    (path, name), plain = place, io.BytesIO()
    np.savez(plain, *arrays)
    packed = zlib.compress(plain.getbuffer(), 1)
    if len(packed) < MOST_BYTES / 2:
        with contextlib.suppress(OSError):
            _write(path, _seal(name, packed) + packed)
            _make_room(path.parent)


def _seal(name: str, packed: bytes) -> bytes:
    return hashlib.sha256(name.encode() + packed).digest()


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{path.name}-{uuid.uuid4().hex}")
    try:
        draft.write_bytes(content)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _make_room(place: Path) -> None:
    """Delete the least recently used entries, until the cache holds at most `MOST_BYTES`."""
    entries, size = [(path.stat(), path) for path in place.glob(_PATTERN)], 0
    for facts, path in sorted(entries, key=lambda entry: -entry[0].st_mtime_ns):
        size += max(facts.st_size, 4096)
        if size > MOST_BYTES:
            path.unlink(missing_ok=True)
