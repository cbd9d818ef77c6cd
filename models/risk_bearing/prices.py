"""What each constraint costs."""

import numpy as np

from ruinopt.models.laws.base import Array
from ruinopt.models.results.result import Price
from ruinopt.models.risk_bearing.optimum import Optimiser, Point
from ruinopt.models.risk_bearing.scaling import Row

_HAIR = 1e-4  # of a limit


def prices(optimiser: Optimiser, point: Point, indemnity: Array) -> list[Price]:
    """Slack and price by name. Leaves `indemnity`, and the duals, in the user's CVXPY objects."""
    scaled = point.scaled
    for variable, value in point.others.items():
        variable.save_value(value)
    scaled.program.hold(indemnity)
    others = {variable: variable.value for variable in scaled.others}
    slacks = {name: min((_slack(row) for row in rows), default=0.0) for name, rows in scaled.rows.items()}
    found = []
    for name, rows in scaled.rows.items():
        unit, price = max((row.unit for row in rows), default=0.0), point.price(name)
        binding = bool(rows) and (slacks[name] <= 1e-6 * unit or price * unit > 1e-5 * point.size > 0)
        if not binding:
            price = 0.0
        elif price and not any(row.equality for row in rows):
            price = _confirmed(optimiser, point, name, unit)
        found.append(Price(name, bool(binding), 0.0 if binding else slacks[name], price))
        for row, dual in zip(rows, point.duals.get(name, []), strict=False):
            row.source.dual_variables[0].save_value(dual)
    for variable, value in {**others, scaled.program.indemnity: indemnity}.items():
        variable.save_value(value)
    return found


def _confirmed(optimiser: Optimiser, point: Point, name: str, unit: float) -> float:
    """The duals' price, unless relaxing the constraint by a hair gains clearly less.

    Where rows bind only because others do, duals are not unique, and they overstate the gain.
    """
    price, noise = point.price(name), point.gap + 1e-10 * point.size
    step = min(max(300 * noise / price, _HAIR * unit), 0.1 * unit)
    if price * step <= noise:
        return 0.0
    eased = optimiser.step(point.scaled, point.ratio, {name: step})
    if eased.indemnity is None:
        return price
    gain, noise = abs(eased.objective - point.objective), noise + eased.gap
    if gain + noise >= (0.98 if step <= _HAIR * unit else 0.5) * price * step:
        return price
    return gain / step if gain > noise else 0.0


def _slack(row: Row) -> float:
    return 0.0 if row.equality else -float(np.max(row.excess.value))
