"""A Pyomo model of a few variables: choose the solver, try each start, and keep the best checked point."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import pyomo.core as pyo
from pyomo.common.collections import ComponentMap

from ruinopt.models.errors import InputError
from ruinopt.models.pricing import named_rows, prices
from ruinopt.models.problem import Program
from ruinopt.models.results.result import Price, Result, SolverFacts, Status
from ruinopt.models.watch import checkpoint, seconds_left
from ruinopt.solvers.base import Kind, Run, Solver, SolverChoiceError
from ruinopt.solvers.bridge import ACTIVE, Bridge, Solved
from ruinopt.solvers.clash import smallest_clash
from ruinopt.solvers.convex import ConvexSolver
from ruinopt.solvers.nonlinear import Effort, NonlinearSolver, Point
from ruinopt.solvers.optimality import natural_size, onto_bounds, overshoot, shortfall
from ruinopt.solvers.registry import choose, fitting

# These optima are flat: the decision has half the digits of the objective. So a solver gets its tightest
# tolerances where we know them, and otherwise sees the objective magnified.
_MAGNIFIED = 1e3
# Short steps keep Clarabel near the central path, where its last point is sharpest.
_TIGHT: dict[str, dict[str, Any]] = {
    "clarabel": {"tol_gap_abs": 1e-14, "tol_gap_rel": 1e-14, "tol_feas": 1e-14, "max_step_fraction": 0.6},
    "scs": {"eps_abs": 1e-11, "eps_rel": 1e-11},
    "slsqp": {"ftol": 1e-15},
}
_TOLERANCE = 1e-9  # on what is left to gain, relative to the objective's natural size

# The same program in CVXPY, and the step that copies its answer into the Pyomo variables.
Conic = tuple[Any, Callable[[], None]]


@dataclass
class Start:
    """A point to start from, in a region where the model is smooth. Entries pair a component with a value."""

    values: list[tuple[Any, float]] = field(default_factory=list)
    within: list[tuple[Any, tuple[float, float]]] = field(default_factory=list)
    scales: list[tuple[Any, float]] = field(default_factory=list)
    cold: list[tuple[Any, float]] = field(default_factory=list)  # what differs for start = "cold"


@dataclass
class Attempt:
    solved: Solved
    cost: float  # the objective, signed so that less is better
    size: float
    shortfall: float  # an estimate of the objective's distance from its optimum
    prices: list[Price]
    point: list[tuple[Any, float]]

    @property
    def feasible(self) -> bool:
        return self.solved.violation <= ACTIVE and math.isfinite(self.cost)


class StaticProgram(Program):
    """`model` is an ordinary Pyomo model. Until it is changed, a conic solver may take its convex twin."""

    model: Any
    _exact_slopes = True  # differenced ones are too noisy to magnify

    @abstractmethod
    def _not_conic(self) -> str | None:
        """Why this problem has no conic form, if it has none."""

    @abstractmethod
    def _answer(self) -> Result: ...

    def _seal(self, *, ours_only: bool = True) -> None:
        """Note the model as built, to tell later whether the user has extended it."""
        self.model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        self._as_built = self._fingerprint() if ours_only else None

    def _fingerprint(self) -> list[Any]:
        parts = self.model.component_data_objects
        return [
            *((str(goal.expr), goal.sense) for goal in parts(pyo.Objective, active=True)),
            *(str(row.expr) for row in parts(pyo.Constraint, active=True)),
            *((var.bounds, var.is_continuous(), var.value if var.fixed else None) for var in parts(pyo.Var)),
        ]

    def _objective_as_built(self) -> bool:
        return self._as_built is not None and self._fingerprint()[0] == self._as_built[0]

    def _solve(self) -> Result:
        settings = self.problem.settings
        self._extended = self._fingerprint() != self._as_built
        self._solver, warnings = self._choose()
        self._facts = SolverFacts(self._solver.name, self._solver.version() or "")
        result = self._answer()
        result.method = "conic" if isinstance(self._solver, ConvexSolver) else "nlp"
        result.solver = self._facts
        if settings.cells is not None:
            warnings.append(f"solve.cells has no effect: a {self.problem.name} problem has no grid.")
        result.warnings = [*warnings, *result.warnings]
        return result

    def _choose(self) -> tuple[Solver, list[str]]:
        method, name = self.problem.settings.method, self.problem.settings.solver
        obstacle = "the Pyomo model has been extended" if self._extended else self._not_conic()
        method = method and method.strip().lower()
        if method == "conic" and obstacle:
            raise InputError(f"cannot be 'conic', because {obstacle}. Use 'nlp'.", "solve.method")
        kinds: list[Kind] = ["conic"] if method == "conic" else ["nonlinear"]
        if method is None and not obstacle:
            kinds.append("conic")
        try:
            return choose(name, kinds)
        except SolverChoiceError as error:
            if obstacle and (name or "").strip().lower() in fitting(["conic"]):
                raise SolverChoiceError(f"{error} There is no conic form, because {obstacle}.") from None
            raise

    def _best(self, starts: Sequence[Start], conic: Callable[[Start], Conic]) -> Attempt | None:
        """The best point found, loaded into the model. Of equals, the earlier start's."""
        best: Attempt | None = None
        for start in starts:
            found = self._attempt(start, conic)
            if found is not None and (best is None or _better(found, best)):
                best = found
        if best is not None:
            load(best.point)
            self._facts.variables, self._facts.constraints = best.solved.variables, best.solved.constraints
            self._facts.violation = best.solved.violation
        return best

    def _attempt(self, start: Start, conic: Callable[[Start], Conic]) -> Attempt | None:
        checkpoint()
        model, settings, within = self.model, self.problem.settings, ComponentMap(start.within)
        if not all(_meets(var, *ends) for var, ends in start.within):
            return None
        load(start.values)
        model.scaling_factor.update(ComponentMap((var, 1 / size) for var, size in start.scales))
        for goal in model.component_data_objects(pyo.Objective, active=True):
            model.scaling_factor[goal] = 1.0
        bridge = Bridge(model, within=within)
        goal = bridge.flat.objective
        size = natural_size(bridge) or abs(bridge.objective(bridge.start)) or 1.0
        # A solver may call a flat tail optimal. The start is a witness against that.
        witness = bridge.objective(bridge.start) if overshoot(bridge, bridge.start) <= 0 else math.inf
        magnified = _MAGNIFIED if self._exact_slopes and self._solver.name not in _TIGHT else 1.0
        options = {**_TIGHT.get(self._solver.name, {}), **settings.options}
        model.scaling_factor[goal] = magnified / size
        if settings.start == "cold":
            load(start.cold)

        run = None
        if isinstance(self._solver, ConvexSolver) and len(bridge.start):
            twin, copy_answer = conic(start)
            run = self._solver.solve(twin, options=options, seconds=seconds_left())
            if all(var.value is not None for var in twin.variables()):
                copy_answer()
        bridge = Bridge(model, effort=Effort(warm=settings.start == "warm"), within=within)
        if isinstance(self._solver, NonlinearSolver) and len(bridge.start):
            point = self._solver.solve(bridge, options=options, seconds=seconds_left())
        else:
            point = Point(run or Run("optimal"), bridge.start)
        self._facts.iterations += point.run.iterations
        self._facts.seconds += point.run.seconds

        point.x = onto_bounds(bridge, point.x, 1e-14 * magnified)
        gap = shortfall(bridge, point.x) * size / magnified
        solved = bridge.check(point)
        cost = float(goal.sense) * solved.objective
        gap = max(gap, cost - witness - 1e-15 * abs(cost))
        kept = [(var, var.value) for var in model.component_data_objects(pyo.Var)]
        return Attempt(solved, cost, size, gap, prices(model, solved), [*start.values, *kept])

    def _judge(
        self, best: Attempt | None, starts: Sequence[Start], conic: Callable[[Start], Conic]
    ) -> Attempt | Result:
        """The best point if it passes our check, and otherwise the result that says why not."""
        name = self._solver.name
        status: Status
        if best is None:
            status, message = "infeasible", "The bounds on the model's variables leave no point. Widen them."
        elif best.feasible and best.shortfall <= (self.problem.settings.tolerance or _TOLERANCE) * best.size:
            return best
        elif not best.feasible and self._extended and best.solved.run.claim != "limit":
            status, message = "infeasible", self._clash(starts, conic)
        elif best.solved.run.claim in ("limit", "failed", "unbounded"):
            status = best.solved.run.claim
            message = (
                f"{name} stopped short: {best.solved.run.message} Try another solver, or relax its limits."
            )
        else:
            status = "inaccurate"
            message = (
                f"The point that {name} returned is not an optimum by our own check. Try another solver."
            )
        return Result(problem=self.problem.name, status=status, message=message)

    def _clash(self, starts: Sequence[Start], conic: Callable[[Start], Conic]) -> str:
        rows = named_rows(self.model)

        def feasible(names: tuple[str, ...]) -> bool:
            dropped = [row for name in rows if name not in names for row in rows[name].values() if row.active]
            for row in dropped:
                row.deactivate()
            try:
                return any((found := self._attempt(start, conic)) and found.feasible for start in starts)
            finally:
                for row in dropped:
                    row.activate()

        clash = smallest_clash(list(rows), feasible)
        if len(clash) == 1:
            return f"No point was found that meets the constraint {clash[0]!r}. Relax it."
        return f"No point was found that meets {' and '.join(map(repr, clash))} together. Relax one of them."


def load(values: Sequence[tuple[Any, float]]) -> None:
    for component, value in values:
        if component.is_parameter_type():
            component.set_value(value)
        elif not component.fixed:
            component.set_value(value, skip_validation=True)


def _meets(var: Any, low: float, high: float) -> bool:
    lower, upper = (var.value, var.value) if var.fixed else var.bounds
    return max(low, -math.inf if lower is None else lower) <= min(high, math.inf if upper is None else upper)


def _better(one: Attempt, other: Attempt) -> bool:
    if one.feasible != other.feasible:
        return one.feasible
    if not one.feasible:
        return one.solved.violation < other.solved.violation
    return one.cost < other.cost - 1e-13 * min(one.size, other.size) - 4e-16 * abs(other.cost)
