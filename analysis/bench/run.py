"""The course of a benchmark: plan, resume, run one at a time, report."""

import os
import platform
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ruinopt.analysis.batch.ledger import FINGERPRINT, Ledger
from ruinopt.analysis.bench.page import report
from ruinopt.analysis.bench.plan import Choices, entries
from ruinopt.analysis.bench.processes import Processes
from ruinopt.analysis.bench.subject import Subject
from ruinopt.analysis.bench.suite import QUICK, SUITE
from ruinopt.analysis.report import check_output
from ruinopt.inputs.files import user_path, write_whole
from ruinopt.inputs.plugins import Plugin
from ruinopt.inputs.scenario import Scenario, Source, read
from ruinopt.models.errors import InputError
from ruinopt.models.ipopt_choice import ipopt_sources
from ruinopt.models.solving import SOLVERS
from ruinopt.models.version import __version__

if TYPE_CHECKING:
    from pandas import DataFrame

_COLUMNS = (
    *("scenario", "problem", "method", "solver", "cells", "start", "verdict", "status", "claim"),
    *("seconds", "build_seconds", "solve_seconds", "peak_megabytes", "iterations", "violation"),
    *("error", "against", "stated_error", "message"),
    *("started_from", "gain", "stationarity", "family", "ipopt_source", "cpu_seconds"),
)
_TEXT_COLUMNS = (
    *("scenario", "problem", "method", "solver", "start", "verdict", "status", "claim"),
    *("against", "message", "started_from", "family", "ipopt_source"),
)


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
    sources = ipopt_sources()
    subjects = [Subject(name, each, loaded, choices) for name, each in _named(scenarios, quick).items()]
    planned = [(subject, entry) for subject in subjects for entry in entries(subject.problem, choices)]
    if not planned:
        raise InputError(
            "None of those methods and solvers fits these scenarios. Leave out --method or --solver."
        )
    page, table = _files_in(user_path(out))
    ledger = Ledger(table, _COLUMNS, (), _TEXT_COLUMNS)
    for subject in subjects:
        subject.resume(ledger)

    with closing(Processes()) as processes:
        for done, (subject, entry) in enumerate(planned):
            if progress:
                progress(done, len(planned))
            fingerprint = subject.fingerprint(entry)
            if fingerprint not in ledger.rows or ledger.rows[fingerprint].get("verdict") == "skipped":
                ledger.add(fingerprint, subject.run(entry, processes, ledger))
    ledger.finish(subject.fingerprint(entry) for subject, entry in planned)
    runs = ledger.frame().drop(columns=FINGERPRINT)
    write_whole(page, report(runs, _facts(runs, choices, sources)))
    return runs


def _files_in(folder: Path) -> tuple[Path, Path]:
    """The page and the table, once it is known that both may be written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}.", "--out") from None
    page, table = check_output(folder / "index.html", [".html"]), check_output(folder / "runs.csv", [".csv"])
    if page.exists() and not table.exists() and b"Made by ruinopt" not in page.read_bytes():
        raise InputError(f"{page} holds something else. Choose another folder.", "--out")
    return page, table


def _named(sources: Any, quick: bool) -> dict[str, Scenario]:
    """The scenarios by the names of their rows. Those that share a name are numbered."""
    sources = [sources] if isinstance(sources, str | os.PathLike | Mapping | Scenario) else list(sources)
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


def _facts(runs: "DataFrame", choices: Choices, sources: dict[str, str]) -> dict[str, str]:
    used = {name: SOLVERS[name].version() for name in runs["solver"].dropna().unique() if name in SOLVERS}
    if versions := [sources[name] for name in runs["ipopt_source"].dropna().unique() if name in sources]:
        used["ipopt"] = " and ".join(versions)
    return {
        "Machine": f"{platform.system()} on {platform.machine()}, {os.cpu_count()} cores",
        "Software": f"ruinopt {__version__} on Python {platform.python_version()}",
        "Solvers": ", ".join(f"{name} {version}" for name, version in used.items()) or "none needed",
        "Terms": f"one run at a time, each in its own process with one thread and {choices.time_limit:g} s",
    }
