"""A law on a list of values."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ruinopt.models.errors import InputError
from ruinopt.models.laws.base import Array, ClaimLaw, Losses, pointwise
from ruinopt.models.laws.fitted import Fitted
from ruinopt.models.laws.keys import amounts, not_negative, refuse_unknown, rescaled, weights_for
from ruinopt.models.laws.observations import Observations, are_counts
from ruinopt.models.laws.tail import Spliced
from ruinopt.models.words import figure

_KEYS = ("values", "weights", "tail_above", "fit", "reported_above", "censored", "capped_at")


def _from_each(terms: Array) -> Array:
    """The sum from each term to the last, then the empty sum."""
    return np.append(np.cumsum(terms[::-1])[::-1], 0)


class Discrete(Losses):
    """Claims that take the given `values`, equally often or in proportion to `weights`.

    The attributes hold each value once, ascending, and its probability.
    """

    mgf_limit = math.inf

    def __init__(
        self, *, values: ArrayLike | None = None, weights: ArrayLike | None = None, **other: Any
    ) -> None:
        if chances := [key for key in other if key.startswith("p")]:  # such as p, probs or probabilities
            raise InputError("is not a key of the discrete law. Call them `weights`.", chances[0])
        refuse_unknown(other, "the discrete law", _KEYS)
        if values is None:
            raise InputError("is missing. List the amounts that a claim can take.", "values")
        listed = amounts("values", values)
        given = weights_for(len(listed), weights, "values")
        self._notes = rescaled(given)
        if weights is None:
            distinct, mass = np.unique(listed, return_counts=True)
        else:
            distinct, place = np.unique(listed[given > 0], return_inverse=True)
            mass = np.bincount(place, given[given > 0])
        if distinct[-1] < 1e-100:
            raise InputError("holds no claim above zero. Give at least one.", "values")
        self.counts: Array = mass.astype(float) if are_counts(mass.astype(float)) else np.ones(len(mass))
        self._tabulate(distinct, mass.astype(float))

    def _tabulate(self, values: Array, mass: Array) -> None:
        """The moments at each value, as sums of positive terms only.

        `_below` and `_below_square` sum y and y² over the smaller values, each times its probability.
        `_over` and `_over_square` are E (Y − value)₊ and E (Y − value)₊².
        """
        reach = _from_each(mass)
        self.values, self.weights = values, mass / reach[0]
        self.values.flags.writeable = self.weights.flags.writeable = False
        self._reach = reach / reach[0]  # P(Y ≥ value)
        self._below = np.append(0, np.cumsum(self.weights * values))
        self._below_square = np.append(0, np.cumsum(self.weights * values**2))
        gaps = np.diff(values)
        self._over = _from_each(gaps * self._reach[1:-1])
        self._over_square = _from_each(gaps * (2 * self._over[1:] + gaps * self._reach[1:-1]))
        self.mean, self.second_moment = float(self._below[-1]), float(self._below_square[-1])
        self.largest = float(values[-1])

    def _next(self, t: Array) -> tuple[Array, Any]:
        """t, no greater than the largest value, and the place of the first value at or above it."""
        t = np.minimum(t, self.largest)
        return t, np.minimum(np.searchsorted(self.values, t), len(self.values) - 1)

    @pointwise
    def survival(self, t: Array) -> Array:
        return self._reach[np.searchsorted(self.values, t, side="right")]

    @pointwise
    def limited_mean(self, t: Array) -> Array:
        t, i = self._next(t)
        return self._below[i] + t * self._reach[i]

    @pointwise
    def limited_square(self, t: Array) -> Array:
        t, i = self._next(t)
        return self._below_square[i] + t * t * self._reach[i]

    @pointwise
    def stop_loss(self, t: Array) -> Array:
        t, i = self._next(t)
        return self._over[i] + (self.values[i] - t) * self._reach[i]

    @pointwise
    def stop_loss_square(self, t: Array) -> Array:
        t, i = self._next(t)
        gap = self.values[i] - t
        return self._over_square[i] + gap * (2 * self._over[i] + gap * self._reach[i])

    def exceeded(self, probability: ArrayLike) -> Array:
        place = np.searchsorted(-self._reach, -np.maximum(probability, 0))
        return np.where(place > 0, self.values[np.minimum(place, len(self.values)) - 1], 0)[()]

    def mgf_slope(self, s: float) -> float:
        if s == 0:
            return self.mean
        with np.errstate(over="ignore"):
            return float(self.weights @ np.expm1(s * self.values) / s)

    def atoms(self) -> tuple[Array, Array]:
        return self.values, self.weights

    @property
    def observations(self) -> Observations:
        counted = np.array_equal(self.counts / self.counts.sum(), self.weights)
        return Observations.exact(self.values, self.counts if counted else self.weights, self.counts)

    def redrawn(self, rng: np.random.Generator) -> "Discrete":
        return _Resample(self.observations.resampled(rng))

    def _estimate_from(self, seen: Observations) -> float:
        """Become the Kaplan–Meier estimate. Returns the probability beyond the largest loss, put on it."""
        mass, beyond = seen.product_limit()
        values, place = np.unique(seen.amounts[mass > 0], return_inverse=True)
        self.counts = np.bincount(place, seen.counts[mass > 0]).astype(float)
        self._tabulate(values, np.bincount(place, mass[mass > 0]).astype(float))
        return beyond

    def up_to(self, top: float) -> "Discrete":
        """The law of a claim known to be at most `top`. As part of another law, it may be all zero."""
        part, kept = object.__new__(Discrete), self.values <= top
        part.counts, part._notes = self.counts[kept], []
        part._tabulate(self.values[kept], self.weights[kept])
        return part

    def with_tail(self, above: float) -> ClaimLaw:
        threshold = not_negative("tail_above", above)
        body = self.up_to(threshold) if self.values[0] <= threshold else None
        return Spliced(self, threshold, body)

    def fitted(self, law: str, reported_above: float | None = None) -> ClaimLaw:
        """The named `law` of greatest likelihood, given that no loss below `reported_above` was recorded."""
        if self.values[0] == 0:
            raise InputError("cannot be fitted to claims of zero. Leave them out.", "fit")
        return Fitted(self, law, reported_above)

    def modelled(self, tail_above: Any, fit: Any, reported_above: Any) -> ClaimLaw:
        """The law that these keys of a table ask for. Each may be None."""
        if fit is not None and tail_above is not None:
            raise InputError("has both `fit` and `tail_above`, and each gives the tail. Keep one.")
        if fit is not None:
            return self.fitted(fit, reported_above)
        if reported_above is not None:
            raise InputError("only matters to a fitted law. Add `fit`, or remove it.", "reported_above")
        return self if tail_above is None else self.with_tail(tail_above)

    def describe(self) -> str:
        count, largest = len(self.values), figure(self.largest, 6)
        if count == 1:
            return f"every claim is {largest}; {self._mean_in_words()}"
        least = figure(self.values[0], 6)
        return f"discrete on {count:,} values from {least} to {largest}; {self._mean_in_words()}"

    def warnings(self) -> list[str]:
        return list(self._notes)


class _Resample(Discrete):
    """The law of some observations, with nothing to say about them."""

    def __init__(self, seen: Observations) -> None:
        self._seen, self._notes = seen, []
        self._estimate_from(seen)

    @property
    def observations(self) -> Observations:
        return self._seen
