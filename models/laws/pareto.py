"""The Pareto family: generalised Pareto, Lomax (from zero) and Pareto (from its minimum)."""

import math
from typing import Any

import numpy as np
from scipy import special

from ruinopt.models.errors import InputError
from ruinopt.models.laws.base import Array, ClaimLaw, pointwise
from ruinopt.models.laws.gamma import Exponential
from ruinopt.models.laws.keys import computable, not_negative, parameters
from ruinopt.models.laws.shifted import Shifted
from ruinopt.models.words import figure


class ParetoExcess(ClaimLaw):
    """The generalised Pareto law from zero: P(Y > t) = (1 + ξt/β)^(−1/ξ), for ξ of either sign.

    As functions of the cumulative hazard H = −log P(Y > t), the limited moments are divided
    differences of exp(rH) at the rates r = 0, ξ − 1 and 2ξ − 1. Written so, they pass smoothly
    through ξ = 0, ½ and 1, where the textbook formulas divide by zero.
    """

    def __init__(self, xi: float, beta: float) -> None:
        self._set(xi, beta, xi - 1, 2 * xi - 1)

    def _set(self, xi: float, beta: float, first_rate: float, second_rate: float) -> None:
        self.xi, self.beta, self._rates = xi, beta, (first_rate, second_rate)
        self.mean = -beta / first_rate if first_rate < 0 else math.inf
        self.second_moment = -2 * self.mean * beta / second_rate if second_rate < 0 else math.inf
        self.largest = -beta / xi if xi < 0 else math.inf
        self.mgf_limit = math.inf if xi < 0 else 0.0 if xi else 1 / beta

    def _hazard(self, t: Array) -> Array:
        if self.xi == 0:
            return t / self.beta
        hazard = np.log1p(np.maximum(self.xi * (t / self.beta), -1)) / self.xi
        return np.where(t < self.largest, hazard, np.inf)

    @pointwise
    def survival(self, t: Array) -> Array:
        return np.exp(-self._hazard(t))

    @pointwise
    def limited_mean(self, t: Array) -> Array:
        return self.beta * _grown(self._rates[0], self._hazard(t))

    @pointwise
    def limited_square(self, t: Array) -> Array:
        h = self._hazard(t)
        low, middle, high = sorted((0.0, *self._rates))
        upper, lower = (
            np.exp(high * h) * _grown(middle - high, h),
            np.exp(middle * h) * _grown(low - middle, h),
        )
        found = (upper - lower) / (high - low)
        near = (high - low) * h < 0.25
        a, b = (rate / (high - low) for rate in self._rates)
        series = [sum(a**k * b ** (n - k) for k in range(n + 1)) / math.factorial(n + 2) for n in range(13)]
        found[near] = h[near] ** 2 * np.polyval(series[::-1], (high - low) * h[near])
        return np.where(np.isfinite(found) & np.isfinite(h), 2 * self.beta**2 * found, self.second_moment)

    @pointwise
    def stop_loss(self, t: Array) -> Array:
        return self._excess(t, self.mean, self._rates[0])

    @pointwise
    def stop_loss_square(self, t: Array) -> Array:
        return self._excess(t, self.second_moment, self._rates[1])

    def _excess(self, t: Array, moment: float, rate: float) -> Array:
        if math.isinf(moment):
            return np.where(np.isinf(t), 0, moment)
        return moment * np.exp(rate * self._hazard(t))

    @pointwise
    def exceeded(self, probability: Array) -> Array:
        return self.beta * _grown(self.xi, np.abs(np.log(np.minimum(probability, 1))))

    def mgf_slope(self, s: float) -> float:
        if s == 0:
            return self.mean
        if s >= self.mgf_limit:
            return math.inf
        if self.xi == 0:
            return 1 / (self.mgf_limit - s)
        b, x = 2 - 1 / self.xi, s * self.largest
        # Kummer's function is slow to find that it overflows.
        if x > b and x - b - b * math.log(x / b) > 720:
            return math.inf
        return self.mean * float(special.hyp1f1(1, b, x))

    def corners(self) -> Array:
        return np.array([self.largest] if self.xi < 0 else [])

    def describe(self) -> str:
        xi, beta = figure(self.xi, 6), figure(self.beta, 6)
        return f"generalised Pareto with ξ = {xi} and β = {beta}; {self._mean_in_words()}"


