"""The course of a benchmark: plan, resume, run one at a time, report."""

import os
import platform
import time
from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ruinopt.analysis.batch.ledger import FINGERPRINT, Ledger, Row, fingerprint_of
from ruinopt.analysis.batch.parcel import Parcel
from ruinopt.analysis.batch.workers import Died, Hung, Worker
from ruinopt.analysis.bench import score
from ruinopt.analysis.bench.measure import Measure, Measured
from ruinopt.analysis.bench.page import report
from ruinopt.analysis.bench.plan import Choices, Entry, entries, family
from ruinopt.analysis.bench.suite import QUICK, SUITE
from ruinopt.analysis.report import check_output
from ruinopt.inputs.files import write_whole
from ruinopt.inputs.plugins import Plugin
from ruinopt.inputs.scenario import Scenario, Source, read
from ruinopt.models.errors import InputError
from ruinopt.models.results.result import Result
from ruinopt.models.solving import SOLVERS
from ruinopt.models.version import __version__

if TYPE_CHECKING:
    from pandas import DataFrame

_WORDS = (
    "scenario",
    "problem",
    "method",
    "solver",
    "start",
    "verdict",
    "status",
    "claim",
    "against",
    "message",
    "started_from",
)
_COLUMNS = (
    *("scenario", "problem", "method", "solver", "cells", "start", "verdict", "status", "claim"),
    *("seconds", "build_seconds", "solve_seconds", "peak_megabytes", "iterations", "violation"),
    *("error", "against", "stated_error", "message"),
    *("started_from", "gain", "stationarity"),
)
_REFERENCE_CELLS = 2000
_START_SECONDS = 30  # to start a process and import the libraries, on a busy machine
_GRACE_SECONDS = 3  # for a solver to notice the time limit by itself
_REFERENCE_SECONDS = 120


def bench(
    scenarios: Iterable[Source] = (),
    *,
    out: str | os.PathLike[str],
    quick: bool = False,
    methods: Iterable[str] = (),
    solvers: Iterable[str] = (),
    cells: Iterable[int] = (),
    starts: Iterable[str] = (),
    time_limit: float = 20,
    plugins: Iterable[str | os.PathLike[str]] = (),
    progress: Callable[[int, int], None] | None = None,
) -> "DataFrame":
    """One row for each run, also in `runs.csv` in the folder `out`, beside the page `index.html`.

    Runs that are already there are not made again. With no `scenarios`, the shipped suite is run.
    """
    loaded = Plugin.load_all(plugins)
    lists: dict[str, Any] = {"methods": methods, "solvers": solvers, "cells": cells, "starts": starts}
    choices = Choices(quick=quick, time_limit=time_limit, **lists)
    subjects = [_Subject(name, scenario, loaded) for name, scenario in _named(scenarios, quick).items()]
    plan = {
        s.fingerprint(entry, choices): (s, entry) for s in subjects for entry in entries(s.problem, choices)
    }
    if not plan:
        raise InputError(
            "None of those methods and solvers fits these scenarios. Leave out --method or --solver."
        )
    folder = Path(out).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}.", "--out") from None
    page, table = check_output(folder / "index.html", [".html"]), check_output(folder / "runs.csv", [".csv"])
    if page.exists() and not table.exists() and b"Made by ruinopt" not in page.read_bytes():
        raise InputError(f"{page} holds something else. Choose another folder.", "--out")
    ledger = Ledger(table, _COLUMNS, (), _WORDS)
    _refuse_changes(ledger, subjects, choices)

    for done, (fingerprint, (subject, entry)) in enumerate(plan.items()):
        if progress:
            progress(done, len(plan))
        if fingerprint not in ledger.rows:
            ledger.add(fingerprint, subject.run(entry, choices))
    ledger.finish(plan)
    runs = ledger.frame().drop(columns=FINGERPRINT)
    write_whole(page, report(runs, _facts(runs, choices)))
    return runs


