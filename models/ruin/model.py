"""The Pyomo model of a ruin problem on given cells, and the way between its variables and a policy."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.collections import ComponentSet
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.var import IndexedVar
from pyomo.core.expr import identify_variables
from pyomo.core.expr.numvalue import is_potentially_variable

from ruinopt.discretize.curve import RuinCurve
from ruinopt.discretize.dynamics import Array, Cells, Levels
from ruinopt.discretize.grid import middles
from ruinopt.discretize.policy import Policy
from ruinopt.models.constraint import Constraint
from ruinopt.models.errors import InputError
from ruinopt.models.pricing import named_rows
from ruinopt.models.ruin.constraints import Constant
from ruinopt.models.ruin.keys import RuinKeys
from ruinopt.models.table import number
from ruinopt.solvers.audit import relative_slacks
from ruinopt.solvers.linear_rows import variables_in
from ruinopt.solvers.supported import active_objective

HOLDS = 2e-8  # a row may be broken by this much, relative to its terms
CELL_OUTPUTS = {"ceded_premium": "ceded_premium", "profit": "drift"}  # each variable's term of the business
OUTPUTS = ("ruin", *CELL_OUTPUTS)
_UNLIMITED = 1e12  # typical claims: what stands for a level that is held at infinity


class CellVariables(IndexedVar):
    """Remembers being assigned an expression, of which Pyomo silently keeps only the present value."""

    assigned = False

    def __setitem__(self, cell: Any, given: Any) -> Any:
        self.assigned |= is_potentially_variable(given)
        return super().__setitem__(cell, given)


class RuinModel:
    """`model` has a variable a cell for each level and each of the `OUTPUTS`, in the user's units.

    This is the `program` on which a constraint writes its rows. The equations are attached later.
    """

    def __init__(
        self, problem: RuinKeys, edges: Array, constraints: Sequence[Constraint], objective_surplus: float
    ) -> None:
        self.problem, self.book = problem, problem.book
        self.edges, self.surplus, self.axes = edges, middles(edges), problem.book.axes
        self.model = model = pyo.ConcreteModel("ruin")
        model.cells = pyo.RangeSet(0, len(self.surplus) - 1)
        for name, points in (
            ("surplus", self.surplus),
            ("lower_edge", edges[:-1]),
            ("upper_edge", edges[1:]),
        ):
            model.add_component(name, in_cells(model, points))
        self._add_cell_variables()
        # Makes ψ between two middles exact for the policy last given to `set_outputs`.
        model.ruin_factor = pyo.Param(pyo.Any, mutable=True, within=pyo.Reals)
        self._interpolated: dict[float, Any] = {}
        self._first_objective: Any = None
        self._pose(constraints, objective_surplus)

    def _add_cell_variables(self) -> None:
        """One a cell for each level and each output. A held level is fixed."""
        model = self.model
        self.held = {
            name: min(span.low, _UNLIMITED * self.book.scale)
            for name, span in self.book.spans.items()
            if span.fixed
        }
        self.variables: dict[str, list[Any]] = {}
        for name in (*self.book.spans, *OUTPUTS):
            bounds = (self.axes[name].low, self.axes[name].top) if name in self.axes else None
            model.add_component(name, component := CellVariables(model.cells, bounds=bounds))
            self.variables[name] = list(component.values())
            if name in self.held:
                component.fix(self.held[name])
        self.controls = [var for name in self.axes for var in self.variables[name]]

    @contextmanager
    def pursuing(self, expression: Any, sense: int, scale: float) -> Iterator[None]:
        """For a while, optimise this plus the auxiliary objective, in place of the model's own objective."""
        model, own = self.model, self.objective
        goal = pyo.Objective(expr=expression + sense * model.auxiliary_objective, sense=sense)
        own.deactivate()
        model.add_component(unique_component_name(model, "goal"), goal)
        model.scaling_factor[goal] = scale
        try:
            yield
        finally:
            del model.scaling_factor[goal]
            model.del_component(goal)
            own.activate()

    def ruin_at(self, surplus: float) -> Any:
        """ψ at any surplus, as a Pyomo expression."""
        if (surplus := number(surplus)) < 0:
            raise InputError("cannot be negative: ruin is certain there.", "surplus")
        if surplus not in self._interpolated:
            ruin, middle = self.variables["ruin"], self.surplus
            cell = int(np.clip(middle.searchsorted(surplus) - 1, 0, len(middle) - 2))
            weight = min(float((surplus - middle[cell]) / (middle[cell + 1] - middle[cell])), 1.0)
            self._interpolated[surplus] = (1 - weight) * ruin[cell] + weight * ruin[cell + 1]
            self.model.ruin_factor[surplus] = 1.0
        return self.model.ruin_factor[surplus] * self._interpolated[surplus]

    def throughout(self, rule: Callable[[int, float], Any]) -> list[Any]:
        """The rows `rule(cell, surplus)` at both edges of every cell, so that it holds all across them."""
        edges = self.edges.tolist()
        return [rule(cell, surplus) for cell in self.model.cells for surplus in edges[cell : cell + 2]]

    def add(self, rows: Any, name: str) -> Any:
        """Add one Pyomo relation or several under a name, and return their component."""
        if name in named_rows(self.model):
            raise InputError(f"{name!r} names two constraints. Rename one.", "name")
        listed = list(rows) if isinstance(rows, Iterable) and not isinstance(rows, tuple) else [rows]
        if any(isinstance(row, bool | np.bool_) for row in listed):
            raise InputError("has a row with no variable of the model in it.", f"constraints.{name}")
        component = pyo.ConstraintList(doc=name)
        self.model.add_component(unique_component_name(self.model, "constraint"), component)
        try:
            for row in listed:
                component.add(row)
        except (TypeError, ValueError) as error:
            self.model.del_component(component)
            reason = f"has a row that is not a Pyomo relation. {error}"
            raise InputError(reason, f"constraints.{name}") from None
        return component

    def _pose(self, constraints: Sequence[Constraint], objective_surplus: float) -> None:
        model, self.implied = self.model, list[str]()
        if self.problem.objective == "profit":
            model.objective = pyo.Objective(expr=model.profit[0], sense=pyo.maximize)
            held = {
                name
                for each in constraints
                if isinstance(each, Constant)
                for name in each.levels_in(self.book)
            }
            implied = [
                Constant(lever=name, name=f"constant {name}") for name in self.axes if name not in held
            ]
            constraints, self.implied = [*constraints, *implied], [each.label for each in implied]
        elif self.problem.objective == "economic_profit":
            raise InputError("economic_profit cannot go with these levers. Choose another.", "objective")
        else:
            model.objective = pyo.Objective(expr=self.ruin_at(objective_surplus))
            self._first_objective = model.objective.expr
        for constraint in constraints:
            self.add(constraint.rows(self), constraint.label)

    def has_its_first_objective(self) -> bool:
        """Whether it still minimises ψ at one surplus, and the user has not touched that."""
        return self.objective.expr is self._first_objective and int(self.objective.sense) > 0

    def minimise_ruin_at(self, surplus: float) -> None:
        self.objective.expr = self._first_objective = self.ruin_at(surplus)

    @property
    def objective(self) -> Any:
        return active_objective(self.model)

    @property
    def rows(self) -> list[Any]:
        return list(self.model.component_data_objects(pyo.Constraint, active=True))

    @property
    def watched(self) -> Array:
        """The surpluses at which some expression asks for ψ."""
        return np.array(list(self._interpolated))

    def mentioned(self) -> ComponentSet:
        """The variables in the active rows and objective."""
        in_rows = (var for row in self.rows for var in variables_in(row))
        return ComponentSet([*in_rows, *identify_variables(self.objective.expr)])

    def is_output(self, var: Any) -> bool:
        return id(var) in self._outputs

    @cached_property
    def _outputs(self) -> set[int]:
        return {id(var) for name in OUTPUTS for var in self.variables.get(name, ())}

    def users_variables(self) -> list[Any]:
        """The variables that the user added, and left free."""
        ours = {id(self.model.component(name)) for name in (*self.variables, "mass", "auxiliary_objective")}
        added = (each for each in self.model.component_objects(pyo.Var) if id(each) not in ours)
        return [var for each in added for var in each.values() if not var.fixed]

    def levels(self) -> dict[str, Array]:
        """The present values of the free levels."""
        return {name: values(self.variables[name]) for name in self.axes}

    def set_levels(self, levels: Levels) -> None:
        """Set the free levels, each within its variable's bounds, but none that the user has fixed."""
        for name, axis in self.axes.items():
            wanted = np.broadcast_to(np.minimum(levels[name], axis.top), len(self.surplus))
            low, high = bounds_of(self.variables[name])
            assign(self.variables[name], np.minimum(np.maximum(wanted, low), high))

    def policy(self) -> Policy:
        """The present policy. The top of a cut axis stands for the end of its range, if no row can tell."""
        levels = self.levels()
        for name, axis in self.axes.items():
            variables = self.variables[name]
            if axis.high == axis.top or not (levels[name] >= axis.top).any():
                continue
            at_top = (levels[name] >= axis.top) & [
                not var.fixed and var.ub in (axis.top, None) for var in variables
            ]
            before = relative_slacks(self.rows)
            assign(variables, np.where(at_top, min(axis.high, 1e3 * axis.top), levels[name]))
            harmless = (relative_slacks(self.rows) >= np.minimum(before, -HOLDS)).all()
            assign(variables, levels[name])
            if harmless:
                levels[name] = np.where(at_top, axis.high, levels[name])
        return Policy(self.edges, levels)

    def set_outputs(self, policy: Policy, curve: RuinCurve, everywhere: bool = False) -> None:
        """Give the outputs their true values under a policy."""
        self.set_ruin(curve, everywhere)
        self.set_cell_outputs(policy)

    def set_ruin(self, curve: RuinCurve, everywhere: bool = False) -> None:
        """Give ψ its true values. They are costly, so by default only where they are used."""
        ruin, used = self.variables["ruin"], ComponentSet() if everywhere else self.mentioned()
        used.update(var for each in self._interpolated.values() for var in identify_variables(each))
        cells = [cell for cell, var in enumerate(ruin) if everywhere or var in used]
        true = curve.ruin(np.r_[self.surplus[cells], self.watched])[0]
        assign((ruin[cell] for cell in cells), true[: len(cells)])
        for (surplus, between), value in zip(self._interpolated.items(), true[len(cells) :], strict=True):
            self.model.ruin_factor[surplus] = float(value / between()) if between() > 1e-200 else 1.0

    def set_cell_outputs(self, policy: Policy) -> None:
        business = self.book.at(policy.levels)
        for name, term in CELL_OUTPUTS.items():
            assign(self.variables[name], np.resize(getattr(business, term), len(self.surplus)))

    def fit_into_bounds(self) -> bool:
        """Move the user's variables into their bounds. False if any variable has no room within its own."""
        own = [var for var in self.users_variables() if var.value is not None]
        assign(own, np.clip(values(own), *bounds_of(own)))
        variables = list(self.model.component_data_objects(pyo.Var))
        low, high = bounds_of(variables)
        # A fixed level above the top of a cut axis is still within its range.
        tops = {id(var): axis.top for name, axis in self.axes.items() for var in self.variables[name]}
        fixed = np.array([var.value if var.fixed else None for var in variables], dtype=float)
        cut = np.minimum(fixed, [tops.get(id(var), np.inf) for var in variables])
        return not ((low > high) | (fixed < low) | (cut > high)).any()

    def holds(self) -> bool:
        """Whether every row holds at the values that the variables have now."""
        rows = self.rows
        if any(var.value is None for var in self.users_variables()):
            rows_variables = (var for row in rows for var in variables_in(row))
            if any(var.value is None for var in rows_variables):
                return False
        return bool((relative_slacks(rows) >= -HOLDS).all())


def in_cells(model: Any, numbers: Array | Cells) -> Any:
    """A parameter with a number a cell. From a rule, Pyomo builds it three times as fast as from a dict."""
    return pyo.Param(model.cells, initialize=partial(_entry, numbers.tolist()), within=pyo.Any)


def _entry(numbers: list[float], _: Any, cell: int) -> float:
    return numbers[cell]


def values(variables: Iterable[Any]) -> Array:
    return np.array([var.value for var in variables], dtype=float)


def bounds_of(variables: Iterable[Any]) -> tuple[Array, Array]:
    low, high = np.array([var.bounds for var in variables], dtype=float).reshape(-1, 2).T
    return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)


def assign(variables: Iterable[Any], numbers: Array) -> None:
    for var, value in zip(variables, numbers.tolist(), strict=True):
        if not var.fixed:
            var.set_value(value if value == value else None, skip_validation=True)
