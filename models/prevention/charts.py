"""The objective against the spend, and ruin with and without it."""

import numpy as np

from ruinopt.models.laws.base import Array
from ruinopt.models.prevention.evaluation import LEAST_LOSS_RATIO, adjustment_coefficient, evaluate
from ruinopt.models.prevention.keys import PreventionKeys
from ruinopt.models.results.chart import Chart, Series
from ruinopt.models.words import figure

_TOLERANCE = 1e-4  # of ψ: finer than a picture shows


def charts(problem: PreventionKeys, spend: float, surplus: Array) -> list[Chart]:
    rough = problem.replace(
        solve=problem.settings.replace(tolerance=_TOLERANCE),
        barrier=problem.barrier if problem.objective == "dividends" else None,
    )
    found = [_against_spend(rough, spend, float(np.sort(surplus)[len(surplus) // 2]))]
    if problem.spending().loss_ratio(spend) < 1:
        points = np.linspace(0, surplus.max() or 10 * problem.claims.mean, 101)
        series = [
            Series("with this spend", points, evaluate(rough, spend, points, ruin_only=True).curve["ruin"])
        ]
        if spend > 0:
            without = evaluate(rough, 0.0, points, ruin_only=True).curve["ruin"]
            series.append(Series("without prevention", points, without, "baseline"))
        found.append(Chart("Probability of ruin", "Surplus", "Probability of ruin", series, log_y=True))
    return found


def _against_spend(problem: PreventionKeys, spend: float, surplus: float) -> Chart:
    """The objective from one surplus, or the loss ratio where the objective is flat or undefined."""
    spending, objective = problem.spending(), problem.objective
    threshold, at = spending.lever.threshold, f"from a surplus of {figure(surplus)}"
    top = min(0.95 * spending.premium, 4 * max(spend, threshold + spending.length(spend)))
    spends = np.unique(np.r_[np.linspace(0, max(top, spend), 41), spend, threshold])
    here = evaluate(problem, spend, np.array([surplus]), ruin_only=True)
    certain = not spending.loss_ratio(spend) < 1
    if (objective == "ruin" and certain) or (objective == "adjustment" and not here.adjustment_coefficient):
        label, values = "Loss ratio", spending.loss_ratio(spends)
    elif objective == "expected_surplus":
        label, values = f"Expected surplus {at}", surplus + (problem.horizon or 0.0) * spending.drift(spends)
    elif objective == "adjustment":
        incomes = problem.claims.mean / spending.loss_ratio(spends).clip(LEAST_LOSS_RATIO, 2)
        found = [adjustment_coefficient(problem.claims, income) for income in incomes]
        label, values = "Adjustment coefficient", np.array([each or np.nan for each in found])
    else:
        label = f"{'Probability of ruin' if objective == 'ruin' else 'Expected dividends'} {at}"
        values = np.array(
            [evaluate(problem, each, np.array([surplus])).curve[objective][0] for each in spends]
        )
    name = label.removesuffix(f" {at}")
    series = [
        Series(name.lower(), spends, values),
        Series("chosen", [spend], values[spends == spend], "point"),
    ]
    return Chart(f"{name} against the spend", "Spend on prevention", label, series)
