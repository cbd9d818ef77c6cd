"""ruinopt beside other routes to the same answers: python benchmarks/peers.py [FOLDER_WITH_CLAIMS_FILES]

Needs the extra `peers`. The two sides of a ratio take turns, and each is the least CPU time of its runs,
after import unless it is a command. The exit code is 1 if a target is missed.
"""

import itertools
import math
import os
import shutil
import subprocess
import sys
import tempfile
import time
import tomllib
import uuid
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from ruin import EXCESS_OF_LOSS
from scipy.optimize import linprog
from threadpoolctl import threadpool_limits

import ruinopt

Work = Callable[[], Any]

MEAN, LOADING = 10.0, 0.1
SURPLUS = np.array([0, 10, 50, 100, 200, 500.0])
RAGULINA = {0: 0.88895119, 5: 0.86061462, 20: 0.75356911, 100: 0.36414349}  # ψ by her closed form
DANISH_CLAIMS_A_YEAR = 197
DANISH = partial(EXCESS_OF_LOSS.format, column="Total")
LIBRARIES = "numpy, scipy.linalg, scipy.special, pydantic, typer, rich, pyomo.core, cyipopt"
TURNS = 5


@dataclass
class Race:
    """The least seconds of each side, and their answers."""

    seconds: float
    their_seconds: float
    answer: Any
    their_answer: Any

    def faster(self, name: str, target: float, note: str = "") -> bool:
        ratio = self.their_seconds / self.seconds
        return self._say(name, f"{ratio:.1f} times as fast (target: {target})", ratio >= target, note)

    def within(self, name: str, target: float) -> bool:
        ratio = self.seconds / self.their_seconds
        return self._say(name, f"{ratio:.2f} times the time (target: {target})", ratio <= target, "")

    def faster_and_right(self, name: str, target: float, exact: Any, tolerance: float) -> bool:
        ours, theirs = (
            np.abs(np.subtract(ruin, exact)).max() for ruin in (self.answer.curve["ruin"], self.their_answer)
        )
        note = f"; errors {ours:.0e} and {theirs:.0e}" + "   TOO LARGE" * bool(ours > tolerance)
        return self.faster(name, target, note) and ours <= tolerance

    def _say(self, name: str, ratio: str, met: bool, note: str) -> bool:
        times = f"{self.seconds:.4f} s against {self.their_seconds:.3f} s"
        print(f"{name}: {times}, {ratio}{note}{'' if met else '   MISSED'}", flush=True)
        return met


def cpu_seconds() -> float:
    """Of this process and the commands that it has run."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def race(ours: Work, theirs: Work, repeats: int = 1) -> Race:
    """At each turn, `ours` runs `repeats` times and `theirs` once."""
    least, answers = {ours: math.inf, theirs: math.inf}, {}
    for work in [theirs, *[ours] * repeats] * TURNS:
        started = cpu_seconds()
        answers[work] = work()
        least[work] = min(least[work], cpu_seconds() - started)
    return Race(least[ours], least[theirs], answers[ours], answers[theirs])


def solving(source: Any, changes: dict[str, Any] | None = None) -> Work:
    def work() -> ruinopt.Result:
        result = ruinopt.load(source, changes).solve()
        if not result.answered:
            sys.exit(f"{source} ended as {result.status}: {result.message}")
        return result

    return work


def reading_afresh(scenario: Callable[[Path], Any], file: Path, folder: str) -> Work:
    """Under a new name each time, since the reader keeps the last few files that it has parsed."""
    copies = (shutil.copy(file, Path(folder, f"{uuid.uuid4().hex}.csv")) for _ in itertools.count())
    return lambda: solving(scenario(next(copies)))()


def command(*words: str) -> Work:
    # As in an installed package, the modules are compiled once.
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONDONTWRITEBYTECODE"}
    return lambda: subprocess.run([sys.executable, *words], env=environment, check=True, capture_output=True)


def by_aggregate() -> np.ndarray:
    """One evaluation, which is the unit of most targets."""
    from aggregate import build

    with warnings.catch_warnings(action="ignore"):
        book = build(f"agg Book 1 claim sev {MEAN} * expon poisson", log2=18, bs=1 / 128)
        return book.pollaczeck_khinchine(LOADING)[0].loc[SURPLUS].to_numpy()


def year_by_aggregate(file: Path) -> Work:
    """`aggregate` has no ruin within a year, so it does the easier job: the law of the year's total."""
    from aggregate import Aggregate

    chances = pd.read_csv(file)["Total"].value_counts(normalize=True).sort_index()
    claims = {"sev_name": "dhistogram", "sev_xs": chances.index.to_numpy(), "sev_ps": chances.to_numpy()}

    def value_at_risk() -> float:
        with warnings.catch_warnings(action="ignore"):
            year = Aggregate("Danish", exp_en=DANISH_CLAIMS_A_YEAR, freq_name="poisson", **claims)
            year.update(log2=17, bs=1 / 32)
            return year.q(0.995)

    return value_at_risk


