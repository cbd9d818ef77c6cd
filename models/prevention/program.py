"""The best spend as a Pyomo model, with its twin in CVXPY."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.core as pyo

from ruinopt.models.errors import InputError
from ruinopt.models.laws.base import Array
from ruinopt.models.prevention import answer
from ruinopt.models.prevention.problem import PreventionProblem
from ruinopt.models.results.result import Result
from ruinopt.models.static.program import Conic, Start, StaticProgram, load
from ruinopt.models.watch import checkpoint

_OWN_RESPONSE = "your own response is a Python function"


class PreventionProgram(StaticProgram):
    """`model` has the variable `spend`, and the expressions `frequency`, `loss_ratio` and `drift`.

    It minimises ln(loss_ratio), which has the same minimiser as ψ and does not underflow. For the expected
    surplus it minimises the spend plus the expected claims.
    """

    problem: PreventionProblem

    def __init__(self, problem: PreventionProblem) -> None:
        self.problem = problem
        self._spending = spending = problem.spending()
        self.model = model = pyo.ConcreteModel("prevention")
        model.spend = pyo.Var(bounds=tuple(problem.spends()), initialize=problem.spends().low)
        # The claim rate has a kink at the threshold, so each side is solved on its own.
        model.past_threshold = pyo.Param(initialize=1.0, mutable=True)
        log_frequency, frequency = self._in_algebra() if spending.family else self._in_a_box()
        model.frequency = pyo.Expression(expr=frequency)
        claims = spending.mean_claim * model.frequency
        model.loss_ratio = pyo.Expression(expr=claims / (spending.premium - model.spend))
        model.drift = pyo.Expression(expr=spending.premium - model.spend - claims)
        log_ratio = log_frequency - pyo.log((spending.premium - model.spend) / spending.mean_claim)
        model.objective = pyo.Objective(expr=log_ratio if spending.for_safety else model.spend + claims)
        self._exact_slopes = spending.family is not None
        self._seal()

    def _in_algebra(self) -> tuple[Any, Any]:
        spending, family = self._spending, self._spending.family
        assert family is not None
        working = self.model.past_threshold * (self.model.spend - spending.lever.threshold)
        log_share = spending.lever.log_share(working, lambda x: pyo.log(1 + x))
        frequency = family.floor + family.room * pyo.exp(log_share)
        return pyo.log(frequency) if family.floor else math.log(family.room) + log_share, frequency

    def _in_a_box(self) -> tuple[Any, Any]:
        from ruinopt.models.static.box import Box

        spending, past = self._spending, self.model.past_threshold

        def steps(point: Array) -> Array:
            step = 3e-6 * max(spending.length(point[0]), 1e-3 * spending.premium)
            return np.array([step if point[0] + step < spending.premium else -step])

        def function(point: Array) -> tuple[Array, Array]:
            slope = spending.log_slopes(point[0], abs(steps(point)[0]))[0] if past.value else 0.0
            return spending.log_frequency(point), np.array([[slope]])

        outputs = Box(["log_frequency"], function, steps).attach(self.model, "response", [self.model.spend])
        return outputs["log_frequency"], pyo.exp(outputs["log_frequency"])

    def algebraic(self) -> tuple[Any, str]:
        """The model for export, on the better side of any threshold, and what its objective means."""
        if self._spending.family is None:
            raise InputError(f"This program cannot be written to a file, because {_OWN_RESPONSE}.")
        start = min(self._starts(rounds=8), key=lambda each: float(self._spending.cost(each.values[0][1])))
        load(start.values)
        model = self.model.clone()
        model.spend.bounds = start.within[0][1]
        what = "ln of the loss ratio" if self._spending.for_safety else "the spend plus the expected claims"
        side = ""
        if threshold := self._spending.lever.threshold:
            where = "above" if start.values[1][1] else "below"
            side = f" The spend is held {where} the threshold, {threshold:g}."
        return model, f"The objective is {what}, to be minimised.{side}"

    def _not_conic(self) -> str | None:
        return None if self._spending.family else _OWN_RESPONSE

    def _starts(self, rounds: int) -> list[Start]:
        """The least spend first, so that it wins a tie."""
        spend, spending = self.model.spend, self._spending
        low, high = (spend.value,) * 2 if spend.fixed else (spend.lb or 0.0, spend.ub)
        high = min(spending.most, math.inf if high is None else high)
        threshold = spending.lever.threshold

        def start(at: float, past: float, ends: tuple[float, float], scale: float) -> Start:
            values = [(spend, at), (self.model.past_threshold, past)]
            return Start(values, [(spend, ends)], [(spend, scale)], cold=[(spend, sum(ends) / 2)])

        starts = [start(low, 0.0, (low, min(threshold, high)), threshold)] if low < threshold else []
        if max(low, threshold) <= high:
            ends = max(low, threshold), high
            starts += [start(at, 1.0, ends, spending.length(at)) for at in spending.dips(*ends, rounds)]
        return starts

    def _answer(self) -> Result:
        checkpoint("Finding the best spend")
        # The user's response may have kinks, where a solver needs a closer start.
        starts = self._starts(rounds=self._rounds())
        found = self._judge(self._best(starts, self._conic), starts, self._conic)
        if isinstance(found, Result):
            return found
        checkpoint("Evaluating that spend")
        spend = float(self.model.spend.value)
        # Prices are given in the loss ratio, not in its logarithm.
        logarithmic = self._spending.for_safety and self._objective_as_built()
        unit = float(self._spending.loss_ratio(spend)) if logarithmic else 1.0
        return answer.result(
            self.problem,
            spend,
            extended=self._extended,
            shortfall=found.shortfall,
            prices=[replace(each, price=each.price * unit) for each in found.prices],
        )

    def _rounds(self) -> int:
        family = self._spending.family
        if family is None:
            return 7
        # Enough to come within a step of `length`, when the response acts on a small part of the premium.
        return 1 + int(
            math.log10(1 + family.decay * (1 + (family.exponent or 0)) * self._spending.premium / 100)
        )

    def _conic(self, start: Start) -> Conic:
        """In steps from the start, so that the solver meets numbers of about 1."""
        import cvxpy as cp

        spending, family = self._spending, self._spending.family
        assert family is not None
        (_, centre), (_, past) = start.values
        (low, high), scale = start.within[0][1], start.scales[0][1]
        step = cp.Variable()
        rows = [step >= max((low - centre) / scale, -30), step <= min((high - centre) / scale, 30)]
        working = past * (centre - spending.lever.threshold)
        if family.exponent is None:
            change = -past * family.decay * scale * step
        else:
            change = -family.exponent * cp.log1p(
                past * family.decay * scale / (1 + family.decay * working) * step
            )
        preventable = family.room * math.exp(spending.lever.log_share(working))
        if not spending.for_safety:
            objective = step + spending.mean_claim * preventable / scale * cp.exp(change)
        else:
            left = (spending.premium - centre) / scale
            if family.floor:  # the response is log-convex, which the plain ratio does not show to CVXPY
                part = preventable / (family.floor + preventable)
                logs = [
                    math.log(family.floor / (family.floor + preventable)),
                    math.log(max(part, 1e-300)) + change,
                ]
                change = cp.log_sum_exp(cp.hstack(logs))
            objective = left * (change - cp.log1p(-step / left))
        problem = cp.Problem(cp.Minimize(objective), rows)
        return problem, lambda: load([(self.model.spend, centre + scale * float(step.value))])
