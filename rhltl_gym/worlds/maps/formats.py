"""Picks the reader for a map file, by the ending of its name."""

from pathlib import Path

from rhltl_gym.base.errors import MapError
from rhltl_gym.worlds.maps import csv_map, movingai, pictures, ros
from rhltl_gym.worlds.maps.terrain import Terrain

_PICTURES = (
    ".png",
    ".pgm",
    ".pbm",
    ".ppm",
    ".pnm",
    ".bmp",
    ".gif",
    ".jpg",
    ".jpeg",
    ".tif",
    ".tiff",
    ".webp",
)
_ENDINGS = (".map", ".yaml", ".yml", ".csv", ".tsv", *_PICTURES)


def read_map_file(path: Path, coarsen: int = 1) -> Terrain:
    """Read a map file at its own resolution. `coarsen` only affects the limit on a picture's size."""
    ending = path.suffix.lower()
    if ending == ".map":
        return movingai.read_movingai(path)
    if ending in (".yaml", ".yml"):
        return ros.read_ros_map(path, coarsen)
    if ending in (".csv", ".tsv"):
        return csv_map.read_csv_map(path)
    if ending in _PICTURES:
        return pictures.read_plain_picture(path, coarsen)
    other = {
        ".graphml": "It is a graph: name it as graph in a task file.",
        ".scen": "It lists routes: give the .map file that it names.",
    }.get(ending, "Give rows of characters to from_ascii, or as map in a task file.")
    raise MapError(f"{path} is not a map file, whose name ends in one of {', '.join(_ENDINGS)}. {other}")
