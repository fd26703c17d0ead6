"""What a script says of the machine that it ran on, and of its own memory. Linux only."""

import os
import platform
import re
from pathlib import Path


def describe_machine() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    cores = len(os.sched_getaffinity(0))
    return f"{model[1] if model else platform.machine()}, {cores} cores, Python {platform.python_version()}"


def megabytes(field: str = "VmRSS", process: int | str = "self") -> float:
    """A process's resident memory now or, with "VmHWM", at its peak."""
    (kibibytes,) = re.findall(rf"{field}:\s*(\d+)", Path(f"/proc/{process}/status").read_text())
    return int(kibibytes) * 1024 / 1e6


def forget_peak_memory() -> None:
    Path("/proc/self/clear_refs").write_text("5")
