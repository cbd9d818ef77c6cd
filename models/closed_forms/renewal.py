"""Ruin at the ends of periods, for ever, when the claims are exponential and their number is geometric."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize

from ruinopt.models.closed_forms.form import ClosedForm
from ruinopt.models.laws.base import Array


@dataclass(frozen=True)
class GeometricExponential(ClosedForm):
    """ψ = (1 − Rβ)·exp(−Ru), where β = (1 + λ)μ and R > 0 solves (1 + λ)·exp(Rc) = 1 + λ/(1 − Rβ).

    A period has λ `claims` of `mean` μ, and an `income` c above λμ. Its total is zero or exponential with
    mean β, and so the deficit at ruin is exponential too.
    """

    claims: float
    mean: float
    income: float

    @property
    def name(self) -> str:
        return "Exponential claims in geometric numbers, checked each period"

    @cached_property
    def _log_at_zero(self) -> float:
        """ln(1 − Rβ), in which the root is well conditioned however large the loading."""
        ratio, claims = self.income / ((1 + self.claims) * self.mean), self.claims

        def excess(log: float) -> float:
            return (np.logaddexp(0, math.log(claims) - log) - math.log1p(claims)) / -math.expm1(log) - ratio

        lowest = -ratio - math.log1p(1 / claims) - 1
        return float(optimize.brentq(excess, lowest, -1e-9, xtol=1e-14)) if excess(-1e-9) < 0 else 0.0

    def _ruin(self, surplus: Array) -> Array:
        log = self._log_at_zero
        return np.exp(log + math.expm1(log) * surplus / ((1 + self.claims) * self.mean))
