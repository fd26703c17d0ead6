"""Reads text and TOML files, in the encodings and with the line ends that common editors save."""

import contextlib
import json
import os
import re
import tomllib
import unicodedata
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from rhltl_gym.base.checks import known_keys
from rhltl_gym.base.errors import InputError, LimitError
from rhltl_gym.base.limits import MAX_FILE_BYTES
from rhltl_gym.base.task_warnings import warn


def normalised(text: str) -> str:
    """Return `text` in Unicode's form NFC, so that each accented letter has one spelling."""
    return unicodedata.normalize("NFC", text)


@contextlib.contextmanager
def blaming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Put `path` in front of the message of any `InputError` that the block raises."""
    try:
        yield
    except InputError as error:
        error.args = (f"{path}: {error}",)
        raise


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Can't read {path}: {reason}. Check the path.") from None
    if len(data) > MAX_FILE_BYTES:
        raise LimitError(f"{path} is over the limit of {MAX_FILE_BYTES // 10**6} MB. Use a smaller file.")
    return data


def _warn_if_partly_utf8(path: Path, data: bytes) -> None:
    if letter := re.search(r"[^\0-\x7f\ufffd]", data.decode(errors="replace")):
        warn(
            "mixed-encoding",
            f"{path} was read as Windows-1252, though {letter[0]!r} in it looks like UTF-8, so names with "
            "such letters may be garbled. Check them, and save the file as UTF-8.",
        )


def read_text(path: Path, may_be_xml: bool = False) -> str:
    """Return the text of a file in UTF-8, UTF-16, UTF-32 or Windows-1252, with Unix line ends.

    With `may_be_xml`, the file may also be in the encoding that its XML declaration names.
    """
    from bs4.dammit import EncodingDetector, UnicodeDammit

    data = read_bytes(path)
    if not data:  # The library would log that it failed to decode an empty file.
        return ""
    declared = EncodingDetector.find_declared_encoding(data) if may_be_xml else None
    # `detect_encoding` gives UTF-8, or UTF-16 or UTF-32 even for a file with no byte-order mark. It is tried
    # before the declared encoding, because an editor that saves as UTF-8 leaves the old declaration in place.
    encodings = [
        json.detect_encoding(data),
        *([declared] if declared and "utf" not in declared else []),
        "cp1252",
    ]
    decoded = UnicodeDammit(data, user_encodings=encodings)
    text = (decoded.unicode_markup or "").lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text or (
        text and (decoded.contains_replacement_characters or decoded.detector.chardet_encoding)
    ):
        raise InputError(f"{path} is not a text file in an encoding that can be read. Save it as UTF-8.")
    if decoded.original_encoding == "cp1252":
        _warn_if_partly_utf8(path, data)
    return normalised(re.sub(r"\r\r*\n|\r", "\n", text) if "\r" in text else text)


class TomlFile:
    """A parsed TOML file with a format version, whose errors name the file and the line.

    `version` is the newest format that is accepted. Give `text` if the file has already been read.
    """

    def __init__(self, path: Path, version: int, text: str | None = None) -> None:
        self.path = path
        # Text pasted from a web page is indented with no-break spaces, which TOML refuses.
        self.text = (text or read_text(path)).replace("\u00a0", " ")
        try:
            self.table: dict[str, Any] = tomllib.loads(self.text)
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise InputError(
                f"{path} is not valid TOML: {error}. Text goes in straight quotes, as do keys other than "
                "A-Z, a-z and digits; text with a backslash goes in 'single quotes'."
            ) from None
        with self.at("version"):
            found = self.table.get("version", version)
            if isinstance(found, bool) or found not in range(1, version + 1):
                quotes = ", with no quotes" if isinstance(found, str) else ""
                raise InputError(
                    f"This release reads format version {version}, and the file says {found!r}. "
                    f"Write version = {version}{quotes}, or upgrade "
                    "rhltl-gym if the file is from a later release."
                )

    def line_of(self, key: str, table: str = "") -> int | None:
        """Return the number of the first line that sets `key` after the header of `table`, or None."""
        header = re.search(rf"^[ \t]*\[[ \t]*{table}[ \t]*\]", self.text, re.MULTILINE) if table else None
        name = rf"""["']?{re.escape(key)}["']?"""
        setting = re.compile(rf"(?:^[ \t]*|[{{,.] ?){name}[ \t]*[=.]|^[ \t]*\[+ ?{name} ?\]", re.MULTILINE)
        found = setting.search(self.text, header.end() if header else 0)
        return self.text.count("\n", 0, found.start()) + 1 if found else None

    def placed(self, error: InputError, line: int | None) -> InputError:
        """Put this file's path and `line` in front of the error's message, and return the error."""
        place = f"{self.path}, line {line}" if line else str(self.path)
        error.args = (f"{place}: {error}",)
        return error

    @contextlib.contextmanager
    def at(self, key: str, table: str = "") -> Iterator[None]:
        """Put the path and the line of `key` in front of any `InputError` that the block raises."""
        try:
            yield
        except InputError as error:
            raise self.placed(error, self.line_of(key, table)) from None

    def typed(self, key: str, kind: type, description: str, default: Any = None) -> Any:
        """Return the value of a top-level key, or `default`. Refuse a value that is not of type `kind`."""
        value = self.table.get(key, default)
        with self.at(key):
            if key in self.table and not isinstance(value, kind):
                raise InputError(f"{key} must be {description}, not {value!r}.")
        return value

    def allow_keys(self, known: Collection[str], table: str = "") -> None:
        for key in self.table.get(table, {}) if table else self.table:
            with self.at(key, table):
                known_keys({key: None}, known)

    def forbid_below(self, table: str, keys: Collection[str]) -> None:
        """Raise `InputError` if one of the top-level `keys` is inside `table`.

        The mistake is easy to make: in TOML, a key written after a table's header belongs to that table.
        """
        for key in self.typed(table, dict, f"a table, headed [{table}]", {}):
            if key in keys:
                with self.at(key, table):
                    raise InputError(f"{key!r} stands below [{table}]. Move it above the first [table].")

    def beside(self, name: str) -> Path:
        """Return the path of `name` relative to this file's folder. `name` may use either kind of slash."""
        return self.path.parent / name.strip().replace("\\", "/")
