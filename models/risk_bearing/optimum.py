"""The optimum on one grid: the solver's point, and how far from the best it can be shown to lie."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np

from ruinopt.models.errors import InputError
from ruinopt.models.laws.base import Array
from ruinopt.models.results.result import SolverFacts
from ruinopt.models.risk_bearing.scaling import Scaled, first_guess
from ruinopt.models.table import plain_key
from ruinopt.models.watch import checkpoint, seconds_left
from ruinopt.solvers.base import Kind, Run, SolverChoiceError
from ruinopt.solvers.convex import ConvexSolver
from ruinopt.solvers.registry import choose, fitting

if TYPE_CHECKING:
    from ruinopt.models.risk_bearing.program import RiskBearingProgram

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
_MOST_STEPS = 60


@dataclass
class Point:
    """One answer of the solver. Duals and `gap` are in the user's units."""

    run: Run
    scaled: Scaled
    indemnity: Array | None = None
    duals: dict[str, list[Array]] = field(default_factory=dict)
    others: dict[Any, Array] = field(default_factory=dict)  # the values of any further variables
    objective: float = math.nan
    size: float = math.nan  # of the objective's terms, against which its error is judged
    violation: float = 0.0
    gap: float = 0.0
    proved: bool = False  # the gap is a true bound, from the duals
    ratio: float = 0.0  # Dinkelbach's parameter at this point

    @property
    def usable(self) -> bool:
        return self.indemnity is not None and self.violation <= 1e-6 and math.isfinite(self.objective)

    def price(self, name: str) -> float:
        """The gain when all the rows of a constraint give way by one unit."""
        return float(sum(np.sum(np.abs(dual)) for dual in self.duals.get(name, [])))


class Optimiser:
    """The solver and method for a problem, and a tally of their work over all its grids."""

    def __init__(self, program: "RiskBearingProgram") -> None:
        settings, model = program.problem.settings, program.model
        self.method = plain_key(settings.method) if settings.method else None
        ratio = program.own_objective and program.problem.objective == "variation"
        if self.method == "dinkelbach" and not ratio:
            raise InputError("'dinkelbach' cannot take a changed objective. Use 'convex'.", "solve.method")
        steps = _kind(cp.Problem(cp.Minimize(program.second_moment), model.constraints))
        kinds = [steps] if self.method == "dinkelbach" else [_kind(model)]
        solver, self.warnings = choose(
            settings.solver, [*kinds, steps] if ratio and not self.method else kinds
        )
        if not isinstance(solver, ConvexSolver):
            raise SolverChoiceError(
                f"{solver.name} is no ConvexSolver. These fit: {', '.join(fitting(kinds))}."
            )
        self.solver, self.options = solver, settings.options
        # A cone is good to about eight digits, and the quadratic steps to twelve.
        stepwise = kinds[0] not in solver.kinds or (ratio and (settings.tolerance or 1) < 1e-7)
        self.method = self.method or ("dinkelbach" if stepwise else "convex")
        self._may_step = ratio and settings.method is None
        self.facts = SolverFacts(solver.name, solver.version() or "")

    def solve(self, program: "RiskBearingProgram", reference: Array | None = None) -> Point:
        point = self._settle(program, reference)
        if (
            self._may_step
            and self.method == "convex"
            and point.run.claim != "infeasible"
            and not point.usable
        ):
            self.method = "dinkelbach"  # the same solver, on easier programs; the result names the method
            point = self._settle(program, reference)
        return point

    def _settle(self, program: "RiskBearingProgram", reference: Array | None) -> Point:
        """Solve, and again while the answer's size or Dinkelbach's parameter still moves."""
        ratio = 0.0
        if reference is None or not reference.any():
            reference = first_guess(program)
        elif self.method == "dinkelbach":
            ratio = _ratio(program, reference)
        rescaled = 0
        for _ in range(_MOST_STEPS):
            point = self.step(Scaled(program, reference), ratio)
            if point.indemnity is None or not point.indemnity.any():
                return point
            growth = math.sqrt(program.probability @ point.indemnity**2) / point.scaled.size
            if not 0.2 < growth < 5 and rescaled < 6:
                rescaled += 1
            elif self.method != "dinkelbach" or abs(point.ratio - ratio) <= 1e-8 * ratio:
                return point
            reference, ratio = point.indemnity, point.ratio
        return point

    def step(self, scaled: Scaled, ratio: float, relaxed: Mapping[str, float] | None = None) -> Point:
        """One call of the solver."""
        checkpoint()
        program = scaled.program
        sign = 1 if isinstance(program.objective, cp.Minimize) else -1
        if self.method == "dinkelbach":
            cost, scale = scaled.cost(program.second_moment - 2 * ratio * program.mean_indemnity)
        else:
            cost, scale = scaled.cost(sign * program.objective.args[0])
        relations = scaled.relations(relaxed)
        model = scaled.problem(cp.Minimize(cost), relations)
        run = self._run(model)
        value = scaled.variable.value
        if run.claim not in ("optimal", "inaccurate") or value is None or not np.isfinite(value).all():
            return Point(run, scaled)
        point = Point(run, scaled, scaled.load())
        point.others = {variable: variable.value for variable in scaled.others}
        assert point.indemnity is not None
        if not relaxed and _no_cover_will_do(program, point.indemnity, scale):
            point.indemnity = 0 * point.indemnity
            if program.own_objective and program.problem.objective != "utility":  # nothing is below zero
                return Point(run, scaled, point.indemnity, objective=0.0, size=0.0, proved=True)
        program.hold(point.indemnity)
        if self.method == "dinkelbach":
            scale /= program.problem.loading * float(program.mean_indemnity.value) or math.inf
        for name, rows in relations.items():
            pairs = zip(rows, scaled.rows[name], strict=True)
            point.duals[name] = [_dual(row) * scale / posed.scale for row, posed in pairs]
        point.ratio = _ratio(program, point.indemnity)
        _check(point, scale, relaxed or {})
        return point

    def _run(self, model: Any) -> Run:
        for options in _ATTEMPTS.get(self.solver.name, [{}]):
            run = self.solver.solve(model, options=options | self.options, seconds=seconds_left())
            self.facts.iterations += run.iterations
            self.facts.seconds += run.seconds
            checkpoint()
            if run.claim not in ("failed", "limit"):
                break
        return run


