"""One case, from its values to its row."""

import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from ruinopt.analysis.batch.ledger import Row
from ruinopt.analysis.batch.parcel import Parcel
from ruinopt.analysis.batch.workers import Died, Worker
from ruinopt.analysis.sweep.grid import Case
from ruinopt.analysis.sweep.source import Variants
from ruinopt.models.errors import InputError
from ruinopt.models.results.result import Result

# Each gives a column for every reported surplus.
CURVES = ("ruin", "ruin_low", "ruin_high", "dividends", "expected_surplus")


@dataclass
class Solve:
    """Solves a case and gives its row. It holds all that a process needs for that, on any machine."""

    variants: Variants | Parcel[Variants]

    def __call__(self, case: Case) -> Row:
        try:
            variants = self.variants.open() if isinstance(self.variants, Parcel) else self.variants
        except Exception as error:
            return {"status": "crashed", "message": f"The worker could not load the scenario: {error}"}
        started = time.perf_counter()
        try:
            row = _row(variants.scenario(case).problem().solve(), case)
        except InputError as error:
            row = {"status": "invalid", "message": str(error)}
        except (Exception, SystemExit) as error:
            row = {"status": "crashed", "message": f"{type(error).__name__}: {error}"}
        return {**row, "seconds": round(time.perf_counter() - started, 4)}


def solve_in(worker: Worker, case: Case) -> Row:
    """A process may die for reasons of its own, so a case has crashed only when it has ended two."""
    started = time.perf_counter()
    for _ in range(2):
        try:
            return worker.call(case)
        except Died as death:
            message = str(death)
    return {"status": "crashed", "message": message, "seconds": round(time.perf_counter() - started, 4)}


def solve_each_in(worker: Worker, cases: list[Case]) -> Iterator[Row]:
    """The rows of cases that are sent together. From one that ends the process on, they go one at a time."""
    solved = 0
    with suppress(Died):
        for row in worker.calls([(case,) for case in cases]) if len(cases) > 1 else ():
            solved += 1
            yield row
    yield from (solve_in(worker, case) for case in cases[solved:])


def _row(result: Result, case: Case) -> Row:
    row: Row = {"status": result.status, "message": result.message, "warnings": " ".join(result.warnings)}
    if not result.answered:
        return row
    for name, value in _flat(result.values):
        row[f"values.{name}" if name in case or name in row else name] = value
    for name, levels in [*result.policy.items()][1:]:  # after the surplus
        if result.covers and len(set(levels)) == 1:
            row[f"levels.{name}"] = levels[0]
    for name in CURVES:
        for surplus, value in zip(result.curve.get("surplus", ()), result.curve.get(name, ()), strict=False):
            row[f"{name}_at_{surplus + 0.0:.15g}"] = value
    return {**row, "error": result.error}


def _flat(values: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Nested tables and lists as single values under dotted names."""
    for name, value in values.items() if isinstance(values, Mapping) else enumerate(values):
        value = value.tolist() if hasattr(value, "tolist") else value
        if isinstance(value, Mapping | list | tuple):
            yield from _flat(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value
