"""The route from a linear Pyomo model to a linear solver, and the check of the point that comes back."""

import math
import time
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.common.gc_manager import PauseGC
from pyomo.core import Constraint, Var
from pyomo.repn import generate_standard_repn
from scipy import sparse

from ruinopt.solvers.base import Claim, Run, UnsupportedModel
from ruinopt.solvers.convex import ConvexSolver, Highs
from ruinopt.solvers.flat import limits_of
from ruinopt.solvers.nonlinear import Array
from ruinopt.solvers.options import Options, plain_options, ran_out, rejection
from ruinopt.solvers.output import printing_to_stderr
from ruinopt.solvers.solved import Solved, fill_duals
from ruinopt.solvers.supported import active_objective, refuse_unsupported
from ruinopt.solvers.tolerances import ACTIVE, LINEAR_PROGRAM

_HIGHS_DEFAULTS: Options = {
    **Highs.defaults,
    "primal_feasibility_tolerance": LINEAR_PROGRAM,
    "dual_feasibility_tolerance": LINEAR_PROGRAM,
}
_HIGHS_CLAIMS: dict[str, Claim] = {
    "kOptimal": "optimal",
    "kInfeasible": "infeasible",
    "kUnbounded": "unbounded",
    "kTimeLimit": "limit",
    "kIterationLimit": "limit",
}

Answer = tuple[Run, Array | None, Array | None]  # with the point, and the rows' multipliers


