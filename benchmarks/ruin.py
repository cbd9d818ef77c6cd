"""The speed and memory targets of the ruin problem: python benchmarks/ruin.py [FOLDER_WITH_CLAIMS_FILES]

Needs a Unix, for the peak memory of a process. The exit code is 1 if a target is missed.
"""

import math
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import ruinopt

Row = tuple[str, float, str, float]  # what, figure, unit, the most that the target allows

FILES = {"danish_fire": "Total", "secura_re": "Loss", "fremtpl2sev": "ClaimAmount"}
EXCESS_OF_LOSS = """
problem = "ruin"
target_ruin = 0.005
claims = {{ file = '{file}', column = "{column}" }}
portfolio = {{ loading = 0.1 }}
excess_of_loss = {{ retention = [0, inf], loading = 0.3 }}
"""


def seconds(source: Any, changes: dict[str, Any] | None = None, repeats: int = 3, **settings: Any) -> float:
    """Load and solve, after import."""
    taken = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = ruinopt.load(source, changes).solve(**settings)
        taken.append(time.perf_counter() - started)
        if not result.answered:
            sys.exit(f"{source} ended as {result.status}: {result.message}")
    return min(taken)


def command(*words: str, repeats: int = 2) -> tuple[float, float]:
    """The seconds and the peak gigabytes of a whole command."""
    runs = []
    for _ in range(repeats):
        started = time.perf_counter()
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        child = subprocess.Popen([sys.executable, "-m", "ruinopt.cli", *words], **quiet)
        _, status, usage = os.wait4(child.pid, 0)
        child.returncode = os.waitstatus_to_exitcode(status)
        if child.returncode:
            sys.exit(f"ruinopt {' '.join(words)} failed.")
        runs.append(
            (time.perf_counter() - started, usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6))
        )
    return min(runs)


def commands(scenarios: dict[str, Path]) -> Iterator[Row]:
    yield "ruinopt --help", command("--help")[0], "s", 0.5
    yield "a fixed contract, whole command", command("run", "fixed-contract")[0], "s", 2
    yield "ruinopt verify", command("verify", repeats=1)[0], "s", 30
    taken, memory = command("run", "quota-share", "--set", "solve.cells=2000", repeats=1)
    yield "nlp on 2,000 cells, whole command", taken, "s", 20
    yield "  its memory", memory, "GB", 2
    for name, scenario in scenarios.items():
        taken, memory = command("run", str(scenario))
        yield f"excess of loss on {name}, whole command", taken, "s", 10
        yield "  its memory", memory, "GB", 1


def growth() -> Iterator[Row]:
    def peak(cells: int) -> int:
        tracemalloc.start()
        ruinopt.load("fixed-contract").solve(cells=cells)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    few, many = (seconds("fixed-contract", cells=cells, repeats=5) for cells in (10**5, 10**6))
    yield "fixed contract, 1e6 cells over 1e5: time", many / few, "times", 15
    yield "  memory", peak(10**6) / peak(10**5), "times", 12
    few, many = (seconds("quota-share", cells=cells, repeats=2) for cells in (200, 2000))
    yield "optimal policy, 2,000 cells over 200", many / few, "times", 100  # each row looks at all before it

    def sample(count: int) -> dict[str, Any]:
        losses = np.random.default_rng(0).lognormal(0, 1.2, count)
        cover = {"retention": [0, math.inf], "loading": 0.3}
        return {"problem": "ruin", "claims": losses, "portfolio": {"loading": 0.1}, "excess_of_loss": cover}

    few, many = (seconds(sample(count)) for count in (10**5, 10**6))
    yield "optimal retention, 1e6 losses over 1e5", many / few, "times", 12


def methods() -> Iterator[Row]:
    for name in ("ragulina", "quota-share"):
        full = seconds(name, cells=400, method="nlp-full", start="cold", repeats=1)
        yield f"{name}, 400 cells: nlp over cold nlp-full", seconds(name, cells=400) / full, "times", 0.1
        cold = seconds(name, cells=400, start="cold", repeats=1)
        yield "  with nlp cold too", cold / full, "times", math.inf


