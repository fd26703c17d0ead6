"""The files of a run's folder, and how a new run replaces an old one."""

import contextlib
import shutil
from pathlib import Path

from rhltl_agents import formats, storage
from rhltl_gym import InputError

FORMAT = "rhltl-run"
DESCRIPTION, CHECKPOINT, LOGS = "run.json", "checkpoint.npz", "tensorboard"
# A run that is to replace another is trained in the first of these subfolders, which is renamed to the second
# when training has finished.
REPLACEMENT, _ARRIVING = "replacement", "replacement.finished"


def require_room_for_run(folder: Path, overwrite: bool) -> None:
    """Raise `InputError` unless a new run may be written to `folder`."""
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
    """Replace the run in `folder` with the finished run in its `REPLACEMENT` subfolder.

    One rename commits the change. After a crash, the next process to open the folder moves the files.
    """
    with storage.writing(folder):
        storage.move(folder / REPLACEMENT, folder / _ARRIVING)
    move_in(folder)


def move_in(folder: Path) -> None:
    """Move the files of a finished replacement, if there is one, over those of the old run."""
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
