"""Draws the pictures of docs/maps.md, from the files and systems that the page's own examples make."""

import contextlib
import re
import tempfile
from pathlib import Path
from typing import Any

from rhltl_gym.drawing.systems import SystemPicture

DOCS = Path(__file__).resolve().parents[1] / "docs"


def run_examples(page: str) -> dict[str, Any]:
    """The variables that the page's Python sets. A TOML block is a file, named in its first line."""
    variables: dict[str, Any] = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for language, code in re.findall(r"^```(python|toml)\n(.*?)^```", page, re.MULTILINE | re.DOTALL):
            if language == "python":
                exec(code, variables)
            else:
                Path(code.splitlines()[0].strip("# ")).write_text(code, "utf-8")
    return variables


def main() -> None:
    page = (DOCS / "maps.md").read_text("utf-8")
    variables = run_examples(page)
    for name in re.findall(r"images/map-(\w+)\.png", page):
        picture = SystemPicture(variables[name])
        picture.axes.set_anchor("S")  # down to the legend, so that the gap above can be cropped
        picture.figure.savefig(DOCS / "images" / f"map-{name}.png", dpi=75, bbox_inches="tight")
        print(f"Wrote docs/images/map-{name}.png")


if __name__ == "__main__":
    main()