def constrained(scenarios: dict[str, Path]) -> Iterator[Row]:
    def on(lever: str, kind: str, **keys: Any) -> dict[str, Any]:
        return {"constraints": [{"kind": kind, "lever": lever, **keys}]}

    yield (
        "quota share with a limited slope",
        seconds("quota-share", on("quota_share", "slope", at_most=0.2)),
        "s",
        5,
    )
    yield "three tiers and a budget", seconds("three-tiers"), "s", 5
    yield "most profit under a cap on ruin", seconds("profit-under-cap"), "s", 5
    yield "prevention with quota share", seconds("two-levers"), "s", 15
    yield "franchise with limit", seconds("ragulina", {"limit.amount": [15, 60]}, repeats=1), "s", 15
    both = {"excess_of_loss": {"retention": [0, math.inf], "loading": 1.0}}
    yield "quota share with excess of loss", seconds("quota-share", both, repeats=1), "s", 15
    yield (
        "  in tiers",
        seconds("quota-share", both | on("quota_share", "tiers", breaks=[1, 3]), repeats=1),
        "s",
        15,
    )
    if danish := scenarios.get("danish_fire"):
        yield "Danish excess of loss", seconds(danish), "s", 2
        yield "  with a limited slope", seconds(danish, on("excess_of_loss", "slope", at_most=0.3)), "s", 5


class RetentionRule(ruinopt.Constraint):
    """What is kept of the largest claim is at most a share of the surplus."""

    problem = "ruin"
    kind = "retention_rule"
    share: float

    def rows(self, program: Any) -> list[Any]:
        model = program.model
        kept = model.quota_share if "quota_share" in program.problem.levers else dict.fromkeys(model.cells, 1)
        return [kept[c] * model.excess_of_loss[c] <= self.share * model.surplus[c] for c in model.cells]


def rules_at_each_surplus() -> Iterator[Row]:
    def built(rule: RetentionRule | None) -> float:
        started = time.perf_counter()
        program = ruinopt.load("excess-of-loss").build()
        if rule:
            program.add(rule.rows(program), "rule")
        if program.solve().status != "optimal":
            sys.exit("A rule at each surplus was not solved to a global optimum.")
        return time.perf_counter() - started

    rule = RetentionRule(share=0.1)
    ruled = seconds("excess-of-loss", {"constraints": [rule]})
    yield (
        "a user's class at each surplus, over the free problem",
        ruled / seconds("excess-of-loss"),
        "times",
        2,
    )
    free, ruled = (min(built(each) for _ in range(3)) for each in (None, rule))
    yield "  as rows on a built program", ruled / free, "times", 2
    both = {
        "claims": {"law": "lognormal", "meanlog": 0, "sdlog": 1},
        "excess_of_loss": {"retention": [0, math.inf], "loading": 1.0},
        "constraints": [RetentionRule(share=0.2)],
    }
    yield (
        "share × retention ≤ 0.2 × surplus, on lognormal claims",
        seconds("quota-share", both, repeats=1),
        "s",
        10,
    )


def lines() -> Iterator[Row]:
    def book(count: int) -> dict[str, Any]:
        """Lines with claims of different shapes and sizes, each with a free retention."""
        each = [
            {
                "claims": {"law": "gamma", "shape": 1 + line / 5, "scale": 1 + line / 4},
                "frequency": 1 + line % 3,
                "loading": 0.2,
                "excess_of_loss": {"retention": [0, math.inf], "loading": 0.35 + 0.02 * line},
            }
            for line in range(count)
        ]
        return {"problem": "ruin", "surplus": [0, 5, 10, 20], "lines": each}

    one, alike = book(1), book(1) | {"lines": book(1)["lines"] * 10}
    yield "ten different lines over one", seconds(book(10)) / seconds(one), "times", 12
    yield "  all alike", seconds(alike) / seconds(one), "times", 12


def main(folder: str | None = None) -> int:
    missed = False
    with tempfile.TemporaryDirectory() as scratch:
        scenarios = {name: Path(scratch, f"{name}.toml") for name in FILES if folder}
        for name, path in scenarios.items():
            path.write_text(
                EXCESS_OF_LOSS.format(file=Path(folder or "", f"{name}.csv").resolve(), column=FILES[name])
            )
        # Commands come first: a child's peak memory counts what its parent held.
        for group in (
            commands(scenarios),
            growth(),
            rules_at_each_surplus(),
            lines(),
            constrained(scenarios),
            methods(),
        ):
            for what, figure, unit, most in group:
                missed |= figure > most
                target = f"at most {most:g}" if most < math.inf else ""
                print(f"{what:58}{figure:7.2f} {unit:6}{target}{'   MISSED' * (figure > most)}", flush=True)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
