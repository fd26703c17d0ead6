"""Judges the traces of random numpy expressions by numpy. Each must agree, or be refused with its line.

python scripts/check_tracer.py --expressions 5000 --seed 0
PYTHONPATH=path/to/a/release python scripts/check_tracer.py --save verdicts.json
"""

import argparse
import collections
import itertools
import json
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

from numpy_expressions import verdicts


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--expressions", type=int, default=5000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--save", type=Path, help="a JSON file for every verdict")
    options = parser.parse_args()
    found = list(itertools.islice(verdicts(options.seed), options.expressions))
    faults = [verdict for verdict in found if verdict.outcome not in ("agreed", "refused")]
    for fault in faults:
        print(f"{fault.outcome} {fault.role}: {fault.expression}\n    {fault.detail.splitlines()[0]}")
    counts = collections.Counter(verdict.outcome for verdict in found)
    print(", ".join(f"{counts[name]} {name}" for name in ("agreed", "refused", "badly refused", "misread")))
    if options.save:
        options.save.write_text(json.dumps(found))
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
