"""Matplotlib figures that need no display. Matplotlib is imported only when one is made."""

import contextlib
import importlib
import io
import os
import shutil
import sys
import tempfile
from typing import Any


def has_temporary_folder() -> bool:
    try:
        with tempfile.TemporaryDirectory():
            return True
    except OSError:
        return False


def import_matplotlib(part: str) -> Any:
    """matplotlib refuses to start with no folder for its cache, though it does without the files in it."""
    if "matplotlib" not in sys.modules and not has_temporary_folder():
        from unittest import mock

        with (
            mock.patch.object(tempfile, "mkdtemp", return_value=os.devnull),
            mock.patch.object(shutil, "rmtree"),  # which it would call on that at exit
            mock.patch.dict(os.environ),
        ):
            matplotlib = importlib.import_module("matplotlib")
            matplotlib.get_configdir(), matplotlib.get_cachedir()  # it remembers both
    try:
        importlib.import_module("matplotlib.font_manager")
    except OSError:  # older versions fail if they can't store their list of fonts, which they do under a lock
        from unittest import mock

        with mock.patch("matplotlib.cbook._lock_path", lambda path: contextlib.suppress(OSError)):
            importlib.import_module("matplotlib.font_manager")
    return importlib.import_module(f"matplotlib.{part}")


def new_figure(width: float, height: float, **options: Any) -> Any:
    figure = import_matplotlib("figure").Figure(figsize=(width, height), dpi=100, **options)
    import_matplotlib("backends.backend_agg").FigureCanvasAgg(figure)
    return figure


def literal(text: object) -> str:
    """A user's text, which matplotlib will neither read as mathematics nor hide from a legend."""
    escaped = str(text).replace("$", r"\$")
    return " " + escaped if escaped.startswith("_") else escaped


def png_bytes(figure: Any) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()
