"""The premium problem in CVXPY, where it is convex: one market, a fixed deductible, one exponential trait."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from ruinopt.models.premium.constraints import Limits
from ruinopt.models.premium.demand import LOWEST, Demand
from ruinopt.models.premium.offer import Offer

_FARTHEST_STEP = 30  # exp(30) is as much as a conic solver can set against numbers of about 1


def why_not_conic(demands: Sequence[Demand]) -> str | None:
    demand = demands[0]
    if len(demands) > 1:
        return "sub-markets share the reserve"
    if not demand.deductibles.fixed:
        return "the deductible is free"
    if demand.random == "both":
        return "frequency and risk aversion are both random"
    if demand.random != "neither" and demand.shape != 1:
        return "the customers' gamma law has a shape other than 1"
    if demand.random == "frequency" and demand.rule == "standard_deviation":
        return "the standard deviation rule is not linear in the frequency"
    return None


def pose_conic(
    near: Offer, liability: float, limits: Limits, *, ruin: bool, discounted: bool
) -> tuple[Any, Callable[[], tuple[float, float]]]:
    """The program, in units that are about 1 at `near`, and a function that reads position and discount."""
    import cvxpy as cp

    demand = near.demand
    m1, m2 = (float(moment) for moment in demand.moments(near.deductible))
    floor = demand.premium(0.0, m1, m2)
    if discounted:  # everyone buys, so only the premium moves
        paid = cp.Variable(nonneg=True)
        problem = cp.Problem(cp.Maximize(paid), [paid <= min(limits.cap / floor, 1.0)])
        return problem, lambda: (LOWEST, 1 - float(paid.value))

    # The premium is floor + slope·t, and the share that buys is exp(−t).
    slope, centre = demand.premium(1.0, m1, m2) - floor, near.position
    most = min(
        (limits.cap - floor) / slope, -math.log(limits.least_share) if limits.least_share else math.inf
    )
    # Adverse selection: a buyer's expected claims rise by this much with t.
    selection = 0.0 if demand.has_floor else demand.frequency.mean * m1
    if not ruin:  # the drift is concave in the share, through its entropy
        share = cp.Variable()  # over the share at the centre
        gain = slope - selection
        linear = gain * centre - selection
        objective = (gain * cp.entr(share) + linear * share) / max(gain, abs(linear))
        rows = [share >= math.exp(centre - most)] * (most - centre < _FARTHEST_STEP)
        rows += [share <= math.exp(min(centre, _FARTHEST_STEP))] * (centre < 10)
        problem = cp.Problem(cp.Maximize(objective), rows)
        return problem, lambda: (centre - math.log(max(share.value, 1e-300)), 0.0)

    step = cp.Variable()  # t less the centre
    rows = [step >= -centre] + [step <= most - centre] * (most - centre < _FARTHEST_STEP)
    burden = liability / (near.size * slope) if liability else 0.0  # the fixed cost of a buyer at the centre
    if demand.has_floor:
        objective = step - burden * cp.exp(step)
    else:
        relative = 1 + step / (1 + centre)
        objective = -(1 + centre) * (cp.inv_pos(relative) + burden * cp.exp(step - cp.log(relative)))
    return cp.Problem(cp.Maximize(objective), rows), lambda: (centre + float(step.value), 0.0)
