"""The least capital, as a sequence of programs that each minimise ψ at one surplus.

The policy with the least ψ at the capital of the one before needs no more capital than it. At the fixed
point no policy needs less. The excess falls as the square of the step, so two or three programs do.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from ruinopt.models.ruin.outcome import Outcome

_SETTLED = 0.005  # a relative change of the capital, which leaves an excess of about its square
_MOST_PROGRAMS = 8
_STEP = 0.01  # of the capital, over which the slope of ψ is taken


def least_capital(safest_at: Callable[[float], Outcome], target: float, surplus: float) -> Outcome:
    """The outcome with the least capital, from a first guess `surplus`. Prices are in units of capital."""
    for _ in range(_MOST_PROGRAMS):
        outcome = safest_at(surplus)
        outcome.objective, capital = None, outcome.curve.capital(target)
        looked_at_one_surplus = outcome.bound or any(price.price for price in outcome.prices)
        if (
            not (0 < capital < math.inf and looked_at_one_surplus)
            or abs(capital - surplus) <= _SETTLED * capital
        ):
            break
        surplus = capital
    else:
        outcome.status = "inaccurate"
        outcome.warnings.append("The capital had not settled. Minimise ψ at an objective_surplus instead.")
    per_ruin = _capital_per_ruin(outcome, capital)
    outcome.prices = [replace(each, price=each.price and each.price * per_ruin) for each in outcome.prices]
    outcome.facts.gain = outcome.facts.gain and outcome.facts.gain * per_ruin
    return outcome


def _capital_per_ruin(outcome: Outcome, capital: float) -> float:
    """−1/ψ′ at the capital."""
    if not 0 < capital < math.inf:
        return 0.0 if capital == 0 else math.nan
    below, above = outcome.curve.ruin([capital * (1 - _STEP), capital * (1 + _STEP)])[0]
    return float(2 * _STEP * capital / (below - above)) if below > above else math.nan
