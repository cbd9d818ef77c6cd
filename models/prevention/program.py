"""The best spend as a Pyomo model."""

import math
from typing import Any

import numpy as np
import pyomo.core as pyo

from ruinopt.models.errors import InputError
from ruinopt.models.laws.base import Array
from ruinopt.models.prevention import methods
from ruinopt.models.prevention.keys import PreventionKeys
from ruinopt.models.prevention.spending import Spending
from ruinopt.models.results.result import Result
from ruinopt.models.static.grey_box import GreyBox
from ruinopt.models.static.program import StaticProgram
from ruinopt.models.static.search import Search
from ruinopt.models.static.starts import load

_OWN_RESPONSE = "your own response is a Python function"
_DIFFERENCE_STEP = 3e-6  # near the cube root of the rounding error, which is best for a central difference


class PreventionProgram(StaticProgram):
    """`model` has the variable `spend`, and the expressions `frequency`, `loss_ratio` and `drift`.

    With spend p, premium c and mean claim μ, it minimises the logarithm of the loss ratio λ(p)·μ/(c − p).
    That has the same minimiser as ψ, and does not underflow. For the expected surplus it minimises
    p + λ(p)·μ.
    """

    problem: PreventionKeys

    def __init__(self, problem: PreventionKeys) -> None:
        self.problem = problem
        spending, allowed = problem.spending(), problem.spends()
        model = pyo.ConcreteModel("prevention")
        model.spend = pyo.Var(bounds=tuple(allowed), initialize=allowed.low)
        # The claim rate has a kink at the threshold, so each side is solved on its own.
        model.past_threshold = pyo.Param(initialize=1.0, mutable=True)
        log_frequency, frequency = (_as_expressions if spending.family else _as_grey_box)(model, spending)
        model.frequency = pyo.Expression(expr=frequency)
        claims, income = spending.mean_claim * model.frequency, spending.premium - model.spend
        model.loss_ratio = pyo.Expression(expr=claims / income)
        model.drift = pyo.Expression(expr=income - claims)
        log_ratio = log_frequency - pyo.log(income / spending.mean_claim)
        model.objective = pyo.Objective(expr=log_ratio if spending.by_loss_ratio else model.spend + claims)
        super().__init__(model, [model.spend], problem.constraints)

    def algebraic(self) -> tuple[Any, str]:
        """The model for export, on the better side of any threshold, and what its objective means."""
        spending = self.problem.spending()
        if spending.family is None:
            raise InputError(f"This program cannot be written to a file, because {_OWN_RESPONSE}.")
        with self._reviewed() as edits:
            region = methods.best_region(self.problem, self.model)
            load(region.values)
            model = self.model.clone()
        model.spend.bounds = region.within[0][1]
        what = "ln of the loss ratio" if spending.by_loss_ratio else "the spend plus the expected claims"
        meaning = (
            "The objective is your own." if edits.objective else f"The objective is {what}, to be minimised."
        )
        if threshold := spending.lever.threshold:
            side = "above" if model.past_threshold.value else "below"
            meaning += f" The spend is held {side} the threshold, {threshold:g}."
        return model, meaning

    def _why_not_conic(self) -> str | None:
        return None if self.problem.spending().family else _OWN_RESPONSE

    def _optimise(self, search: Search) -> Result:
        return methods.solve(self.problem, search)


def _as_expressions(model: Any, spending: Spending) -> tuple[Any, Any]:
    """ln λ and λ as Pyomo expressions, for a response of one of the two families."""
    family = spending.family
    assert family is not None
    effective = model.past_threshold * (model.spend - spending.lever.threshold)
    log_share = spending.lever.log_share(effective, lambda x: pyo.log(1 + x))
    frequency = family.floor + family.preventable * pyo.exp(log_share)
    return pyo.log(frequency) if family.floor else math.log(family.preventable) + log_share, frequency


def _as_grey_box(model: Any, spending: Spending) -> tuple[Any, Any]:
    """ln λ and λ for the user's own response, whose slopes are finite differences."""

    def steps(point: Array) -> Array:
        step = _DIFFERENCE_STEP * max(spending.length(point[0]), 1e-3 * spending.premium)
        return np.array([step if point[0] + step < spending.premium else -step])

    def function(point: Array) -> tuple[Array, Array]:
        past = model.past_threshold.value
        slope = spending.log_slopes(point[0], abs(steps(point)[0]))[0] if past else 0.0
        return spending.log_frequency(point), np.array([[slope]])

    outputs = GreyBox(["log_frequency"], function, steps).attach(model, "response", [model.spend])
    return outputs["log_frequency"], pyo.exp(outputs["log_frequency"])
