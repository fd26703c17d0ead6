"""Labels that are given as rectangles of a map."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from rhltl_gym.base import checks
from rhltl_gym.base.errors import MapError, concerning
from rhltl_gym.base.task_warnings import warn
from rhltl_gym.worlds.labels import Labelling, label_set
from rhltl_gym.worlds.maps.frame import Frame, Rectangle

Regions = dict[str, tuple[Rectangle, ...]]

_FARTHEST = 1e12


def numbers_in(value: Any, *counts: int) -> list[Any] | None:
    """Return `value` as a list if it holds finite numbers and its length is in `counts`, and else None."""
    listed = value.tolist() if isinstance(value, np.ndarray) else value
    fits = isinstance(listed, list | tuple) and len(listed) in counts
    return list(listed) if fits and all(checks.is_real(n) and abs(n) < _FARTHEST for n in listed) else None


def _boxes(regions: Any, keyword: str, form: str) -> Iterator[tuple[str, list[list[Any]]]]:
    """Yield each label with its boxes, of four numbers each.

    A single box need not be in a list, and a point counts as a box.
    """
    if not isinstance(regions, Mapping):
        raise MapError(f"{keyword} must give each label a list of {form}, not {regions!r}.").about(keyword)
    for key, given in regions.items():
        if not isinstance(key, str) or not key.strip():
            raise MapError(f"A key of {keyword} must be a label's name, not {key!r}.")
        several = isinstance(given, Iterable) and not isinstance(given, str) and not numbers_in(given, 2, 4)
        boxes = []
        for item in given if several else [given]:
            if (numbers := numbers_in(item, 2, 4)) is None:
                problem = f"The region {key!r} must be a list of {form}, and it has {item!r}."
                raise MapError(problem).about(keyword, key)
            boxes.append(numbers if len(numbers) == 4 else numbers * 2)
        yield min(label_set(key, "a region")), boxes


def checked_regions(regions: Any, shape: tuple[int, ...]) -> Regions:
    checked: Regions = {}
    for label, boxes in _boxes(regions, "regions", "rectangles (top, left, bottom, right) or cells"):
        with concerning("regions", label):
            checked[label] = checked.get(label, ()) + tuple(_rectangle(label, box, shape) for box in boxes)
    return checked


def _rectangle(label: str, box: list[Any], shape: tuple[int, ...]) -> Rectangle:
    top, left, bottom, right = map(int, box)
    has = f"The region {label!r} has {tuple(box)}"
    if [top, left, bottom, right] != box:
        raise MapError(f"{has}, and cells are whole numbers. On a ROS map, give metres in regions_metres.")
    if top > bottom or left > right:
        raise MapError(f"{has}, which ends before it begins. A rectangle is (top, left, bottom, right).")
    if min(top, left) < 0 or bottom >= shape[0] or right >= shape[1]:
        raise MapError(
            f"{has}, which leaves the map's rows 0 to {shape[0] - 1} and columns 0 to {shape[1] - 1}. "
            "A rectangle is (top, left, bottom, right), with both corners included."
        )
    return top, left, bottom, right


def regions_from_metres(regions: Any, frame: Frame, is_free: np.ndarray) -> Regions:
    found: Regions = {}
    for label, boxes in _boxes(regions, "regions_metres", "boxes (x1, y1, x2, y2) or points (x, y)"):
        found.setdefault(label, ())
        for box in boxes:
            if not (rectangles := frame.covering(box, is_free.shape)):
                raise MapError(
                    f"The region {label!r} has {tuple(box)}, which is off the map. A box is "
                    f"(x1, y1, x2, y2), and the map has {frame.span(is_free.shape)}."
                ).about("regions_metres", label)
            _warn_if_walled(label, tuple(box), rectangles, is_free)
            found[label] += tuple(rectangles)
    return found


def warn_of_walled_regions(regions: Regions, is_free: np.ndarray) -> None:
    for label, rectangles in regions.items():
        for rectangle in rectangles:
            _warn_if_walled(label, rectangle, [rectangle], is_free)


def _within(table: np.ndarray, rectangle: Rectangle) -> np.ndarray:
    top, left, bottom, right = rectangle
    return table[top : bottom + 1, left : right + 1]


def _warn_if_walled(label: str, given: tuple[Any, ...], cells: list[Rectangle], is_free: np.ndarray) -> None:
    if not any(_within(is_free, rectangle).any() for rectangle in cells):
        warn(
            "empty-region",
            f"In the region {label!r}, {given} covers only walls, so it labels nothing. Check the order of "
            "its numbers: a cell is (row, column), and a point in metres is (x, y).",
        )


def with_regions(labelling: Labelling, regions: Regions, state_at: np.ndarray) -> Labelling:
    if not regions:
        return labelling
    letters, letter_of = list(labelling.letters), labelling.letter_of.copy()
    for label, rectangles in regions.items():
        for rectangle in rectangles:
            block = _within(state_at, rectangle)
            states = block[block >= 0]
            old, places = np.unique(letter_of[states], return_inverse=True)
            letter_of[states] = len(letters) + places
            letters += [letters[letter] | {label} for letter in old]
    used, places = np.unique(letter_of, return_inverse=True)
    merged = Labelling.of_states((letters[letter] for letter in used), labelling.names.union(regions))
    return merged._replace(letter_of=merged.letter_of[places])
