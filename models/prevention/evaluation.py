"""Ruin, dividends and the expected surplus at one spend, for any claim law."""

import math
from dataclasses import dataclass, field

import numpy as np

from ruinopt.discretize.barrier import barrier_dividends
from ruinopt.discretize.dynamics import Generator
from ruinopt.discretize.fixed import fixed_curve
from ruinopt.models.contracts.line import Line
from ruinopt.models.contracts.portfolio import Portfolio
from ruinopt.models.laws.base import Array, ClaimLaw
from ruinopt.models.prevention.keys import PreventionKeys
from ruinopt.models.watch import checkpoint

LEAST_LOSS_RATIO = 1e-80  # below this ψ is proportional to the ratio, and the income would overflow
_TOLERANCE = 1e-7  # of ψ, by default
_ROUNDING = 1e-14  # relative; where bisection stops


@dataclass
class Evaluation:
    """The columns of the result's `curve`, with the errors of those that are computed on a grid."""

    tolerance: float
    curve: dict[str, Array] = field(default_factory=dict)
    ruin_error: float = 0.0
    dividends_error: float = 0.0
    adjustment_coefficient: float | None = None


def evaluate(problem: PreventionKeys, spend: float, surplus: Array, *, ruin_only: bool = False) -> Evaluation:
    spending, law = problem.spending(), problem.claims
    ratio = float(spending.loss_ratio(spend))
    found = Evaluation(problem.settings.tolerance or _TOLERANCE)
    # Ruin and dividends depend on the claim rate and the income only through their ratio.
    income = law.mean / max(ratio, LEAST_LOSS_RATIO)
    if ratio < 1:
        ruin, errors = fixed_curve(generator_of(law, income), found.tolerance, checkpoint).ruin(surplus)
        found.curve["ruin"], found.ruin_error = ruin * min(ratio / LEAST_LOSS_RATIO, 1.0), float(errors.max())
        found.adjustment_coefficient = adjustment_coefficient(law, income)
    else:
        found.curve["ruin"] = np.ones(len(surplus))
    if problem.barrier is not None and not ruin_only:
        if LEAST_LOSS_RATIO <= ratio < np.inf:
            paid = barrier_dividends(generator_of(law, income), surplus, problem.barrier, checkpoint)
            found.curve["dividends"], found.dividends_error = paid.dividends, paid.error
        else:  # next to no claims, or no income
            later = np.inf if ratio < 1 else 0.0
            found.curve["dividends"] = np.maximum(surplus - problem.barrier, 0.0) + later
    if problem.horizon is not None:
        found.curve["expected_surplus"] = surplus + problem.horizon * spending.drift(spend)
    return found


def generator_of(law: ClaimLaw, income: float) -> Generator:
    """The surplus process with one claim per unit of time and this income."""
    return Line(law, Portfolio(premium=income)).at({})


def adjustment_coefficient(law: ClaimLaw, income: float) -> float | None:
    """The root of (E exp(sY) − 1)/s = c/λ, to rounding error even beside a pole. None if there is none."""
    ratio = law.mean / income
    if not (0 < ratio < 1 and law.mgf_limit > 0):
        return None
    low, high = 0.0, min(law.mgf_limit, -2 * math.log(ratio) / law.mean)  # Jensen's inequality bounds it
    while high - low > _ROUNDING * high:
        middle = (low + high) / 2
        low, high = (middle, high) if law.mgf_slope(middle) < income else (low, middle)
    return low or None
