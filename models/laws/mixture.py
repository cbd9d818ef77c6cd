"""A mixture of claim laws."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ruinopt.models.laws.base import Array, ClaimLaw, pointwise


class Mixed(ClaimLaw):
    """P(Y > t) = Σ wᵢ P(Yᵢ > t), for `components` that are laws already and positive relative `weights`."""

    def __init__(self, components: Sequence[ClaimLaw], weights: Array) -> None:
        self.components, self.weights = tuple(components), weights / weights.sum()
        self.mean = float(self.weights @ [law.mean for law in components])
        self.second_moment = float(self.weights @ [law.second_moment for law in components])
        self.largest = max(law.largest for law in components)
        self.mgf_limit = min(law.mgf_limit for law in components)

    def _average(self, name: str, t: Any) -> Any:
        return sum(w * getattr(law, name)(t) for w, law in zip(self.weights, self.components, strict=True))

    def survival(self, t: ArrayLike) -> Array:
        return np.minimum(self._average("survival", t), 1)

    def limited_mean(self, t: ArrayLike) -> Array:
        return self._average("limited_mean", t)

    def limited_square(self, t: ArrayLike) -> Array:
        return self._average("limited_square", t)

    def stop_loss(self, t: ArrayLike) -> Array:
        return self._average("stop_loss", t)

    def stop_loss_square(self, t: ArrayLike) -> Array:
        return self._average("stop_loss_square", t)

    @pointwise
    def exceeded(self, probability: Array) -> Array:
        # Positive floats are ordered like their bits. Halving those lands exactly on an atom.
        low = np.full(len(probability), -1)
        high = np.full(len(probability), self.largest).view(np.int64)
        for _ in range(63):
            middle = high - (high - low) // 2
            enough = self.survival(middle.view(float)) <= probability
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        return np.where(probability > 0, high.view(float), self.largest)

    def mgf_slope(self, s: float) -> float:
        return float(self._average("mgf_slope", s))

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        source, claims = rng.choice(len(self.weights), count, p=self.weights), np.empty(count)
        for place, law in enumerate(self.components):
            chosen = source == place
            claims[chosen] = law.sample(int(chosen.sum()), rng)
        return claims

    def atoms(self) -> tuple[Array, Array]:
        values, masses = zip(*(law.atoms() for law in self.components), strict=True)
        distinct, place = np.unique(np.concatenate(values), return_inverse=True)
        mass = np.concatenate([w * mass for w, mass in zip(self.weights, masses, strict=True)])
        return distinct, np.bincount(place, mass).astype(float)

    def corners(self) -> Array:
        return np.unique(np.concatenate([law.corners() for law in self.components]))

    @property
    def from_data(self) -> bool:
        return any(law.from_data for law in self.components)

    def resampled(self, rng: np.random.Generator) -> ClaimLaw:
        return (
            Mixed([law.resampled(rng) for law in self.components], self.weights) if self.from_data else self
        )

    def describe(self) -> str:
        shown = zip(self.weights[:6], self.components, strict=False)
        parts = [f"{100 * weight:.4g}% [{law.describe()}]" for weight, law in shown]
        if len(self.components) > len(parts):
            parts.append(f"and {len(self.components) - len(parts):,} more")
        return f"a mixture of {', '.join(parts)}; {self._mean_in_words()}"

    def facts(self) -> dict[str, Any]:
        parts = zip(self.weights.tolist(), self.components, strict=True)
        return {**super().facts(), "components": [{"weight": w, **law.facts()} for w, law in parts]}

    def warnings(self) -> list[str]:
        return [warning for law in self.components for warning in law.warnings()]

    def tail_warnings(self, cap: float = math.inf) -> list[str]:
        # A sample matters here only if it supplies much of the whole second moment.
        whole = self.limited_square(cap)
        return [
            warning
            for weight, law in zip(self.weights, self.components, strict=True)
            if weight * law.limited_square(cap) >= whole / 2
            for warning in law.tail_warnings(cap)
        ]
