"""Laws that start above zero: any law moved to the right, and the uniform law."""

import math
from typing import Any

import numpy as np
from scipy import special

from ruinopt.models.errors import InputError
from ruinopt.models.laws.base import LARGEST_EXPONENT, Array, ClaimLaw, pointwise, slope_of
from ruinopt.models.laws.keys import not_negative, parameters
from ruinopt.models.words import figure


class Shifted(ClaimLaw):
    """`start` plus a claim from a law without atoms."""

    def __init__(self, excess: ClaimLaw, start: float, name: str = "") -> None:
        self.excess, self.start, self.name = excess, start, name
        self.mean = start + excess.mean
        self.second_moment = excess.second_moment + (start * (start + 2 * excess.mean) if start else 0)
        self.largest = start + excess.largest
        self.mgf_limit, self.tail_key = excess.mgf_limit, excess.tail_key

    @pointwise
    def survival(self, t: Array) -> Array:
        return np.where(t < self.largest, self.excess.survival(t - self.start), 0)

    @pointwise
    def limited_mean(self, t: Array) -> Array:
        return np.minimum(t, self.start) + self.excess.limited_mean(t - self.start)

    @pointwise
    def limited_square(self, t: Array) -> Array:
        over = t - self.start
        cross = 2 * self.start * self.excess.limited_mean(over) if self.start else 0
        return np.minimum(t, self.start) ** 2 + cross + self.excess.limited_square(over)

    @pointwise
    def stop_loss(self, t: Array) -> Array:
        return np.maximum(self.start - t, 0) + self.excess.stop_loss(t - self.start)

    @pointwise
    def stop_loss_square(self, t: Array) -> Array:
        short = self.start - t
        sure = np.where(short > 0, short * (short + 2 * self.excess.mean), 0)
        return sure + self.excess.stop_loss_square(-short)

    @pointwise
    def exceeded(self, probability: Array) -> Array:
        return np.where(probability < 1, self.start + self.excess.exceeded(probability), 0)

    def mgf_slope(self, s: float) -> float:
        if s == 0:
            return self.mean
        return slope_of(s * self.start + math.log1p(s * self.excess.mgf_slope(s)), s)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        return self.start + self.excess.sample(count, rng)

    def corners(self) -> Array:
        corners = self.start + np.append(0, self.excess.corners())
        return corners[corners > 0]

    def warnings(self) -> list[str]:
        return self.excess.warnings()

    def describe(self) -> str:
        name = self.name or f"{figure(self.start, 6)} plus [{self.excess.describe()}]"
        return f"{name}; {self._mean_in_words()}"


class Uniform(ClaimLaw):
    """Claims spread evenly from `low` to `high`."""

    mgf_limit = math.inf

    def __init__(self, *, low: float | None = None, high: float | None = None, **other: Any) -> None:
        ends = "They are its two ends."
        keys = parameters(
            "uniform",
            {"low": low, "high": high, **other},
            ("low", "high"),
            signed=["low"],
            hints=dict.fromkeys(("min", "max", "minimum", "maximum", "a", "b", "loc", "scale"), ends),
        )
        self.low, self.high = not_negative("low", keys["low"]), keys["high"]
        if self.low == self.high:
            raise InputError('equals `low`. For claims of one size, use law = "discrete".', "high")
        if self.low > self.high:
            raise InputError(
                f"the range is reversed. Write low = {self.high:g}, high = {self.low:g}.", "high"
            )
        self._width = self.high - self.low
        self.largest = self.high
        self.mean = (self.low + self.high) / 2
        self.second_moment = self.mean**2 + self._width**2 / 12

    @pointwise
    def survival(self, t: Array) -> Array:
        return np.clip((self.high - t) / self._width, 0, 1)

    @pointwise
    def limited_mean(self, t: Array) -> Array:
        over = np.clip(t - self.low, 0, self._width)
        return np.minimum(t, self.low) + over * (1 - over / self._width / 2)

    @pointwise
    def limited_square(self, t: Array) -> Array:
        over = np.clip(t - self.low, 0, self._width)
        part = over / self._width
        return np.minimum(t, self.low) ** 2 + over * (self.low * (2 - part) + over * (1 - 2 * part / 3))

    @pointwise
    def stop_loss(self, t: Array) -> Array:
        return np.maximum(self.low - t, 0) + self._width * self.survival(t) ** 2 / 2

    @pointwise
    def stop_loss_square(self, t: Array) -> Array:
        short = np.maximum(self.low - t, 0)
        return short * (short + self._width) + self._width**2 * self.survival(t) ** 3 / 3

    @pointwise
    def exceeded(self, probability: Array) -> Array:
        return np.where(probability < 1, self.high - self._width * probability, 0)

    def mgf_slope(self, s: float) -> float:
        if s == 0:
            return self.mean
        if s * self.high > LARGEST_EXPONENT:
            return math.inf
        excess = self._width / 2 * float(special.hyp1f1(1, 3, s * self._width))
        return slope_of(s * self.low + math.log1p(s * excess), s)

    def corners(self) -> Array:
        return np.array([self.low, self.high] if self.low else [self.high])

    def describe(self) -> str:
        return f"uniform from {figure(self.low, 6)} to {figure(self.high, 6)}; {self._mean_in_words()}"
