"""The speed targets of a finite horizon: python benchmarks/horizon.py FOLDER_WITH_CLAIMS_FILES

Times are CPU seconds after import, the best of several. The exit code is 1 if a target is missed.
"""

import sys
import time
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

import ruinopt

# The most that ten times the claims may cost, as a ratio. Steps grow as the square of the claims.
TENFOLD, TENFOLD_WITH_INTEREST = 10, 100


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


def main(folder: Path) -> int:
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

    books: list[tuple[str, dict[str, Any], float, int]] = [
        ("French claims", {"file": french, "column": "ClaimAmount"}, 1e5, TENFOLD),
        (
            "Danish claims with interest",
            {"file": danish, "column": "Total", "interest": 0.05},
            19.7,
            TENFOLD_WITH_INTEREST,
        ),
    ]
    for what, portfolio, few, most in books:
        small, large = (solved(**portfolio, repeats=2, frequency=each)[0] for each in (few, 10 * few))
        print(f"Ten times {few:g} {what}: {large / small:.1f} times as long (target: under {most})")
        missed |= large / small >= most
    return int(missed)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        print("No folder of claims files was given, so there is nothing to measure.")
        sys.exit(0)
    with threadpool_limits(1):  # idle BLAS threads spin, which counts as CPU time
        sys.exit(main(Path(sys.argv[1])))
