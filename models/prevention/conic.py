"""The prevention problem in CVXPY, on one side of the threshold, for the two families of response."""

import math
from collections.abc import Callable
from typing import Any

from ruinopt.models.prevention.spending import Spending
from ruinopt.models.table import Span

_FARTHEST_STEP = 30  # exp(30) is as much as a conic solver can set against numbers of about 1


def pose_conic(
    spending: Spending, centre: float, scale: float, region: Span, *, past_threshold: bool
) -> tuple[Any, Callable[[], float]]:
    """The program in `step`, where spend = centre + scale·step, and a function that reads the spend.

    Terms are measured against their values at the centre, so that the solver meets numbers of about 1.
    """
    import cvxpy as cp

    family, past = spending.family, float(past_threshold)
    assert family is not None
    step = cp.Variable()
    rows = [
        step >= max((region.low - centre) / scale, -_FARTHEST_STEP),
        step <= min((region.high - centre) / scale, _FARTHEST_STEP),
    ]
    effective = past * (centre - spending.lever.threshold)
    above_floor = family.preventable * math.exp(spending.lever.log_share(effective))  # at the centre
    # `change` is ln(λ − floor), less its value at the centre.
    if family.exponent is None:
        change = -past * family.decay * scale * step
    else:
        change = -family.exponent * cp.log1p(
            past * family.decay * scale / (1 + family.decay * effective) * step
        )
    if not spending.by_loss_ratio:
        objective = step + spending.mean_claim * above_floor / scale * cp.exp(change)
    else:
        if family.floor:  # λ is log-convex, which CVXPY sees only in this form
            rate = family.floor + above_floor
            logs = [math.log(family.floor / rate), math.log(max(above_floor / rate, 1e-300)) + change]
            change = cp.log_sum_exp(cp.hstack(logs))
        income = (spending.premium - centre) / scale
        objective = income * (change - cp.log1p(-step / income))
    return cp.Problem(cp.Minimize(objective), rows), lambda: centre + scale * float(step.value)
