"""False positives and power of every study's tests, on real noise with realistic responses.

Prints the rates of docs/depth-claims.md. Name studies to run only theirs: bench_null.py profile
"""

import importlib
import sys
from pathlib import Path

import numpy as np

from measure import DATA

TESTS = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(TESTS))


def main(names):
    from support.null_bench import RealNoise

    found = sorted(path.stem.removeprefix("null_") for path in TESTS.glob("support/null_*.py"))
    noise = RealNoise(DATA)
    print("| Study | Test | Simulated case | False positives | Power |\n|---|---|---|---|---|")
    for name in names or [name for name in found if name != "bench"]:
        module = importlib.import_module(f"support.null_{name}")
        for row in module.rows(noise, np.random.default_rng(0)):
            test = row.test if row.default else f"{row.test} (not the default)"
            rates = f"{row.rate:.1%} | " if row.null else f" | {row.rate:.0%}"
            print(f"| `{row.study}` | {test} | {row.case} | {rates} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
