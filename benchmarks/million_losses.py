"""Time and memory to read many losses and evaluate a fixed contract, as a whole command.

    python benchmarks/million_losses.py [--rows 1000000]

The targets: a million losses in under 10 s and 1 GB, of which reading takes under 2 s of CPU, and ten
times the rows for at most twelve times the cost. The exit code is 1 if one is missed. Needs a Unix, for
the peak memory of a process.
"""

import argparse
import json
import math
import os
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

SECONDS, MEGABYTES, GROWTH, READING_SECONDS = 10, 1000, 12, 2

READING = """import time
from ruinopt import read_claims
start = time.process_time()
read_claims("losses.csv", "Loss")
print(time.process_time() - start)
"""

SCENARIO = """problem = "ruin"
surplus = [0, 1e5, 1e6]

[claims]
file = "losses.csv"
column = "Loss"

[portfolio]
loading = 0.1

[excess_of_loss]
retention = 2e5
loading = 0.3
"""

_GERMAN = str.maketrans(",.", ".,")
# The encoding, the header, and a row from its number and loss.
FORMS: dict[str, tuple[str, str, Callable[[int, float], str]]] = {
    "clean": ("utf-8", "Claim,Date,Loss", lambda n, loss: f"{n},2024-05-17,{loss:.2f}"),
    "German": (
        "cp1252",
        "Schäden 2024\n\nClaim;Kind;Loss",
        lambda n, loss: f"{n};{'Totalschaden' if n % 50 == 7 else 'Glas'};{loss:,.2f} €".translate(_GERMAN),
    ),
}


def write(folder: Path, form: str, rows: int) -> float:
    """Write the scenario and its losses, and return their mean. Row by row: a child's peak includes ours."""
    encoding, header, row = FORMS[form]
    rng, total = random.Random(0), 0.0
    with (folder / "losses.csv").open("w", encoding=encoding) as file:
        print(header, file=file)
        for number in range(rows):
            loss = round(1 + rng.lognormvariate(7, 1.5), 2)
            total += loss
            print(row(number, loss), file=file)
    (folder / "scenario.toml").write_text(SCENARIO)
    return total / rows


def measure(form: str, rows: int) -> tuple[float, float, float]:
    """The seconds and peak megabytes of the command, whose answer is checked, and the CPU of reading."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        mean = write(folder, form, rows)
        command = [sys.executable, "-m", "ruinopt.cli", "run", "scenario.toml", "--json"]
        with (folder / "result.json").open("w") as output:
            start = time.perf_counter()
            process = subprocess.Popen(command, cwd=folder, stdout=output)
            _, status, usage = os.wait4(process.pid, 0)
            seconds = time.perf_counter() - start
        if status:
            sys.exit(f"The command failed on {rows:,} rows in the {form} form.")
        claims = json.loads((folder / "result.json").read_text())["claims"]
        reading = float(subprocess.check_output([sys.executable, "-c", READING], cwd=folder))
    if claims["count"] != rows or not math.isclose(claims["mean"], mean, rel_tol=1e-9):
        sys.exit(f"{rows:,} losses with mean {mean} were read as: {claims['law']}")
    return seconds, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3), reading


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--rows", type=int, default=1_000_000)
    rows, met = parser.parse_args().rows, True
    print(f"{'form':8}{'rows':>12}{'seconds':>10}{'MB':>8}{'reading':>10}")
    for form in FORMS:
        small, large = measure(form, rows // 10), measure(form, rows)
        for count, (seconds, megabytes, reading) in ((rows // 10, small), (rows, large)):
            print(f"{form:8}{count:12,}{seconds:10.2f}{megabytes:8.0f}{reading:10.2f}")
        slower, larger = large[0] / small[0], large[1] / small[1]
        print(f"{form:8}{'×10':>12}{f'×{slower:.1f}':>10}{f'×{larger:.1f}':>8}")
        met &= max(slower, larger) <= GROWTH and (
            rows > 1_000_000 or (large[0] < SECONDS and large[1] < MEGABYTES and large[2] < READING_SECONDS)
        )
    print("The targets are met." if met else "A target is missed.")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
