"""Time the reference cases of optimal dividends: python benchmarks/dividends.py [DATA].

Each runs as a command of its own, so the time includes starting Python. DATA holds danish_fire.csv.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

SECONDS, MEGABYTES, TOLERANCE = 5, 1000, 2e-4
EXPONENTIAL = 'claims = { law = "exponential", mean = 1 }\nportfolio = { premium = 1.5 }\n'
# The keys, and the dividends by surplus from closed forms, an ODE and Fourier inversion.
CASES = {
    "one barrier": (EXPONENTIAL + "discount = 0.05", {0: 2.645846, 2: 5.640649, 10: 13.864945}),
    "two bands": (
        'claims = { law = "gamma", shape = 2, scale = 1 }\n'
        "portfolio = { frequency = 10, premium = 21.4 }\ndiscount = 0.1",
        {0: 2.118812, 2: 4.141565, 10: 12.455802},
    ),
    "quota share": (
        EXPONENTIAL + "discount = 0.01\nquota_share = { retained = [0.1, 1], loading = 0.6 }",
        {0: 14.00201, 2: 27.96144, 10: 44.57124},
    ),
    "forced injections": (
        EXPONENTIAL + "discount = 0.05\ninjections = { cost = 1.5, forced = true }",
        {0: 5.918477, 2: 8.088874, 10: 16.093319},
    ),
    "Danish fire": (
        'claims = { file = FILE, column = "Total" }\n'
        "portfolio = { frequency = 197, loading = 0.1 }\ndiscount = 0.05",
        {0: 92.2401, 100: 639.9316, 800: 1507.8178},
    ),
    "capped ruin": (
        EXPONENTIAL
        + 'discount = 0.05\nconstraints = [{ kind = "discounted_ruin", surplus = 5, at_most = 0.1 }]',
        {5: 5.726656},
    ),
}


def run(scenario: str) -> tuple[dict, float, float, float]:
    """The result, the seconds on the clock and of CPU, and the peak memory in MB."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "book.toml").write_text(scenario)
        command, started = (
            [sys.executable, "-m", "ruinopt.cli", "run", "book.toml", "--json"],
            time.perf_counter(),
        )
        with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE) as process:
            printed = process.stdout.read()
            usage = os.wait4(process.pid, 0)[2]
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return json.loads(printed), time.perf_counter() - started, usage.ru_utime + usage.ru_stime, megabytes


def main(data: str | None = None) -> int:
    print(f"Targets: {SECONDS} s, {MEGABYTES} MB, and a relative error of {TOLERANCE:g}")
    missed = False
    for name, (keys, right) in CASES.items():
        if "FILE" in keys and not data:
            print(f"{name:18} skipped: give the folder of danish_fire.csv")
            continue
        keys = keys.replace("FILE", json.dumps(str(Path(data or "", "danish_fire.csv").resolve())))
        result, seconds, cpu, megabytes = run(f'problem = "dividends"\nsurplus = {list(right)}\n{keys}')
        pairs = zip(result["curve"]["dividends"], right.values(), strict=True)
        error = max(abs(ours / value - 1) for ours, value in pairs)
        cells = len(result["policy_edges"]) - 1
        print(
            f"{name:18} {cells:4} cells  {seconds:4.1f} s  {cpu:4.1f} s of CPU  "
            f"{megabytes:4.0f} MB  error {error:.0e}"
        )
        missed |= seconds >= SECONDS or megabytes >= MEGABYTES or error > TOLERANCE
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
