"""What the runs of a benchmark add up to: verdicts, performance profiles, error against time, and order."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ruinopt.analysis.report import html_page
from ruinopt.models.results.chart import Chart, Series
from ruinopt.models.results.page import Page, Section, heading, shown

if TYPE_CHECKING:
    from pandas import DataFrame

    from ruinopt.models.results.plot import Picture

_FIXED = "fixed contract"  # the entrant that has neither method nor solver
_ROUNDING = 1e-11  # errors below this say nothing about the grid
_LEAST_SECONDS, _LEAST_ERROR = 1e-4, 1e-16  # for ratios and logarithms
_VERDICTS = (
    "Solved: as close to the reference as the grid allows. Wrong: called optimal, and is not. Local: a "
    "poorer local optimum. Limit: stopped by itself. Skipped: too slow on coarser grids. "
    "Seconds and megabytes are of the solved runs from a warm start."
)


@dataclass
class _StandingsFirst(Page):
    """The first table stands above the pictures, of which there may be dozens."""

    def html(self, pictures: str = "") -> str:
        rest = Page(self.title, self.summary, self.sections[1:], self.warnings, self.inputs)
        return rest.html(self.sections[0].html() + pictures)


def overview(runs: "DataFrame") -> Page:
    """The standings, and the order of convergence where there are several grids."""
    sections = [
        Section(
            "Standings",
            list(_standings(_contested(runs))),
            ["problem", "method and solver", "warm", "cold", "median s", "peak MB", "not solved"],
            _VERDICTS,
            words=(0, 1, 6),
        ),
        Section(
            "Observed order of convergence",
            [[*names, f"{order:.2f}", cells] for names, order, cells in orders(runs)],
            ["scenario", "method and solver", "order", "cells"],
            "At order 2, twice the cells leave a quarter of the error.",
            words=(0, 1, 3),
        ),
    ]
    return Page("Benchmark", [f"Runs: {_tally(runs['verdict'])}."], [each for each in sections if each.rows])


def report(runs: "DataFrame", facts: dict[str, str]) -> str:
    """The HTML page: the overview, the pictures and every run. `facts` describe the machine and the terms."""
    summary, runs = overview(runs), _contested(runs)
    names = ["scenario", "entrant", "start", "verdict", "cells", "seconds", "error", "gain", "message"]
    cells = [[shown(value, 3) for value in row] for row in runs[names].itertuples(index=False)]
    headers = ["method and solver" if name == "entrant" else heading(name) for name in names]
    every_run = Section("Every run", cells, headers, "runs.csv holds every column.", words=(0, 1, 2, 3, 8))
    page = _StandingsFirst(summary.title, summary.summary, [*summary.sections, every_run], inputs=facts)
    return html_page(page, [*_profiles(runs), *_errors(runs)])


def orders(runs: "DataFrame") -> Iterator[tuple[tuple[str, str], float, str]]:
    """For each scenario and entrant, the slope of −log error in log cells, and the range of the cells."""
    runs = _contested(runs).dropna(subset="cells")
    usable = runs[(runs["verdict"] == "solved") & (runs["error"] > _ROUNDING)]
    for names, own in usable.groupby(["scenario", "entrant"], sort=False):
        if own["cells"].nunique() > 1:
            slope = np.polyfit(np.log(own["cells"]), np.log(own["error"]), 1)[0]
            yield names, -float(slope), f"{own['cells'].min():,.0f} to {own['cells'].max():,.0f}"


def profile(runs: "DataFrame") -> dict[str, Any]:
    """Dolan and Moré's ratios: each entrant's time on each instance over the best, infinite if not solved."""
    seconds = runs["seconds"].where(runs["verdict"] == "solved", math.inf).clip(lower=_LEAST_SECONDS)
    instances = runs.assign(seconds=seconds).fillna({"cells": 0})
    table = instances.groupby(["scenario", "cells", "entrant"], sort=False)["seconds"].min().unstack()
    ratios = table.div(table.min(axis=1), axis=0).fillna(math.inf)
    return {entrant: np.sort(ratios[entrant][table[entrant].notna()]) for entrant in table}


def _contested(runs: "DataFrame") -> "DataFrame":
    """The runs that fit, each with its `entrant`: the method and solver in words."""
    runs = runs[runs["verdict"] != "unfit"]
    keys = runs[["method", "solver", "ipopt_source"]].astype(object).fillna("").itertuples(index=False)
    entrants = [
        " ".join(filter(None, (method, solver, source and f"({source})"))) or _FIXED
        for method, solver, source in keys
    ]
    # A row of release 0.1 has a family only once its scenario has been run again.
    families = runs["family"].astype(object).where(runs["family"].notna(), runs["problem"])
    return runs.assign(entrant=entrants, family=families)


def _tally(verdicts: Iterable[str]) -> str:
    return ", ".join(f"{count} {verdict}" for verdict, count in Counter(verdicts).most_common())


def _standings(runs: "DataFrame") -> Iterator[list[str]]:
    for (family, entrant), own in runs.groupby(["family", "entrant"], sort=False):
        solved = own["verdict"] == "solved"
        by_start = [solved[own["start"] == start] for start in ("warm", "cold")]
        shares = [f"{each.sum()} of {len(each)}" if len(each) else "" for each in by_start]
        warm = own[solved & (own["start"] == "warm")]
        costs = shown(warm["seconds"].median(), 3), shown(warm["peak_megabytes"].max(), 3)
        yield [family, entrant, *shares, *costs, _tally(own["verdict"][~solved])]


def _profiles(runs: "DataFrame") -> Iterator[tuple[str, "Picture"]]:
    """One for each family and start in which there is a contest."""
    for (family, start), own in runs.groupby(["family", "start"], sort=False):
        if own["entrant"].nunique() < 2 or not (own["verdict"] == "solved").any():
            continue
        ratios = profile(own)
        worst = 2 * max(each[np.isfinite(each)].max(initial=1) for each in ratios.values())
        series = []
        for entrant, each in ratios.items():
            steps = np.r_[1, each[np.isfinite(each)], worst]
            series.append(Series(entrant, steps, np.searchsorted(each, steps, side="right") / len(each)))
        title = f"Performance profile: {family}, {start} start"
        chart = Chart(title, "time, as a multiple of the fastest", "share of instances solved", series)
        yield _drawn(chart, runs[runs["family"] == family], (-0.03, 1.03), drawstyle="steps-post")


def _errors(runs: "DataFrame") -> Iterator[tuple[str, "Picture"]]:
    """Error against time, and against cells, for each scenario that has several grids."""
    scored = runs[np.isfinite(runs["error"].astype(float)) & (runs["seconds"] > 0)]
    scored = scored.assign(error=scored["error"].clip(lower=_LEAST_ERROR))
    for (family, scenario, start), own in scored.groupby(["family", "scenario", "start"], sort=False):
        if own["cells"].nunique() < 2:
            continue
        # At least a decade either way, so that noise does not look like a difference.
        limits = own["error"].min() / 10, own["error"].max() * 10
        by_entrant = own.sort_values("cells", kind="stable").groupby("entrant", sort=False)
        for along in ("seconds", "cells") if start == "warm" else ("seconds",):
            series = [Series(entrant, part[along], part["error"]) for entrant, part in by_entrant]
            title = f"Error against {along.replace('seconds', 'time')}: {scenario}, {start} start"
            chart = Chart(title, along, "error", series, log_y=True)
            peers = runs[runs["family"] == family]
            yield _drawn(chart, peers, limits, marker="o", markersize=5, linewidth=1.3)


def _drawn(
    chart: Chart, peers: "DataFrame", limits: tuple[float, float], **style: Any
) -> tuple[str, "Picture"]:
    """Each entrant among the `peers` keeps its colour from picture to picture."""
    from ruinopt.models.results.plot import draw_on, panels

    picture, (axes,) = panels(1)
    axes.set_ylim(*limits)
    draw_on(axes, chart, log_x=True, key=list(peers["entrant"].unique()), **style)
    return chart.title, picture
