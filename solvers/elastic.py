"""The feasibility phase: how nearly some rows of a Pyomo model can hold."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pyomo.core as pyo
from pyomo.common.modeling import unique_component_name

from ruinopt.solvers.audit import slacks_and_sizes
from ruinopt.solvers.base import Solver
from ruinopt.solvers.bridge import Bridge
from ruinopt.solvers.nonlinear import Array, Effort
from ruinopt.solvers.tolerances import FEASIBLE, NEAR

# Puts a start into the model's variables. It may return bounds that the run must keep within.
Start = Callable[[], Any]

# A violation is at a local minimum once no unit step can remove this share of it, to first order.
_SETTLED = 0.01


@dataclass(frozen=True)
class LeastViolation:
    """The outcome of `least_violation`.

    "feasible": every active row holds at the point. "infeasible": no run found such a point, and the best
    ended at a local minimum of the violation. "unknown": it did not, and a failed run proves nothing.
    """

    verdict: Literal["feasible", "infeasible", "unknown"]
    amount: float  # how many of their sizes the rows must give way by; infinite if the other rows broke


def least_violation(
    model: Any,
    solver: Solver,
    rows: Sequence[Any] | None = None,
    *,
    starts: Iterable[Start] = (lambda: None,),
    sizes: Sequence[float] | None = None,
    room: float = 0.0,
    effort: Effort | None = None,
    options: Mapping[str, Any] | None = None,
    seconds: float = math.inf,
) -> LeastViolation:
    """Minimise t ≥ −room, with lower − size · t ≤ body ≤ upper + size · t for each of `rows`.

    By default those are all the active rows. Other active rows and all bounds hold as they are. `sizes` are
    by default those of the rows' terms at the first start; give ones to get t in the rows' own units. The
    search stops at the first feasible point. The best point is left in the model, and nothing else changes.
    """
    rows = list(model.component_data_objects(pyo.Constraint, active=True) if rows is None else rows)
    variables = list(model.component_data_objects(pyo.Var))
    units = None if sizes is None else np.array(sizes, dtype=float)
    deadline = time.monotonic() + seconds
    best, point = LeastViolation("unknown", math.inf), [var.value for var in variables]
    for start in starts:
        within = start()
        if units is None:
            units = slacks_and_sizes(rows)[1]
            units = np.where((units > 0) & np.isfinite(units), units, 1.0)
        needed = _amount(rows, units)
        scale = needed if sizes is not None and 0 < needed < math.inf else 1.0  # so that t is about one
        with _relaxed(model, rows, scale * units, room / scale):
            bridge = Bridge(model, effort=effort, within=within)
            # A start that is symmetric, or zero, can be a saddle point of the violation.
            nudge = NEAR * np.random.default_rng(0).uniform(-1, 1, len(bridge.start))
            bridge.start = np.clip(bridge.start + nudge, bridge.lower, bridge.upper)
            solved = bridge.solve(solver, options=options, seconds=deadline - time.monotonic())
        amount = _amount(rows, units) if solved.violation <= FEASIBLE else math.inf
        with _without_objective(model):
            if Bridge(model, within=within).violation() <= FEASIBLE:
                return LeastViolation("feasible", min(amount, 0.0))
        settled = 0 < amount < math.inf and scale * solved.stationarity <= _SETTLED * amount
        # Runs that end this close have found the same minimum, and one that settled there speaks for both.
        tied = math.isclose(amount, best.amount, rel_tol=_SETTLED)
        if (
            (settled, -amount) > (best.verdict == "infeasible", -best.amount)
            if tied
            else amount < best.amount
        ):
            best = LeastViolation("infeasible" if settled else "unknown", amount)
            point = [var.value for var in variables]
    for var, value in zip(variables, point, strict=True):
        var.set_value(value, skip_validation=True)
    return best


@contextmanager
def only(model: Any, components: Iterable[Any]) -> Iterator[None]:
    """For a while, deactivate every row that is not one of these constraints, or part of one."""
    kept = set(map(id, _rows(components)))
    active = model.component_data_objects(pyo.Constraint, active=True)
    with deactivated([row for row in active if id(row) not in kept]):
        yield


def _rows(components: Iterable[Any]) -> list[Any]:
    parts = (each.values() if each.is_indexed() else [each] for each in components)
    return [row for rows in parts for row in rows if row.active]


def _amount(rows: Sequence[Any], units: Array) -> float:
    return float((-slacks_and_sizes(rows)[0] / units).max(initial=-math.inf))


@contextmanager
def deactivated(parts: Sequence[Any]) -> Iterator[None]:
    """For a while, leave these rows or objectives out of their model."""
    for part in parts:
        part.deactivate()
    try:
        yield
    finally:
        for part in parts:
            part.activate()


@contextmanager
def _without_objective(model: Any) -> Iterator[Any]:
    """A temporary block, whose `objective` of zero stands in for the model's."""
    block = pyo.Block(concrete=True)
    with deactivated(list(model.component_data_objects(pyo.Objective, active=True))):
        model.add_component(unique_component_name(model, "elastic"), block)
        try:
            block.objective = pyo.Objective(expr=0.0)
            yield block
        finally:
            model.del_component(block)


@contextmanager
def _relaxed(model: Any, rows: Sequence[Any], units: Array, room: float) -> Iterator[None]:
    needed = max(_amount(rows, units), -room)
    with deactivated([row for row in rows if row.active]), _without_objective(model) as block:
        block.t = pyo.Var(bounds=(-room, None), initialize=needed if math.isfinite(needed) else 1.0)
        block.objective.expr = block.t
        block.rows = pyo.ConstraintList()
        for row, unit in zip(rows, units.tolist(), strict=True):
            low, body, high = row.to_bounded_expression(evaluate_bounds=True)
            if low is not None:
                block.rows.add(body + unit * block.t >= low)
            if high is not None:
                block.rows.add(body - unit * block.t <= high)
        yield
