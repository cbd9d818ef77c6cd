"""The risk-bearing program: plain CVXPY, in the user's units, open to more constraints and terms."""

import math
from collections.abc import Iterable
from itertools import count
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import SOC, Equality, Inequality, NonNeg, Zero

from ruinopt.models.constraint import Constraint, constraints_for
from ruinopt.models.errors import InputError
from ruinopt.models.laws.base import Array
from ruinopt.models.problem import Program
from ruinopt.models.results.result import Result
from ruinopt.models.risk_bearing.constraints import PROBLEM, SHIPPED
from ruinopt.models.risk_bearing.grid import Grid

if TYPE_CHECKING:
    from ruinopt.models.risk_bearing.problem import RiskBearingProblem

_NOT_CONVEX = (
    "is not convex by CVXPY's rules, so no optimum could be vouched for. "
    "Write it as convex <= concave, or as an equality of linear expressions."
)
_TOO_SMALL = " The objective is small beside most solvers' tolerances, so consider a smaller unit of money."


class RiskBearingProgram(Program):
    """The indemnity as a free variable at each of a list of losses.

    `loss` and `probability` are arrays. `indemnity` is the variable and `retained` the rest of each loss.
    `mean_indemnity`, `second_moment`, `premium` and `mean_retained` are scalar expressions, and `mean`,
    `variance` and `cvar` make more. Extend the program with `add`, by appending to `constraints`, or by
    assigning to `objective`. After a solve, each expression has its `.value`.
    """

    # Setting any other name raises an error, so a misspelt one cannot leave the program as it was.
    _OPEN = ("problem", "objective", "constraints", "model")

    problem: "RiskBearingProblem"

    def __init__(self, problem: "RiskBearingProblem", grid: Grid) -> None:
        self.problem, self.grid = problem, grid
        self.loss, self.probability = grid.loss, grid.probability
        self.loss.flags.writeable = self.probability.flags.writeable = False
        self.indemnity = cp.Variable(len(self.loss), name="indemnity")
        self.retained = self.loss - self.indemnity
        self.mean_indemnity = self.probability @ self.indemnity
        self.premium = (1 + problem.loading) * self.mean_indemnity
        self.weighted = cp.multiply(np.sqrt(self.probability), self.indemnity)
        self.second_moment = cp.sum_squares(self.weighted)
        if problem.objective == "variation":
            self._objective = cp.Minimize(
                cp.quad_over_lin(self.weighted, self.mean_indemnity) / problem.loading
            )
        else:
            sense = cp.Maximize if problem.objective == "utility" else cp.Minimize
            self._objective = sense(problem.score(self.mean_indemnity, self.second_moment))
        self._posed = self._objective
        self._bounds = [self.indemnity >= 0, self.indemnity <= self.loss]
        self.constraints: list[Any] = list(self._bounds)
        self._named: dict[str, tuple[list[Any], Constraint | None]] = {}
        self._quantiles: list[tuple[Any, Any, float]] = []
        self._sealed = True
        for constraint in problem.constraints:
            self.add(constraint)

    def __setattr__(self, name: str, value: Any) -> None:
        if "_sealed" in vars(self) and name not in self._OPEN and not name.startswith("_"):
            raise AttributeError(
                f"A program's {name!r} cannot be set. Use add(), `constraints` or `objective`."
            )
        super().__setattr__(name, value)

    @property
    def mean_retained(self) -> Any:
        return self.mean(self.retained)

    def mean(self, amount: Any) -> Any:
        """The expectation of an amount given at each loss."""
        return self.probability @ self._at_each_loss(amount)

    def variance(self, amount: Any) -> Any:
        return cp.sum_squares(cp.multiply(np.sqrt(self.probability), amount - self.mean(amount)))

    def cvar(self, amount: Any, level: float) -> Any:
        """The mean of the worst 1 − `level` of an amount, for use in a cap or a cost."""
        if not 0 <= level < 1:
            raise InputError(f"must be a fraction below 1, such as 0.95, not {level!r}.", "level")
        root, quantile = np.sqrt(self.probability), cp.Variable(name="quantile")
        self._quantiles.append((quantile, self._at_each_loss(amount), level))
        return quantile + root @ cp.pos(cp.multiply(root, amount - quantile)) / (1 - level)

    def hold(self, indemnity: Array) -> None:
        """Give every expression its value at this indemnity."""
        self.indemnity.save_value(indemnity)
        # Where a CVaR is slack, the solver leaves its variable anywhere that fits, which overstates the CVaR.
        for quantile, amount, level in self._quantiles:
            if (values := getattr(amount, "value", amount)) is not None:
                quantile.save_value(
                    np.quantile(values, level, weights=self.probability, method="inverted_cdf")
                )

    def _at_each_loss(self, amount: Any) -> Any:
        if getattr(amount, "shape", None) != self.loss.shape:
            raise InputError("The amount needs one entry for each of program.loss, as program.retained has.")
        return amount

    @property
    def objective(self) -> Any:
        """A `cvxpy.Minimize` or `Maximize`. A bare expression, if assigned, keeps the sense."""
        return self._objective

    @objective.setter
    def objective(self, objective: Any) -> None:
        if isinstance(objective, cp.Expression) and objective.is_scalar():
            objective = type(self._objective)(objective)
        if not isinstance(objective, cp.Minimize | cp.Maximize):
            raise InputError(
                f"must be cvxpy.Minimize(…) or cvxpy.Maximize(…), not {objective!r:.60}.", "objective"
            )
        if not objective.is_dcp():
            raise InputError(
                "must minimise what is convex, or maximise what is concave, by CVXPY's rules.", "objective"
            )
        self._check_owner(objective, "objective")
        self._objective = objective

    @property
    def model(self) -> Any:
        """The `cvxpy.Problem` as it now stands."""
        return cp.Problem(
            self.objective, [*self._bounds, *(row for rows in self.rows().values() for row in rows)]
        )

    @model.setter
    def model(self, model: Any) -> None:
        self.objective, self.constraints = model.objective, list(model.constraints)

    def add(self, rows: Any, name: str | None = None) -> None:
        """Add a CVXPY constraint, a list of them or a `Constraint`. Its price comes back under `name`."""
        source = None
        if isinstance(rows, Constraint | dict):
            (source,) = constraints_for(PROBLEM, [rows])
            name, rows = name or source.name or self._free_name(source.kind), source.rows(self)
        name = name or self._free_name("constraint")
        if name in self._named:
            raise InputError(f"{name!r} already names a constraint. Choose another name.", "name")
        listed = list(rows) if isinstance(rows, Iterable) else [rows]
        for row in listed:
            self._check_row(row, name)
        self._named[name] = (listed, source)
        self.constraints.extend(listed)

    def _free_name(self, stem: str, taken: Iterable[str] = ()) -> str:
        names = (stem if place == 1 else f"{stem}_{place}" for place in count(1))
        return next(name for name in names if name not in self._named and name not in taken)

    def _check_row(self, row: Any, name: str) -> None:
        if not isinstance(row, Inequality | Equality | NonNeg | Zero | SOC):
            reason = f"must be a CVXPY relation, such as program.indemnity <= 30, not {row!r:.60}."
            raise InputError(reason, name)
        if not row.is_dcp():
            raise InputError(_NOT_CONVEX, name)
        self._check_owner(row, name)

    def _check_owner(self, part: Any, name: str) -> None:
        if any(each.name() == "indemnity" and each is not self.indemnity for each in part.variables()):
            raise InputError("is written on another program's indemnity. Use this program's own.", name)
        for constant in (*part.constants(), *part.parameters()):
            value = (
                getattr(constant.value, "data", None) if hasattr(constant.value, "nnz") else constant.value
            )
            if value is None or not np.isfinite(value).all():
                raise InputError("holds a number that is missing or not finite. Give a finite one.", name)

    def rows(self) -> dict[str, list[Any]]:
        """The constraints now in force, by name, apart from 0 ≤ indemnity ≤ loss."""
        loose = {id(row): row for row in self.constraints}
        named = {
            name: kept
            for name, (rows, _) in self._named.items()
            if (kept := [row for row in rows if id(row) in loose]) or not rows
        }
        known = {id(row) for rows in (self._bounds, *named.values()) for row in rows}
        for row in loose.values():
            if id(row) not in known:
                name = self._free_name("constraint", named)
                self._check_row(row, name)
                named[name] = [row]
        return named

    def sources(self) -> dict[str, Constraint]:
        """The `Constraint` objects whose rows are all still in force."""
        present = {id(row) for row in self.constraints}
        return {
            name: source
            for name, (rows, source) in self._named.items()
            if source is not None and all(id(row) in present for row in rows)
        }

    def shipped(self) -> dict[str, Constraint]:
        return {name: source for name, source in self.sources().items() if type(source) in SHIPPED}

    @property
    def own_objective(self) -> bool:
        return self._objective is self._posed

    @property
    def extended(self) -> bool:
        """Whether it holds anything that we know only by its rows."""
        return not self.own_objective or self.rows().keys() != self.shipped().keys()

    def algebraic(self) -> tuple[Any, str]:
        """A well-scaled `cvxpy.Problem` with the objective in the user's units, and what it means."""
        from ruinopt.models.risk_bearing.scaling import for_export

        model, size, magnitude = for_export(self)
        goal = self.problem.goal() if self.own_objective else "the one assigned to the program"
        return model, (
            f"The objective is {goal}. The variables `weighted` are √probability × indemnity / {size:.10g}, "
            f"at {len(self.loss):,} losses in ascending order.{_TOO_SMALL if magnitude < 0.01 else ''}"
        )

    def _solve(self) -> Result:
        from ruinopt.models.risk_bearing.refine import solve_as_built

        if math.isinf(self.problem.claims.second_moment):  # constraints added since may need the same refusal
            self.problem.replace(
                constraints=[each.replace(name=name) for name, each in self.shipped().items()]
            )
        return solve_as_built(self)
