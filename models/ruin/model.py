"""The Pyomo model of a ruin problem, and the way between its variables and a policy."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.expr import identify_variables

from ruinopt.discretize.grid import middles
from ruinopt.discretize.kernel import Array
from ruinopt.models.constraint import Constraint
from ruinopt.models.errors import InputError
from ruinopt.models.pricing import named_rows
from ruinopt.models.ruin.book import CAPS
from ruinopt.models.ruin.constraints import Constant
from ruinopt.models.ruin.curve import RuinCurve
from ruinopt.models.ruin.equations import SIDES, FullSpace, Reduced
from ruinopt.models.ruin.groundwork import Groundwork
from ruinopt.models.ruin.march import March
from ruinopt.models.ruin.policy import Policy
from ruinopt.models.table import number
from ruinopt.solvers.audit import relative_slacks, values_and_sizes
from ruinopt.solvers.bridge import Bridge, Solved

HOLDS = 2e-8  # a row may be broken by this much, relative to its terms


class Posed:
    """A variable a cell for each lever, and for `ruin`, `ceded_premium` and `profit`, in the user's units.

    Without a plan nothing is left to choose, and the variables only carry values.
    """

    def __init__(self, ground: Groundwork, constraints: Sequence[Constraint], objective: str) -> None:
        self.problem, self.book = ground.problem, ground.book
        self.edges = ground.plain_policy.edges
        self.surplus = middles(self.edges)
        book, grid = self.book, ground.plan.march if ground.plan else None
        self.axes = grid.menu.axes if grid else {}
        self.model = model = pyo.ConcreteModel("ruin")
        model.cells = pyo.RangeSet(0, len(self.surplus) - 1)
        model.surplus = pyo.Param(model.cells, initialize=dict(enumerate(self.surplus.tolist())))
        for name in book.levers:
            level = pyo.Var(model.cells)
            model.add_component(name, level)
            if name in self.axes:
                level.setlb(self.axes[name].low)
                level.setub(self.axes[name].top)
            else:
                level.fix(min(float(ground.plain.get(name, book.spans[name].low)), 1e12 * book.scale))
        for name in ("ruin", *SIDES):
            model.add_component(name, pyo.Var(model.cells, initialize=0.0))
        model.ruin_factor = pyo.Param(pyo.Any, mutable=True, within=pyo.Reals)
        model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        self._ruin_at: dict[float, Any] = {}
        if grid:
            self._add_equations(grid, full=ground.method == "nlp-full")
            self.place(grid.places)

        self._least_ruin, self.implied = None, list[str]()
        if objective == "profit":
            model.objective = pyo.Objective(expr=model.profit[0], sense=pyo.maximize)
            held = {rule.lever for rule in constraints if isinstance(rule, Constant)}
            implied = [
                Constant(lever=name, name=f"constant {name}") for name in self.axes if name not in held
            ]
            constraints, self.implied = [*constraints, *implied], [rule.label for rule in implied]
        else:
            model.objective = pyo.Objective(expr=self.ruin_at(ground.objective_surplus))
            self._least_ruin = model.objective.expr
        for rule in constraints:
            self.add(rule.rows(self), rule.label)

    def _add_equations(self, grid: March, full: bool) -> None:
        model = self.model
        self.grid = grid
        self.equations = FullSpace(grid) if full else Reduced(grid)
        self.controls = [var for name in self.axes for var in model.component(name).values()]
        self.masses = []
        if full:
            model.mass = pyo.Var(model.cells)
            self.masses = list(model.mass.values())
        model.steering = pyo.Var(initialize=0.0)
        outputs = [var for name in ("ruin", *SIDES) for var in model.component(name).values()]
        model.equations = ExternalGreyBoxBlock()
        model.equations.set_external_model(
            self.equations, inputs=[*self.controls, *self.masses], outputs=[*outputs, model.steering]
        )

    def ruin_at(self, surplus: float) -> Any:
        if (surplus := number(surplus)) < 0:
            raise InputError("cannot be negative: ruin is certain there.", "surplus")
        if surplus not in self._ruin_at:
            ruin, middle = self.model.ruin, self.surplus
            cell = int(np.clip(middle.searchsorted(surplus) - 1, 0, len(middle) - 2))
            weight = min(float((surplus - middle[cell]) / (middle[cell + 1] - middle[cell])), 1.0)
            self._ruin_at[surplus] = (1 - weight) * ruin[cell] + weight * ruin[cell + 1]
            self.model.ruin_factor[surplus] = 1.0
        return self.model.ruin_factor[surplus] * self._ruin_at[surplus]

    @property
    def objective(self) -> Any:
        active = list(self.model.component_data_objects(pyo.Objective, active=True))
        if len(active) != 1:
            reason = (
                f"The model has {len(active)} active objectives. Add terms to one, and deactivate the rest."
            )
            raise InputError(reason)
        return active[0]

    @property
    def minimises_ruin(self) -> bool:
        """And nothing else, so that the unlinked optimum is the answer if it obeys the rows."""
        return self.objective.expr is self._least_ruin and self.objective.sense == pyo.minimize

    @property
    def watched(self) -> Array:
        """The surpluses at which some expression asks for ψ."""
        return np.array(list(self._ruin_at))

    def add(self, rows: Any, name: str) -> None:
        if name in named_rows(self.model):
            raise InputError(f"{name!r} names two constraints. Rename one.", "name")
        listed = list(rows) if isinstance(rows, Iterable) and not isinstance(rows, tuple) else [rows]
        component = pyo.ConstraintList(doc=name)
        self.model.add_component(f"constraint_{len(list(self.model.component_objects()))}", component)
        for row in listed:
            if isinstance(row, bool | np.bool_):
                raise InputError("has a row with no variable of the model in it.", f"constraints.{name}")
            component.add(row)

    @property
    def rows(self) -> list[ConstraintData]:
        return list(self.model.component_data_objects(pyo.Constraint, active=True))

    def place(self, places: Array) -> None:
        """Set the levels that the user has not fixed, and scale the variables to suit."""
        levels = [np.minimum(axis.level(places[:, k]), axis.top) for k, axis in enumerate(self.axes.values())]
        for var, level in zip(self.controls, np.concatenate(levels).tolist(), strict=True):
            if not var.fixed:
                var.set_value(min(max(level, var.lb or 0.0), np.inf if var.ub is None else var.ub), True)
        sizes = values(self.controls) + self.equations.shifts
        if self.masses:
            masses = np.nan_to_num(self.equations.masses_at(self.places), nan=1.0)
            assign(self.masses, masses)
            sizes = np.r_[sizes, np.maximum(masses, 1e-14)]
            for var, size in zip(self.masses, sizes[len(self.controls) :].tolist(), strict=True):
                var.setlb(-1e-3 * size)  # keeps the pivots positive, without binding where a mass is zero
        for var, size in zip([*self.controls, *self.masses], sizes.tolist(), strict=True):
            self.model.scaling_factor[var] = 1 / size

    @property
    def places(self) -> Array:
        levels = np.split(values(self.controls), len(self.axes))
        return self.equations.menu.places(dict(zip(self.axes, levels, strict=True)))

    def policy(self) -> Policy:
        """A cap at the top of its axis means no cap, unless the rows could tell the difference."""
        levels = {name: values(self.model.component(name).values()) for name in self.axes}
        for name in CAPS:
            if name in self.axes and (at_top := levels[name] >= self.axes[name].top).any():
                axis, variables = self.axes[name], list(self.model.component(name).values())
                before = relative_slacks(self.rows)
                assign(variables, np.where(at_top, min(axis.high, 1e3 * axis.top), levels[name]))
                harmless = (relative_slacks(self.rows) >= np.minimum(before, -HOLDS)).all()
                assign(variables, levels[name])
                if harmless:
                    levels[name] = np.where(at_top, axis.high, levels[name])
        return Policy(self.edges, levels)

    @property
    def loose_levers(self) -> list[int]:
        """The levers that no row mentions, by their number among the free ones."""
        tied = {var.parent_component().name for row in self.rows for var in identify_variables(row.body)}
        return [lever for lever, name in enumerate(self.axes) if name not in tied]

    def _cells_watched(self) -> list[int]:
        """Those whose ψ some expression or bound uses."""
        ruin, expressions = self.model.ruin, [row.body for row in self.rows]
        expressions += [self.objective.expr, *self._ruin_at.values()]
        used = [
            var for each in expressions for var in identify_variables(each) if var.parent_component() is ruin
        ]
        return sorted(
            {var.index() for var in used} | {cell for cell in ruin if ruin[cell].bounds != (None, None)}
        )

    def show(self, policy: Policy, curve: RuinCurve, everywhere: bool = False) -> None:
        """Give the sides their true values under the policy, and ψ too where it is used."""
        model, cells = self.model, list(self.model.cells) if everywhere else self._cells_watched()
        ruin = curve.ruin(np.r_[self.surplus[cells], self.watched])[0]
        assign((model.ruin[cell] for cell in cells), ruin[: len(cells)])
        business = self.book.business(policy.levels)
        for name, shown in zip(SIDES, (business.ceded_premium, business.drift), strict=True):
            assign(model.component(name).values(), np.resize(shown, len(self.surplus)))
        for (surplus, between), true in zip(self._ruin_at.items(), ruin[len(cells) :], strict=True):
            model.ruin_factor[surplus] = float(true / between()) if between() > 1e-200 else 1.0

    def calibrate(self, policy: Policy, curve: RuinCurve, margin: float = 0.0) -> None:
        """Make the equations give the true values at the present levels, erring high by `margin`."""
        equations, count = self.equations, len(self.surplus)
        equations.ruin_factors[:], equations.side_offsets[:] = 1, 0
        equations.set_input_values(values([*self.controls, *self.masses]))
        ruin, *sides = equations.evaluate_outputs()[:-1].reshape(-1, count)
        assign(self.model.ruin.values(), ruin)
        self.show(policy, curve)
        true_ruin, ceded, profit = (values(self.model.component(name).values()) for name in ("ruin", *SIDES))
        known = (ruin > 1e-14) & (true_ruin > 1e-14)
        equations.ruin_factors[known] = true_ruin[known] / ruin[known] * (1 + margin)
        equations.side_offsets[:] = np.array([ceded * (1 + margin), profit]) - sides

    def holds(self) -> bool:
        """Whether every row and bound holds at the values that the variables have now."""
        for name in ("ruin", *SIDES):
            for var in self.model.component(name).values():
                excess = max(
                    var.value - var.ub if var.has_ub() else 0, var.lb - var.value if var.has_lb() else 0
                )
                if excess > HOLDS * abs(var.value):
                    return False
        return bool((relative_slacks(self.rows) >= -HOLDS).all())

    def size_of(self, expression: Any) -> float:
        """The size of an expression's terms at the present levels, as the equations give them."""
        self.equations.set_input_values(values([*self.controls, *self.masses]))
        assign(
            self.model.equations.outputs.values(), np.nan_to_num(self.equations.evaluate_outputs(), nan=1.0)
        )
        floor = 0.01 * float(self.book.business({}).premium)
        profits = values(self.model.profit.values())
        assign(
            self.model.profit.values(), np.maximum(np.abs(profits), floor)
        )  # a profit may pass through zero
        size = float(values_and_sizes([expression])[1][0])
        assign(self.model.profit.values(), profits)
        return size if size > 1e-12 else 1e-12

    def project(self) -> bool:
        """Move the levels as little as the linear rows allow. False if they allow no levels at all."""
        if not self.rows:
            return True
        with self.aiming_at(self.model.steering, 1.0):
            return Bridge(self.model).project()

    def idle(self, solved: Solved) -> float:
        """The most room left in a row that the solver took to bind."""
        rows = [row for row in self.rows if solved.binding.get(row) and solved.gains[row] > 0]
        return float(relative_slacks(rows).max(initial=0))

    @contextmanager
    def aiming_at(self, expression: Any, scale: float) -> Iterator[None]:
        """Minimise this for a while, in place of the model's own objective."""
        own = self.objective
        own.deactivate()
        self.model.aim = pyo.Objective(expr=expression)
        self.model.scaling_factor[self.model.aim] = scale
        try:
            yield
        finally:
            del self.model.scaling_factor[self.model.aim]
            self.model.del_component("aim")
            own.activate()


def values(variables: Iterable[Any]) -> Array:
    return np.array([var.value for var in variables], dtype=float)


def assign(variables: Iterable[Any], numbers: Array) -> None:
    for var, value in zip(variables, numbers.tolist(), strict=True):
        if not var.fixed:
            var.set_value(value, skip_validation=True)
