"""The course of a sweep: check, resume, solve, save."""

import os
import random
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field

from ruinopt.analysis.batch.ledger import FINGERPRINT, Ledger, fingerprint_of
from ruinopt.analysis.batch.parcel import Parcel
from ruinopt.analysis.report import check_output
from ruinopt.analysis.sweep import runners
from ruinopt.analysis.sweep.case import CURVES, Solve
from ruinopt.analysis.sweep.grid import Grid, as_typed, identity
from ruinopt.analysis.sweep.source import Variants
from ruinopt.inputs.plugins import Plugin
from ruinopt.inputs.scenario import Source
from ruinopt.models.errors import InputError
from ruinopt.models.problem import Problem
from ruinopt.models.table import Count, Table

if TYPE_CHECKING:
    from pandas import DataFrame

_TRIED_FIRST = 200  # cases that are checked before a sweep is refused as a whole
_AT_ONCE = 32  # cases that may have been running side by side when a sweep stopped
_PILOTS = 3  # cases that are tried in turn for the surpluses at which all will report


class _Asked(Table):
    jobs: Annotated[Count, Field(ge=1, le=1024)] | None


def sweep(
    scenario: Source | Problem,
    vary: Mapping[str, Any],
    *,
    out: str | os.PathLike[str] | None = None,
    jobs: int | None = None,
    scheduler: Any = None,
    plugins: Iterable[str | os.PathLike[str]] = (),
    progress: Callable[[int, int], None] | None = None,
) -> "DataFrame":
    """One row for each combination of the values in `vary`, a list or "low:high:count" by dotted key.

    Rows go to the CSV file `out` as they finish, and those already there are not solved again. Cases run in
    this process, in `jobs` local processes, or on the Dask cluster at `scheduler`. `progress` is called with
    the cases done and their number.
    """
    jobs = _Asked(jobs=jobs).jobs
    if jobs and scheduler is not None:
        raise InputError("Give `jobs` for this machine or `scheduler` for a cluster, not both.")
    path = None if out is None else check_output(out, (".csv",))
    grid, loaded = Grid(vary), Plugin.load_all(plugins)
    variants = Variants(scenario, grid)
    problem = _a_valid_case(variants, grid)
    extras = sorted(plugin.fingerprint() for plugin in loaded)
    cases = (grid.case(number) for number in range(grid.size))
    prints = [fingerprint_of(variants.fingerprint(case), identity(case), *extras) for case in cases]

    first, words = [*grid.values, "status", "message", "seconds"], ("status", "message", "warnings")
    ledger = Ledger(path, first, ("error", "warnings"), words)
    if ledger.rows.keys() - set(prints):
        prints = _earlier_fingerprints(variants, grid, extras, ledger) or prints
    if foreign := len(ledger.rows.keys() - set(prints)):
        raise InputError(
            f"{path} has {foreign:,} of its rows from another sweep: the scenario, its claims, a plugin "
            "or the varied values have changed. Delete it to start again, or choose another name.",
            "--out",
        )

    def record(rows: Iterable[tuple[int, dict[str, Any]]]) -> None:
        for number, row in rows:
            ledger.add(
                prints[number], {**row, **{key: as_typed(value) for key, value in grid.case(number).items()}}
            )
            tell()

    def tell() -> None:
        if progress:
            progress(len(ledger.rows), grid.size)

    tell()
    try:
        if len(ledger.rows) < grid.size:
            workers = min(jobs or 0, grid.size - len(ledger.rows))
            with _runner(variants, grid, loaded, workers, scheduler) as run:
                import pandas  # noqa: F401 - for the result, while any workers are starting

                common: dict[str, Any] = {}
                if getattr(problem, "surplus", ()) is None:
                    # Each case would choose surplus values of its own, so the first answer decides.
                    for number in range(min(_PILOTS, grid.size)):
                        if not _surplus_in(ledger) and prints[number] not in ledger.rows:
                            record(run([(number, grid.case(number))]))
                    common = _surplus_in(ledger)
                record(
                    run((n, common | grid.case(n)) for n in range(grid.size) if prints[n] not in ledger.rows)
                )
    except KeyboardInterrupt as stop:
        if path and ledger.rows:
            stop.add_note(
                f"{len(ledger.rows):,} of {grid.size:,} rows are in {path}. Run it again to resume."
            )
        raise
    ledger.finish(prints, _rank)
    rows = ledger.frame().drop(columns=FINGERPRINT)
    rows.attrs["inputs"] = {
        "Scenario": variants.base.name,
        **{key: _range(v) for key, v in grid.values.items()},
    }
    return rows


def _earlier_fingerprints(
    variants: Variants, grid: Grid, extras: list[str], ledger: Ledger
) -> list[str] | None:
    """The fingerprint of each case as an earlier release wrote it, if the rows came from that."""
    cases = [grid.case(number) for number in range(grid.size)]
    groups: dict[str, list[int]] = {}  # the cases that share their claims files
    for number, case in enumerate(cases):
        groups.setdefault(variants.fingerprint(case), []).append(number)
    names, found = [identity(case) for case in cases], {}
    for now, numbers in groups.items():
        # Cases start in order, so one of the first has finished if any has.
        matches = (
            then
            for then in variants.earlier_fingerprints(cases[numbers[0]])
            if any(fingerprint_of(then, names[n], *extras) in ledger.rows for n in numbers[:_AT_ONCE])
        )
        found[now] = next(matches, now)
    if all(now == then for now, then in found.items()):
        return None
    return [
        fingerprint_of(found[variants.fingerprint(case)], name, *extras)
        for case, name in zip(cases, names, strict=True)
    ]


def _a_valid_case(variants: Variants, grid: Grid) -> Problem | None:
    """A fault that every case shares, such as a misspelt key, is refused before anything is written."""
    faults = {}
    for number in [0, *random.Random(0).sample(range(grid.size), min(grid.size, _TRIED_FIRST))]:
        try:
            return variants.scenario(grid.case(number)).problem()
        except InputError as error:
            faults[str(error)] = error
        except Exception:  # its row will say what happened
            return None
    if len(faults) == 1:
        raise faults.popitem()[1]
    return None


def _runner(
    variants: Variants, grid: Grid, plugins: list[Plugin], jobs: int, scheduler: Any
) -> AbstractContextManager[runners.Runner]:
    if not jobs and scheduler is None:
        return runners.here(Solve(variants))
    try:
        solve = Solve(Parcel(variants, [variants.base.table, grid.values], plugins))
    except InputError as error:
        raise InputError(f"{error.reason} Or leave out `jobs` and `scheduler`.") from None
    return runners.local(solve, jobs) if jobs else runners.cluster(solve, scheduler)


def _surplus_in(ledger: Ledger) -> dict[str, list[float]]:
    """The key `surplus` as the rows so far have it, or nothing if none was answered."""
    points = {float(name.removeprefix("ruin_at_")) for name in ledger.columns if name.startswith("ruin_at_")}
    return {"surplus": sorted(points)} if points else {}


def _rank(column: str) -> tuple[int, float, str]:
    """The values, then each curve by surplus: the same order whichever case finished first."""
    curve, _, surplus = column.rpartition("_at_")
    return (1 + CURVES.index(curve), float(surplus), "") if curve in CURVES else (0, 0.0, column)


def _range(values: list[Any]) -> str:
    typed = [str(as_typed(value)) for value in values]
    return ", ".join(typed) if len(typed) <= 8 else f"{len(typed):,} values, from {typed[0]} to {typed[-1]}"
