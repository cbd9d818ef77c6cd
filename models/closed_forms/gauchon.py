"""Gauchon, Loisel, Rullière and Trufin (2020): the best constant spend on prevention.

The claim rate is floor + preventable·exp(−decay·p), or floor + preventable/(1 + decay·p)^exponent.
"""

import math
from dataclasses import dataclass

import numpy as np

from ruinopt.models.laws.base import Array


@dataclass(frozen=True)
class Family:
    """The claim rate floor + preventable·f(decay·p) at the spend p, where f is exponential or a power."""

    floor: float
    preventable: float
    decay: float
    exponent: float | None  # None for the exponential response

    def safest(self, premium: float) -> float:
        """The spend p* of least ruin, where the claim rate's tangent meets (c, 0) (Proposition 1)."""
        from scipy.optimize import brentq
        from scipy.special import wrightomega

        floor, preventable, decay, exponent = self.floor, self.preventable, self.decay, self.exponent
        if preventable * decay * (exponent or 1.0) * premium <= floor + preventable:  # equation 10 fails
            return 0.0
        if exponent is None:
            if floor == 0:
                return premium - 1 / decay
            # ω + ln ω is the argument, so c − (1 + ω)/decay becomes a form in which nothing cancels.
            omega = float(wrightomega(math.log(floor / preventable) + decay * premium - 1))
            return max(math.log(omega * preventable / floor), 0.0) / decay
        reach = 1 + decay * premium
        if floor == 0:
            return (exponent * decay * premium - 1) / (decay * (exponent + 1))
        if exponent == 1:
            return (reach / (1 + math.sqrt(1 + floor * reach / preventable)) - 1) / decay

        def tangent_gap(log_x: float) -> float:
            """Equation 11, with x = 1 + decay·p."""
            flat = math.exp(min(math.log(floor / preventable) + exponent * log_x, 700))
            return exponent * (reach * math.exp(-log_x) - 1) - 1 - flat

        return (
            math.expm1(brentq(tangent_gap, 0, math.log(reach), xtol=1e-300, rtol=1e-15, maxiter=2000)) / decay
        )

    def most_profitable(self, mean_claim: float) -> float:
        """The spend p̃ of largest drift, whose last unit saves one unit of claims (equation 42)."""
        first = mean_claim * self.preventable * self.decay * (self.exponent or 1.0)
        if first <= 1:
            return 0.0
        if self.exponent is None:
            return math.log(first) / self.decay
        return math.expm1(math.log(first) / (self.exponent + 1)) / self.decay


def exponential_dividends(mean: float, loss_ratio: float, surplus: Array, barrier: float) -> Array:
    """V = φ(u)/φ′(K) for exponential claims, at any loss ratio. Surplus above the barrier is paid at once."""
    from scipy.special import exprel

    decay, start = (1 - loss_ratio) / mean, np.minimum(surplus, barrier)
    with np.errstate(over="ignore", invalid="ignore"):
        climb = start * exprel(-abs(decay) * start) * np.exp(decay * (barrier - start * (decay < 0)))
        return mean / loss_ratio * np.exp(decay * barrier) + climb + surplus - start
