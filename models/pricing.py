"""Each named constraint of a solved Pyomo model, with its slack and its price."""

from typing import TYPE_CHECKING, Any

from ruinopt.models.results.result import Price

if TYPE_CHECKING:
    from ruinopt.solvers.bridge import Solved


def named_rows(model: Any) -> dict[str, Any]:
    """The active Constraint components. Ours carry the user's name for them as their `doc`."""
    from pyomo.core import Constraint

    return {rows.doc or rows.name: rows for rows in model.component_objects(Constraint, active=True)}


def active_rows(component: Any) -> list[Any]:
    return [row for row in component.values() if row.active]


def prices(model: Any, solved: "Solved") -> list[Price]:
    found = []
    for name, component in named_rows(model).items():
        rows = active_rows(component)
        binding = any(solved.binding[row] for row in rows)
        slack = min((row.slack() for row in rows), default=float("inf"))
        gain = sum(solved.gains[row] for row in rows)
        found.append(Price(name, binding, 0.0 if binding else float(slack), gain if binding else 0.0))
    return found
