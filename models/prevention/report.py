"""The result of a prevention problem, recomputed from the spend."""

import math
from functools import partial
from typing import Any

import numpy as np

from ruinopt.models.closed_forms.erlang import ErlangClaims, erlang_parts
from ruinopt.models.closed_forms.gauchon import exponential_dividends
from ruinopt.models.closed_forms.phase_type import PhaseTypeClaims, phases_of
from ruinopt.models.laws.base import Array
from ruinopt.models.prevention.charts import charts
from ruinopt.models.prevention.evaluation import Evaluation, evaluate
from ruinopt.models.prevention.keys import PreventionKeys
from ruinopt.models.prevention.resampling import with_interval
from ruinopt.models.results.result import Comparison, Price, Result, Status
from ruinopt.models.static.spread import surplus_spread
from ruinopt.models.table import Span
from ruinopt.models.words import figure

_AGREEMENT = 1e-7  # with the closed form, relative: a hundred times what a solver may leave
_ROUNDING = 1e-14  # relative, of the cost of a spend


def result(
    problem: PreventionKeys,
    spend: float,
    allowed: Span,
    *,
    edited: bool,
    shortfall: float,
    prices: list[Price],
) -> Result:
    """The result. `allowed` is the range of the spend, and no closed form applies to an `edited` model."""
    spending = problem.spending()
    ratio = float(spending.loss_ratio(spend))
    surplus = np.array(problem.surplus) if problem.surplus else _spread(problem, ratio)
    ours, without = evaluate(problem, spend, surplus), evaluate(problem, 0.0, surplus, ruin_only=True)
    curve = {"surplus": surplus, **ours.curve, "ruin_without": without.curve["ruin"]}

    candidates = [spend, *spending.local_minima(spending.lever.threshold, spending.most, zooms=8)]
    size = 1.0 if spending.by_loss_ratio else float(spending.cost(0.0))  # a logarithm is relative already
    pays = bool(spending.cost(candidates).min() < spending.cost(0.0) - _ROUNDING * size)
    profitable = spending.profitable(including=candidates)
    nearest = min(
        profitable, key=lambda ends: max(ends.low - spend, spend - ends.high), default=(math.nan,) * 2
    )
    values = {
        "spend": spend,
        "frequency": float(spending.frequency(spend)),
        "loss_ratio": ratio,
        "adjustment_coefficient": ours.adjustment_coefficient,
        "drift": float(spending.drift(spend)),
        "loss_ratio_without": float(spending.loss_ratio(0.0)),
        "prevention_pays": pays,
        "at_bound": spend in allowed,
        "profitable_from": nearest[0],
        "profitable_to": nearest[1],
        "sensitivity": math.nan if edited else _sensitivity(problem, spend),
    }

    status: Status = "evaluated" if allowed.fixed and not edited else "locally_optimal"
    if spending.family and not (edited or allowed.fixed):
        status = "optimal"  # convex on each side of the threshold, and both were solved
    comparison = None
    if not edited and (exact := spending.closed_form(allowed)) is not None:
        values["closed_form_spend"] = exact
        comparison = _compare(problem, ours, surplus, spend, exact)
        apart = abs(spending.cost(spend) - spending.cost(exact)) / size
        if apart > max(problem.settings.tolerance or 0.0, _AGREEMENT):
            message = "The spend that the solver found disagrees with the closed form."
            return Result(problem=problem.name, status="inaccurate", closed_form=comparison, message=message)
    answer = Result(
        problem=problem.name,
        status="certain_ruin" if ratio >= 1 and spending.by_loss_ratio else status,
        values=values,
        curve={name: column.tolist() for name, column in curve.items()},
        error=_error(problem, ours, ratio, shortfall),
        closed_form=comparison,
        constraints=prices,
        warnings=_warnings(problem, ours, ratio),
        summary=_summary(problem, values, allowed, profitable),
        charts=partial(charts, problem, spend, surplus),
    )
    return with_interval(answer, problem)


def _spread(problem: PreventionKeys, ratio: float) -> Array:
    """The surpluses at which to report, if the user gives none."""
    if problem.barrier is not None:
        return problem.barrier * np.linspace(0, 1, 5)
    return surplus_spread(problem.claims.mean / (1 - ratio) if ratio < 1 else problem.claims.mean)


def _sensitivity(problem: PreventionKeys, spend: float) -> float:
    """How far the best spend moves with one more unit of premium."""
    spending = problem.spending()
    if not spending.by_loss_ratio:
        return float(spend == spending.premium)
    return 0.0 if spend in problem.spends() else spending.sensitivity(spend)


