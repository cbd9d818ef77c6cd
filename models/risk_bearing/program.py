"""The risk-bearing program: plain CVXPY, in the user's units, open to more constraints and terms."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import count
from operator import is_
from typing import Any

import cvxpy as cp

from ruinopt.models.constraint import Constraint, constraints_for
from ruinopt.models.errors import InputError
from ruinopt.models.problem import Program
from ruinopt.models.results.result import Result
from ruinopt.models.risk_bearing import supported
from ruinopt.models.risk_bearing.constraints import PROBLEM
from ruinopt.models.risk_bearing.formulation import Formulation, bound_rows, check_row, convex_cost, relation
from ruinopt.models.risk_bearing.grid import Grid
from ruinopt.models.risk_bearing.keys import RiskBearingKeys
from ruinopt.models.risk_bearing.quantities import Quantities
from ruinopt.models.risk_bearing.removed_bounds import refuse_if_bounds_matter
from ruinopt.models.risk_bearing.scaling import for_export

_SMALL_OBJECTIVE = 0.01  # below this, the absolute tolerances of other solvers cost digits
_TOO_SMALL = " The objective is small beside most solvers' tolerances, so consider a smaller unit of money."


@dataclass(frozen=True)
class _Added:
    """The rows that were added under one name."""

    rows: list[Any]
    source: Constraint | None
    sides: list[Any]  # the rows' arguments as they were written, to notice an edit in place


class RiskBearingProgram(Quantities, Program):
    """The indemnity as a free variable at each of a list of losses.

    `loss` and `probability` are arrays. `indemnity` is the variable and `retained` the rest of each loss.
    `mean_indemnity`, `second_moment`, `premium` and `mean_retained` are scalar expressions, and `mean`,
    `variance` and `cvar` make more. Extend the program with `add`, by appending to `constraints`, or by
    assigning to `objective`. After a solve, each expression has its `.value` and each row its `.dual_value`.
    """

    # Setting any other name raises an error, so a misspelt one cannot leave the program as it was.
    _OPEN = ("problem", "objective", "constraints", "model")

    problem: RiskBearingKeys

    def __init__(self, problem: RiskBearingKeys, grid: Grid, method: Callable[[Formulation], Result]) -> None:
        super().__init__(grid, problem.loading)
        self.problem, self._method = problem, method
        if problem.objective == "variation":
            self._own_objective = cp.quad_over_lin(self.weighted, self.mean_indemnity) / problem.loading
        else:
            self._own_objective = problem.score(self.mean_indemnity, self.second_moment)
        sense = cp.Maximize if problem.objective == "utility" else cp.Minimize
        self._objective = sense(self._own_objective)
        self._bounds = [self.indemnity >= 0, self.indemnity <= self.loss]
        self._sides_of_bounds = [_sides([row]) for row in self._bounds]  # to notice an edit in place
        self.constraints: list[Any] = list(self._bounds)
        self._added: dict[str, _Added] = {}
        self._sealed = True
        for constraint in problem.constraints:
            self.add(constraint)

    def __setattr__(self, name: str, value: Any) -> None:
        if "_sealed" in vars(self) and not name.startswith("_"):
            if name not in self._OPEN:
                raise AttributeError(
                    f"A program's {name!r} cannot be set. Use add(), `constraints` or `objective`."
                )
            if name == "problem" and not _same_but_for_the_solver(value, self.problem):
                raise InputError("cannot be replaced on a built program. Build the new problem.", name)
            if name == "constraints" and not isinstance(value, list):
                if not isinstance(value, Iterable):
                    raise InputError(f"must be a list of CVXPY relations, not {value!r:.60}.", name)
                value = list(value)
        super().__setattr__(name, value)

    @property
    def objective(self) -> Any:
        """A `cvxpy.Minimize` or `Maximize`. A bare expression, if assigned, keeps the sense."""
        return self._objective

    @objective.setter
    def objective(self, objective: Any) -> None:
        if isinstance(objective, cp.Expression) and objective.is_scalar():
            objective = type(self._objective)(objective)
        if type(objective) not in (cp.Minimize, cp.Maximize):
            raise InputError(
                f"must be cvxpy.Minimize(…) or cvxpy.Maximize(…), not {objective!r:.60}.", "objective"
            )
        if all(parameter.value is not None for parameter in objective.parameters()):
            convex_cost(objective, self)
        self._objective = objective

    @property
    def model(self) -> Any:
        """A new `cvxpy.Problem` of the program as it now stands. Assign one to replace the program's."""
        rows = [row for rows in self.rows().values() for row in rows]
        return cp.Problem(self.objective, [*self._intact_bounds(), *rows, *bound_rows(self.indemnity)])

    @model.setter
    def model(self, model: Any) -> None:
        if not isinstance(model, cp.Problem):
            raise InputError(f"must be a cvxpy.Problem, not {model!r:.60}.", "model")
        self.objective, self.constraints = model.objective, list(model.constraints)

    def add(self, rows: Any, name: str | None = None) -> None:
        """Add a CVXPY constraint, a list of them or a `Constraint`. Its price comes back under `name`."""
        if not isinstance(name, str | None):
            raise InputError(f"must be text, not {name!r:.60}. Give several rows as one list.", "name")
        source = None
        if isinstance(rows, Constraint | dict):
            (source,) = constraints_for(PROBLEM, [rows])
            name, rows = name or source.name or _free_name(source.kind, self._added), source.rows(self)
        name = name or _free_name("constraint", self._added)
        if name in self._added:
            raise InputError(f"{name!r} already names a constraint. Choose another name.", "name")
        listed = list(rows) if isinstance(rows, Iterable) and not isinstance(rows, cp.Expression) else [rows]
        for row in listed:
            check_row(row, self, name)
        self._added[name] = _Added(listed, source, _sides(listed))
        self.constraints.extend(listed)

    def rows(self) -> dict[str, list[Any]]:
        """The constraints now in force, by name, apart from 0 ≤ indemnity ≤ loss."""
        present = {id(row): row for row in self.constraints}
        named = {
            name: kept
            for name, added in self._added.items()
            if (kept := [row for row in added.rows if id(row) in present]) or not added.rows
        }
        known = {id(row) for rows in (self._intact_bounds(), *named.values()) for row in rows}
        for row in present.values():
            if id(row) not in known:
                name = _free_name("constraint", [*self._added, *named])
                supported.check_relation(row, name)
                named[name] = [row]
        return named

    def formulation(self) -> Formulation:
        """The program as it now stands. All is checked again, as parameters and bounds may have changed."""
        named = self.rows()
        cost, sign = convex_cost(self.objective, self)
        rows = {name: [relation(row, self, name) for row in listed] for name, listed in named.items()}
        parts = [self.objective, *(row for listed in named.values() for row in listed)]
        variables = {id(variable): variable for part in parts for variable in part.variables()}
        if variables and id(self.indemnity) not in variables:
            raise InputError(
                "never mentions program.indemnity, which is the answer. Write it on that.", "model"
            )
        supported.check_variable(self.indemnity, ("nonneg",))
        others = tuple(variable for variable in variables.values() if variable is not self.indemnity)
        reported = list(rows)
        for variable in (self.indemnity, *others):
            if variable.bounds is not None and (limits := bound_rows(variable)):
                name = _free_name(f"{variable.name()}.bounds", rows)
                rows[name] = [relation(row, self, name) for row in limits]
                reported += [name] if variable is self.indemnity else []
        sources = {
            name: added.source
            for name, added in self._added.items()
            if added.source is not None and _identical(_sides(named.get(name, [])), added.sides)
        }
        form = Formulation(
            keys=self.problem,
            quantities=self,
            cost=cost,
            sign=sign,
            own_objective=self.objective.args[0] is self._own_objective,
            rows=rows,
            reported=tuple(reported),
            sources=sources,
            others=others,
        )
        if len(intact := self._intact_bounds()) < len(self._bounds):
            refuse_if_bounds_matter(form, intact)
        return form

    def algebraic(self) -> tuple[Any, str]:
        """A well-scaled `cvxpy.Problem` with the objective in the user's units, and what it means."""
        form = self.formulation()
        model, size, magnitude = for_export(form)
        goal = self.problem.goal() if form.own_objective else "the one assigned to the program"
        return model, (
            f"The objective is {goal}. The variables `weighted` are √probability × indemnity / {size:.10g}, "
            f"at {len(self.loss):,} losses in ascending order."
            f"{_TOO_SMALL if magnitude < _SMALL_OBJECTIVE else ''}"
        )

    def _intact_bounds(self) -> list[Any]:
        """Those of 0 ≤ I and I ≤ y that stand in `constraints` as we wrote them."""
        present = {id(row) for row in self.constraints}
        pairs = zip(self._bounds, self._sides_of_bounds, strict=True)
        return [row for row, sides in pairs if id(row) in present and _identical(_sides([row]), sides)]

    def _solve(self) -> Result:
        form = self.formulation()
        self.problem.check_tail(each.replace(name=name) for name, each in form.shipped.items())
        return self._method(form)


def _free_name(stem: str, taken: Iterable[str]) -> str:
    used = set(taken)
    names = (stem if place == 1 else f"{stem}_{place}" for place in count(1))
    return next(name for name in names if name not in used)


def _sides(rows: list[Any]) -> list[Any]:
    return [side for row in rows for side in row.args]


def _identical(these: list[Any], those: list[Any]) -> bool:
    return len(these) == len(those) and all(map(is_, these, those))


def _same_but_for_the_solver(new: Any, old: RiskBearingKeys) -> bool:
    """Whether two problems give the same program, as a problem and its copy with other settings do."""
    if type(new) is not type(old) or new.settings.cells != old.settings.cells:
        return False
    pairs = ((getattr(new, key), given) for key, given in old if key != "settings")
    return all(one is other or one == other for one, other in pairs)
