"""A user's edits of our own parts of a built model: each is turned into rows, or refused by name."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyomo.core as pyo

from ruinopt.models.errors import InputError
from ruinopt.models.ruin.model import OUTPUTS, RuinModel, bounds_of, values
from ruinopt.solvers.supported import refuse_unsupported


def our_components(program: RuinModel) -> dict[str, Any]:
    """What must stay in place. The objective and the constraints are the user's to change."""
    components = program.model.component_objects(descend_into=False)
    return {each.local_name: each for each in components if each.ctype not in (pyo.Objective, pyo.Constraint)}


def refuse_edits(program: RuinModel, model: Any, components: dict[str, Any]) -> None:
    """`model` is the one that the user holds now, and `components` are ours as they were built."""
    if model is not program.model:
        reason = (
            "was replaced, and the cell equations are tied to the original. Edit the model that build() gave."
        )
        raise InputError(reason, "model")
    for name, component in components.items():
        if model.component(name) is not component or not component.active:
            reason = "was replaced, removed or deactivated, but the program needs it. Add rows instead."
            raise InputError(reason, f"model.{name}")
    for name, variables in program.variables.items():
        if model.component(name).assigned:
            reason = (
                "was assigned an expression, of which Pyomo keeps only a number. Add a row with == instead."
            )
            raise InputError(reason, f"model.{name}")
        if not all(var.is_continuous() for var in variables):
            reason = (
                "has an integer domain, and the program is continuous. Use bounds, or fix each value in turn."
            )
            raise InputError(reason, f"model.{name}")
        if any(var.fixed and var.value is None for var in variables):
            raise InputError("is fixed without a value. Give it one, or unfix it.", f"model.{name}")
    for name, level in program.held.items():
        if not all(var.fixed and var.value == level for var in program.variables[name]):
            reason = (
                f"is held at {level:g} by the problem. Give it a range there, and then fix or bound it here."
            )
            raise InputError(reason, f"model.{name}")
    for name, axis in program.axes.items():
        variables = program.variables[name]
        low, high = bounds_of(variables)
        fixed = values(var for var in variables if var.fixed)
        if (np.r_[low, fixed] < axis.low).any() or (np.r_[high, fixed] > axis.high).any():
            span = f"{axis.low:g} to {axis.high:g}"
            reason = f"is bounded or fixed outside its range, {span}. Widen that in the problem."
            raise InputError(reason, f"model.{name}")
    for name in ("mass", "auxiliary_objective"):
        if name in components and any(var.fixed or var.has_ub() for var in components[name].values()):
            raise InputError("belongs to the cell equations. Constrain model.ruin instead.", f"model.{name}")
    refuse_unsupported(model)


@contextmanager
def bounds_as_rows(program: RuinModel) -> Iterator[None]:
    """An output follows from the levels, so fixing or bounding one is a constraint like any other."""
    edited, added = [], []
    for name in OUTPUTS:
        variables = [var for var in program.variables[name] if var.fixed or var.has_lb() or var.has_ub()]
        rows = [(var.lb, var, var.ub) for var in variables if var.has_lb() or var.has_ub()]
        fixed = [(var, var.value) for var in variables if var.fixed]
        edited += [(var, var.fixed, var.value, var.domain, var.bounds) for var in variables]
        for var in variables:
            var.fixed, var.domain, var.bounds = False, pyo.Reals, (None, None)
        if variables:
            added.append(program.add([*rows, *(var == value for var, value in fixed)], f"bounds on {name}"))
    try:
        yield
    finally:
        for component in added:
            program.model.del_component(component)
        for var, was_fixed, value, domain, bounds in edited:
            var.domain, var.bounds = domain, bounds
            if was_fixed:
                var.fix(value, skip_validation=True)
