"""ψ and the policy against the surplus."""

import math
from dataclasses import dataclass

import numpy as np

from ruinopt.discretize.curve import RuinCurve
from ruinopt.discretize.policy import Policy
from ruinopt.models.closed_forms.form import ClosedForm
from ruinopt.models.results.chart import Chart, Series
from ruinopt.models.results.treaty_charts import in_money
from ruinopt.models.words import level_title


@dataclass
class Curves:
    """What the charts need. They are drawn only when they are asked for."""

    answer: RuinCurve
    baseline: tuple[str, RuinCurve] | None  # with its label
    bound: RuinCurve | None
    form: ClosedForm | None
    reported: float  # the largest surplus asked for
    policy: Policy
    nouns: dict[str, str]  # of the policy's levels
    horizon: str  # in words
    report: dict[str, str]  # the user's units
    chosen: bool  # whether anything was optimised


def ruin_charts(curves: Curves) -> list[Chart]:
    """One chart of ψ, and one of each level of the policy."""
    far = curves.reported if curves.reported > 0 else curves.answer.capital(0.005, digits=1)
    far = far if 0 < far < math.inf else 1.0
    surplus = np.linspace(0, far, 161)

    def drawn(ruin: np.ndarray) -> np.ndarray:
        return np.where(ruin > 1e-12, ruin, np.nan)

    series = [
        Series(
            "best policy" if curves.chosen else "this contract",
            surplus,
            drawn(curves.answer.ruin(surplus)[0]),
        )
    ]
    if curves.baseline:
        label, curve = curves.baseline
        series.append(Series(label, surplus, drawn(curve.ruin(surplus)[0]), "baseline"))
    if curves.bound:
        series.append(
            Series(
                "levels free to follow the surplus", surplus, drawn(curves.bound.ruin(surplus)[0]), "bound"
            )
        )
    if curves.form:
        series.append(
            Series("closed form", surplus[::8], drawn(curves.form.ruin(surplus[::8])), "closed_form")
        )
    along = in_money("surplus", curves.report)
    charts = [Chart("Probability of ruin", along, f"ψ, {curves.horizon}", series, log_y=True)]

    edges = curves.policy.edges
    shown = edges[:-1] < far
    steps = np.minimum(np.c_[edges[:-1], np.r_[edges[1:-1], np.inf]][shown].ravel(), far)
    for name, levels in curves.policy.levels.items():
        label, title = curves.nouns[name], level_title(name)
        gap = " (shaded: no cover)" * bool(np.isinf(levels[shown]).any())
        charts.append(Chart(title + gap, along, label, [Series(label, steps, np.repeat(levels[shown], 2))]))
    return charts
