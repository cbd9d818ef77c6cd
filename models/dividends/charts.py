"""The dividends, the bands and the levels against the surplus."""

from dataclasses import dataclass

import numpy as np

from ruinopt.discretize.dynamics import Array
from ruinopt.models.results.chart import Chart, Series
from ruinopt.models.words import level_title


@dataclass
class Curves:
    """What the charts draw: the best policy's value at each `surplus`, and its levels between `edges`."""

    surplus: Array
    values: Array
    penalised: bool  # whether the values are net of a penalty at ruin
    bands: list[float]  # the surpluses at which paying dividends starts and stops, in turn
    closed_form: tuple[Array, Array]  # surpluses and values, which are empty if there is none
    edges: Array
    levels: dict[str, tuple[str, list[float]]]  # the noun, and the level in each cell


def dividends_charts(curves: Curves) -> list[Chart]:
    """A chart of the value, one of where dividends are paid, and one of each level in steps."""
    surplus, bands, far = curves.surplus, np.array(curves.bands), curves.surplus[-1]
    label = "dividends less the penalty at ruin" if curves.penalised else "dividends"
    series = [
        Series("best policy", surplus, curves.values),
        Series("edges of the bands", bands, np.interp(bands, surplus, curves.values), "point"),
    ]
    if len(curves.closed_form[0]):
        series.append(Series("closed form", *curves.closed_form, "closed_form"))
    steps = np.r_[0, bands.repeat(2), far]
    paid = Series("dividends are paid", steps, (np.arange(len(bands) + 1) % 2).repeat(2))
    charts = [
        Chart("Expected discounted dividends", "surplus", label, series),
        Chart("Bands", "surplus", "1 where dividends are paid", [paid]),
    ]
    shown = curves.edges[:-1] < far
    steps = np.minimum(np.c_[curves.edges[:-1], np.r_[curves.edges[1:-1], far]][shown].ravel(), far)
    for name, (noun, levels) in curves.levels.items():
        drawn = np.array(levels)[shown].repeat(2)
        title = level_title(name) + " (shaded: no cover)" * bool(np.isinf(drawn).any())
        charts.append(Chart(title, "surplus", noun, [Series(noun, steps, drawn)]))
    return charts
