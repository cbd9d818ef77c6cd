"""Time and memory of six cases with a Brownian term: python benchmarks/investment.py [DATA FOLDER].

Each runs in a process of its own at the default settings, and its time includes every import.
"""

import json
import math
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

MOST_SECONDS, MOST_MEGABYTES = 5.0, 1000.0
SOLVE = """
import json, sys, ruinopt
result = ruinopt.load(json.loads(sys.argv[1])).solve()
print(json.dumps([result.status, result.error, len(result.policy_edges) - 1]))
"""


def cases(data: Path | None) -> dict[str, dict[str, Any]]:
    def asset(excess_return: float, **holding: Any) -> dict[str, Any]:
        return {"investment": {"excess_return": excess_return, "volatility": 0.2, **holding}}

    free, quota_share = [0, math.inf], {"retained": [0.05, 1], "loading": 0.3}
    found = {
        "free amount": {"portfolio": {"premium": 1.125}, **asset(0.1, amount=free)},
        "Brownian term": {"portfolio": {"premium": 1.2, "volatility": 1}},
        "no borrowing": {"portfolio": {"premium": 1.1}, **asset(0.06, fraction=[0, 1])},
        "with quota share": {
            "portfolio": {"loading": 0.2},
            "quota_share": quota_share,
            **asset(0.04, amount=free),
        },
        "all invested": {"portfolio": {"premium": 1.1, "interest": 0.02}, **asset(0.06, fraction=1)},
    }
    if data:
        found["Danish fire"] = {
            "claims": {"file": str(data / "danish_fire.csv"), "column": "Total"},
            "portfolio": {"frequency": 197, "loading": 0.1},
            "surplus": [0, 10, 50, 100, 200, 500],
            **asset(0.06, amount=free),
        }
    usual = {"problem": "ruin", "claims": {"law": "exponential", "mean": 1}, "surplus": [0, 1, 2, 5, 10]}
    return {name: usual | keys for name, keys in found.items()}


def main() -> int:
    missed = False
    print(f"{'case':18}{'status':>10}{'error':>9}{'cells':>7}{'CPU s':>7}{'MB':>6}")
    for name, keys in cases(Path(sys.argv[1]).resolve() if sys.argv[1:] else None).items():
        with subprocess.Popen(
            [sys.executable, "-c", SOLVE, json.dumps(keys)], stdout=subprocess.PIPE
        ) as child:
            assert child.stdout
            status, error, cells = json.loads(child.stdout.read())
            usage = os.wait4(child.pid, 0)[2]
        seconds = usage.ru_utime + usage.ru_stime
        megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
        missed |= (
            status not in ("optimal", "evaluated") or seconds > MOST_SECONDS or megabytes > MOST_MEGABYTES
        )
        cells = cells if status == "optimal" else "-"
        print(f"{name:18}{status:>10}{error:9.1e}{cells:>7}{seconds:7.1f}{megabytes:6.0f}")
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
