"""Compares how we group random `ltl` blocks with how Spin does. It needs `spin` and a C preprocessor.

python scripts/check_spin.py --blocks 5000
python scripts/check_spin.py --blocks 150 --save tests/model/spin_readings.json
"""

import argparse
import json
import random
import re
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import spot

from rhltl_gym import TaskWarning
from rhltl_gym.logic.syntax.parser import parse_formula

TEMPORAL = ("[]", "<>", "X", "always", "eventually", "next")
LOGICAL = ("&&", "||", "->", "<->", "U", "W", "V", "until", "weakuntil", "release", "implies", "equivalent")
ARITHMETIC = ("|", "&", "^", "+", "*")


def random_text(draw: random.Random, depth: int) -> str:
    def operand() -> str:
        prefixes = draw.choices([*TEMPORAL, "!", "!"], k=draw.choice([0, 0, 0, 1, 2]))
        inside = f"({random_text(draw, depth - 1)})" if depth and draw.random() < 0.2 else draw.choice("abcd")
        return " ".join([*prefixes, inside])

    parts = [operand()]
    for _ in range(draw.randint(1, 3)):
        parts += [draw.choice(LOGICAL + ARITHMETIC), operand()]
    return " ".join(parts)


def spins_reading(text: str, folder: Path) -> str | None:
    """With every bracket, in Spot's syntax. None where Spin fails, as for a temporal operator under a |."""
    (folder / "model.pml").write_text(f"bool a, b, c, d;\nltl p {{ {text} }}\ninit {{ skip }}\n")
    command = ["spin", "-a", "model.pml"]
    try:
        printed = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=5).stdout
    except subprocess.TimeoutExpired:
        return None
    reading = re.search(r"^ltl p: ([^\d\n]*)$", printed, re.MULTILINE)
    return reading[1] if reading else None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--blocks", type=int, default=1000)
    parser.add_argument("--save", type=Path, help="where to keep Spin's readings, as JSON")
    options = parser.parse_args()
    if not shutil.which("spin"):
        sys.exit("spin is not installed. On Debian: apt-get install spin")
    warnings.simplefilter("ignore", TaskWarning)
    draw, wrong = random.Random(0), 0
    readings: dict[str, str] = {}
    with tempfile.TemporaryDirectory() as folder:
        while len(readings) < options.blocks:
            text = random_text(draw, 1)
            if reading := spins_reading(text, Path(folder)):
                readings[text], ours = reading, parse_formula(f"ltl p {{ {text} }}")
                if not spot.are_equivalent(str(ours), reading):
                    wrong += 1
                    print(f"{text}\n  Spin: {reading}\n  we:   {ours}")
    if options.save:
        options.save.write_text(json.dumps(readings, indent=0) + "\n")
    print(f"{wrong} of {len(readings)} blocks are read otherwise than by Spin.")
    sys.exit(wrong > 0)


if __name__ == "__main__":
    main()
