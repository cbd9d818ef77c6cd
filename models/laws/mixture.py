"""A mixture of claim laws."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ruinopt.models import limits
from ruinopt.models.errors import InputError, suggest
from ruinopt.models.laws.base import Array, ClaimLaw, pointwise
from ruinopt.models.laws.keys import rescaled, weights_for

TOO_DEEP = f"nests mixtures more than {limits.MIXTURE_DEPTH} deep. List the laws in one mixture."


class Mixture(ClaimLaw):
    """A claim comes from one of the `components`, chosen in proportion to the `weights`."""

    def __init__(
        self, *, components: Sequence[Any] | None = None, weights: ArrayLike | None = None, **other: Any
    ) -> None:
        from ruinopt.models.laws.convert import as_law

        for key in other:
            raise InputError(f"is not a key of a mixture. {suggest(key, ('components', 'weights'))}", key)
        if not isinstance(components, list | tuple) or not components:
            raise InputError("must be a list of laws, each with a `weight`.", "components")
        given = weights_for(len(components), weights, "components")
        laws: dict[int, ClaimLaw] = {}
        for place, component in enumerate(components):
            try:
                laws[place] = as_law(component)
            except InputError as error:
                raise error.under(f"components.{place}") from None
        laws = {place: law for place, law in laws.items() if given[place]}
        self._mix(list(laws.values()), given[given > 0])
        self._notes = rescaled(given)
        self.depth: int = 1 + max(getattr(law, "depth", 0) for law in self.components)
        if self.depth > limits.MIXTURE_DEPTH:
            raise InputError(TOO_DEEP, "components")
        heaviest = max(laws, key=lambda place: (laws[place].mean == math.inf, laws[place].second_moment))
        self.tail_key = laws[heaviest].tail_key.replace("claims", f"claims.components.{heaviest}", 1)

    def _mix(self, components: Sequence[ClaimLaw], weights: Array) -> None:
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
        return [*self._notes, *(warning for law in self.components for warning in law.warnings())]

    def leaning(self, cap: float = math.inf) -> list[str]:
        # A sample matters here only if it supplies much of the whole second moment.
        whole = self.limited_square(cap)
        return [
            warning
            for weight, law in zip(self.weights, self.components, strict=True)
            if weight * law.limited_square(cap) >= whole / 2
            for warning in law.leaning(cap)
        ]
