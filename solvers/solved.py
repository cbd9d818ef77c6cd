"""A solver's point as we judge it: feasibility, first-order optimality and the price of each row."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.core import Constraint, Suffix

from ruinopt.solvers.base import Run


@dataclass
class Solved:
    """A solver's run, with everything else recomputed from the point that it returned.

    The properties each solve a linear program when first asked. They use derivatives that were kept at the
    point, so the model may change in the meantime.
    """

    run: Run
    objective: float
    variables: int
    constraints: int
    violation: float  # of the worst row or bound, relative to its size
    binding: Any  # row -> whether it holds with equality
    _stationarity: Callable[[], float] = field(repr=False)
    _duals: Callable[[], Any] = field(repr=False)

    @cached_property
    def stationarity(self) -> float:
        """The most that a unit step of the scaled variables gains in the scaled objective, to first order.

        It is 0 at a KKT point, and infinite where a derivative is unknown. The solver has no say in it.
        """
        return self._stationarity()

    @cached_property
    def duals(self) -> Any:
        """For each row, the derivative of the optimal objective in the limit that binds, as in Pyomo."""
        return self._duals()

    @cached_property
    def gains(self) -> Any:
        """For each row, the improvement of the objective per unit by which the row gives way."""
        return ComponentMap((row, abs(dual)) for row, dual in self.duals.items())


def fill_duals(model: Any, solved: Solved) -> None:
    """Replace what each imported `dual` suffix holds by the duals of the active rows of its block."""
    for suffix in model.component_objects(Suffix, active=True):
        if suffix.local_name == "dual" and suffix.import_enabled():
            suffix.clear()
            for row in suffix.parent_block().component_data_objects(Constraint, active=True):
                if row in solved.duals:
                    suffix[row] = solved.duals[row]
