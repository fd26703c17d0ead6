"""The .map files of the MovingAI benchmarks: https://movingai.com/benchmarks/formats.html"""

import re
from pathlib import Path

import numpy as np

from rhltl_gym.base import limits
from rhltl_gym.base.errors import MapError
from rhltl_gym.base.textfiles import blaming, read_text
from rhltl_gym.worlds.maps.terrain import LAND, WALL, WATER, Terrain

_KINDS = {".": LAND, "G": LAND, "S": LAND, "W": WATER, "@": WALL, "O": WALL, "T": WALL}
_UNKNOWN = 255
_HEADER = 'It must begin with the lines "type octile", "height" and "width" with their numbers, and "map".'


def read_movingai(path: Path) -> Terrain:
    text = read_text(path)
    with blaming(path):
        header_end = re.search(r"^[^\S\n]*map[^\S\n]*$", text[:10_000], re.MULTILINE | re.IGNORECASE)
        if not header_end:
            raise MapError(f"This is not a MovingAI map. {_HEADER} Give bare rows to from_ascii.")
        height, width = _size(text[: header_end.start()])
        limits.require_cells(height, width)
        rows = text[header_end.end() :].split(maxsplit=height)
        for number, row in enumerate(rows[:height]):
            if len(row) != width:
                raise MapError(
                    f"Row {number + 1} of the map has {len(row):,} cells, and the header says width "
                    f"{width:,}. Correct one of them."
                )
        if len(rows) != height:
            found = "more" if len(rows) > height else f"{len(rows):,}"
            raise MapError(f"The header says height {height:,}, and the map has {found} rows. Correct it.")
        return Terrain(_kinds(rows))


def _size(header: str) -> tuple[int, int]:
    words = header.lower().split()
    fields = dict(zip(words[::2], words[1::2], strict=False))
    sides = [fields.get(name, "") for name in ("height", "width")]
    if not all(re.fullmatch(r"0*[1-9][0-9]{0,17}", side) for side in sides):
        raise MapError(f"The header gives no height and width above 0. {_HEADER}")
    if fields.get("type", "octile") != "octile":
        raise MapError(f"The map's type is {fields['type']!r}, and only 'octile' is read.")
    return int(sides[0]), int(sides[1])


def _kinds(rows: list[str]) -> np.ndarray:
    table = np.full(256, _UNKNOWN, np.uint8)
    for symbol, kind in _KINDS.items():
        table[[ord(symbol), ord(symbol.lower())]] = kind
    kinds = table[np.frombuffer("".join(rows).encode("ascii", "replace"), np.uint8)].reshape(len(rows), -1)
    if kinds.max() == _UNKNOWN:
        row, column = np.argwhere(kinds == _UNKNOWN)[0]
        raise MapError(
            f"Row {row + 1}, column {column + 1} of the map: {rows[row][column]!r} is not a terrain of "
            f"MovingAI. Use one of {' '.join(_KINDS)}, and give labels in regions."
        )
    return kinds
