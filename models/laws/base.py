"""What every claim law can do."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]


class ClaimLaw(ABC):
    """The law of a claim Y ≥ 0.

    Functions of t take any shape and any t in [0, ∞], infinity included. Each keeps its relative
    accuracy where it is small: limited moments near zero, stop-loss moments far out.
    """

    mean: float  # may be infinite
    second_moment: float  # E Y², may be infinite
    largest: float = math.inf  # the top of the support
    mgf_limit: float = 0.0  # E exp(sY) is finite for s below this; 0 for a heavy tail
    tail_key: str = "claims"  # the key to name when a moment is infinite, such as "claims.shape"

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

    @abstractmethod
    def exceeded(self, probability: ArrayLike) -> Array:
        """The least t with P(Y > t) ≤ probability."""

    @abstractmethod
    def mgf_slope(self, s: float) -> float:
        """(E exp(sY) − 1)/s for s ≥ 0: the mean at 0, and infinite from `mgf_limit` on."""

    @abstractmethod
    def sample(self, count: int, rng: np.random.Generator) -> Array: ...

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
        return {"law": self.describe(), "mean": self.mean}

    def warnings(self) -> list[str]:
        return []