class LinearModel:
    """Minimise cost @ x with limits[0] ≤ matrix @ x ≤ limits[1] and bounds[0] ≤ x ≤ bounds[1].

    x is each variable times its `scaling_factor`, and the largest coefficient of each row is 1.
    """

    def __init__(self, model: Any) -> None:
        refuse_unsupported(model)
        self.model, self.objective = model, active_objective(model)
        self.rows = list(model.component_data_objects(Constraint, active=True))
        relations = [row.to_bounded_expression(evaluate_bounds=True) for row in self.rows]
        with PauseGC():
            forms = [_linear(self.objective, self.objective.expr)]
            forms += [_linear(row, body) for row, (_, body, _) in zip(self.rows, relations, strict=True)]
        self.variables = list(model.component_data_objects(Var))
        column = {id(var): place for place, var in enumerate(self.variables)}
        factors = model.component("scaling_factor") or {}
        self.units = 1 / np.array(
            [factors.get(var, factors.get(var.parent_component(), 1.0)) for var in self.variables],
            dtype=float,
        )
        table = sparse.csr_array(
            (
                np.array([slope for form in forms for slope in form.linear_coefs], dtype=float),
                np.array([column[id(var)] for form in forms for var in form.linear_vars], dtype=np.int32),
                np.cumsum([0, *(len(form.linear_vars) for form in forms)]),
            ),
            shape=(len(forms), len(column)),
        ) @ sparse.diags_array(self.units)
        largest = abs(table).max(axis=1).toarray()
        self.sizes = np.where(largest > 0, largest, 1.0)
        self.sizes[0] *= float(self.objective.sense)
        table = sparse.csr_array(sparse.diags_array(1 / self.sizes) @ table)
        constants = np.array([form.constant for form in forms], dtype=float)
        self.cost, self.offset, self.matrix = table[[0]].toarray()[0], constants[0], table[1:]
        limits = limits_of([(low, high) for low, _, high in relations])
        self.limits = (limits - constants[1:]) / self.sizes[1:]
        own = limits_of([var.bounds for var in self.variables])
        held = limits_of([(var.value,) * 2 if var.fixed else (None, None) for var in self.variables])
        self.bounds = np.array([np.maximum(own[0], held[0]), np.minimum(own[1], held[1])]) / self.units

    def solve(
        self,
        solver: ConvexSolver,
        options: Options | None = None,
        seconds: float = math.inf,
        tight: Sequence[Any] | None = None,
    ) -> tuple[Run, Solved | None]:
        """Leave the solver's point, if it has one, in the variables, and its duals in any `dual` suffix.

        The start is the vertex at which the rows `tight` hold with equality. Only HiGHS can take one.
        """
        started = time.perf_counter()
        if (self.bounds[0] > self.bounds[1]).any():
            return Run("infeasible", message="A variable's bounds leave it no value."), None
        if isinstance(solver, Highs):  # CVXPY has no way to hand it a basis
            run, x, multipliers = self._with_highs(plain_options(solver.name, options), seconds, tight)
        else:
            run, x, multipliers = self._with_cvxpy(solver, options, seconds)
        run.seconds = time.perf_counter() - started
        if x is None or multipliers is None or run.claim not in ("optimal", "inaccurate"):
            return run, None
        for var, value in zip(self.variables, (x * self.units).tolist(), strict=True):
            if not var.fixed:
                var.set_value(value, skip_validation=True)
        solved = self._judged(run, x, multipliers)
        fill_duals(self.model, solved)
        return run, solved

    def _judged(self, run: Run, x: Array, multipliers: Array) -> Solved:
        at = np.r_[self.matrix @ x, x]
        slacks = (np.c_[self.limits, self.bounds] - at) * [[-1], [1]]
        relative = slacks.min(axis=0) / np.maximum(np.r_[abs(self.matrix) @ np.abs(x), np.abs(x)], 1.0)
        # Each multiplier times the distance to the limit that it pushes against bounds what a step gains.
        pushes = np.r_[multipliers, self.cost - self.matrix.T @ multipliers]
        gain = np.abs(pushes) @ np.clip(np.where(pushes > 0, *slacks), 0, 1)
        duals = multipliers * self.sizes[0] / self.sizes[1:]
        return Solved(
            run,
            objective=float(self.cost @ x * self.sizes[0] + self.offset),
            variables=len(x),
            constraints=len(self.rows),
            violation=max(-float(relative.min()), 0.0),
            binding=ComponentMap(zip(self.rows, (relative < ACTIVE).tolist(), strict=False)),
            _stationarity=lambda: float(gain / max(np.abs(self.cost).sum(), 1.0)),
            _duals=lambda: ComponentMap(zip(self.rows, duals.tolist(), strict=True)),
        )

    def _with_highs(self, options: Options, seconds: float, tight: Sequence[Any] | None) -> Answer:
        import highspy

        highs, options = highspy.Highs(), dict(options)
        logged = bool(options.pop("verbose", False) or options.get("log_to_console"))
        for key, value in {"log_to_console": logged, **_HIGHS_DEFAULTS, **options}.items():
            try:
                accepted = highs.setOptionValue(key, value) != highspy.HighsStatus.kError
            except TypeError:
                accepted = False
            if not accepted:
                raise rejection(Highs.name, key, value)
        highs.setOptionValue("time_limit", max(min(seconds, highs.getOptions().time_limit), 0.0))
        program, columns = highspy.HighsLp(), sparse.csc_array(self.matrix)
        program.num_row_, program.num_col_ = columns.shape
        program.col_cost_, (program.col_lower_, program.col_upper_) = self.cost, self.bounds
        program.row_lower_, program.row_upper_ = self.limits
        entries = program.a_matrix_
        entries.start_, entries.index_, entries.value_ = columns.indptr, columns.indices, columns.data
        with printing_to_stderr() if logged else nullcontext():
            highs.passModel(program)
            if tight is not None:
                highs.setBasis(self._basis(highspy, tight))
            highs.run()
        status, info, found = highs.getModelStatus().name, highs.getInfo(), highs.getSolution()
        run = Run(_HIGHS_CLAIMS.get(status, "failed"), message=status.removeprefix("k"))
        run.iterations = max(info.simplex_iteration_count, 0) + max(info.ipm_iteration_count, 0)
        if run.claim == "limit":
            run.message = ran_out(Highs.name, "time" if status == "kTimeLimit" else "iterations")
        return run, np.array(found.col_value), np.array(found.row_dual)

    def _basis(self, highspy: Any, tight: Sequence[Any]) -> Any:
        """All is basic but those rows, and variables at their lower bound. HiGHS mends any excess or lack."""
        basis, status, held = highspy.HighsBasis(), highspy.HighsBasisStatus, set(map(id, tight))
        basis.col_status = [
            status.kLower if var.fixed or (var.has_lb() and var.value == var.lb) else status.kBasic
            for var in self.variables
        ]
        basis.row_status = [
            status.kBasic if id(row) not in held else status.kLower if low > -math.inf else status.kUpper
            for row, low in zip(self.rows, self.limits[0], strict=True)
        ]
        basis.alien = True
        return basis

    def _with_cvxpy(self, solver: ConvexSolver, options: Options | None, seconds: float) -> Answer:
        import cvxpy

        x = cvxpy.Variable(len(self.cost))
        matrix = sparse.vstack([self.matrix, sparse.eye_array(len(self.cost))], format="csr")
        limits = np.c_[self.limits, self.bounds]
        sides = sparse.vstack([matrix, -matrix], format="csr")
        finite = np.flatnonzero(np.isfinite(limits).ravel())
        rows = sides[finite] @ x >= np.r_[limits[0], -limits[1]][finite]
        run = solver.solve(
            cvxpy.Problem(cvxpy.Minimize(self.cost @ x), [rows]), options=options, seconds=seconds
        )
        if x.value is None or rows.dual_value is None:
            return run, None, None
        multipliers = np.zeros(limits.shape)
        multipliers.ravel()[finite] = rows.dual_value
        return run, x.value, (multipliers[0] - multipliers[1])[: len(self.rows)]


def _linear(part: Any, expression: Any) -> Any:
    form = generate_standard_repn(expression, quadratic=False)
    if not form.is_linear():
        raise UnsupportedModel(
            f"{part.name!r} is not linear, and this is a linear program. Write it as linear rows."
        )
    if not math.isfinite(form.constant + sum(form.linear_coefs)):
        raise UnsupportedModel(f"{part.name!r} has a term that is not finite. Give it a finite value.")
    return form
