"""Reads pictures as maps. A picture's size is checked before it is decompressed."""

import codecs
import io
import math
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rhltl_gym.base import limits
from rhltl_gym.base.errors import InputError, LimitError, MapError
from rhltl_gym.base.task_warnings import warn
from rhltl_gym.base.textfiles import read_bytes, read_text
from rhltl_gym.worlds.maps.terrain import Terrain

_FORMATS = ("PNG", "PPM", "BMP", "GIF", "JPEG", "TIFF", "WEBP")  # Pillow runs no other program for these.
_BRIGHTNESS = np.array([77, 150, 29], np.uint16)  # of red, green and blue, in 256ths
_GREYS = (64, 224)  # A shade is grey if it is at least the first and below the second.
_MOST_GREY = 0.05  # A larger share of grey pixels draws a warning. Anti-aliased edges stay below it.
_BITS, _PHOTOMETRIC, _ORIENTATION = 258, 262, 274  # TIFF's tags


class Pixels(NamedTuple):
    """A picture's colours, of shape (rows, columns, 1 or 3), and its opacities if any. Both are 0 to 255."""

    colours: np.ndarray
    opacity: np.ndarray | None


def read_pixels(path: Path, coarsen: int, upright: bool = False) -> Pixels:
    """Read a picture. With `upright`, apply its EXIF orientation, as a viewer would."""
    from PIL import Image, ImageOps

    data = read_bytes(path)
    if data.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):  # a PGM typed as text
        data = read_text(path).encode()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # our own limit is lower
            picture = Image.open(io.BytesIO(data), formats=_FORMATS)
        _require_room(path, *picture.size, coarsen)
        if not upright and picture.format == "TIFF" and picture.getexif().get(_ORIENTATION, 1) != 1:
            raise MapError(f"{path} is marked as turned, which ROS ignores. Save it upright, as PNG or PGM.")
        if upright:
            ImageOps.exif_transpose(picture, in_place=True)
        return _pixels(picture)
    except InputError:
        raise
    except Image.DecompressionBombError:
        raise _too_many_pixels(path) from None
    except Image.UnidentifiedImageError:
        raise MapError(f"{path} is not a picture in a known format. Save it as PNG or PGM.") from None
    except (OSError, ValueError, SyntaxError, EOFError) as error:
        raise MapError(f"{path} is a damaged picture: {error}. Save it again.") from None


def _too_many_pixels(path: Path) -> LimitError:
    return LimitError(
        f"{path} would unpack past the limit of {limits.MAX_PIXELS:,} pixels. Crop or shrink it."
    )


def _require_room(path: Path, width: int, height: int, coarsen: int) -> None:
    def cells(factor: int) -> int:
        return math.ceil(height / factor) * math.ceil(width / factor)

    if width * height > limits.MAX_PIXELS:
        raise _too_many_pixels(path)
    if cells(coarsen) > limits.MAX_CELLS:
        enough = next(factor for factor in range(coarsen, 100) if cells(factor) <= limits.MAX_CELLS)
        raise LimitError(
            f"{path} has {width:,}x{height:,} pixels, which would need {cells(coarsen):,} cells, and the "
            f"limit is {limits.MAX_CELLS:,}. Give coarsen = {enough} or more, or crop the picture."
        )


def _pixels(picture: Any) -> Pixels:
    if picture.mode == "F":
        raise ValueError("its pixels are floating-point numbers, which don't say what white is")
    if picture.mode.startswith("I"):  # Pillow's own conversion would clip these 16-bit pixels.
        deep, tags = np.asarray(picture), getattr(picture, "tag_v2", {})
        white = 2 ** tags.get(_BITS, (16,))[0] - 1
        if white > 65535 or deep.min() < 0:
            raise ValueError("its pixels are 32-bit or negative numbers, which don't say what white is")
        opacity = None
        if "transparency" in picture.info:
            opacity = np.where(deep != picture.info["transparency"], np.uint8(255), np.uint8(0))
        if tags.get(_PHOTOMETRIC) == 0:  # White is 0 here. Pillow handles that only up to 8 bits.
            deep = white - deep
        # Rounded down, as by ROS.
        return Pixels((deep.astype(np.int32) * 255 // white).astype(np.uint8)[..., None], opacity)
    if picture.has_transparency_data:
        both = np.asarray(picture.convert("RGBA"))
        return Pixels(both[..., :3], both[..., 3])
    return Pixels(np.atleast_3d(picture.convert("L" if picture.mode in ("1", "L") else "RGB")), None)


def read_plain_picture(path: Path, coarsen: int) -> Terrain:
    """Read a picture as a map. A pixel is a wall if, on a white background, it is nearer black than white."""
    colours, opacity = read_pixels(path, coarsen, upright=True)
    shades = colours[..., 0]
    if colours.shape[2] == 3:
        shades = colours @ _BRIGHTNESS >> 8
    if opacity is not None:
        shades = 255 - (255 - shades.astype(np.uint16)) * opacity // 255
    grey = np.count_nonzero((shades >= _GREYS[0]) & (shades < _GREYS[1])) / shades.size
    if grey > _MOST_GREY:
        warn(
            "grey-pixels",
            f"{grey:.0%} of {path} is neither black nor white. The darker pixels were read as walls, and the "
            "lighter as floor. If this is a ROS map, give its .yaml file, so that unknown cells are walls. "
            "Otherwise paint walls black and floor white, and give labels in regions.",
        )
    return Terrain.of_floor(shades >= 128)