def by_plain_lp(cells: int = 400, franchises: int = 20, reach: float = 100.0) -> np.ndarray:
    """Ragulina's example as one would first write it: even cells, and a dense row for each franchise."""
    edges, lags = np.linspace(0, reach, cells + 1), np.subtract.outer(np.arange(cells), np.arange(cells))
    width, blocks, sources = reach / cells, [], []
    for franchise in np.linspace(0, MEAN, franchises):
        paid, short = np.exp(-franchise / MEAN), np.maximum(franchise - edges, 0)
        tail = MEAN * np.exp(-np.maximum(edges, franchise) / MEAN)
        stop_loss, half_square = tail + paid * short, tail * (MEAN + short) + paid * short**2 / 2
        weights = np.diff(np.diff(half_square) / width, prepend=-stop_loss[0])
        blocks.append((1 + LOADING) * stop_loss[0] * np.eye(cells) - np.where(lags >= 0, weights[lags], 0))
        sources.append(-np.diff(stop_loss))
    masses = linprog(-np.ones(cells), A_ub=np.vstack(blocks), b_ub=np.concatenate(sources)).x
    crossing = -np.diff(np.exp(-edges / MEAN))[::-1] * MEAN / width
    rest = (np.exp(-reach / MEAN) + masses @ crossing) / LOADING
    survival = 1 + np.r_[0, np.cumsum(masses)]
    return 1 - np.interp(list(RAGULINA), edges, survival) / (survival[-1] + rest)


def fixed_contracts() -> Iterator[bool]:
    exact = np.exp(-SURPLUS * LOADING / (MEAN * (1 + LOADING))) / (1 + LOADING)
    for claims in ({"law": "exponential", "mean": MEAN}, {"law": "gamma", "shape": 1, "scale": MEAN}):
        scenario = {
            "problem": "ruin",
            "surplus": SURPLUS.tolist(),
            "claims": claims,
            "portfolio": {"loading": LOADING},
            "solve": {"tolerance": 1e-9},
        }
        name = f"A fixed contract at 1e-9, {claims['law']} claims"
        yield race(solving(scenario), by_aggregate, 10).faster_and_right(name, 100, exact, 1e-9)


def optimisations() -> Iterator[bool]:
    name, exact = "Ragulina's example, beside a plain LP", list(RAGULINA.values())
    yield race(solving("ragulina"), by_plain_lp, 3).faster_and_right(name, 20, exact, 2e-5)

    def on_the_share(kind: str, **keys: Any) -> dict[str, Any]:
        return {"constraints": [{"kind": kind, "lever": "quota_share", **keys}]}

    second_lever = {"excess_of_loss": {"retention": [0, math.inf], "loading": 1.0}}
    for name, work, target in (
        ("One lever with a slope", solving("quota-share", on_the_share("slope", at_most=0.2)), 1.4),
        ("One lever in tiers", solving("three-tiers"), 1.4),
        ("One lever under a cap on ruin", solving("profit-under-cap"), 1.4),
        (
            "Two levers, one in tiers",
            solving("quota-share", second_lever | on_the_share("tiers", breaks=[1, 3])),
            8,
        ),
    ):
        yield race(work, by_aggregate).within(name, target)


def danish_year(file: Path) -> dict[str, Any]:
    return {
        "problem": "ruin",
        "horizon": 1,
        "target_ruin": 0.005,
        "claims": {"file": str(file), "column": "Total"},
        "portfolio": {"loading": 0.1, "frequency": DANISH_CLAIMS_A_YEAR},
    }


def on_the_danish_claims(file: Path) -> Iterator[bool]:
    with tempfile.TemporaryDirectory() as folder:
        year = reading_afresh(danish_year, file, folder)
        yield race(year, year_by_aggregate(file), 3).faster("One Danish year, beside its total", 3)
        best = reading_afresh(lambda copy: tomllib.loads(DANISH(file=copy)), file, folder)
        yield race(best, by_aggregate, 3).faster("The best Danish excess of loss", 3)
        if not find_spec("cyipopt"):
            print("cyipopt is not installed, so there is no bare import to set the command beside.")
            return
        scenario = Path(folder, "danish.toml")
        scenario.write_text(DANISH(file=file), encoding="utf-8")
        run, bare = command("-m", "ruinopt.cli", "run", str(scenario)), command("-c", f"import {LIBRARIES}")
        yield race(run, bare).within("The same as a command, beside a bare import", 1.4)


def main(folder: Path | None) -> int:
    print("The other side is one evaluation of a fixed contract by aggregate, unless it is named.")
    met = [*fixed_contracts(), *optimisations()]
    if folder:
        met += on_the_danish_claims(folder.absolute() / "danish_fire.csv")
    return int(not all(met))


if __name__ == "__main__":
    with threadpool_limits(1):  # idle BLAS threads spin, which counts as CPU time
        sys.exit(main(Path(sys.argv[1]) if sys.argv[1:] else None))
