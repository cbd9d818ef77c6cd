"""A claim law cut off at a largest claim."""

import math

import numpy as np

from ruinopt.models.laws.base import Array, ClaimLaw, pointwise
from ruinopt.models.words import figure


class Limited(ClaimLaw):
    """The law of min(Y, `top`), for a heavy tail and a top far out in it. Its moments are finite."""

    def __init__(self, whole: ClaimLaw, top: float) -> None:
        self.whole, self.largest = whole, top
        self.mean, self.second_moment = float(whole.limited_mean(top)), float(whole.limited_square(top))

    @pointwise
    def survival(self, t: Array) -> Array:
        return np.where(t < self.largest, self.whole.survival(t), 0)

    @pointwise
    def limited_mean(self, t: Array) -> Array:
        return self.whole.limited_mean(np.minimum(t, self.largest))

    @pointwise
    def limited_square(self, t: Array) -> Array:
        return self.whole.limited_square(np.minimum(t, self.largest))

    @pointwise
    def stop_loss(self, t: Array) -> Array:
        return np.maximum(self.mean - self.limited_mean(t), 0)

    @pointwise
    def stop_loss_square(self, t: Array) -> Array:
        t = np.minimum(t, self.largest)
        return np.maximum(self.second_moment - self.limited_square(t) - 2 * t * self.stop_loss(t), 0)

    @pointwise
    def exceeded(self, probability: Array) -> Array:
        return np.minimum(self.whole.exceeded(probability), self.largest)

    def mgf_slope(self, s: float) -> float:
        """The tail still counts as heavy: `mgf_limit` stays 0."""
        return math.inf if s else self.mean

    def atoms(self) -> tuple[Array, Array]:
        values, chances = self.whole.atoms()
        below = values < self.largest
        at_top = self.whole.survival(np.nextafter(self.largest, 0))
        return np.append(values[below], self.largest), np.append(chances[below], at_top)

    def corners(self) -> Array:
        return self.whole.corners()[self.whole.corners() < self.largest]

    def describe(self) -> str:
        return f"[{self.whole.describe()}], limited to {figure(self.largest, 6)}; {self._mean_in_words()}"
