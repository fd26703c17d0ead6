"""The files of a run's folder, and how a new run replaces an old one."""

import contextlib
import shutil
from pathlib import Path

from rhltl_agents import formats, storage
from rhltl_gym import InputError

FORMAT = "rhltl-run"
DESCRIPTION, CHECKPOINT, LOGS = "run.json", "checkpoint.npz", "tensorboard"
# Folders inside a run: for the one that is trained to replace it, and for that one once it is whole.
REPLACEMENT, _ARRIVING = "replacement", "replacement.finished"


def require_room_for_run(folder: Path, overwrite: bool) -> None:
    move_in(folder)
    if (folder / DESCRIPTION).exists():
        if not overwrite:
            raise InputError(
                f"{folder} holds a run already. Pass --resume to go on with it, --overwrite to replace it, "
                "or choose another folder."
            )
        storage.read_document(folder / DESCRIPTION, FORMAT, formats.VERSION)
    elif folder.is_dir() and any(path.suffix != storage.PARTIAL for path in folder.iterdir()):
        raise InputError(f"{folder} is not empty, and is not a run. Choose another folder.")
    storage.require_writable(folder / DESCRIPTION, overwrite)


def clear_partial_files(folder: Path) -> None:
    """Remove what a killed process left half written."""
    for name in (DESCRIPTION, CHECKPOINT):
        for path in folder.glob(f"{name}.*{storage.PARTIAL}"):
            path.unlink()


def adopt_replacement(folder: Path) -> None:
    """One rename decides which run the folder holds. After a crash, whoever opens it moves the rest."""
    with storage.writing(folder):
        storage.move(folder / REPLACEMENT, folder / _ARRIVING)
    move_in(folder)


def move_in(folder: Path) -> None:
    if not (arriving := folder / _ARRIVING).is_dir():
        return
    with storage.writing(folder):
        if (arriving / LOGS).exists():
            shutil.rmtree(folder / LOGS, ignore_errors=True)
            shutil.move(arriving / LOGS, folder / LOGS)
        for name in (CHECKPOINT, DESCRIPTION):
            with contextlib.suppress(FileNotFoundError):  # it was moved before the crash
                storage.move(arriving / name, folder / name)
    shutil.rmtree(arriving, ignore_errors=True)
