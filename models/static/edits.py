"""What the user has changed on a built model. An edit that would change our own equations is refused."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pyomo.core as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock

from ruinopt.models.errors import InputError
from ruinopt.models.table import Span

_OWN_NAME = "Build the program again, and give your own component another name."


@dataclass(frozen=True)
class Edits:
    """Which parts of the program are the user's, so that no closed form or conic form describes them."""

    feasible_set: bool = False
    objective: bool = False

    def __bool__(self) -> bool:
        return self.feasible_set or self.objective


def allowed_range(var: Any) -> Span:
    """The values that a variable may take: its bounds, or the value at which it is fixed."""
    if var.fixed:
        return Span(var.value, var.value)
    low, high = var.bounds
    return Span(-math.inf if low is None else low, math.inf if high is None else high)


class AsBuilt:
    """A record of the model's own equations, taken before any constraint is added.

    The user may set any bounds on the `decisions`. Our other variables may only be narrowed.
    """

    def __init__(self, model: Any, decisions: Sequence[Any]) -> None:
        def every(*kinds: Any) -> list[Any]:
            return list(model.component_data_objects(kinds))

        self._model = model
        self._blocks = every(pyo.Block, ExternalGreyBoxBlock)
        self._expressions = [(each, each.expr) for each in every(pyo.Expression)]
        self._parameters = every(pyo.Param)
        self._ranges = [(var, allowed_range(var)) for var in every(pyo.Var)]
        self._decisions = {id(var) for var in decisions}
        self._objectives = [(each, each.expr, each.sense) for each in every(pyo.Objective)]
        parts = [*self._blocks, *every(pyo.Var, pyo.Param, pyo.Expression), model.scaling_factor]
        parts += [each for each in every(pyo.Objective) if not each.active]
        self._names = [(part, part.name) for part in parts]
        self._objective = model.objective
        self._rows: list[tuple[int, str]] = []
        self.note_parameters()

    def note_parameters(self) -> None:
        """Our methods set the mutable parameters, so they are noted again after each solve."""
        self._values = [each.value for each in self._parameters]

    def note_rows(self, components: Sequence[Any]) -> None:
        """Count these constraints as part of the model: our methods know what they say."""
        self._rows = [(id(row), str(row.expr)) for rows in components for row in rows.values()]

    def check_structure(self, model: Any) -> None:
        """Raise `InputError` unless this is our model, with its own components and equations."""
        if model is not self._model:
            raise InputError(
                "program.model has been replaced, which is not supported. Edit the model in place, and "
                "call build() again for a second copy."
            )
        self._check_components()
        self._check_equations()

    def edits(self) -> Edits:
        """What has been edited. Raises `InputError` for a bound or fixed value that cannot be obeyed."""
        self._check_variables()
        model = self._model
        rows = [(id(row), str(row.expr)) for row in model.component_data_objects(pyo.Constraint, active=True)]
        active = list(model.component_data_objects(pyo.Objective, active=True))
        return Edits(
            feasible_set=rows != self._rows or any(allowed_range(var) != was for var, was in self._ranges),
            objective=len(active) != 1 or active[0] is not self._objective or self._rewritten(active[0]),
        )

    def _rewritten(self, objective: Any) -> bool:
        return any(
            each is objective and (each.expr is not expr or each.sense != sense)
            for each, expr, sense in self._objectives
        )

    def _check_components(self) -> None:
        for part, name in self._names:
            if part.model() is not self._model:
                raise InputError(
                    f"{name!r} belongs to the model, and has been replaced or deleted. {_OWN_NAME}"
                )
        for part in (self._model, *self._blocks, self._model.scaling_factor):
            if not part.active:
                raise InputError(f"{part.name!r} belongs to the model, and is needed. Activate it again.")

    def _check_equations(self) -> None:
        for each, expr in self._expressions:
            if each.expr is not expr:
                raise InputError(
                    f"{each.name!r} is computed by the model, and cannot be assigned. Build the program "
                    "again, and state what you require of it as a Constraint."
                )
        for each, value in zip(self._parameters, self._values, strict=True):
            if each.value != value:
                raise InputError(f"{each.name!r} is set by the method. Set it back to {value!r}.")
        for each, _, _ in self._objectives:
            if each is not self._objective and self._rewritten(each):
                raise InputError(
                    f"{each.name!r} is used by the method, and cannot be changed. Build the program again, "
                    "and change 'objective' instead."
                )

    def _check_variables(self) -> None:
        for var in self._model.component_data_objects(pyo.Var):
            low, high = var.bounds
            if var.fixed and (
                (low is not None and var.value < low) or (high is not None and var.value > high)
            ):
                raise InputError(
                    f"{var.name!r} is fixed at {var.value:g}, outside its bounds ({low}, {high}). "
                    "Fix it within them."
                )
        for var, built in self._ranges:
            now = allowed_range(var)
            if id(var) not in self._decisions and (now.low < built.low or now.high > built.high):
                raise InputError(
                    f"{var.name!r} has no meaning outside [{built.low:g}, {built.high:g}]. Keep it there."
                )
            if id(var) in self._decisions and (-math.inf < now.low < 0 or now.high < 0):
                raise InputError(f"{var.name!r} cannot be negative. Give it bounds of 0 or more.")

    def own_variables(self) -> list[Any]:
        """The free variables that the user has added."""
        ours = {id(var) for var, _ in self._ranges}
        return [
            var
            for var in self._model.component_data_objects(pyo.Var, active=True)
            if id(var) not in ours and not var.fixed
        ]
