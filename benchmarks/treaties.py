"""CPU time to choose among four quotes on the Danish fire losses, once the libraries are imported.

    python benchmarks/treaties.py --data FOLDER [--repeats 3]

The targets: the best of 16 towers in under 1 s, and four free shares in under 3 s. The exit code is 1 if
one is missed, or if an answer is wrong. Each time is also given as a multiple of that for one fixed tower.
"""

import argparse
import sys
import time
from pathlib import Path
from typing import Any

import ruinopt

QUOTES = [(5, 5, 85), (10, 20, 101), (30, 70, 45), (100, 200, 42)]  # retention, limit, premium
WHOLE, ANY = {"choices": [0, 1]}, [0, 1]
# The shares, the objective, its value from an independent march, and the target in seconds.
CASES = {
    "one fixed tower": ([0, 1, 1, 1], "capital", 358.17, 1),
    "16 towers, least capital": ([WHOLE] * 4, "capital", 358.17, 1),
    "four free shares, least ψ(100)": ([ANY] * 4, "ruin", 0.186559, 3),
    "four free shares, least capital": ([ANY] * 4, "capital", 324.38, 3),
}


def timed(claims: Any, shares: list[Any], objective: str) -> tuple[float, float]:
    """The seconds, and the value of the objective."""
    began = time.process_time()
    result = ruinopt.RuinProblem(
        claims=claims,
        portfolio={"frequency": 197, "loading": 0.1},
        layers=[
            {"retention": retention, "limit": limit, "premium": premium, "share": share}
            for (retention, limit, premium), share in zip(QUOTES, shares, strict=True)
        ],
        constraints=[{"kind": "constant"}],
        objective=objective,
        target_ruin=0.005,
        surplus=100,
    ).solve()
    return time.process_time() - began, result.values["objective"]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, required=True, help="the folder of danish_fire.csv")
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args()
    claims = ruinopt.read_claims(given.data / "danish_fire.csv", "Total")
    timed(claims, [0, ANY, 1, 1], "ruin")  # imports Pyomo and the solver
    unit, missed = 0.0, False
    for name, (shares, objective, expected, target) in CASES.items():
        seconds, value = min(timed(claims, shares, objective) for _ in range(given.repeats))
        unit = unit or seconds
        verdict = "WRONG" if abs(value / expected - 1) > 5e-5 else "MISSED" if seconds > target else "met"
        print(f"{name:32} {value:9.6g} {seconds:6.2f} s {seconds / unit:5.1f}×   under {target} s: {verdict}")
        missed |= verdict != "met"
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
