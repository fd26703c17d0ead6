"""A writer of TensorBoard's event files.

TensorBoard's own writer works in a thread, where the error of a failed write is lost or names no file.
"""

import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tensorboard.compat.proto import event_pb2, summary_pb2
from tensorboard.summary.writer.record_writer import RecordWriter

from rhltl_agents import storage


class EventFile:
    def __init__(self, folder: Path) -> None:
        self._path = folder / f"events.out.tfevents.{time.time():.6f}.{os.getpid()}"
        self._append(file_version="brain.Event:2")

    def add(self, scalars: Mapping[str, float], step: int) -> None:
        values = [{"tag": name, "simple_value": value} for name, value in scalars.items()]
        self._append(step=step, summary=summary_pb2.Summary(value=values))

    def _append(self, **fields: Any) -> None:
        with storage.writing(self._path):
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with self._path.open("ab") as file:
                RecordWriter(file).write(event_pb2.Event(wall_time=time.time(), **fields).SerializeToString())
