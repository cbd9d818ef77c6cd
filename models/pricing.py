"""Each named constraint of a solved Pyomo model, with its slack and its price."""

import math
from typing import TYPE_CHECKING, Any

from ruinopt.models.results.result import Price

if TYPE_CHECKING:
    from ruinopt.solvers.solved import Solved


def named_rows(model: Any) -> dict[str, Any]:
    """The active Constraint components, each under a name of its own.

    That is its `doc`, where ours carry the user's name for them. A second one adds its Pyomo name.
    """
    from pyomo.core import Constraint

    named: dict[str, Any] = {}
    for rows in model.component_objects(Constraint, active=True):
        name = rows.doc or rows.name
        while name in named:
            name = f"{name} ({rows.name})"
        named[name] = rows
    return named


def active_rows(component: Any) -> list[Any]:
    return [row for row in component.values() if row.active]


def prices(model: Any, solved: "Solved") -> list[Price]:
    """A price is the gain per unit by which all the rows of a name give way, each on the side that binds."""
    from ruinopt.solvers.audit import slacks_and_sizes

    found = []
    for name, component in named_rows(model).items():
        rows = active_rows(component)
        if any(solved.binding[row] for row in rows):
            found.append(Price(name, True, 0.0, sum(solved.gains[row] for row in rows)))
        else:
            found.append(Price(name, False, float(slacks_and_sizes(rows)[0].min(initial=math.inf)), 0.0))
    return found