def _kind(model: Any) -> Kind:
    return "linear" if model.is_lp() else "quadratic" if model.is_qp() else "conic"


def _dual(row: Any) -> Array:
    return np.zeros(row.shape) if row.dual_value is None else np.reshape(row.dual_value, row.shape)


def _ratio(program: "RiskBearingProgram", indemnity: Array) -> float:
    mean = float(program.probability @ indemnity)
    return float(program.probability @ indemnity**2) / (2 * mean) if mean else 0.0


def _no_cover_will_do(program: "RiskBearingProgram", indemnity: Array, scale: float) -> bool:
    """Whether I = 0 is allowed and as good. A solver only ever comes near it, and variation is 0/0 there."""
    sign, costs = 1 if isinstance(program.objective, cp.Minimize) else -1, []
    for paid in (indemnity, 0 * indemnity):
        program.hold(paid)
        with np.errstate(all="ignore"):
            costs.append(sign * float(program.objective.value))
    if not (costs[1] <= costs[0] + 1e-10 * scale or (program.own_objective and math.isnan(costs[1]))):
        return False
    rows = [row for rows in program.rows().values() for row in rows]
    return all(np.max(row.violation(), initial=0) <= 1e-13 * _limit(row) for row in rows)


def _limit(row: Any) -> float:
    return max((float(np.max(np.abs(arg.value))) for arg in row.args if arg.is_constant()), default=0.0)


def _check(point: Point, scale: float, relaxed: Mapping[str, float]) -> None:
    """Recompute the objective and the rows at the point, and bound its distance from the optimum."""
    scaled, program, indemnity = point.scaled, point.scaled.program, point.indemnity
    assert indemnity is not None
    problem, p = program.problem, program.probability
    first, second = float(p @ indemnity), float(p @ indemnity**2)
    if program.own_objective:
        point.objective = problem.score(first, second)
        point.size = problem.score(first, -second) if problem.objective == "utility" else point.objective
        point.size = point.size or scale
    else:
        point.objective = float(program.objective.value)
        point.size = max(abs(point.objective), scale)
    point.proved = program.own_objective and second > 0
    pull = np.zeros(len(p))
    for name, rows in scaled.rows.items():
        for row, dual in zip(rows, point.duals[name], strict=True):
            excess = np.asarray(row.excess.value) - relaxed.get(name, 0)
            over = np.abs(excess) if row.equality else excess
            point.violation = max(point.violation, float(np.max(over / row.scale, initial=0)))
            dual = dual if row.equality else np.maximum(dual, 0)
            point.gap += abs(float(np.sum(dual * excess))) + float(np.sum(np.abs(dual) * np.maximum(over, 0)))
            if row.gradient is not None:
                pull += row.gradient @ np.ravel(dual, order="F")
            elif np.sum(np.abs(dual)) * row.unit > 1e-9 * point.size:
                point.proved = False
    if point.proved:
        # With the rows priced in, the objective's tangent in (E I, E I²) splits into one parabola per loss.
        if problem.objective == "utility":
            linear, square = -problem.score(1, 0), -problem.score(0, 1)
        else:
            linear = -point.objective / first if problem.objective == "variation" else 0.0
            square = point.objective / second
        aim = -(linear + pull / p) / (2 * square)
        best = np.clip(aim, 0, program.loss)
        point.gap += square * float(p @ ((indemnity - best) * (indemnity + best - 2 * aim)))
