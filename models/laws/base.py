"""What every claim law can do."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ruinopt.models.laws.observations import Observations
from ruinopt.models.words import figure

Array = NDArray[np.float64]

LARGEST_EXPONENT = 709  # beyond which exp overflows
_BLOCK = 32_768  # points at a time, so that the temporaries of a formula stay in the cache


def pointwise(formula: Callable[[Any, Array], Array]) -> Callable[..., Array]:
    """Let a method written for a flat array take any shape.

    Formulas may overflow or divide by zero in a case that they then discard, so that is silenced.
    """

    @wraps(formula)
    @np.errstate(all="ignore")
    def method(self: Any, t: ArrayLike) -> Array:
        points = np.asarray(t, dtype=float)
        flat = points.ravel()
        if len(flat) <= _BLOCK:
            found = formula(self, np.maximum(flat, 0.0))
        else:
            found = np.empty(len(flat))
            for start in range(0, len(flat), _BLOCK):
                found[start : start + _BLOCK] = formula(self, np.maximum(flat[start : start + _BLOCK], 0.0))
        return found.reshape(points.shape)[()]

    return method


def slope_of(log_mgf: float, s: float) -> float:
    """(E exp(sY) − 1)/s from log E exp(sY)."""
    return math.expm1(log_mgf) / s if log_mgf < LARGEST_EXPONENT else math.inf


class ClaimLaw(ABC):
    """The law of a claim Y ≥ 0.

    Functions of t take any shape and any t in [0, ∞], infinity included. Each keeps its relative
    accuracy where it is small: limited moments near zero, stop-loss moments far out.
    """

    mean: float  # may be infinite
    second_moment: float  # E Y², may be infinite
    largest: float = math.inf  # the top of the support
    mgf_limit: float = 0.0  # E exp(sY) is finite for s below this; 0 for a heavy tail
    frequency: float | None = None  # claims per unit of time, if the data say
    tail_key: str = "claims"  # the key to name when a moment is infinite, such as "claims.shape"

    @property
    def from_data(self) -> bool:
        """Whether the law rests on observations that can be resampled."""
        return False

    @property
    def data(self) -> "Losses | None":
        """The losses that the law is, or was fitted to."""
        return None

    @property
    def named(self) -> "ClaimLaw":
        """The law apart from how it was found, for closed forms to recognise."""
        return self

    def resampled(self, rng: np.random.Generator) -> "ClaimLaw":
        """The law found in the same way from a bootstrap resample of its data. A stated law is unchanged."""
        return self

    @abstractmethod
    def survival(self, t: ArrayLike) -> Array:
        """P(Y > t)."""

    @abstractmethod
    def limited_mean(self, t: ArrayLike) -> Array:
        """E min(Y, t)."""

    @abstractmethod
    def limited_square(self, t: ArrayLike) -> Array:
        """E min(Y, t)²."""

    @abstractmethod
    def stop_loss(self, t: ArrayLike) -> Array:
        """E (Y − t)₊."""

    @abstractmethod
    def stop_loss_square(self, t: ArrayLike) -> Array:
        """E (Y − t)₊²."""

    def stop_loss_and_square(self, t: Array) -> Array:
        """Both, as two rows, for a flat array. A law may have work that they share."""
        return np.array([self.stop_loss(t), self.stop_loss_square(t)])

    @abstractmethod
    def exceeded(self, probability: ArrayLike) -> Array:
        """The least t with P(Y > t) ≤ probability."""

    @abstractmethod
    def mgf_slope(self, s: float) -> float:
        """(E exp(sY) − 1)/s for s ≥ 0: the mean at 0, and infinite from `mgf_limit` on."""

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Independent claims."""
        return self.exceeded(1 - rng.random(count))

    @abstractmethod
    def describe(self) -> str:
        """The law as it was understood, with its mean."""

    def atoms(self) -> tuple[Array, Array]:
        """The values that have a probability of their own, ascending, and those probabilities."""
        return np.empty(0), np.empty(0)

    def corners(self) -> Array:
        """Where the density jumps or is infinite, apart from zero and the atoms."""
        return np.empty(0)

    def facts(self) -> dict[str, Any]:
        """The `claims` entry of a result."""
        counted = {} if self.frequency is None else {"frequency": self.frequency}
        return {"law": self.describe(), "mean": self.mean, **counted}

    def warnings(self) -> list[str]:
        """Doubts about the law itself, whatever the answer."""
        return []

    def tail_warnings(self, cap: float = math.inf) -> list[str]:
        """Warnings for an answer that rests on a few observed losses.

        `cap` is the largest part of a claim that the answer leaves with the insurer.
        """
        return []

    def _mean_in_words(self) -> str:
        if math.isinf(self.mean):
            return "infinite mean"
        return f"mean {figure(self.mean, 6)}" + (", infinite variance" * math.isinf(self.second_moment))

    def __repr__(self) -> str:
        return f"<{self.describe()}>"


class Losses(ClaimLaw):
    """A law on a list of amounts, to which another can be fitted."""

    @property
    @abstractmethod
    def observations(self) -> Observations:
        """The amounts with their weights and censoring, for a likelihood or a resample."""

    @abstractmethod
    def redrawn(self, rng: np.random.Generator) -> "Losses":
        """The law of a bootstrap resample of the observations."""

    @abstractmethod
    def with_tail(self, above: float) -> ClaimLaw:
        """This law up to `above`, and a generalised Pareto tail fitted to the values beyond."""

    def data_warnings(self) -> list[str]:
        """Those warnings that still hold when a law or a tail is fitted."""
        return self.warnings()
