"""What each constraint costs: its slack, its shadow price, and the multipliers of its rows."""

from collections import defaultdict
from typing import Any

import numpy as np

from ruinopt.models.laws.base import Array
from ruinopt.models.results.result import Price
from ruinopt.models.risk_bearing.optimality import Solution
from ruinopt.models.risk_bearing.optimum import Optimiser

_NO_SLACK = 1e-6  # of a limit: as near as a feasible point must come
_WORTH = 1e-5  # of the objective: a constraint worth more binds, whatever slack an interior point leaves
_STEPS = (1e-4, 0.1)  # of a limit: the least and the largest step of a difference quotient
_SIGNAL = 300  # the step should gain this many times the solver's noise, for a price good to 1%
_ROUNDING = 1e-10  # of the objective's terms: the least noise of a solve
_SHORT_STEP_EARNS, _LONG_STEP_EARNS = 0.98, 0.5  # shares of the first-order gain that confirm a price


def prices(optimiser: Optimiser, solution: Solution, indemnity: Array) -> list[Price]:
    """Slack and price by name. Leaves `indemnity`, and the multipliers, in the user's CVXPY objects."""
    form = solution.form
    solution.hold(indemnity)
    slacks = {name: min((each.slack() for each in form.rows[name]), default=0.0) for name in form.reported}
    found = []
    for name, slack in slacks.items():
        rows = solution.scaled.rows[name]
        unit, price = max((row.unit for row in rows), default=0.0), solution.price(name)
        binding = bool(rows) and (slack <= _NO_SLACK * unit or price * unit > _WORTH * solution.size > 0)
        if not binding:
            price = 0.0
        elif price and not any(row.relation.equality for row in rows):
            price = _confirmed(optimiser, solution, name, unit)
        found.append(Price(name, bool(binding), 0.0 if binding else slack, price))
    solution.hold(indemnity)
    _save_duals(solution)
    return found


def _confirmed(optimiser: Optimiser, solution: Solution, name: str, unit: float) -> float:
    """The multipliers' price, unless a small relaxation of the constraint gains clearly less.

    Where rows bind only because others do, multipliers are not unique, and they overstate the gain.
    """
    price, noise = solution.price(name), solution.gap + _ROUNDING * solution.size
    least, largest = (share * unit for share in _STEPS)
    step = min(max(_SIGNAL * noise / price, least), largest)
    if price * step <= noise:
        return 0.0
    eased = optimiser.step(solution.scaled, solution.ratio, {name: step})
    if eased.indemnity is None:
        return price
    gain, noise = abs(eased.objective - solution.objective), noise + eased.gap
    # The gain is concave in the step, so a long step may earn well below its first-order estimate.
    if gain + noise >= (_SHORT_STEP_EARNS if step <= least else _LONG_STEP_EARNS) * price * step:
        return price
    return gain / step if gain > noise else 0.0


def _save_duals(solution: Solution) -> None:
    """A row that stands under two names gets the sum of its multipliers."""
    totals: dict[int, Any] = defaultdict(float)
    for name, relations in solution.form.rows.items():
        duals = solution.duals.get(name) or [np.zeros(each.excess.shape) for each in relations]
        for relation, dual in zip(relations, duals, strict=True):
            totals[id(relation.source)] += dual
            relation.save_dual(totals[id(relation.source)])
