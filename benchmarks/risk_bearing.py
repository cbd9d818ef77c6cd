"""Time risk bearing after import: the shipped examples, and the French motor claims.

python benchmarks/risk_bearing.py [FOLDER_WITH_CLAIMS_FILES]
"""

import sys
import time
from pathlib import Path
from typing import Any

from ruinopt.inputs.scenario import examples, load


def report(name: str, source: Any, target: float) -> bool:
    seconds = []
    for _ in range(3):
        started = time.perf_counter()
        result = load(source).solve()
        seconds.append(time.perf_counter() - started)
    met = result.answered and min(seconds) < target
    print(
        f"{name:24} {result.status:8} {min(seconds):6.2f} s   target {target:g} s{'' if met else '   MISSED'}"
    )
    return met


def main(folder: str | None = None) -> int:
    load("risk-bearing").solve()  # the imports
    met = [report(name, name, 0.5) for name in examples() if name.startswith("risk-bearing")]
    if folder:
        french = {
            "problem": "risk-bearing",
            "claims": {"file": str(Path(folder, "fremtpl2sev.csv").resolve()), "column": "ClaimAmount"},
            "portfolio": {"loading": 0.5},
            "constraints": [
                {"kind": "mean_retained", "at_most": 500},
                {"kind": "max_retained", "at_most": 20_000},
            ],
        }
        met.append(report("26,444 French claims", french, 5))
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
