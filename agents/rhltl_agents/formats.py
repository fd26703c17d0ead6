"""Chooses and checks the format version of a stored run, set of results or sweep cell.

Version 3 adds `needs`, a list of the shields, options and settings that a reader must know. A file that needs
nothing new is written as version 2, so that earlier releases can read it.
"""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from rhltl_agents import storage
from rhltl_gym import InputError
from rhltl_gym.base.options import MODES, OPTIONS

VERSION = 3

_MODES_OF_VERSION_2 = {None, "energy", "budget", "safety", "off"}
_OPTIONS_OF_VERSION_2 = {"shield", "horizon", "max_gap", "mean_gap", "risk", "round_risk"}
_TEACH = "setting teach"  # an earlier release would show such a run's policy other features


def as_bytes(kind: str, content: storage.Document, records: Iterable[Mapping[str, Any]]) -> bytes:
    """Return `content` as a JSON document in format version 2 or, if it needs that, version 3.

    `records` are the parts of `content` that have shield options among their keys. They decide `needs`.
    """
    needs = set()
    for record in records:
        needs |= {f"option {name}" for name in (record.keys() & OPTIONS) - _OPTIONS_OF_VERSION_2}
        needs |= {_TEACH} if record.get("teach") else set()
        if record.get("shield") not in _MODES_OF_VERSION_2:
            needs.add(f"shield {record['shield']}")
    if needs or content.get("task", {}).get("version", 1) > 2:
        return storage.document_bytes(kind, VERSION, {"needs": sorted(needs)} | content)
    return storage.document_bytes(kind, 2, content)


def read(
    path: Path, kind: str, from_version_1: Callable[[storage.Document], storage.Document]
) -> storage.Document:
    document = storage.read_document(path, kind, VERSION, from_version_1)
    known = [_TEACH, *(f"shield {mode}" for mode in MODES), *(f"option {name}" for name in OPTIONS)]
    with storage.damage_to(path):
        missing = " and the ".join(need for need in document.get("needs", ()) if need not in known)
    if missing:
        raise InputError(
            f"{path} needs the {missing}, which nothing has registered. Pass --import with the module that "
            "calls register_shield, or in Python call that first. If it is one of ours, upgrade rhltl-gym."
        )
    return document