def _error(problem: PreventionKeys, ours: Evaluation, ratio: float, shortfall: float) -> float:
    """The objective's error: what its evaluation may miss, and what the solver may have left to gain."""
    if problem.objective == "expected_surplus":
        rounding = 1e-15 * float(np.abs(ours.curve["expected_surplus"]).max())
        return (problem.horizon or 0.0) * shortfall + rounding
    if problem.objective == "dividends":
        return ours.dividends_error
    # A relative change in the loss ratio moves ψ, and the adjustment coefficient, by at most this much.
    slip = (shortfall + _ROUNDING) / (1 - ratio) if ratio < 1 else 0.0
    if problem.objective == "adjustment" and ours.adjustment_coefficient:
        return ours.adjustment_coefficient * (slip + 1e-12)
    return ours.ruin_error + slip


def _compare(
    problem: PreventionKeys, ours: Evaluation, surplus: Array, spend: float, exact: float
) -> Comparison | None:
    """Compare with the `exact` spend: on the objective if it has a formula, or else on the loss ratio."""
    spending, name = problem.spending(), "the best spend of Gauchon et al."
    mean, ratio = problem.claims.mean, float(spending.loss_ratio(exact))
    if not spending.by_loss_ratio:
        return Comparison(
            name, (problem.horizon or 0.0) * abs(float(spending.cost(spend) - spending.cost(exact)))
        )
    parts = erlang_parts(problem.claims) if ratio > 0 else None
    exponential = parts is not None and len(parts) == 1 and parts[0].shape == 1
    gaps: Array | float = math.nan
    if problem.objective == "ruin" and parts and ratio < 1:
        gaps = ErlangClaims(parts, mean / ratio).ruin(surplus) - ours.curve["ruin"]
    elif problem.objective == "ruin" and 0 < ratio < 1 and (phases := phases_of(problem.claims)):
        gaps = PhaseTypeClaims(phases, mean / ratio).ruin(surplus) - ours.curve["ruin"]
    elif problem.objective == "adjustment" and exponential and ours.adjustment_coefficient:
        gaps = (1 - ratio) / mean - ours.adjustment_coefficient
    elif problem.objective == "dividends" and exponential and np.isfinite(ours.curve["dividends"]).all():
        gaps = exponential_dividends(mean, ratio, surplus, problem.barrier or 0.0) - ours.curve["dividends"]
    if np.isfinite(gaps).all():
        return Comparison(name, float(np.abs(gaps).max()))
    if problem.spends().fixed:
        return None
    return Comparison(f"{name}, by its loss ratio", abs(ratio - float(spending.loss_ratio(spend))))


def _warnings(problem: PreventionKeys, ours: Evaluation, ratio: float) -> list[str]:
    warnings = [*problem.portfolio.warnings(), *problem.prevention.warnings()]
    family = problem.spending().family
    if family and (family.preventable == 0 or family.decay == 0):
        cause = (
            "prevention.decay is 0" if family.preventable else "prevention.floor equals portfolio.frequency"
        )
        warnings.append(f"{cause}, so spending does not lower the claim rate.")
    if problem.objective == "expected_surplus" and not ratio < 1:
        warnings.append("The drift is not positive even at this spend, so ruin is certain.")
    if problem.objective == "adjustment" and ratio < 1 and ours.adjustment_coefficient is None:
        warnings.append("Heavy-tailed claims have no adjustment coefficient. This spend minimises ruin.")
    if problem.objective != "expected_surplus":  # the spend needs only the mean, but its worth does not
        warnings += problem.claims.tail_warnings()
    if ours.ruin_error > ours.tolerance:
        warnings.append(f"The probability of ruin is only accurate to {ours.ruin_error:.1g}.")
    return warnings


def _summary(
    problem: PreventionKeys, values: dict[str, Any], allowed: Span, profitable: list[Span]
) -> list[str]:
    spending, spend = problem.spending(), values["spend"]
    if spend > 0:
        percent = figure(100 * spend / spending.premium)
        lines = [
            f"Spend {figure(spend, 4)} per unit of time, {percent}% of the premium.",
            f"The claim rate goes from {figure(spending.base)} to {figure(values['frequency'])}, and the "
            f"loss ratio from {figure(values['loss_ratio_without'])} to {figure(values['loss_ratio'])}.",
        ]
    else:
        lines = [f"Spend nothing. The loss ratio is {figure(values['loss_ratio'])}."]
    if not values["prevention_pays"]:
        lines.append("Prevention does not pay: no spend does better than none.")
    elif values["at_bound"] and not allowed.fixed:
        lines.append("Prevention pays, but the spend is at an end of its range.")
    if not profitable:
        lines.append("No spend leaves a net profit, so ruin is certain.")
    else:
        stretches = " or ".join(f"from {figure(low, 4)} to {figure(high, 4)}" for low, high in profitable)
        lines.append(f"A spend {stretches} keeps a net profit.")
        if not values["loss_ratio"] < 1:
            lines.append("This spend does not, so ruin is certain.")
    if values["sensitivity"] > 0:
        lines.append(f"Of one more unit of premium, {figure(values['sensitivity'])} would go on prevention.")
    return lines
