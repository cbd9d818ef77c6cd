"""Time sweeps as whole commands: python benchmarks/sweeps.py. Needs two idle cores."""

import csv
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

BOOK = """
problem = "ruin"
surplus = [0, 10, 50, 100]
target_ruin = 0.005
[claims]
law = "gamma"
shape = 0.8
scale = 5
[portfolio]
loading = 0.1
[excess_of_loss]
retention = 20
loading = 0.3
"""
FIXED = ["--vary", "excess_of_loss.retention=10:50:40", "--vary", "portfolio.loading=0.1:0.28:25"]
OPTIMISED = ["--set", "excess_of_loss.retention=[0, inf]", "--vary", "excess_of_loss.loading=0.2:0.6:48"]
# As in an installed package, the modules are compiled once.
COMPILING = {key: value for key, value in os.environ.items() if key != "PYTHONDONTWRITEBYTECODE"}


def seconds(*flags: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "book.toml").write_text(BOOK)
        command = [sys.executable, "-m", "ruinopt.cli", "sweep", "book.toml", "--out", "rows.csv", *flags]
        started = time.perf_counter()
        subprocess.run(command, cwd=folder, env=COMPILING, check=True, capture_output=True)
        taken = time.perf_counter() - started
        statuses = {
            row["status"] for row in csv.DictReader(Path(folder, "rows.csv").read_text().splitlines())
        }
    if not statuses <= {"evaluated", "optimal", "locally_optimal"}:
        sys.exit(f"Not every case was answered: {statuses}")
    return taken


def main() -> int:
    seconds("--vary", "portfolio.loading=0.1")  # compiles them
    fixed = seconds(*FIXED)
    print(f"1,000 fixed contracts in one worker process: {fixed:.1f} s (target: under 10 s)")
    one, two = (seconds(*OPTIMISED, "--jobs", jobs) for jobs in ("1", "2"))
    print(
        f"48 optimisations: {one:.1f} s in one process, {two:.1f} s in two: {one / two:.2f}x (target: 1.6x)"
    )
    return int(fixed >= 10 or one / two < 1.6)


if __name__ == "__main__":
    sys.exit(main())
