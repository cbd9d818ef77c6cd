"""Starting points for a solver, and how to pick the promising ones out of a sample."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock

from ruinopt.models.laws.base import Array
from ruinopt.models.static.edits import allowed_range
from ruinopt.models.watch import checkpoint

Values = list[tuple[Any, float]]  # each a Pyomo variable or parameter, and its value

# The same program in CVXPY, and the step that copies its answer into the Pyomo variables.
Twin = tuple[Any, Callable[[], None]]

_OWN_MAGNITUDES = (1e-2, 1e6)  # where to look for an unbounded variable: from a share to a sum of money


@dataclass
class Start:
    """A point to start from, in a region where the model is smooth."""

    source: str  # "scan" or "sample", as reported in `solver.start`
    values: Values = field(default_factory=list)
    within: list[tuple[Any, tuple[float, float]]] = field(default_factory=list)  # the region
    scales: Values = field(default_factory=list)  # a step in each variable over which the model bends
    cold: Values = field(default_factory=list)  # what differs for start = "cold"
    twin: Callable[[], Twin] | None = None

    @property
    def allowed(self) -> bool:
        """Whether the variables' own bounds leave any of the region."""
        ranges = [(allowed_range(var), ends) for var, ends in self.within]
        return all(max(own.low, low) <= min(own.high, high) for own, (low, high) in ranges)


def load(values: Sequence[tuple[Any, float | None]]) -> None:
    for component, value in values:
        if component.is_parameter_type():
            component.set_value(value)
        elif not component.fixed:
            component.set_value(value, skip_validation=True)


def with_own_values(samples: Sequence[Start], variables: Sequence[Any]) -> list[Start]:
    """The samples, with seeded random values for the user's variables. Each sample is also kept as it is."""
    generator = np.random.default_rng(0)

    def draw(var: Any) -> float:
        low, high = allowed_range(var)
        if math.isfinite(high - low):
            return float(generator.uniform(low, high))
        step = math.exp(generator.uniform(*np.log(_OWN_MAGNITUDES)))
        if math.isinf(low) and math.isinf(high):
            return step * float(generator.choice([-1, 1]))
        return low + step if math.isfinite(low) else high - step

    drawn = [
        replace(each, values=[*each.values, *((var, draw(var)) for var in variables)]) for each in samples
    ]
    return [*samples, *drawn] if variables else list(samples)


def efficient(model: Any, samples: Sequence[Start], defaults: Values) -> list[Start]:
    """The samples that no other beats on both the objective and the violation. The least violation first.

    So the first is the best feasible sample, if any is feasible. `defaults` fill what a sample leaves out.
    """
    objective = next(model.component_data_objects(pyo.Objective, active=True))
    rows = list(model.component_data_objects(pyo.Constraint, active=True))
    boxes = list(model.component_data_objects(ExternalGreyBoxBlock, active=True))
    table = np.empty((len(samples), 1 + len(rows)))
    for place, sample in enumerate(samples):
        checkpoint()
        load([*defaults, *sample.values])
        for block in boxes:
            block.get_external_model().fill_outputs(block)
        table[place] = [float(objective.sense) * _value(objective.expr), *map(_excess, rows)]
    defined = np.flatnonzero(np.isfinite(table).all(axis=1))
    if not len(defined):
        return []
    costs, violations = table[defined, 0], _in_common_units(table[defined, 1:]).sum(axis=1)
    front: list[int] = []
    for place in np.lexsort((costs, violations)):
        if not front or costs[place] < costs[front[-1]]:
            front.append(int(place))
    return [samples[defined[place]] for place in front]


def evenly(starts: Sequence[Start], count: int) -> list[Start]:
    """At most `count` of them, from the first to the last."""
    places = np.linspace(0, len(starts) - 1, min(count, len(starts)))
    return [starts[round(place)] for place in places]


def _in_common_units(excesses: Array) -> Array:
    """Each row's excess (samples × rows) over its median among the samples that break it."""
    medians = [np.median(column[column > 0]) if column.any() else 1.0 for column in excesses.T]
    return excesses / np.array(medians)


def _excess(row: Any) -> float:
    body = _value(row.body)
    low, high = -math.inf if row.lb is None else row.lb, math.inf if row.ub is None else row.ub
    return max(low - body, body - high, 0.0) if math.isfinite(body) else math.nan


def _value(expression: Any) -> float:
    """NaN outside the expression's domain."""
    try:
        with np.errstate(all="ignore"):
            return float(pyo.expr.evaluate_expression(expression))
    except (ArithmeticError, TypeError, ValueError):
        return math.nan
