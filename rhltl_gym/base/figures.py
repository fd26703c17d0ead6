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
    """Import and return `matplotlib.<part>`, even if no folder is writable.

    matplotlib refuses to start without a folder for its cache, though it works without the cached files.
    """
    if "matplotlib" not in sys.modules and not has_temporary_folder():
        from unittest import mock

        with (
            mock.patch.object(tempfile, "mkdtemp", return_value=os.devnull),
            mock.patch.object(shutil, "rmtree"),  # matplotlib would call rmtree on that path at exit.
            mock.patch.dict(os.environ),
        ):
            matplotlib = importlib.import_module("matplotlib")
            matplotlib.get_configdir(), matplotlib.get_cachedir()  # matplotlib caches both results.
    try:
        importlib.import_module("matplotlib.font_manager")
    # Older versions fail if they can't store their list of fonts, which they write under a lock.
    except OSError:
        from unittest import mock

        with mock.patch("matplotlib.cbook._lock_path", lambda path: contextlib.suppress(OSError)):
            importlib.import_module("matplotlib.font_manager")
    return importlib.import_module(f"matplotlib.{part}")


def new_figure(width: float, height: float, **options: Any) -> Any:
    figure = import_matplotlib("figure").Figure(figsize=(width, height), dpi=100, **options)
    import_matplotlib("backends.backend_agg").FigureCanvasAgg(figure)
    return figure


def literal(text: object) -> str:
    """Escape a user's text, so that matplotlib neither reads it as mathematics nor hides it from a legend."""
    escaped = str(text).replace("$", r"\$")
    return " " + escaped if escaped.startswith("_") else escaped


def png_bytes(figure: Any) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()