@dataclass
class _Subject:
    """A scenario, with the answers that its runs are scored against."""

    name: str
    scenario: Scenario
    plugins: list[Plugin]
    _answers: dict[str, Result | None] = field(default_factory=dict)

    def __post_init__(self) -> None:
        try:
            self.scenario = self.scenario.with_overrides({"solve": None}).portable()
            self.problem = self.scenario.problem()
        except InputError as error:
            raise InputError(f"{error.reason} (In the scenario {self.name}.)", error.key) from None
        self._print = [self.name, self.scenario.fingerprint(), *sorted(p.fingerprint() for p in self.plugins)]

    def fingerprint(self, entry: Entry, choices: Choices) -> str:
        return fingerprint_of(*self._print, *map(str, entry.settings().values()), str(choices.time_limit))

    def run(self, entry: Entry, choices: Choices) -> Row:
        measure = Measure(Parcel(self.scenario, [self.scenario.table, entry.solver], self.plugins))
        with closing(Worker(measure)) as referee:
            reference = self._reference(
                referee, max((e.cells or 0 for e in entries(self.problem, choices)), default=0)
            )
            usual = self._usual(referee, cells=entry.cells) if entry.cells else None
        seconds, patience = choices.time_limit, 1.1 * choices.time_limit + _GRACE_SECONDS
        settings = {**entry.settings(), "time_limit": seconds}
        with closing(Worker(measure)) as worker:
            # First on a tiny grid and untimed, so that no solver is charged for importing its libraries.
            rehearsal = {**settings, "cells": 16 if entry.cells else None}
            measured = _ask(worker, settings, _START_SECONDS, solve=False)
            measured = measured if measured.fault else _ask(worker, rehearsal, patience)
            if measured.result or measured.fault == "unfit":
                measured = _ask(worker, settings, patience)
        names = {"scenario": self.name, "problem": self.problem.name, **entry.settings()}
        return {**names, **score.row(self.problem, measured, reference, usual)}

    def _reference(self, referee: Worker, finest: int | None) -> Result | None:
        """The most accurate answer that the default method and solver give, well beyond the `finest` grid."""
        if finest and family(self.problem) == "policy":
            refined = self._usual(referee, cells=min(3 * finest, _REFERENCE_CELLS))
        else:
            refined = self._usual(referee, tolerance=1e-10 if family(self.problem) == "fixed" else 1e-7)
        found = filter(None, [refined, self._usual(referee)])
        return min(found, key=lambda result: result.error or 0, default=None)

    def _usual(self, referee: Worker, **settings: Any) -> Result | None:
        """The answer of the default method and solver, if they reach one."""
        if (key := str(settings)) not in self._answers:
            settings["time_limit"] = _REFERENCE_SECONDS
            result = _ask(referee, settings, _REFERENCE_SECONDS + _START_SECONDS).result
            decided = result and (result.answered or result.status in ("infeasible", "unbounded"))
            self._answers[key] = result if decided else None
        return self._answers[key]


def _ask(worker: Worker, settings: dict[str, Any], seconds: float, *, solve: bool = True) -> Measured:
    started = time.perf_counter()
    try:
        return worker.call(settings, solve, seconds=seconds)
    except Died as death:
        fault = "hung" if isinstance(death, Hung) else "crashed"
        return Measured(fault=fault, message=str(death), seconds=time.perf_counter() - started)


def _named(sources: Any, quick: bool) -> dict[str, Scenario]:
    sources = [sources] if isinstance(sources, str | os.PathLike | dict | Scenario) else list(sources)
    if not sources:
        return {name: read(table) for name, table in SUITE.items() if name in QUICK or not quick}
    named: dict[str, Scenario] = {}
    for scenario in map(read, sources):
        name, count = scenario.name, 1
        while name in named:
            count += 1
            name = f"{scenario.name}-{count}"
        named[name] = scenario
    return named


def _refuse_changes(ledger: Ledger, subjects: list[_Subject], choices: Choices) -> None:
    """More runs may join a folder, but not runs of a changed scenario or under other terms."""
    by_name = {subject.name: subject for subject in subjects}
    for fingerprint, row in ledger.rows.items():
        entry = Entry(row.get("method"), row.get("solver"), row.get("cells"), row.get("start", "warm"))
        if (subject := by_name.get(row.get("scenario", ""))) and subject.fingerprint(
            entry, choices
        ) != fingerprint:
            raise InputError(
                f"{ledger.path} holds runs of {subject.name} with another scenario, claims file, plugin or "
                "time limit. Delete it to start again, or choose another folder.",
                "--out",
            )


def _facts(runs: "DataFrame", choices: Choices) -> dict[str, str]:
    used = [SOLVERS[name] for name in runs["solver"].dropna().unique() if name in SOLVERS]
    return {
        "Machine": f"{platform.system()} on {platform.machine()}, {os.cpu_count()} cores",
        "Software": f"ruinopt {__version__} on Python {platform.python_version()}",
        "Solvers": ", ".join(f"{solver.name} {solver.version()}" for solver in used) or "none needed",
        "Terms": f"one run at a time, each in its own process with one thread and {choices.time_limit:g} s",
    }
