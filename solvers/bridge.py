"""From a Pyomo model to a nonlinear solver and back.

Pyomo's own routes to Ipopt need a compiled library or an executable, and pip brings neither.
"""

import math
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap

from ruinopt.solvers.base import Run, Solver, SolverChoiceError
from ruinopt.solvers.flat import FlatModel, limits_of
from ruinopt.solvers.linearised import Mask, Steps, shortest_step, stationarity
from ruinopt.solvers.multipliers import FirstOrder, row_duals
from ruinopt.solvers.nonlinear import Array, Effort, NonlinearSolver, Pattern, Point
from ruinopt.solvers.singular import Guarded, regular_start
from ruinopt.solvers.solved import Solved, fill_duals
from ruinopt.solvers.tolerances import ACTIVE, FEASIBLE, STEEP
from ruinopt.solvers.triplets import Assembly, Triplets, summed
from ruinopt.solvers.unknowns import Unknowns

__all__ = ["ACTIVE", "Bridge", "Solved", "fill_duals", "solve_model"]

# A row is scaled by its largest derivative, but by no less than this share of its terms: it may be flat
# at the start and nowhere else.
_FLATTEST = 1e-4
# A row's size is that of its terms, but no less than this in scaled units: all its terms may be zero.
_SMALLEST_ROW = 1e-2


def solve_model(
    model: Any, solver: Solver, *, options: Mapping[str, Any] | None = None, seconds: float = math.inf
) -> Solved:
    """Solve from the variables' present values, and load the answer into them and any `dual` suffix."""
    solved = Bridge(model).solve(solver, options=options, seconds=seconds)
    fill_duals(model, solved)
    return solved


