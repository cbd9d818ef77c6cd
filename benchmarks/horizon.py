"""The speed targets of a finite horizon: python benchmarks/horizon.py FOLDER_WITH_CLAIMS_FILES [PYTHON]

Times are CPU seconds after import, the best of several. `aggregate` is run by PYTHON, by default this one,
and its row is left out if it is not installed there. The exit code is 1 if a target is missed.
"""

import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

import ruinopt

# `aggregate` has no ruin within a year, so it does the easier job: the law of the year's total.
PEER = """
import sys, time, warnings
import pandas as pd
warnings.simplefilter("ignore")
from aggregate import Aggregate

chances = pd.read_csv(sys.argv[1])["Total"].value_counts(normalize=True).sort_index()
taken = []
for _ in range(3):
    started = time.process_time()
    year = Aggregate(
        "Danish", exp_en=197, sev_name="dhistogram", sev_xs=chances.index.to_numpy(),
        sev_ps=chances.to_numpy(), freq_name="poisson",
    )
    year.update(log2=17, bs=1 / 32)
    value_at_risk = year.q(0.995)
    taken.append(time.process_time() - started)
print(min(taken), value_at_risk)
"""


def solved(
    file: Path, column: str, repeats: int, horizon: float = 1, **portfolio: float
) -> tuple[float, Any]:
    """Read the claims, and find ψ at six surpluses and the capital for 0.5%."""
    scenario = {
        "problem": "ruin",
        "horizon": horizon,
        "target_ruin": 0.005,
        "claims": {"file": str(file), "column": column},
        "portfolio": {"loading": 0.1, **portfolio},
    }
    taken = []
    for _ in range(repeats):
        started = time.process_time()
        result = ruinopt.load(scenario).solve()
        taken.append(time.process_time() - started)
        if not result.answered:
            sys.exit(f"{file.name} ended as {result.status}: {result.message}")
    return min(taken), result


def main(folder: Path, python: str) -> int:
    danish, french = folder / "danish_fire.csv", folder / "fremtpl2sev.csv"
    rows = [
        ("One Danish year", *solved(danish, "Total", 5, frequency=197), 0.1),
        ("French claims, λT = 1e5", *solved(french, "ClaimAmount", 2, frequency=1e5), 3.0),
        ("One Danish year with interest", *solved(danish, "Total", 1, frequency=197, interest=0.05), None),
    ]
    for what, seconds, result, target in rows:
        aim = f" (target: under {target} s)" if target else ""
        print(
            f"{what}: {seconds:.3f} s{aim}, error {result.error:.0e}, capital {result.values['capital']:.6g}"
        )
    missed = any(target and seconds >= target for _, seconds, _, target in rows)

    peer = subprocess.run([python, "-c", PEER, str(danish)], capture_output=True, text=True, check=False)
    if "No module named" in peer.stderr:
        print("`aggregate` is not installed, so there is no comparison.")
        return int(missed)
    if peer.returncode:
        sys.exit(peer.stderr)
    seconds, value_at_risk = map(float, peer.stdout.split()[-2:])
    ratio = seconds / rows[0][1]
    print(f"aggregate on 2¹⁷ buckets of 1/32: {seconds:.3f} s, value at risk {value_at_risk:.6g}")
    print(f"ruinopt is {ratio:.1f} times as fast (target: 3)")
    return int(missed or ratio < 3)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        print("No folder of claims files was given, so there is nothing to measure.")
        sys.exit(0)
    with threadpool_limits(1):  # idle BLAS threads spin, which counts as CPU time
        sys.exit(main(Path(sys.argv[1]), sys.argv[2] if len(sys.argv) > 2 else sys.executable))
