"""Our own judgement of a solver's point: how far it breaks the rows, and how far it may be from the best."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ruinopt.models.laws.base import Array
from ruinopt.models.risk_bearing.expressions import value
from ruinopt.models.risk_bearing.formulation import Formulation
from ruinopt.models.risk_bearing.quantities import Quantities
from ruinopt.models.risk_bearing.scaling import Scaled
from ruinopt.solvers.base import Run

_FEASIBLE = 1e-6  # in a scaled row: a hundred times what solvers usually allow themselves
_IDLE = 1e-9  # a row whose multiplier is worth this share of the objective plays no part


@dataclass
class Solution:
    """One answer of the solver. Multipliers and `gap` are in the user's units."""

    run: Run
    scaled: Scaled
    indemnity: Array | None = None  # (n,)
    duals: dict[str, list[Array]] = field(default_factory=dict)  # by name, one of each row's shape
    others: dict[Any, Array] = field(default_factory=dict)  # the values of any further variables
    objective: float = math.nan
    size: float = math.nan  # of the objective's terms, against which its error is judged
    violation: float = 0.0  # of the worst scaled row
    gap: float = 0.0  # how much better the optimum on this grid may be
    proved: bool = False  # the gap is a bound by weak duality, and no mere estimate
    ratio: float = 0.0  # Dinkelbach's parameter at this point, E I² / (2·E I)

    @property
    def form(self) -> Formulation:
        return self.scaled.form

    @property
    def quantities(self) -> Quantities:
        return self.scaled.quantities

    @property
    def usable(self) -> bool:
        return self.indemnity is not None and self.violation <= _FEASIBLE and math.isfinite(self.objective)

    @property
    def relative_gap(self) -> float:
        return self.gap / (self.size or 1)

    def price(self, name: str) -> float:
        """The gain when all the rows of a constraint give way by one unit."""
        return float(sum(np.sum(np.abs(dual)) for dual in self.duals.get(name, [])))

    def hold(self, indemnity: Array) -> None:
        """Give the user's expressions their values at this indemnity, and the rest of this solution."""
        for variable, level in self.others.items():
            variable.save_value(level)
        self.quantities.hold(indemnity)


def assess(solution: Solution, cost_scale: float, relaxed: Mapping[str, float]) -> None:
    """Recompute the objective and the rows at the point, and its duality gap.

    With multipliers μ of the rows g(I) ≤ 0, the gap is |μ·g(I)| plus what the Lagrangian can still fall.
    The second part is known here only for our own objectives under rows that are affine in the indemnity.
    """
    form, indemnity, p = solution.form, solution.indemnity, solution.quantities.probability
    assert indemnity is not None
    keys, first, second = form.keys, float(p @ indemnity), float(p @ indemnity**2)
    if form.own_objective:
        solution.objective = keys.score(first, second)
        terms = keys.score(first, -second) if keys.objective == "utility" else solution.objective
        solution.size = terms or cost_scale
    else:
        solution.objective = form.sign * float(value(form.cost))
        solution.size = max(abs(solution.objective), cost_scale)
    solution.proved = form.own_objective and second > 0
    solution.violation = violation(solution.scaled, relaxed)
    priced_slope = np.zeros(len(p))  # Σ μ·∇g
    for name, rows in solution.scaled.rows.items():
        for row, dual in zip(rows, solution.duals[name], strict=True):
            excess = value(row.relation.excess) - relaxed.get(name, 0)
            broken = row.relation.breach(excess)
            dual = dual if row.relation.equality else np.maximum(dual, 0)
            with np.errstate(invalid="ignore"):
                solution.gap += abs(float(np.sum(dual * excess))) + float(np.sum(np.abs(dual) * broken))
            if row.gradient is not None:
                priced_slope += row.gradient @ np.ravel(dual, order="F")
            elif np.sum(np.abs(dual)) * row.unit > _IDLE * solution.size:
                solution.proved = False
    if solution.proved:
        solution.gap += _lagrangian_fall(solution, indemnity, priced_slope)


def violation(scaled: Scaled, relaxed: Mapping[str, float] | None = None) -> float:
    """The most by which a scaled row is broken at the variables' present values. NaN counts as infinite."""
    breaches = [0.0]
    for name, rows in (*scaled.rows.items(), ("", scaled.domain)):
        for row in rows:
            excess = value(row.relation.excess) - (relaxed or {}).get(name, 0)
            breaches.append(float(np.max(row.relation.breach(excess) / row.scale, initial=0)))
    return math.inf if np.isnan(breaches).any() else max(breaches)


def _lagrangian_fall(solution: Solution, indemnity: Array, priced_slope: Array) -> float:
    """L(I) less its least value over 0 ≤ I ≤ y, for L = a·E I + b·E I² + priced_slope·I.

    a and b are the cost's derivatives by E I and E I². L is one parabola for each loss, so its least
    value is at the vertex, clipped to the bounds.
    """
    keys, p = solution.form.keys, solution.quantities.probability
    if keys.objective == "utility":
        a, b = -keys.score(1, 0), -keys.score(0, 1)
    else:
        a = -solution.objective / (p @ indemnity) if keys.objective == "variation" else 0.0
        b = solution.objective / (p @ indemnity**2)
    vertex = -(a + priced_slope / p) / (2 * b)
    best = np.clip(vertex, 0, solution.quantities.loss)
    return float(b * p @ ((indemnity - best) * (indemnity + best - 2 * vertex)))