class Bridge:
    """A Pyomo model as a scaled `NonlinearProgram`.

    Variables that rows declare equal become one, and a maximum in a convex position gets an auxiliary
    variable, which the model never sees. Scales come from the model's `scaling_factor`
    suffix, or else from the start. `within` maps variables to bounds tighter than their own.
    """

    def __init__(self, model: Any, *, effort: Effort | None = None, within: Any = None) -> None:
        self.effort = effort or Effort()
        self.flat = flat = FlatModel(model)
        suffix = model.component("scaling_factor")
        factors = suffix if suffix is not None and suffix.active else {}
        self._x: Array | None = None
        self._cached_derivatives: Triplets | None = None
        self._set_unknowns(_by_column(flat, factors.items()), _by_column(flat, (within or {}).items()))
        self._set_rows()
        self._scale[0] = flat.sense * (factors.get(flat.objective, 1.0) if factors else 1.0)

    def _set_unknowns(self, factors: dict[int, float], within: dict[int, Any]) -> None:
        flat = self.flat
        scales, box = np.maximum(np.abs(flat.start), 1.0), np.full((2, flat.size), [[-np.inf], [np.inf]])
        scales[list(factors)] = 1 / np.array(list(factors.values()))
        box[:, list(within)] = limits_of(list(within.values()))
        start = flat.start.copy()
        if len(flat.auxiliary):
            flat.values(np.clip(start, *flat.bounds), tighten=True)
            start[flat.auxiliary] = np.nan_to_num(flat.point[flat.auxiliary], posinf=0, neginf=0)
            self._unknowns = Unknowns(flat, start, scales, box)
            self._move(regular_start(flat, self._unknowns, self._unknowns.start, self._move))
            self._x = None
            scales[flat.auxiliary] = flat.auxiliary_scales(scales)
        self._unknowns = unknowns = Unknowns(flat, start, scales, box)
        self.start, self.lower, self.upper = unknowns.start, unknowns.lower, unknowns.upper

    def _set_rows(self) -> None:
        """Choose the rows that the solver sees, as `_kept` entries of the flat model, and scale them all."""
        flat = self.flat
        self._move(self.regular_start())
        self._first = Assembly(flat.jacobian(pattern=True), self._unknowns.of_jacobian, len(self.start))
        row, col = self._first.pattern
        largest = np.nan_to_num(self._derivatives().largest_in_rows(flat.shape[0]))
        norms = np.maximum(largest, _FLATTEST * np.nan_to_num(flat.magnitudes()))
        self._scale = 1 / np.where(norms > 0, norms, 1.0)
        # A row that no free variable moves, or that the bounds imply, is left to the final check.
        self._limits = low, high = flat.limits_beyond_bounds()
        moved = np.where(flat.linear, largest[1:] > 0, np.bincount(row, minlength=flat.shape[0])[1:] > 0)
        kept = moved & (np.isfinite(low) | np.isfinite(high))
        self._kept = 1 + np.flatnonzero(kept)
        self.row_lower, self.row_upper = (low * self._scale[1:])[kept], (high * self._scale[1:])[kept]
        self.linear = flat.linear[kept]
        self._in_jacobian = np.flatnonzero(np.r_[False, kept][row])
        self._jacobian_pattern = self._kept.searchsorted(row[self._in_jacobian]), col[self._in_jacobian]

    def tighten(self, margin: float) -> None:
        """Move the limits of the nonlinear inequalities inwards, by this share of their size."""
        if not margin:
            return
        low, high = self.row_lower, self.row_upper
        loose = ~self.linear & (high - low > 4 * margin * np.minimum(np.abs(low), np.abs(high)))
        self.row_lower = low * np.where(loose, 1 + margin * np.sign(low), 1)
        self.row_upper = high * np.where(loose, 1 - margin * np.sign(high), 1)

    def regular_start(self) -> Array:
        """The start, or a point near it if a function has no value or no derivative there."""
        return regular_start(self.flat, self._unknowns, self.start, self._move)

    def _move(self, x: Array) -> None:
        if self._x is None or not np.array_equal(x, self._x):
            self._values = self.flat.values(self._unknowns.point(x))
            self._x, self._cached_derivatives = x.copy(), None

    def _derivatives(self) -> Triplets:
        """Of the objective and all rows, unscaled, in the solver's variables: shape (1 + rows, n)."""
        if self._cached_derivatives is None:
            self._cached_derivatives = Triplets(self._first.of(self.flat.jacobian()), *self._first.pattern)
        return self._cached_derivatives

    def objective(self, x: Array) -> float:
        self._move(x)
        return float(self._values[0] * self._scale[0])

    def gradient(self, x: Array) -> Array:
        self._move(x)
        data, row, col = self._derivatives()
        count = row.searchsorted(1)
        return summed(col[:count], data[:count], len(x)) * self._scale[0]

    def constraints(self, x: Array) -> Array:
        self._move(x)
        return (self._values * self._scale)[self._kept]

    def jacobianstructure(self) -> Pattern:
        return self._jacobian_pattern

    def jacobian(self, x: Array) -> Array:
        self._move(x)
        data, row, _ = self._derivatives()
        return (data * self._scale[row])[self._in_jacobian]

    @cached_property
    def _second(self) -> Assembly:
        widest = self.flat.hessian(np.ones(len(self._scale)), pattern=True)
        return Assembly(widest, self._unknowns.of_hessian, len(self.start))

    def hessianstructure(self) -> Pattern:
        return self._second.pattern

    def hessian(self, x: Array, multipliers: Array, objective_factor: float) -> Array:
        self._move(x)
        weights = np.zeros(len(self._scale))
        weights[0], weights[self._kept] = objective_factor, multipliers
        return self._second.of(self.flat.hessian(weights * self._scale))

    def project(self) -> bool:
        """Move the start to the nearest point that obeys the linear rows. False if there is none."""
        step = shortest_step(self._steps(self.start, self.linear))
        if step is None:
            return False
        self.start = self._load(np.clip(self.start + step, self.lower, self.upper))
        return max(self._violations()[self.flat.linear].max(initial=0), self._outside_bounds()) < FEASIBLE

    def violation(self) -> float:
        """Of the worst row at the start, which is loaded into the model."""
        self._load(self.start)
        return self._worst_violation()

    def solve(
        self, solver: Solver, *, options: Mapping[str, Any] | None = None, seconds: float = math.inf
    ) -> Solved:
        return self.check(self.attempt(solver, options=options, seconds=seconds))

    def attempt(
        self, solver: Solver, *, options: Mapping[str, Any] | None = None, seconds: float = math.inf
    ) -> Point:
        """One run of the solver from the start, not yet checked."""
        if not isinstance(solver, NonlinearSolver):
            raise SolverChoiceError(f"{solver.name} does not take nonlinear programs.")
        if not len(self.start):
            return Point(Run("optimal", message="Nothing is left free."), self.start)
        start = self.regular_start()
        point = solver.solve(Guarded(self, start), options=options, seconds=seconds)
        if point.run.claim == "optimal" or point.run.seconds >= seconds or not self.flat.has_roots:
            return point
        # No tangent fits a root at zero, so a solver only creeps there. Hold what it has all but reached.
        x = np.where(np.isfinite(point.x), point.x, start)
        x = np.where(x - self.lower < ACTIVE, self.lower, np.where(self.upper - x < ACTIVE, self.upper, x))
        self._move(x)
        data, row, col = self._derivatives()
        steepest = Triplets(data * self._scale[row], col, row).largest_in_rows(len(x))
        held = ((x == self.lower) | (x == self.upper)) & (steepest > STEEP)
        if not held.any():
            return point
        again = Guarded(self, np.where(held, x, start), held)
        second = solver.solve(again, options=options, seconds=seconds - point.run.seconds)
        best = second if second.run.claim == "optimal" else point
        best.run.iterations = point.run.iterations + second.run.iterations
        best.run.seconds = point.run.seconds + second.run.seconds
        return best

    def check(self, point: Point, active: float = ACTIVE) -> Solved:
        """Load a point into the model and score it. A row within `active` of a limit binds."""
        x = np.where(np.isfinite(point.x), point.x, self.start)
        if not np.isfinite(point.x).all():
            point.run.claim = "failed"
        x = self._load(x)
        flat, values, close = self.flat, self._values[1:], active * self._sizes()
        binding = (values - flat.row_lower <= close) | (flat.row_upper - values <= close)
        rows_at = values - self._limits[0] <= close, self._limits[1] - values <= close
        return Solved(
            point.run,
            objective=float(self._values[0]),
            variables=len(x),
            constraints=len(self.row_lower),
            violation=self._worst_violation(),
            binding=ComponentMap(zip(flat.rows, binding.tolist(), strict=False)),
            _stationarity=partial(stationarity, self.gradient(x), self._steps(x, slice(None))),
            _duals=partial(row_duals, flat, self._first_order(point, rows_at)),
        )

    def _steps(self, x: Array, rows: Any) -> Steps:
        """The linearisation at x of the bounds and of these among the solver's rows."""
        values, shape = self.constraints(x)[rows], (len(self._kept), len(x))
        jacobian = Triplets(self.jacobian(x), *self._jacobian_pattern).matrix(shape)[rows]
        low, high = self.row_lower[rows] - values, self.row_upper[rows] - values
        return Steps(jacobian, low, high, self.lower - x, self.upper - x)

    def _load(self, x: Array) -> Array:
        """Write x into the model, and return it with each auxiliary variable set to its maximum."""
        flat, unknowns = self.flat, self._unknowns
        given = unknowns.point(x)
        self._values, self._cached_derivatives = flat.values(given, tighten=True), None
        changes = np.where(flat.is_output, 0.0, np.nan_to_num(flat.point - given, posinf=0, neginf=0))
        moving = unknowns.places >= 0
        self._x = x + summed(unknowns.places[moving], (changes / unknowns.scales)[moving], len(x))
        point = np.where(flat.is_output, flat.point, np.clip(flat.point, *flat.bounds))
        for var, value in zip(flat.variables, point.tolist(), strict=False):
            if not var.fixed:
                var.set_value(value, skip_validation=True)
        return self._x.copy()

    def _sizes(self) -> Array:
        limits = np.abs(np.stack([self.flat.row_lower, self.flat.row_upper]))
        sizes = np.maximum(np.where(np.isfinite(limits), limits, 0).max(axis=0), self.flat.magnitudes()[1:])
        norms = 1 / self._scale[1:]
        if (norms > 1)[~self.flat.linear].any():  # a steep start must not excuse a violation elsewhere
            norms = np.minimum(
                norms, np.fmax(self._derivatives().largest_in_rows(self.flat.shape[0])[1:], 1.0)
            )
        return np.maximum(sizes, _SMALLEST_ROW * norms)

    def _violations(self) -> Array:
        values = self._values[1:]
        return np.maximum(self.flat.row_lower - values, values - self.flat.row_upper) / self._sizes()

    def _outside_bounds(self) -> float:
        """Bounds that cross, on one variable or on merged ones, leave a point outside them."""
        flat, x = self.flat, self._x
        gaps = np.maximum(flat.bounds[0] - flat.point, flat.point - flat.bounds[1])
        sizes = np.maximum(np.abs(flat.point), self._unknowns.scales)
        return float(np.r_[(gaps / sizes)[~flat.is_output], self.lower - x, x - self.upper].max(initial=0))

    def _worst_violation(self) -> float:
        worst = np.max(self._violations(), initial=self._outside_bounds())
        return math.inf if np.isnan(worst) else float(worst)

    def _first_order(self, point: Point, rows_at: tuple[Mask, Mask]) -> FirstOrder:
        flat, given = self.flat, None
        converged = point.run.claim in ("optimal", "inaccurate")
        if converged and point.multipliers is not None and np.isfinite(point.multipliers).all():
            given = np.full(len(flat.row_lower), np.nan)
            given[self._kept - 1] = point.multipliers * self._scale[self._kept] / abs(self._scale[0])
        scales = self._unknowns.factors
        return FirstOrder(flat.point, self._values, flat.jacobian(), scales, self._scale, rows_at, given)


def _by_column(flat: FlatModel, entries: Any) -> dict[int, Any]:
    """Pairs of a component and a value, by the column of each variable that the flat model has."""
    return {
        flat.columns[id(var)]: value
        for part, value in sorted(entries, key=lambda entry: not entry[0].is_indexed())
        for var in (part.values() if part.is_indexed() else (part,))
        if id(var) in flat.columns
    }
