"""The optimum on one grid, as one convex program or by Dinkelbach's method for a ratio."""

import math
from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from ruinopt.models.errors import InputError
from ruinopt.models.laws.base import Array
from ruinopt.models.results.result import SolverFacts
from ruinopt.models.risk_bearing.expressions import value
from ruinopt.models.risk_bearing.formulation import Formulation
from ruinopt.models.risk_bearing.optimality import Solution, assess
from ruinopt.models.risk_bearing.scaling import Row, Scaled, first_guess
from ruinopt.models.table import plain_key
from ruinopt.models.watch import checkpoint, seconds_left
from ruinopt.solvers.base import Kind, Run, SolverChoiceError
from ruinopt.solvers.convex import ConvexSolver
from ruinopt.solvers.duality import lower_bound
from ruinopt.solvers.registry import choose, fitting

# Options to try in turn, under the user's own. The indemnity is only as good as the square root of the
# objective's accuracy, so first ask for more than usual.
_ATTEMPTS: dict[str, list[dict[str, Any]]] = {
    # With these, Clarabel's "almost solved" means solved to its usual tolerances.
    "clarabel": [
        {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-11}
        | {"reduced_tol_gap_abs": 1e-8, "reduced_tol_gap_rel": 1e-8, "reduced_tol_feas": 1e-8},
        {},
    ],
    "scs": [{"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 20_000}, {"eps_abs": 1e-7, "eps_rel": 1e-7}],
    "osqp": [{"eps_abs": 1e-9, "eps_rel": 1e-9}, {"eps_abs": 1e-7, "eps_rel": 1e-7}],
    # The active-set method of HiGHS loses the narrow bounds of rare losses unless they are scaled up, and it
    # can cycle at any one scale.
    "highs": [
        {"user_bound_scale": scale, "qp_regularization_value": 1e-10, "qp_iteration_limit": 30_000}
        for scale in (10, 0, 5, 14)
    ],
}
_MOST_STEPS = 60  # Dinkelbach's method converges superlinearly, so this only stops a solver that misleads
_MOST_RESCALINGS = 6  # an answer that still shrinks after these is on its way to no cover
_WELL_SCALED = 5  # an answer within this factor of the size that it was scaled for has all its digits
_SETTLED_RATIO = 1e-8  # the objective's error is the square of this
_CONE_DIGITS = 1e-7  # a cone is good to about eight digits, and the quadratic steps to twelve
_TIGHT_GAP = 1e-7  # relative: a proved gap below this is not worth a second proof
_TIE = 1e-10  # scaled costs or rows this near are the same to a solver
_SOLVER_NOISE = 100 * _TIE  # by which a scaled row with a variable of the user's may be broken
_ROUNDING = 500 * np.finfo(float).eps  # of a sum over the grid, relative to its limit


class Optimiser:
    """The solver and method for a problem, and a tally of their work over all its grids."""

    def __init__(self, form: Formulation) -> None:
        settings = form.keys.settings
        method = plain_key(settings.method) if settings.method else None
        if method == "dinkelbach" and not form.is_ratio:
            raise InputError("'dinkelbach' cannot take a changed objective. Use 'convex'.", "solve.method")
        self._may_step = form.is_ratio and method is None
        costs = [form.quantities.second_moment if method == "dinkelbach" else form.cost]
        kinds = [_kind(form, cost) for cost in costs + [form.quantities.second_moment] * self._may_step]
        solver, self.warnings = choose(settings.solver, kinds)
        if not isinstance(solver, ConvexSolver):
            raise SolverChoiceError(
                f"{solver.name} is no ConvexSolver. These fit: {', '.join(fitting(kinds))}."
            )
        self.solver, self.options = solver, settings.options
        stepwise = kinds[0] not in solver.kinds or (
            form.is_ratio and (settings.tolerance or 1) < _CONE_DIGITS
        )
        self.method = method or ("dinkelbach" if stepwise else "convex")
        self.facts = SolverFacts(solver.name, solver.version() or "", start="cold")

    def solve(self, form: Formulation, reference: Array | None = None) -> Solution:
        """The optimum on this grid. `reference` is a contract of about its size, of shape (n,)."""
        solution = self._iterate(form, reference)
        if self._may_step and self.method == "convex" and not solution.usable:
            if solution.run.claim == "infeasible":
                return solution
            self.method = "dinkelbach"  # the same solver, on easier programs; the result names the method
            solution = self._iterate(form, reference)
        return solution

    def _iterate(self, form: Formulation, reference: Array | None) -> Solution:
        """Solve, and again while the answer's size or Dinkelbach's parameter still moves."""
        p, ratio, rescalings = form.quantities.probability, 0.0, 0
        if reference is None or not reference.any():
            reference = first_guess(form)
        elif self.method == "dinkelbach":
            ratio = _ratio(p, reference)
        for _ in range(_MOST_STEPS):
            solution = self.step(Scaled(form, reference), ratio)
            if solution.indemnity is None or not solution.indemnity.any():
                return solution
            growth = math.sqrt(p @ solution.indemnity**2) / solution.scaled.size
            if not 1 / _WELL_SCALED < growth < _WELL_SCALED and rescalings < _MOST_RESCALINGS:
                rescalings += 1
            elif self.method != "dinkelbach" or abs(solution.ratio - ratio) <= _SETTLED_RATIO * ratio:
                return solution
            reference, ratio = solution.indemnity, solution.ratio
        return solution

    def step(self, scaled: Scaled, ratio: float, relaxed: Mapping[str, float] | None = None) -> Solution:
        """One call of the solver at Dinkelbach's parameter `ratio`, with any rows `relaxed` by name."""
        checkpoint()
        form, quantities = scaled.form, scaled.quantities
        cost, scale = scaled.cost(self._cost(form, ratio))
        constraints = scaled.constraints(relaxed)
        run = self._run(scaled.problem(cp.Minimize(cost), constraints))
        if run.claim not in ("optimal", "inaccurate") or (paid := scaled.load()) is None:
            return Solution(run, scaled)
        solution = Solution(run, scaled, paid, others={each: each.value for each in form.others})
        if not relaxed and _no_cover_will_do(scaled, paid, scale):
            paid = solution.indemnity = 0 * paid
            if form.own_objective and form.keys.objective != "utility":  # nothing is below zero
                solution.objective, solution.size, solution.proved = 0.0, 0.0, True
                return solution
        solution.hold(paid)
        scale *= self._objective_per_cost(solution)
        for name, rows in constraints.items():
            pairs = zip(rows, scaled.rows[name], strict=True)
            solution.duals[name] = [_dual(constraint) * scale / row.scale for constraint, row in pairs]
        solution.ratio = _ratio(quantities.probability, paid)
        assess(solution, scale, relaxed or {})
        return solution

    def certify(self, solution: Solution) -> None:
        """Where the solver's multipliers prove too little, take the gap from a dual bound on the program."""
        if solution.proved and solution.relative_gap <= _TIGHT_GAP:
            return
        assert solution.indemnity is not None
        solution.hold(solution.indemnity)
        reached = float(value(self._cost(solution.form, solution.ratio)))
        gaps = [solution.gap if solution.proved else math.inf]
        for options in _ATTEMPTS["clarabel"]:
            gap = (reached - self.bound(solution, options)) * self._objective_per_cost(solution)
            # A point below the bound has gained by breaking a row, which is as much an error.
            gaps.append(abs(gap) if math.isfinite(gap) else math.inf)
            if min(gaps) <= _TIGHT_GAP * solution.size:
                break
        solution.gap = min(gaps)

    def bound(self, solution: Solution, options: Mapping[str, Any]) -> float:
        """A lower bound on what the solver was to minimise, in the user's units."""
        scaled = solution.scaled
        cost, scale = scaled.cost(self._cost(scaled.form, solution.ratio))
        bound = lower_bound(scaled.problem(cp.Minimize(cost), scaled.constraints()), options, seconds_left())
        checkpoint()
        return scale * bound

    def _cost(self, form: Formulation, ratio: float) -> Any:
        """Dinkelbach's step is E I² − 2·ratio·E I, whose least value is 0 just at the best ratio."""
        if self.method != "dinkelbach":
            return form.cost
        return form.quantities.second_moment - 2 * ratio * form.quantities.mean_indemnity

    def _objective_per_cost(self, solution: Solution) -> float:
        """A unit of Dinkelbach's cost is worth 1 / (α·E I) of the ratio."""
        if self.method != "dinkelbach" or solution.indemnity is None:
            return 1.0
        mean = float(solution.quantities.probability @ solution.indemnity)
        return 1 / (solution.form.keys.loading * mean) if mean else 0.0

    def _run(self, model: Any) -> Run:
        for options in _ATTEMPTS.get(self.solver.name, [{}]):
            run = self.solver.solve(model, options=options | self.options, seconds=seconds_left())
            self.facts.iterations += run.iterations
            self.facts.seconds += run.seconds
            checkpoint()
            if run.claim not in ("failed", "limit"):
                break
        return run


def _kind(form: Formulation, cost: Any) -> Kind:
    """The kind of solver that this cost needs under the program's rows."""
    model = cp.Problem(cp.Minimize(cost), [each.row() for each in form.relations()])
    return "linear" if model.is_lp() else "quadratic" if model.is_qp() else "conic"


def _dual(constraint: Any) -> Array:
    dual = constraint.dual_value
    return np.zeros(constraint.shape) if dual is None else np.reshape(dual, constraint.shape)


def _ratio(probability: Array, indemnity: Array) -> float:
    """Dinkelbach's parameter, E I² / (2·E I)."""
    mean = float(probability @ indemnity)
    return float(probability @ indemnity**2) / (2 * mean) if mean else 0.0


def _no_cover_will_do(scaled: Scaled, indemnity: Array, cost_scale: float) -> bool:
    """Whether I = 0 is allowed and as good. A solver only ever comes near it, and variation is 0/0 there."""
    form, costs = scaled.form, []
    for paid in (indemnity, 0 * indemnity):
        scaled.quantities.hold(paid)
        costs.append(float(value(form.cost)))
    if not (costs[1] <= costs[0] + _TIE * cost_scale or (form.own_objective and math.isnan(costs[1]))):
        return False
    return all(_holds(scaled, row) for rows in (*scaled.rows.values(), scaled.domain) for row in rows)


def _holds(scaled: Scaled, row: Row) -> bool:
    """Whether a row holds at the present values.

    It must hold to rounding, since a far limit forces very little cover. A row with a variable of the user's
    is allowed the solver's noise.
    """
    relation = row.relation
    if any(variable in scaled.sizes for variable in relation.excess.variables()):
        room: Any = _SOLVER_NOISE * row.scale
    else:
        limits = [np.abs(value(side)).max(initial=0) for side in relation.sides if side.is_constant()]
        room = _ROUNDING * max(limits, default=0)
    return bool(np.all(relation.breach(value(relation.excess)) <= room))
