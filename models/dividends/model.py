"""The rows as a Pyomo model, with a record of it as built."""

from collections import Counter
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from ruinopt.discretize.dividends.rows import Action, Rows
from ruinopt.discretize.dividends.solution import Solution, cap_node
from ruinopt.discretize.dynamics import Array, Mask
from ruinopt.models.errors import InputError
from ruinopt.models.watch import checkpoint

_NEGLIGIBLE = 1e-12  # HiGHS drops a coefficient this small, whatever its options


class DividendsModel:
    """Minimise Σ Vᵢ, or under a cap V(x₀) + ε·P, subject to the `rows`, on the grid of `start`."""

    def __init__(self, start: Solution, rows: Rows) -> None:
        self.rows, self.edges, cap = rows, start.scheme.edges, start.scheme.terms.cap
        self.model = model = pyo.ConcreteModel(name="dividends")
        model.nodes = pyo.RangeSet(0, len(self.edges) - 1)
        model.surplus = pyo.Param(model.nodes, initialize=dict(enumerate(self.edges.tolist())))
        model.dividends = pyo.Var(model.nodes, initialize=dict(enumerate(start.guess.values.tolist())))
        self._variables = list(model.dividends.values())
        model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        perpetuity = float(start.most_income.income / start.scheme.terms.discount)  # c/δ, the size of V
        model.scaling_factor[model.dividends] = 1 / perpetuity
        if cap:
            model.penalty = pyo.Var(bounds=(0, None), initialize=start.guess.penalty)
            model.scaling_factor[model.penalty] = model.scaling_factor[model.dividends]
            self._variables.append(model.penalty)
            goal = model.dividends[cap_node(start.scheme)] + cap.at_most * model.penalty
        else:
            goal = pyo.quicksum(self._variables)
        model.objective = pyo.Objective(expr=goal)
        with PauseGC():
            self.constraints = self._add_rows()
        self._parts = {name: model.component(name) for name in ("dividends", *["penalty"] * bool(cap))}
        self._relations, self._goal = [row.expr for row in self.constraints], model.objective.expr
        self._ranges = [var.bounds for var in self._variables]

    def point(self) -> tuple[Array, float]:
        """V at the nodes, and the penalty."""
        values = np.array([var.value for var in self._variables], dtype=float)
        return values[: len(self.edges)], float(values[len(self.edges) :].sum())

    def intact(self) -> Mask:
        """Which of our rows are still active and as we wrote them."""
        pairs = zip(self.constraints, self._relations, strict=True)
        return np.array(
            [
                row.parent_component() is not None
                and row.model() is self.model
                and row.active
                and row.expr is relation
                for row, relation in pairs
            ]
        )

    def own_rows(self) -> list[Any]:
        """The active rows that the user has added."""
        ours = set(map(id, self.constraints))
        return [
            row
            for row in self.model.component_data_objects(pyo.Constraint, active=True)
            if id(row) not in ours
        ]

    def edited(self) -> bool:
        """Whether the user has changed a row, a bound or the objective."""
        goals = list(self.model.component_data_objects(pyo.Objective, active=True))
        return bool(
            self.own_rows()
            or not self.intact().all()
            or any(
                var.fixed or var.bounds != was for var, was in zip(self._variables, self._ranges, strict=True)
            )
            or any(goal.expr is not self._goal or goal.sense != pyo.minimize for goal in goals)
        )

    def check_structure(self, model: Any) -> None:
        """Raise `InputError` unless `model`, which the user holds now, is ours and has our variables."""
        if model is not self.model or not model.active:
            raise InputError("was replaced or deactivated. Edit the model that build() gave.", "model")
        for name, part in self._parts.items():
            if model.component(name) is not part or any(
                var.parent_component() is None for var in self._variables
            ):
                reason = "was replaced or removed, but the program needs it. Add rows instead."
                raise InputError(reason, f"model.{name}")

    def _add_rows(self) -> list[Any]:
        """A component for each action. The index is the node, and for rows with levels a count within it."""
        rows, model, variables = self.rows, self.model, self._variables
        table = np.c_[-rows.weights, rows.ruin][:, : len(variables)]
        table[np.arange(len(table)), rows.node] = 1
        found: list[Any] = [None] * len(table)
        for action in map(Action, np.unique(rows.action)):
            component, seen = pyo.Constraint(pyo.Any), Counter[int]()
            model.add_component(action.name.lower(), component)
            for place in np.flatnonzero(rows.action == action).tolist():
                checkpoint()
                node, columns = int(rows.node[place]), np.flatnonzero(np.abs(table[place]) > _NEGLIGIBLE)
                terms = zip(
                    table[place, columns].tolist(), [variables[at] for at in columns.tolist()], strict=True
                )
                index = node if action in (Action.PAY, Action.INJECT) else (node, seen[node])
                body = LinearExpression(list(map(MonomialTermExpression, terms)))
                found[place] = component.add(index, body >= float(rows.reward[place]))
                seen[node] += 1
        return found
