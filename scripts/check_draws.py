"""Models written uses of random draws. Each must be refused with its line, or agree with simulation."""

import argparse
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests" / "support"))

from uses_of_draws import verdict, written_use  # noqa: E402


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--uses", type=int, default=1000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--runs", type=int, default=4000, help="real steps that simulate each use")
    arguments = parser.parse_args()
    counts = dict.fromkeys(("agrees", "refused", "wrong", "crashed"), 0)
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.uses):
        use = written_use(seed)
        found = verdict(use, arguments.runs)
        counts[found] += 1
        if found in ("wrong", "crashed"):
            print(f"{found}, seed {seed}: {use}", flush=True)
    print(", ".join(f"{found}: {count:,}" for found, count in counts.items()))
    raise SystemExit(counts["wrong"] + counts["crashed"] > 0)


if __name__ == "__main__":
    main()
