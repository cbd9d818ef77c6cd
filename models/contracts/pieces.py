"""The pieces of a loss function Z(Y), and what each adds to the stop-loss moments of Z.

A piece takes Z from `low` to `high`. It gives P(Z > t) on that stretch of t, and zero elsewhere. Summed over
the pieces, the integrals of that from t to infinity are π(t) = E (Z − t)₊, then π₂(t) = E (Z − t)₊²/2.
Terms are numbers or arrays that broadcast against each other and against t.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ruinopt.discretize.dynamics import Array
from ruinopt.models.contracts.integrals import ClaimIntegrals


def anywhere(condition: Any) -> bool:
    """`np.any`, without its overhead on a number or a small array."""
    return bool(np.count_nonzero(condition) if isinstance(condition, np.ndarray) else condition)


def _is_one(factor: Any) -> bool:
    return isinstance(factor, float) and factor == 1


def _scaled(term: Any, factor: Any) -> Any:
    """The product. Most slopes are plainly 1, which needs no pass over an array."""
    return term if _is_one(factor) else term * factor


class Ramp:
    """Z rises at `slope` > 0 while the claim runs from `start` to `end`, which may be infinite.

    Z = t there at the claim y = start + (t − low)/slope. With F₁′ = S and F₂′ = F₁, and y within the ramp,

        π(t) = slope·(F₁(end) − F₁(y))        π₂(t) = slope²·(F₂(y) − F₂(end) − F₁(end)·(y − end))
    """

    def __init__(self, claim: ClaimIntegrals, start: Any, end: Any, slope: Any, low: Any) -> None:
        self._claim = claim
        self.start, self.end, self.slope, self.low = start, end, slope, low
        self.high = low + _scaled(end - start, slope)
        self._finite = end < np.inf
        self._capped, self._raised = anywhere(self._finite), anywhere(low > 0)

    def __call__(self, claim: Any) -> Array:
        return _scaled(np.minimum(np.maximum(claim, self.start), self.end) - self.start, self.slope)

    def claim_at(self, value: Any) -> Array:
        """The claim within the ramp at which Z is nearest to `value`."""
        rise = np.maximum(value - self.low, 0)
        claim = self.start + (rise if _is_one(self.slope) else rise / self.slope)
        return np.minimum(claim, self.end) if self._capped else claim

    @cached_property
    def mean(self) -> Array:
        from_zero = isinstance(self.start, float) and self.start == 0
        at_start = self._claim.first_at_zero if from_zero else self._claim.first(self.start)
        return _scaled(self._first_at_end - at_start, self.slope)

    def survival(self, t: Any) -> Array:
        return self._claim.law.survival(self.claim_at(t)) * ((t >= self.low) & (t < self.high))

    def stop_loss(self, t: Any) -> Array:
        y = self._unclipped(t)
        return self._stop_loss(y, self._within(self._claim.first, y))

    def second_stop_loss(self, t: Any) -> Array:
        y = self._unclipped(t)
        return self._second_stop_loss(t, y, self._within(self._claim.second, y))

    def stop_loss_moments(self, t: Array) -> Array:
        y = self._unclipped(t)
        first, second = self._within(self._claim.first_and_second, y)
        return np.array([self._stop_loss(y, first), self._second_stop_loss(t, y, second)])

    def _stop_loss(self, y: Array, first: Array) -> Array:
        return self._by_stretch(y, self.mean, _scaled(self._first_at_end - first, self.slope))

    def _second_stop_loss(self, t: Any, y: Array, second: Array) -> Array:
        within = self._less_tangent(second, y)
        if not self._raised:
            return self._by_stretch(y, None, within)
        at_start = self._less_tangent(self._claim.second(self.start), self.start) * (self.start < self.end)
        return self._by_stretch(y, at_start + (self.low - t) * self.mean, within)

    def second_stop_loss_and_integral(self, t: Array) -> tuple[Array, Array]:
        y = self._unclipped(t)
        value, area = self._second_and_integral(y)
        if not self._raised:
            return value, area
        start_value, start_area = self._second_and_integral(self.start)
        below, inside = self.low - t, y > self.start
        value = np.where(inside, value, start_value + below * self.mean)
        return value, np.where(inside, area, start_area - below * (start_value + below * self.mean / 2))

    def _second_and_integral(self, y: Any) -> tuple[Array, Array]:
        value, area = self._claim.second_and_third(y)
        if self._capped:
            inside, nearest = y < self.end, np.minimum(y, self.end)
            line = self._first_at_end * nearest
            value = (value + self._tangent_at_zero - line) * inside
            area = np.where(inside, area, self._third_at_end) + nearest * (self._tangent_at_zero - line / 2)
        return _scaled(value, self._square), _scaled(area, self._square * self.slope)

    def _unclipped(self, t: Any) -> Array:
        """y for each t. It is not clipped to the ramp, so a menu of starts or ends shares one look-up."""
        y = t if _is_one(self.slope) else t / self.slope
        y = y + self._offset if anywhere(self._offset) else y
        return np.maximum(y, 0) if self._raised else y

    def _within(self, integral: Callable[[Array], Array], y: Array) -> Array:
        """An integral of the law, which for a single ramp is only looked up within it."""
        if np.size(y) < 100 or np.size(self.high) > 1 or not (self._capped or self._raised):
            return integral(y)
        inside = (y >= self.start) & (y < self.end)
        found = integral(y[inside])
        values = np.zeros(found.shape[:-1] + y.shape)
        values[..., inside] = found
        return values

    def _by_stretch(self, y: Array, before: Any, within: Array) -> Array:
        """A stop-loss moment, from its values before the ramp and within it. Beyond the ramp it is zero."""
        values = np.where(y < self.end, within, 0.0) if self._capped else within
        return np.where(y > self.start, values, before) if self._raised else values

    def _less_tangent(self, second: Array, y: Any) -> Array:
        if self._capped:
            second = second + self._tangent_at_zero - self._first_at_end * y
        return _scaled(second, self._square)

    @property
    def _square(self) -> Any:
        return self.slope * self.slope

    @cached_property
    def _offset(self) -> Any:
        offset = self.start - self.low / self.slope
        return offset.flat[0] if np.ndim(offset) and (offset == offset.flat[0]).all() else offset

    @cached_property
    def _finite_end(self) -> Array:
        return np.where(self._finite, self.end, 0.0)

    @cached_property
    def _first_at_end(self) -> Any:
        return self._claim.first(self._finite_end) * self._finite if self._capped else 0.0

    @cached_property
    def _tangent_at_zero(self) -> Array:
        """F₁(end)·end − F₂(end), or zero without an end."""
        return self._first_at_end * self._finite_end - self._claim.second(self._finite_end) * self._finite

    @cached_property
    def _third_at_end(self) -> Array:
        return self._claim.second_and_third(self._finite_end)[1]


class Jump:
    """Z jumps by `height` as the claim passes `start`. With p = P(Y > start),

    π(t) = p·((high − t)₊ − (low − t)₊)        π₂(t) = p·((high − t)₊² − (low − t)₊²)/2
    """

    def __init__(self, claim: ClaimIntegrals, start: Any, height: Any, low: Any) -> None:
        self._claim = claim
        self.start, self.height, self.low, self.high = start, height, low, low + height

    def __call__(self, claim: Any) -> Array:
        return self.height * (claim > self.start)

    def claim_at(self, value: Any) -> Array:
        return self.start

    @cached_property
    def _chance(self) -> Array:
        return self._claim.law.survival(self.start)

    @cached_property
    def mean(self) -> Array:
        return self._chance * self.height

    def survival(self, t: Any) -> Array:
        return self._chance * ((t >= self.low) & (t < self.high))

    def stop_loss(self, t: Any) -> Array:
        return self._chance * np.minimum(np.maximum(self.high - t, 0), self.height)

    def second_stop_loss(self, t: Any) -> Array:
        return self.second_stop_loss_and_integral(t)[0]

    def stop_loss_moments(self, t: Array) -> Array:
        return np.array([self.stop_loss(t), self.second_stop_loss(t)])

    def second_stop_loss_and_integral(self, t: Any) -> tuple[Array, Array]:
        to_high = np.maximum(self.high - t, 0)
        squares = to_high * to_high
        cubes = squares * to_high
        if anywhere(self.low > 0):
            to_low = np.maximum(self.low - t, 0)
            squares, cubes = squares - to_low**2, cubes - to_low**2 * to_low
        return self._chance / 2 * squares, self._chance / -6 * cubes
