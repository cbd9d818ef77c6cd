"""The lognormal law."""

import math
from typing import Any

import numpy as np
from scipy import special

from ruinopt.models.errors import InputError
from ruinopt.models.laws.base import Array, ClaimLaw, pointwise
from ruinopt.models.laws.keys import computable, parameters
from ruinopt.models.words import figure

_WHICH = "`meanlog` and `sdlog` describe the logarithm of a claim; `mean` and `sd` the claim itself."
_HINTS = {
    **dict.fromkeys(("mu", "sigma", "sigma2", "variance", "std", "cv", "location"), _WHICH),
    **dict.fromkeys(("s", "shape", "scale"), "SciPy's s is `sdlog`, and its scale is exp(`meanlog`)."),
}


class Lognormal(ClaimLaw):
    """Lognormal claims, from `meanlog` and `sdlog` of their logarithm, or from their own `mean` and `sd`."""

    def __init__(
        self,
        *,
        meanlog: float | None = None,
        sdlog: float | None = None,
        mean: float | None = None,
        sd: float | None = None,
        **other: Any,
    ) -> None:
        given = {"meanlog": meanlog, "sdlog": sdlog, "mean": mean, "sd": sd, **other}
        forms = ("meanlog", "sdlog"), ("mean", "sd")
        keys = parameters("lognormal", given, *forms, signed=["meanlog"], hints=_HINTS)
        if "mean" in keys:
            ratio = keys["sd"] / keys["mean"]
            self.sdlog = math.sqrt(math.log1p(ratio * ratio))
            self.meanlog = math.log(keys["mean"]) - self.sdlog**2 / 2
        else:
            self.meanlog, self.sdlog = keys["meanlog"], keys["sdlog"]
            for key, most in (("meanlog", 100), ("sdlog", 12)):
                if abs(keys[key]) > most:
                    raise InputError(f"cannot be as far from 0 as {keys[key]:g}. {_WHICH}", key)
        if self.sdlog < 1e-6:
            spread = "sd" if "sd" in keys else "sdlog"
            raise InputError('is so small that all claims are equal. Use law = "discrete".', spread)
        computable(2 * self.sdlog**2, "sd")
        computable(2 * self.meanlog + 2 * self.sdlog**2, "sd" if "sd" in keys else "sdlog")
        self.median = math.exp(self.meanlog)
        self.mean = keys.get("mean") or math.exp(self.meanlog + self.sdlog**2 / 2)
        self.second_moment = self.mean**2 * math.exp(self.sdlog**2)
        self.sd = self.mean * math.sqrt(math.expm1(self.sdlog**2))

    def _score(self, t: Array) -> tuple[Array, Array]:
        """t kept finite, and its normal score."""
        return np.minimum(t, 1e300), np.log(t / self.median) / self.sdlog

    @pointwise
    def survival(self, t: Array) -> Array:
        return special.ndtr(-self._score(t)[1])

    @pointwise
    def limited_mean(self, t: Array) -> Array:
        t, z = self._score(t)
        return self.mean * special.ndtr(z - self.sdlog) + t * special.ndtr(-z)

    @pointwise
    def limited_square(self, t: Array) -> Array:
        t, z = self._score(t)
        return self.second_moment * special.ndtr(z - 2 * self.sdlog) + t * (t * special.ndtr(-z))

    @pointwise
    def stop_loss(self, t: Array) -> Array:
        return self._excess(t, (-1, 1))

    @pointwise
    def stop_loss_square(self, t: Array) -> Array:
        return self._excess(t, (1, -2, 1))

    def _excess(self, t: Array, binomial: tuple[int, ...]) -> Array:
        """E (Y − t)₊ⁿ, from the coefficients of (y − 1)ⁿ."""
        t, z = self._score(t)
        n, far = len(binomial) - 1, z > 2 * self.sdlog
        moments = (1, self.mean, self.second_moment)
        found, near = np.empty_like(t), ~far
        found[near] = sum(
            c * t[near] ** (n - k) * moments[k] * special.ndtr(k * self.sdlog - z[near])
            for k, c in enumerate(binomial)
        )
        # Far out the terms nearly cancel. Their common factor is taken out first, with its rounding.
        t, z = t[far], z[far]
        mills = sum(c * special.erfcx((z - k * self.sdlog) / math.sqrt(2)) for k, c in enumerate(binomial))
        found[far] = (t * np.exp(-z * z / (2 * n))) ** n * mills / 2
        return np.maximum(found, 0)

    @pointwise
    def exceeded(self, probability: Array) -> Array:
        return self.median * np.exp(-self.sdlog * special.ndtri(np.minimum(probability, 1)))

    def mgf_slope(self, s: float) -> float:
        return math.inf if s else self.mean

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        return rng.lognormal(self.meanlog, self.sdlog, count)

    def describe(self) -> str:
        return (
            f"lognormal with meanlog {figure(self.meanlog, 6)} and sdlog {figure(self.sdlog, 6)}; "
            f"{self._mean_in_words()}, sd {figure(self.sd, 6)}, median {figure(self.median, 6)}"
        )

    def warnings(self) -> list[str]:
        if self.meanlog < 35 and self.sdlog < 4.5:
            return []
        return [
            f"The lognormal claims have median {figure(self.median)} and mean {figure(self.mean)}. {_WHICH}"
        ]
