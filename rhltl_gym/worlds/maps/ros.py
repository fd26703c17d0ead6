"""Occupancy maps of ROS's map_server: a YAML file that names a picture."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from rhltl_gym.base import checks
from rhltl_gym.base.errors import MapError
from rhltl_gym.base.task_warnings import warn
from rhltl_gym.base.textfiles import blaming, read_text
from rhltl_gym.worlds.maps.flat_yaml import parse_flat_yaml
from rhltl_gym.worlds.maps.pictures import read_pixels
from rhltl_gym.worlds.maps.terrain import Terrain

_NEEDED = ("image", "resolution", "origin", "negate", "occupied_thresh", "free_thresh")
_MODES = ("trinary", "scale", "raw")
_TRUTH = dict.fromkeys(("1", "true", "yes", "on"), True) | dict.fromkeys(("0", "false", "no", "off"), False)
_LUMA = np.array([299, 587, 114], np.int32)  # of red, green and blue, in thousandths
_SAVED_UNKNOWN = 205  # the grey that map_saver gives an unknown cell


def read_ros_map(path: Path, coarsen: int) -> Terrain:
    """Read a ROS map. A cell is floor only if nav2's map server would give it the occupancy 0."""
    text = read_text(path)
    with blaming(path):
        fields = parse_flat_yaml(text)
        for key in _NEEDED:
            if not fields.get(key):
                hint = checks.suggestion(key, fields.keys() - {*_NEEDED, key}).replace(
                    "Did you mean", "Is it"
                )
                raise MapError(f"It has no {key}.{hint} A ROS map needs {', '.join(_NEEDED)}.")
        resolution = checks.real_number("resolution", _number(fields["resolution"]), 1e-9, 1e9)
        origin = _origin(fields["origin"])
        mode = checks.one_of("mode", str(fields.get("mode", "trinary")).lower(), _MODES)
        negate = _TRUTH[checks.one_of("negate", str(fields["negate"]).lower(), _TRUTH)]
        free, occupied = (
            checks.real_number(key, _number(fields[key]), 0, 1) for key in ("free_thresh", "occupied_thresh")
        )
        colours, opacity = read_pixels(_picture_path(path, fields["image"]), coarsen)

    greys = _greys(colours)
    if mode == "raw":  # The shade is the occupancy itself, whatever the other settings and the opacity.
        is_free = greys == 0
    else:
        # Compute in single precision, as nav2 does, since that decides a pixel exactly at the threshold.
        shades = np.arange(256, dtype=np.float32) / np.float32(255)
        is_free = ((shades if negate else 1 - shades) <= np.float32(free))[greys]
        if opacity is not None:
            is_free &= opacity == 255
    if mode == "trinary" and (is_free & (greys == _SAVED_UNKNOWN)).any():
        warn(
            "unknown-is-free",
            f"{path}: With free_thresh {free:g}, the grey {_SAVED_UNKNOWN} that map_saver gives unknown "
            "cells was read as floor, as ROS reads it. To make those cells walls, write free_thresh: 0.196.",
        )
    if mode == "raw":
        doubt = _doubt_about_raw(greys, negate, free)
    else:
        doubt = _doubt_about_shades(colours, opacity, is_free, negate, free, occupied)
    if doubt:
        warn("ambiguous-occupancy", f"{path}: {doubt}")
    return Terrain.of_floor(is_free)._replace(resolution=resolution, origin=origin)


def _greys(colours: np.ndarray) -> np.ndarray:
    """Convert colours to grey as GraphicsMagick does for nav2: round to 16 bits, then round down to 8."""
    if colours.shape[2] == 1:
        return colours[..., 0]
    thousandths = colours @ _LUMA
    return ((thousandths * 257 + 500) // 257_000).astype(np.uint8)


def _doubt_about_raw(greys: np.ndarray, negate: bool, free: float) -> str:
    if negate:
        return (
            "In mode raw, negate was ignored, as nav2 ignores it, so black is floor. ROS 1 would invert the "
            "picture. Write negate: 0, and invert the picture if white is meant as floor."
        )
    if count := np.count_nonzero((greys > 0) & (greys <= round(100 * free))):
        return (
            f"In mode raw, nav2 ignores free_thresh and only 0 is free, so {count:,} pixels below it were "
            "read as walls. To make them floor, write mode: trinary, negate: 1 and "
            f"free_thresh: {(round(100 * free) + 0.5) / 255:.4f}. To keep them walls, write free_thresh: 0."
        )
    return ""


def _doubt_about_shades(
    colours: np.ndarray,
    opacity: np.ndarray | None,
    is_free: np.ndarray,
    negate: bool,
    free: float,
    occupied: float,
) -> str:
    """Return a warning if older map servers would disagree on which pixels are free, and otherwise "".

    Those servers take the mean of the colours, and require it to be strictly below the threshold.
    """
    white = 255 * colours.shape[2]
    shades = np.arange(white + 1) / white
    occupancy = shades if negate else 1 - shades
    was_free = ((occupancy < free) & (occupancy <= occupied))[colours.sum(axis=2, dtype=np.uint16)]
    if opacity is not None:
        was_free &= opacity == 255
    if not (count := np.count_nonzero(was_free != is_free)):
        return ""
    return (
        f"{count:,} pixels were read as nav2 reads them since Jazzy, and older map servers disagree on "
        "whether they are free. Use a grey picture, and a free_thresh that is below occupied_thresh and "
        "is no pixel's exact occupancy."
    )


def _number(text: Any) -> Any:
    try:
        return float(text)
    except (TypeError, ValueError):
        return text


def _origin(value: Any) -> tuple[float, float, float]:
    numbers = [_number(part) for part in value] if isinstance(value, list) else []
    if len(numbers) != 3 or not all(checks.is_real(n) and abs(n) < 1e9 for n in numbers):
        raise MapError(f"origin must be three finite numbers, [x, y, yaw], not {value!r}.")
    return numbers[0], numbers[1], numbers[2]


def _picture_path(path: Path, name: Any) -> Path:
    """Return the path of the map's picture, falling back on a file of that name beside the YAML file.

    map_saver often writes a path on the machine where it ran, and both files are then copied elsewhere.
    """
    if not isinstance(name, str):
        raise MapError(f"image must be a file's name, not {name!r}.")
    named = path.parent / name.replace("\\", "/")
    beside = path.parent / named.name
    return beside if not os.path.exists(named) and os.path.exists(beside) else named
