"""A starting point for a solver."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from pyomo.common.collections import ComponentMap

from ruinopt.models.static.edits import allowed_range
from ruinopt.solvers.bridge import Bridge
from ruinopt.solvers.nonlinear import Effort

Values = list[tuple[Any, float]]  # each a Pyomo variable or parameter, and its value

# The same program in CVXPY, and the step that copies its answer into the Pyomo variables.
ConicForm = tuple[Any, Callable[[], None]]


@dataclass
class Start:
    """A point to start from, in a region where the model is smooth."""

    source: str  # "scan" or "sample", as reported in `solver.start`
    values: Values = field(default_factory=list)
    within: list[tuple[Any, tuple[float, float]]] = field(default_factory=list)  # the region
    scales: Values = field(default_factory=list)  # a step in each variable over which the model bends
    cold: Values = field(default_factory=list)  # what differs for start = "cold"
    conic_form: Callable[[], ConicForm] | None = None  # poses the region for a conic solver

    @property
    def allowed(self) -> bool:
        """Whether the variables' own bounds leave any of the region."""
        ranges = [(allowed_range(var), ends) for var, ends in self.within]
        return all(max(own.low, low) <= min(own.high, high) for own, (low, high) in ranges)


def load(values: Sequence[tuple[Any, float | None]]) -> None:
    """Set these parameters and variables. A fixed variable keeps its value."""
    for component, value in values:
        if component.is_parameter_type():
            component.set_value(value)
        elif not component.fixed:
            component.set_value(value, skip_validation=True)


def present(variables: Iterable[Any]) -> Values:
    return [(var, var.value) for var in variables]


def place(model: Any, start: Start) -> Any:
    """Put the start's values and scales on the model, and return its region."""
    load(start.values)
    model.scaling_factor.update(ComponentMap((var, 1 / size) for var, size in start.scales))
    return ComponentMap(start.within)


def bridge_from(model: Any, start: Start, effort: Effort | None = None) -> Bridge:
    """The model as a solver sees it from this start."""
    return Bridge(model, effort=effort, within=place(model, start))
