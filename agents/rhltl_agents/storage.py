"""Writing files so that a crash leaves the old one or the new one, and reading versioned JSON."""

import contextlib
import importlib.metadata
import json
import os
import platform
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import rhltl_gym
from rhltl_gym import InputError
from rhltl_gym.base.errors import WriteError
from rhltl_gym.base.textfiles import read_text

PARTIAL = ".partial"
PACKAGE = "rhltl-gym"

Document = dict[str, Any]

_LIBRARIES = ("gymnasium", "numpy", "numba", "scipy", "spottl", "torch", "stable-baselines3", "sb3-contrib")


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """The system's error for a full disk names no file."""
    try:
        yield
    except OSError as error:
        raise WriteError(error.errno, error.strerror or str(error), str(path)) from None


def write_atomically(path: Path, data: bytes) -> None:
    write_together({path: data})


def write_together(files: Mapping[Path, bytes]) -> None:
    """No file is replaced before all are on the disk, so a full one leaves no mix of old and new."""
    partials = {path: path.with_name(f"{path.name[:50]}.{os.getpid()}{PARTIAL}") for path in files}
    try:
        for path, partial in partials.items():
            with writing(path):
                path.parent.mkdir(parents=True, exist_ok=True)
                with partial.open("wb") as file:
                    file.write(files[path])
                    file.flush()
                    os.fsync(file.fileno())
        for path, partial in partials.items():
            with writing(path):
                partial.replace(path)
    finally:
        for partial in partials.values():
            with contextlib.suppress(OSError):
                partial.unlink()


def require_writable(path: Path, overwrite: bool) -> None:
    """Called before long work, so that none of it is lost to a bad path."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists already. Choose another place, or pass --overwrite.")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"Can't write {path}: {folder} is not a writable folder. Choose another place.")


def write_document(path: Path, kind: str, version: int, content: Mapping[str, Any]) -> None:
    write_atomically(path, document_bytes(kind, version, content))


def document_bytes(kind: str, version: int, content: Mapping[str, Any]) -> bytes:
    document = {"format": kind, "version": version, **content}
    lines = (f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in document.items())
    return ("{\n" + ",\n".join(lines) + "\n}\n").encode()


def read_document(
    path: Path, kind: str, version: int, *migrations: Callable[[Document], Document]
) -> Document:
    """The document as `version` has it. The first of `migrations` turns version 1 into 2, and so on."""
    text = read_text(path)
    with damage_to(path):
        document = json.loads(text)
    if not isinstance(document, dict) or document.get("format") != kind:
        raise InputError(f"{path} is not an {kind} file. Check the path.")
    found = document.get("version")
    if type(found) is not int or not 1 <= found <= version:
        raise InputError(
            f"{path} has format version {found!r}, and this release reads up to version {version}. "
            "Upgrade rhltl-gym."
        )
    with damage_to(path):
        for migrate in migrations[found - 1 :]:
            document = migrate(document)
    return document


@contextlib.contextmanager
def damage_to(path: Path) -> Iterator[None]:
    """Whatever goes wrong while stored data is taken apart, the file is at fault."""
    try:
        yield
    except rhltl_gym.LimitError:
        raise
    except Exception as error:
        raise InputError(
            f"{path} is damaged or incomplete ({type(error).__name__}: {error}). "
            "Copy it again from its source."
        ) from None


def library_versions() -> dict[str, str]:
    versions = {PACKAGE: rhltl_gym.__version__, "python": platform.python_version()}
    for name in _LIBRARIES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    return versions


def merged_versions(records: Iterable[Mapping[str, str]]) -> dict[str, str]:
    """For each library, every version that had a part in the work, as in "0.1.0, 0.2.0"."""
    found: dict[str, dict[str, None]] = {}
    for record in records:
        for name, versions in record.items():
            found.setdefault(name, {}).update(dict.fromkeys(versions.split(", ")))
    return {name: ", ".join(versions) for name, versions in found.items()}
