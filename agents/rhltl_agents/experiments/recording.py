"""Animated GIFs of episodes."""

import io
from collections.abc import Mapping

import numpy as np

from rhltl_agents.experiments.episodes import Trace
from rhltl_gym.base import limits

_MILLISECONDS = 170
_LEAST_MILLISECONDS = 20  # browsers slow down a GIF that asks for less
_BANNER_HEIGHT = 34
_BYTES_PER_FRAME = 2_000_000


def require_room_for_frames(steps: int) -> None:
    limits.require_memory(f"A recording of {steps:,} steps", steps * _BYTES_PER_FRAME, "Record fewer steps")


def as_gif(traces: Mapping[str, Trace], frames_per_second: float | None = None) -> bytes:
    """Return a GIF of the episodes side by side, each under its name and its reward so far."""
    from PIL import Image, ImageDraw, ImageFont

    font = ImageFont.load_default(19)
    height, width, _ = next(iter(traces.values())).frames[0].shape
    pictures: list[Image.Image] = []
    for step in range(max(len(trace.frames) for trace in traces.values())):
        picture = Image.new("RGB", (width * len(traces), height + _BANNER_HEIGHT), "white")
        for column, (name, trace) in enumerate(traces.items()):
            frame = trace.frames[min(step, len(trace.frames) - 1)]
            picture.paste(Image.fromarray(frame), (column * width, _BANNER_HEIGHT))
            banner = f"{' '.join(name.split())}: reward {np.sum(trace.rewards[: step + 1]):.0f}"
            ImageDraw.Draw(picture).text(((column + 0.5) * width, 8), banner, "black", font, anchor="mt")
        # One palette for all frames keeps colours steady, and lets each frame store only what changed.
        palette = pictures[0] if pictures else picture.quantize(255, Image.Quantize.MAXCOVERAGE)
        pictures.append(picture.quantize(palette=palette, dither=Image.Dither.NONE))
    buffer = io.BytesIO()
    pause = max(1000 // frames_per_second, _LEAST_MILLISECONDS) if frames_per_second else _MILLISECONDS
    durations = [int(pause)] * (len(pictures) - 1) + [12 * _MILLISECONDS]
    pictures[0].save(buffer, "GIF", save_all=True, append_images=pictures[1:], duration=durations, loop=0)
    return buffer.getvalue()
