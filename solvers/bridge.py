"""From a Pyomo model to a nonlinear solver and back.

Pyomo's own routes to Ipopt need a compiled library or an executable, and pip brings neither.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ruinopt.solvers.base import Run, Solver, SolverChoiceError
from ruinopt.solvers.flat import FlatModel
from ruinopt.solvers.linearised import balancing_multipliers, nearest_feasible
from ruinopt.solvers.nonlinear import Array, Effort, NonlinearSolver, Pattern, Point

ACTIVE = 1e-6  # a row or bound this close, relative to its terms, is taken to bind


@dataclass
class Solved:
    """A solver's run, with everything else recomputed from the point that it returned."""

    run: Run
    objective: float
    variables: int
    constraints: int
    violation: float
    gains: Any  # row -> improvement of the objective per unit of relaxation
    binding: Any  # row -> whether it holds with equality


def solve_model(
    model: Any, solver: Solver, *, options: Mapping[str, Any] | None = None, seconds: float = math.inf
) -> Solved:
    """Solve from the variables' present values, and load the answer into them."""
    return Bridge(model).solve(solver, options=options, seconds=seconds)


class Bridge:
    """A Pyomo model as a scaled `NonlinearProgram`.

    Variables that rows declare equal become one. Scales come from the model's `scaling_factor`
    suffix, or else from the start. `within` maps variables to bounds tighter than their own.
    """

    def __init__(self, model: Any, *, effort: Effort | None = None, within: Any = None) -> None:
        self.effort = effort or Effort()
        self.flat = flat = FlatModel(model)
        factors = model.component("scaling_factor") or ComponentMap()
        self._read_variables(factors, within or ComponentMap())

        self._x: Array | None = None
        self._derivatives: Any = None
        self._row_scale = np.ones(1 + len(flat.row_lower))
        self._kept = np.arange(len(self._row_scale))
        self._move(self.start)
        reach = (flat.jacobian(pattern=True) @ self._members).tocsr()
        slopes = self._slopes()
        steepest = (
            np.nan_to_num(abs(slopes).max(axis=1).toarray().ravel()) if len(self.start) else 0 * self._kept
        )
        # A row that no free variable moves is left to the final check.
        moved = np.where(flat.linear, steepest[1:] > 0, np.diff(reach.indptr)[1:] > 0)
        self._kept = np.flatnonzero(np.r_[True, moved])
        floor = 1e-4 * np.nan_to_num(flat.magnitudes())
        self._row_scale = 1 / np.where(np.maximum(steepest, floor) > 0, np.maximum(steepest, floor), 1.0)
        self._row_scale[0] = flat.sense * factors.get(flat.objective, 1.0)
        self.row_lower = (flat.row_lower * self._row_scale[1:])[moved]
        self.row_upper = (flat.row_upper * self._row_scale[1:])[moved]
        self.linear = flat.linear[moved]
        self._jacobian = _Entries(reach[self._kept[1:]])

    def _read_variables(self, factors: Any, within: Any) -> None:
        flat = self.flat
        values = np.array([var.value or 0.0 for var in flat.variables], dtype=float)
        self._bounds = _bounds([(var.value,) * 2 if var.fixed else var.bounds for var in flat.variables])
        box = _bounds([within.get(var, (None, None)) for var in flat.variables])
        scales = np.array([1 / factors[var] if var in factors else 0.0 for var in flat.variables])
        scales = np.where(scales > 0, scales, np.maximum(np.abs(values), 1.0))
        count, group = self._equal_groups()

        def gather(reduce: Any, entries: Array, empty: float) -> Array:
            gathered = np.full(count, empty)
            reduce.at(gathered, group, entries)
            return gathered

        low, high = gather(np.maximum, self._bounds[0], -np.inf), gather(np.minimum, self._bounds[1], np.inf)
        low, high = (
            np.clip(gather(np.minimum, box[0], np.inf), low, high),
            np.clip(gather(np.maximum, box[1], -np.inf), low, high),
        )
        start = np.clip(_medians(values, group), low, high)
        free = (low < high) & (np.bincount(group, flat.is_output, count) == 0)
        scale = _medians(scales, group)
        members = sparse.csr_array((np.ones(flat.size), (np.arange(flat.size), group)), (flat.size, count))
        self._members = members[:, np.flatnonzero(free)]
        self._spread = (self._members @ sparse.diags_array(scale[free])).tocsr()
        self._held = np.where(free, 0.0, start)[group]
        self.start, self.lower, self.upper = ((each / scale)[free] for each in (start, low, high))

    def _equal_groups(self) -> tuple[int, Any]:
        """Merging is quicker than equality rows, and cannot leave the solver with dependent ones."""
        flat = self.flat
        matrix = flat.algebra.linear_part(flat.size)[1:]
        count = matrix.shape[0]
        pairs = flat.linear[:count] & (np.diff(matrix.indptr) == 2) & (matrix.sum(axis=1) == 0)
        constants = flat.algebra.constants[1:]
        below, above = flat.row_upper[:count] == constants, flat.row_lower[:count] == constants
        first = matrix.indptr[:-1]
        arcs = []
        for rows, sign in ((pairs & below, 1), (pairs & above, -1)):
            ends = np.stack([matrix.indices[first[rows]], matrix.indices[first[rows] + 1]])
            arcs.append(np.where(sign * matrix.data[first[rows]] > 0, ends, ends[::-1]))
        tails, heads = np.concatenate(arcs, axis=1)
        graph = sparse.csr_array((np.ones(len(tails)), (tails, heads)), shape=(flat.size, flat.size))
        return connected_components(graph, connection="strong")

    def _move(self, x: Array) -> None:
        if self._x is None or not np.array_equal(x, self._x):
            self._values = self.flat.values(self._spread @ x + self._held)
            self._x, self._derivatives = x.copy(), None

    def _slopes(self) -> Any:
        if self._derivatives is None:
            self._derivatives = (self.flat.jacobian() @ self._spread).tocsr()
        return self._derivatives

    def objective(self, x: Array) -> float:
        self._move(x)
        return float(self._values[0] * self._row_scale[0])

    def gradient(self, x: Array) -> Array:
        self._move(x)
        return self._slopes()[[0]].toarray().ravel() * self._row_scale[0]

    def constraints(self, x: Array) -> Array:
        self._move(x)
        return (self._values * self._row_scale)[self._kept[1:]]

    def jacobianstructure(self) -> Pattern:
        return self._jacobian.pattern

    def jacobian(self, x: Array) -> Array:
        self._move(x)
        rows = self._kept[1:]
        return self._jacobian.of(self._slopes()[rows]) * self._row_scale[rows][self._jacobian.pattern[0]]

    @cached_property
    def _hessian(self) -> "_Entries":
        whole = self.flat.hessian(np.ones(len(self._row_scale)), pattern=True)
        return _Entries(sparse.tril(self._members.T @ whole @ self._members))

    def hessianstructure(self) -> Pattern:
        return self._hessian.pattern

    def hessian(self, x: Array, multipliers: Array, objective_factor: float) -> Array:
        self._move(x)
        weights = np.zeros(len(self._row_scale))
        weights[self._kept] = np.r_[objective_factor, multipliers]
        return self._hessian.of(self._spread.T @ self.flat.hessian(weights * self._row_scale) @ self._spread)

    def project(self) -> bool:
        """Move the start to the nearest point that obeys the linear rows. False if there is none."""
        start = nearest_feasible(self, self.linear)
        if start is None:
            return False
        self.start = start
        self._load(start)
        return bool(self._violations()[self.flat.linear].max(initial=0) < ACTIVE)

    def violation(self) -> float:
        """Of the worst row at the start, which is loaded into the model."""
        self._load(self.start)
        return float(np.nan_to_num(self._violations(), nan=np.inf).max(initial=0))

    def solve(
        self, solver: Solver, *, options: Mapping[str, Any] | None = None, seconds: float = math.inf
    ) -> Solved:
        return self.check(self.attempt(solver, options=options, seconds=seconds))

    def attempt(
        self, solver: Solver, *, options: Mapping[str, Any] | None = None, seconds: float = math.inf
    ) -> Point:
        if not isinstance(solver, NonlinearSolver):
            raise SolverChoiceError(f"{solver.name} does not take nonlinear programs.")
        if not len(self.start):
            return Point(Run("optimal", message="Nothing is left free."), self.start)
        return solver.solve(self, options=options, seconds=seconds)

    def check(self, point: Point, active: float = ACTIVE) -> Solved:
        """Load a point into the model and score it."""
        x = np.where(np.isfinite(point.x), point.x, self.start)
        if not np.isfinite(point.x).all():
            point.run.claim = "failed"
        self._load(x)
        flat, values = self.flat, self._values[1:]
        outside = np.maximum(self.lower - x, x - self.upper).max(initial=0)
        violation = float(np.nan_to_num(np.r_[outside, self._violations()], nan=np.inf).max())
        close = active * self._sizes()
        at_lower, at_upper = values - flat.row_lower <= close, flat.row_upper - values <= close
        multipliers = self._multipliers(point, at_lower, at_upper)
        return Solved(
            run=point.run,
            objective=float(self._values[0]),
            variables=len(x),
            constraints=len(self.row_lower),
            violation=violation,
            gains=ComponentMap(zip(flat.rows, np.abs(multipliers).tolist(), strict=False)),
            binding=ComponentMap(zip(flat.rows, (at_lower | at_upper).tolist(), strict=False)),
        )

    def _load(self, x: Array) -> None:
        self._x = None
        self._move(x)
        point = np.where(self.flat.is_output, self.flat.point, np.clip(self.flat.point, *self._bounds))
        for var, value in zip(self.flat.variables, point.tolist(), strict=True):
            if not var.fixed:
                var.set_value(value, skip_validation=True)

    def _sizes(self) -> Array:
        limits = np.abs(np.stack([self.flat.row_lower, self.flat.row_upper]))
        sizes = np.maximum(np.where(np.isfinite(limits), limits, 0).max(axis=0), self.flat.magnitudes()[1:])
        return np.maximum(sizes, 1e-2 / self._row_scale[1:])

    def _violations(self) -> Array:
        values = self._values[1:]
        return np.maximum(self.flat.row_lower - values, values - self.flat.row_upper) / self._sizes()

    def _multipliers(self, point: Point, at_lower: Any, at_upper: Any) -> Array:
        """In the model's units. Those of merged rows, or that the solver does not give, are recovered."""
        flat = self.flat
        multipliers = np.zeros(len(flat.row_lower))
        unknown = at_lower | at_upper
        if point.multipliers is not None:
            rows = self._kept[1:]
            multipliers[rows - 1] = point.multipliers * self._row_scale[rows] / abs(self._row_scale[0])
            # Rows on merged variables can be twins, and how a solver splits their price means nothing.
            if not np.delete(unknown, rows - 1).any():
                return multipliers
            multipliers[unknown] = 0
        if unknown.any() and np.isfinite(self._values).all():
            moving = np.flatnonzero(~flat.is_output & (self._bounds[0] < self._bounds[1]))
            where, (low, high) = flat.point[moving], self._bounds[:, moving]
            scale = np.maximum(np.abs(where), self._spread.sum(axis=1)[moving])
            slopes = (flat.jacobian()[:, moving] @ sparse.diags_array(scale)).tocsr()
            multipliers[unknown] = balancing_multipliers(
                slopes.T @ np.r_[flat.sense, multipliers],
                slopes[1 + np.flatnonzero(unknown)],
                rows_at=(at_lower[unknown], at_upper[unknown]),
                variables_at=(where - low <= ACTIVE * scale, high - where <= ACTIVE * scale),
            )
        return multipliers


class _Entries:
    """The values of a sparse matrix at a fixed set of places, as solvers want them."""

    def __init__(self, pattern: Any) -> None:
        places = pattern.tocoo()
        self.pattern: Pattern = (places.row.astype(np.intp), places.col.astype(np.intp))

    def of(self, matrix: Any) -> Array:
        if not len(self.pattern[0]):
            return np.empty(0)
        if matrix.shape[0] * matrix.shape[1] < 20 * len(self.pattern[0]):
            return matrix.toarray()[self.pattern]
        return np.asarray(matrix.tocsr()[self.pattern]).ravel()


def _medians(entries: Array, group: Any) -> Array:
    sizes = np.bincount(group)
    return entries[np.lexsort((entries, group))][np.cumsum(sizes) - 1 - sizes // 2]


def _bounds(pairs: list[tuple[float | None, float | None]]) -> Array:
    filled = [(-np.inf if low is None else low, np.inf if high is None else high) for low, high in pairs]
    return np.array(filled, dtype=float).reshape(-1, 2).T