def _grown(rate: float, h: Array) -> Array:
    """(exp(rate·h) − 1)/rate."""
    return np.expm1(rate * h) / rate if rate else h


_LARGEST_XI = 100  # by then one claim in a thousand overflows
_INDEX = "The tail index α is the `shape`; an extreme value index ξ is 1 / shape."
_INDEX_HINTS = dict.fromkeys(("alpha", "a", "b", "c", "xi", "index"), _INDEX)


class Lomax(ParetoExcess):
    """Pareto claims of the second kind, which start at zero: P(Y > t) = (1 + t/`scale`)^−`shape`."""

    tail_key = "claims.shape"

    def __init__(self, *, shape: float | None = None, scale: float | None = None, **other: Any) -> None:
        starts = 'Lomax claims start at 0. For claims that start at a minimum, use law = "pareto".'
        keys = parameters(
            "Lomax",
            {"shape": shape, "scale": scale, **other},
            ("shape", "scale"),
            hints={**_INDEX_HINTS, **dict.fromkeys(("minimum", "min", "xm", "threshold"), starts)},
        )
        self.shape, self.scale = alpha, theta = keys["shape"], keys["scale"]
        computable(2 * math.log(theta / alpha), "shape")
        self._set(1 / alpha, theta / alpha, (1 - alpha) / alpha, (2 - alpha) / alpha)

    def describe(self) -> str:
        shape, scale = figure(self.shape, 6), figure(self.scale, 6)
        return f"Lomax (Pareto II, from 0) with shape {shape} and scale {scale}; {self._mean_in_words()}"


class Pareto(Shifted):
    """Pareto claims of the first kind: P(Y > t) = (`minimum`/t)^`shape` from the `minimum` on."""

    def __init__(self, *, shape: float | None = None, minimum: float | None = None, **other: Any) -> None:
        which = (
            "If claims start at this amount (SciPy's pareto, actuar's pareto1), call it `minimum`. "
            'If they start at 0 (actuar\'s pareto, Loss Models), use law = "lomax" with `scale`.'
        )
        keys = parameters(
            "Pareto",
            {"shape": shape, "minimum": minimum, **other},
            ("shape", "minimum"),
            hints={**_INDEX_HINTS, **dict.fromkeys(("scale", "theta", "lambda", "xm", "threshold"), which)},
        )
        self.shape, self.minimum = keys["shape"], keys["minimum"]
        super().__init__(Lomax(shape=self.shape, scale=self.minimum), self.minimum)

    def describe(self) -> str:
        shape, minimum = figure(self.shape, 6), figure(self.minimum, 6)
        return f"Pareto with shape {shape}, from its minimum {minimum}; {self._mean_in_words()}"


class GeneralisedPareto(Shifted):
    """P(Y > `minimum` + x) = (1 + `xi`·x/`scale`)^(−1/`xi`). The `minimum` is 0 if left out."""

    def __init__(
        self,
        *,
        xi: float | None = None,
        scale: float | None = None,
        minimum: float | None = None,
        **other: Any,
    ) -> None:
        form = "Here P(Y > minimum + x) = (1 + xi·x / scale)^(−1 / xi)."
        keys = parameters(
            "generalised Pareto",
            {"xi": xi, "scale": scale, "minimum": minimum, **other},
            ("xi", "scale"),
            ("xi", "scale", "minimum"),
            signed=("xi", "minimum"),
            hints=dict.fromkeys(("shape", "c", "k", "beta", "sigma", "loc", "mu", "threshold"), form),
        )
        self.xi, self.scale = keys["xi"], keys["scale"]
        self.minimum = not_negative("minimum", keys.get("minimum", 0))
        if abs(self.xi) > _LARGEST_XI:
            raise InputError(f"cannot be as far from 0 as {self.xi:g}. {form}", "xi")
        super().__init__(ParetoExcess(self.xi, self.scale), self.minimum)
        self.tail_key = "claims.xi"

    @property
    def named(self) -> ClaimLaw:
        return self if self.xi or self.minimum else Exponential(mean=self.scale)

    def describe(self) -> str:
        start = f", from {figure(self.minimum, 6)}" * bool(self.minimum)
        xi, scale = figure(self.xi, 6), figure(self.scale, 6)
        return f"generalised Pareto with ξ = {xi} and scale {scale}{start}; {self._mean_in_words()}"
