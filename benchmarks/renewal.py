"""Time treaties that are renewed yearly: python benchmarks/renewal.py FOLDER, which holds danish_fire.csv."""

import json
import math
import resource
import subprocess
import sys
import time
from pathlib import Path

PAID = {"reinstatements": 1, "reinstatement_rate": 1}
FREE = {"retention": [0, math.inf], "loading": 0.3}
# The keys of each case, and its target in seconds of CPU, which takes in the imports of the solve.
CASES = {
    "One year, no cover": ({"horizon": 1, "target_ruin": 0.005}, None),
    "One year, a layer with a paid reinstatement": (
        {"horizon": 1, "excess_of_loss": {"retention": 20, "limit": 30, "loading": 0.3, **PAID}},
        None,
    ),
    "One year, two such layers": (
        {
            "horizon": 1,
            "layers": [{"retention": at, "limit": 2 * at, "loading": 0.3, **PAID} for at in (30, 90)],
        },
        None,
    ),
    "No cover for 10 years": ({"horizon": 10}, None),
    "No cover for 100 years": ({"horizon": 100}, None),
    "The best retention, renewed for five years": ({"horizon": 5, "excess_of_loss": FREE}, 5.0),
    "The best retention, renewed for 50 years": ({"horizon": 50, "excess_of_loss": FREE}, None),
    "The best retention, renewed for ever": ({"excess_of_loss": FREE}, None),
}
MEGABYTES = 1000
# Pairs of cases with ten times the periods. Each period is one step, so the time should grow no faster.
TENFOLD = [
    ("No cover for 10 years", "No cover for 100 years"),
    ("The best retention, renewed for five years", "The best retention, renewed for 50 years"),
]


def measure(folder: str, case: str) -> int:
    """In a process of its own, so that the memory is that of this case."""
    import ruinopt

    claims = ruinopt.read_claims(Path(folder, "danish_fire.csv"), column="Total")
    portfolio = {"frequency": 197, "loading": 0.1}
    problem = ruinopt.RuinProblem(
        claims=claims, portfolio=portfolio, period=1, surplus=[50, 100], **CASES[case][0]
    )
    began = time.process_time()
    result = problem.solve()
    seconds, peak = time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(
        json.dumps(
            [seconds, peak / (1e6 if sys.platform == "darwin" else 1e3), result.error, result.answered]
        )
    )
    return 0


def main(folder: str) -> int:
    missed, taken = False, {}
    for case, (_, target) in CASES.items():
        seconds, memory, error, answered = json.loads(
            subprocess.check_output([sys.executable, __file__, folder, case])
        )
        aim = f" (target: under {target:g} s and {MEGABYTES:,} MB)" if target else ""
        print(f"{case}: {seconds:.2f} s, {memory:.0f} MB, error {error:.0e}{aim}")
        missed |= not answered or bool(target and (seconds >= target or memory >= MEGABYTES))
        taken[case] = seconds
    for short, long in TENFOLD:
        ratio = taken[long] / taken[short]
        print(f"{long}, with ten times the periods: {ratio:.1f} times as long (target: under 10)")
        missed |= ratio >= 10
    return int(missed)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    sys.exit(measure(*sys.argv[1:]) if len(sys.argv) > 2 else main(sys.argv[1]))
