"""Time the simulation of the best quota share with interest: python benchmarks/simulation.py."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

SCENARIO = """
problem = "ruin"
surplus = [0, 1, 2, 3, 3.5]
[claims]
law = "exponential"
mean = 1
[portfolio]
loading = 0.1
interest = 0.05
[quota_share]
retained = [0, 1]
loading = 0.3
"""


def main() -> int:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "book.toml").write_text(SCENARIO)
        command = [
            sys.executable,
            "-m",
            "ruinopt.cli",
            "simulate",
            "book.toml",
            "--paths",
            "200000",
            "--json",
        ]
        started = time.perf_counter()
        printed = subprocess.check_output(command, cwd=folder)
        seconds = time.perf_counter() - started
    curve = json.loads(printed)["curve"]
    points = zip(curve["ruin"], curve["solver_ruin"], curve["standard_error"], strict=True)
    gap = max(abs(simulated - solved) / error for simulated, solved, error in points)
    print(
        f"200,000 paths from each of 5 surplus values, with the solve: {seconds:.1f} s (target: under 10 s)"
    )
    print(f"Largest gap to the solver: {gap:.1f} standard errors (target: under 4)")
    return int(seconds >= 10 or gap >= 4)


if __name__ == "__main__":
    sys.exit(main())
