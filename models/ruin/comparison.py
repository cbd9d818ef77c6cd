"""A ruin result beside the closed form that applies to it."""

import numpy as np

from ruinopt.discretize.dynamics import Array
from ruinopt.models.closed_forms.form import ClosedForm
from ruinopt.models.closed_forms.ruin import matching
from ruinopt.models.closed_forms.safe_level import near_safe_level
from ruinopt.models.contracts.line import Line
from ruinopt.models.contracts.prices import ExpectedValue
from ruinopt.models.contracts.reinsurance import Reinsurance
from ruinopt.models.contracts.terms import Term
from ruinopt.models.results.result import Comparison
from ruinopt.models.ruin.measure import Measure
from ruinopt.models.ruin.outcome import Outcome
from ruinopt.models.ruin.specification import Specification
from ruinopt.models.words import figure

Compared = tuple[ClosedForm | None, Comparison | None, list[str]]


def compare(specification: Specification, outcome: Outcome, ruin: Array, safe: float | None) -> Compared:
    """The form, its largest difference from the reported ψ, and anything more that it says in words."""
    [line, *others] = specification.book.lines
    plain = type(specification.measure) is Measure and not others and _as_in_the_papers(line)
    if outcome.bound or outcome.narrowed or not plain:
        return None, None, []
    if safe and tuple(line.axes) == ("quota_share",) == tuple(line.levers):
        return _below_safe_level(line, outcome, safe)
    form = _matching(line)
    if form is None:
        return None, None, []
    solvent = specification.reported >= 0
    differences = np.abs(form.ruin(specification.reported[solvent]) - ruin[solvent])
    if np.isnan(differences).all():
        return None, None, []
    switch = getattr(form, "switch", None)
    remark = [f"Ragulina's closed form switches at {figure(switch, 6)}."] if switch else []
    return form, Comparison(form.name, float(np.nanmax(differences))), remark


def _as_in_the_papers(line: Line) -> bool:
    """Whether every lever is ours and has one level, each cover has a loading, and there are no costs."""
    ours = all(
        type(each).__module__.startswith("ruinopt.") for each in (line.portfolio, *line.levers.values())
    )
    simple = set(line.levels) == set(line.levers) and not any(axis.discrete for axis in line.axes.values())
    unlimited = all(getattr(lever, "up_to", None) is None for lever in line.levers.values())
    priced = len(_loadings(line)) == sum(bool(each.covers) for each in line.levers.values())
    return (
        ours
        and simple
        and unlimited
        and priced
        and not (line.portfolio.expenses or line.portfolio.fixed_costs)
    )


def _loadings(line: Line) -> dict[str, float]:
    prices = {kind: lever.pricing for kind, lever in line.levers.items() if isinstance(lever, Reinsurance)}
    return {kind: price.loading for kind, price in prices.items() if type(price) is ExpectedValue}


def _matching(line: Line) -> ClosedForm | None:
    if "prevention" in line.axes:
        return None
    business, spend = line.at({}), float(line.position({}).spend)
    varying = any(isinstance(line.levels[name].lever, Term) for name in line.axes)
    if varying and spend:
        return None
    return matching(
        line.law,
        frequency=float(business.rate),
        premium=None if varying else float(business.premium) - spend,
        loading=None if spend else line.portfolio.loading,
        interest=line.portfolio.interest,
        levers={name: line.spans[name] for name in line.levers if name != "prevention"},
        reinsurer_loadings=_loadings(line),
    )


def _below_safe_level(line: Line, outcome: Outcome, safe: float) -> Compared:
    """The form gives ψ only up to a factor, which is taken from our ψ 2% below the safe level."""
    limit = near_safe_level(
        line.law,
        frequency=line.portfolio.frequency,
        reinsurer_loading=_loadings(line)["quota_share"],
        interest=line.portfolio.interest,
    )
    if limit is None:
        return None, None, []
    kappa, gamma = limit
    short = safe * np.array([0.02, 0.01, 0.005, 0.0])
    ruin = outcome.curve.ruin(safe - short)[0]
    difference = float(np.abs(ruin - ruin[0] * (short / short[0]) ** gamma).max())
    remark = (
        f"Just below it, the closed form keeps the share {figure(kappa, 4)}·(u* − x), "
        f"and ψ falls as (u* − x)^{figure(gamma, 4)}."
    )
    return None, Comparison("Ma, Bai and Liu: just below the safe level", difference), [remark]
