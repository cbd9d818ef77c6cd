"""Ruin with interest on the surplus, for exponential claims."""

import math
from dataclasses import dataclass

import numpy as np

from ruinopt.models.closed_forms.form import ClosedForm
from ruinopt.models.closed_forms.incomplete_gamma import scaled_upper_gamma, upper_gamma
from ruinopt.models.laws.base import Array


@dataclass(frozen=True)
class Segerdahl(ClosedForm):
    """ψ(x) = Γ(α, z + x/μ) / [Γ(α, z) + z^α·e^{−z}/α], with α = λ/r and z = c/(rμ)."""

    mean: float
    frequency: float
    premium: float  # net of reinsurance, so it may be negative
    interest: float

    @property
    def name(self) -> str:
        return "exponential claims with interest (Segerdahl)"

    def _ruin(self, surplus: Array) -> Array:
        shape = self.frequency / self.interest
        start = self.premium / self.interest / self.mean
        reach = surplus / self.mean
        if start > shape + 5 * math.sqrt(shape) + 5:
            # Both gamma functions may underflow, so their common factor z^α·e^{−z} is cancelled first.
            scaled = scaled_upper_gamma(shape, start + np.append(reach, 0.0))
            return np.exp(shape * np.log1p(reach / start) - reach) * scaled[:-1] / (scaled[-1] + 1 / shape)
        # Ruin is certain where the interest does not make up for a negative premium: hence the zeros.
        top = upper_gamma(shape, np.maximum(start + reach, 0.0))
        return top / upper_gamma(shape + 1, np.array([max(start, 0.0)]))
