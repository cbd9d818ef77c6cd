"""What the runs of a benchmark add up to: verdicts, performance profiles, error against time, and order."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from ruinopt.analysis.report import html_page
from ruinopt.models.results.chart import Chart, Series
from ruinopt.models.results.page import Page, Section, heading, shown

if TYPE_CHECKING:
    from pandas import DataFrame

    from ruinopt.models.results.plot import Picture

_FIXED = "fixed contract"
_ROUNDING = 1e-11  # errors below this say nothing about the grid
_VERDICTS = (
    "Solved: as close to the reference as the grid allows. Wrong: called optimal, and is not. "
    "Limit: stopped by itself at the time limit. Hung: had to be stopped."
)


def overview(runs: "DataFrame") -> Page:
    tally = ", ".join(f"{count} {verdict}" for verdict, count in Counter(runs["verdict"]).most_common())
    runs = _contested(runs)
    standings = []
    for (problem, start, entrant), own in runs.groupby(["family", "start", "entrant"], sort=False):
        solved = own[own["verdict"] == "solved"]
        others = ", ".join(
            f"{n} {verdict}" for verdict, n in Counter(own["verdict"]).items() if verdict != "solved"
        )
        seconds, memory = solved["seconds"].median(), solved["peak_megabytes"].max()
        standings.append(
            [
                problem,
                start,
                entrant,
                f"{len(solved)} of {len(own)}",
                shown(seconds, 3),
                shown(memory, 3),
                others,
            ]
        )
    sections = [
        Section(
            "Standings",
            standings,
            ["problem", "start", "method and solver", "solved", "median s", "peak MB", "otherwise"],
            _VERDICTS,
            words=(0, 1, 2, 6),
        ),
        Section(
            "Observed order of convergence",
            [[*names, f"{order:.2f}", cells] for names, order, cells in orders(runs)],
            ["scenario", "start", "method and solver", "order", "cells"],
            "At order 2, twice the cells leave a quarter of the error.",
            words=(0, 1, 2, 4),
        ),
    ]
    return Page("Benchmark", [f"Runs: {tally}."], [section for section in sections if section.rows])


def orders(runs: "DataFrame") -> Iterator[tuple[tuple[str, str, str], float, str]]:
    runs = _contested(runs)
    usable = runs[(runs["verdict"] == "solved") & (runs["error"] > _ROUNDING)].dropna(subset="cells")
    for names, own in usable.groupby(["scenario", "start", "entrant"], sort=False):
        if own["cells"].nunique() > 1:
            slope = np.polyfit(np.log(own["cells"]), np.log(own["error"]), 1)[0]
            yield names, -float(slope), f"{own['cells'].min():,.0f} to {own['cells'].max():,.0f}"


def profile(runs: "DataFrame") -> dict[str, Any]:
    """Dolan and Moré's ratios: each entrant's time on each instance over the best, infinite if not solved."""
    times = runs.assign(seconds=runs["seconds"].where(runs["verdict"] == "solved", math.inf).clip(lower=1e-4))
    table = (
        times.fillna({"cells": 0})
        .groupby(["scenario", "cells", "entrant"], sort=False)["seconds"]
        .min()
        .unstack()
    )
    ratios = table.div(table.min(axis=1), axis=0).fillna(math.inf)
    return {entrant: np.sort(ratios[entrant][table[entrant].notna()]) for entrant in table}


def report(runs: "DataFrame", facts: dict[str, str]) -> str:
    page = overview(runs)
    page.inputs = facts
    names = ["scenario", "start", "entrant", "verdict", "cells", "seconds", "error", "violation"]
    names += ["started_from", "gain", "stationarity", "message"]
    cells = [[shown(value, 3) for value in row] for row in _contested(runs)[names].itertuples(index=False)]
    names = ["method and solver" if name == "entrant" else heading(name) for name in names]
    page.sections.append(
        Section("Every run", cells, names, "runs.csv holds every column.", words=(0, 1, 2, 3, 8, 11))
    )
    return html_page(page, list(_pictures(_contested(runs))))


def _contested(runs: "DataFrame") -> "DataFrame":
    runs = runs[runs["verdict"] != "unfit"]
    names = runs[["method", "solver", "ipopt_source"]].astype(object).fillna("").itertuples(index=False)
    entrants = [
        " ".join(filter(None, (method, solver, source and f"({source})"))) for method, solver, source in names
    ]
    return runs.assign(
        entrant=[name or _FIXED for name in entrants], family=runs["family"].fillna(runs["problem"])
    )


def _pictures(runs: "DataFrame") -> Iterator[tuple[str, "Picture"]]:
    from ruinopt.models.results.plot import draw_on, panels

    def drawn(chart: Chart, problem: str, **style: Any) -> tuple[str, "Picture"]:
        picture, (axes,) = panels(1)
        if chart.log_y:  # at least a decade either way, so that noise does not look like a difference
            errors = np.concatenate([np.asarray(series.y) for series in chart.series])
            axes.set_ylim(errors.min() / 10, errors.max() * 10)
        else:
            axes.set_ylim(-0.03, 1.03)
        draw_on(
            axes, chart, log_x=True, key=list(runs["entrant"][runs["family"] == problem].unique()), **style
        )
        return chart.title, picture

    for (problem, start), own in runs[runs["entrant"] != _FIXED].groupby(["family", "start"], sort=False):
        ratios = profile(own)
        worst = 2 * max(each[np.isfinite(each)].max(initial=1) for each in ratios.values())
        series = []
        for entrant, each in ratios.items():
            steps = np.r_[1, each[np.isfinite(each)], worst]
            series.append(Series(entrant, steps, np.searchsorted(each, steps, side="right") / len(each)))
        title = f"Performance profile: {problem}, {start} start"
        chart = Chart(title, "time, as a multiple of the fastest", "share of instances solved", series)
        yield drawn(chart, problem, drawstyle="steps-post")

    scored = runs[np.isfinite(runs["error"]) & (runs["seconds"] > 0)]
    for (problem, scenario, start), own in scored.groupby(["family", "scenario", "start"], sort=False):
        graded = start == "warm" and own["cells"].nunique() > 1
        for along in ("seconds", "cells")[: 1 + graded]:
            series = [
                Series(entrant, part[along], part["error"].clip(lower=1e-16))
                for entrant, part in own.sort_values("cells", kind="stable").groupby("entrant", sort=False)
            ]
            title = f"Error against {along.replace('seconds', 'time')}: {scenario}, {start} start"
            chart = Chart(title, along, "error", series, log_y=True)
            yield drawn(chart, problem, marker="o", markersize=5, linewidth=1.3)
