"""ψ up to a horizon, beside the closed form that applies to it."""

import numpy as np

from ruinopt.discretize.curve import RuinCurve
from ruinopt.discretize.dynamics import Array, Generator, Kernel
from ruinopt.models.closed_forms.finite_time import exponential_by_horizon, ruin_from_zero
from ruinopt.models.results.result import Comparison

_MOST_COMPARED = 50  # surpluses, each of which costs an integral


def compare(business: Generator, horizon: float, curve: RuinCurve, surplus: Array) -> Comparison | None:
    """At the reported surpluses if the retained claims are exponential, and otherwise at zero."""
    kernel, income = business.kernel, float(business.income)
    if min(float(business.rate * kernel.mean), income, horizon) <= 0:
        return None
    paying = float(kernel.survival(0.0))
    mean, frequency = float(kernel.mean) / paying, float(business.rate) * paying
    form = exponential_by_horizon(mean, frequency, income, business.interest, horizon)
    if form and _is_exponential(kernel, mean, paying):
        compared = slice(None, None, -(-len(surplus) // _MOST_COMPARED))
        differences = np.abs(form.ruin(surplus[compared]) - curve.ruin(surplus)[0][compared])
        if not np.isnan(differences).all():
            return Comparison(form.name, float(np.nanmax(differences)))
    exact = None if business.interest else ruin_from_zero(business, horizon)
    if exact is None:
        return None
    return Comparison("the ballot theorem, at a surplus of zero", abs(exact - float(curve.ruin([0.0])[0][0])))


def _is_exponential(kernel: Kernel, mean: float, paying: float) -> bool:
    """Whether the claims that cost anything are exponential, whichever levers made them so."""
    sizes = np.geomspace(1e-3, 30, 100)
    return np.allclose(kernel.survival(mean * sizes), paying * np.exp(-sizes), rtol=1e-9, atol=0)
