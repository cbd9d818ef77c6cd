"""Time the shipped prevention and premium scenarios after import, and the check of the papers.

python benchmarks/prevention_and_premium.py
"""

import sys
import time

from ruinopt.analysis.verify import verify
from ruinopt.inputs.scenario import examples, load


def report(name: str, passed: bool, seconds: float, target: float) -> bool:
    met = passed and seconds < target
    print(f"{name:24} {seconds:6.2f} s   target {target:g} s{'' if met else '   MISSED'}")
    return met


def main() -> int:
    started = time.perf_counter()
    passed = all(row.passed for row in verify())  # first, so that it pays for the imports
    met = [report("verify", passed, time.perf_counter() - started, 30)]
    for name in examples():
        if name.startswith(("prevention", "premium")):
            started = time.perf_counter()
            result = load(name).solve()
            met.append(report(name, result.answered, time.perf_counter() - started, 0.5))
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
