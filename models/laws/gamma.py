"""The laws built on the incomplete gamma function: gamma, exponential and Weibull."""

import math
from typing import Any

import numpy as np
from scipy import special

from ruinopt.models.laws.base import Array, ClaimLaw, pointwise, slope_of
from ruinopt.models.laws.keys import computable, parameters
from ruinopt.models.words import figure

_NOTHING_LEFT = 1e30  # in units of the scale; stands in for infinity, so that 0·∞ never arises
# Where SciPy's `gammaincc` takes a slow series, and is above 0.07, so that a subtraction loses nothing.
_SLOW_SHAPES, _SLOW_UP_TO = (0.3, 1.25), 1.1
_UNDERFLOWN = 1e3  # e⁻ˣ is zero from here on
_ERLANG_SHAPES = range(1, 17)  # whole shapes whose finite sums are shorter than the fraction
_TERMS = 16  # of Legendre's fraction: enough for every digit, from `_far` on


def _far(shape: float) -> float:
    """From here on the textbook stop-loss formulas cancel, and `_fraction` has converged."""
    return shape + 6 * math.sqrt(shape) + 10


def _fraction(shape: float, x: Array) -> tuple[Array, Array]:
    """The tails c₁, c₂ of Legendre's fraction Γ(a, x) = xᵃe⁻ˣ/(x + 1 − a − c₁)."""
    first = second = np.zeros(len(x))
    for n in range(_TERMS if len(x) else 0, 0, -1):
        first, second = n * (n - shape) / (x + (2 * n + 1 - shape) - first), first
    return first, second


def _erlang_excess_moments(shape: int, x: Array) -> Array:
    """E (X − x)₊ and E (X − x)₊². By x, k of the phases have passed with the Poisson chance xᵏe⁻ˣ/k!."""
    x = np.minimum(x, _UNDERFLOWN)
    total = np.array([[1.0], [2.0]])
    for k in range(shape - 2, -1, -1):
        total = total * (x / (k + 1)) + [[shape - k], [(shape - k) * (shape - k + 1)]]
    return total * np.exp(-x)


class Gamma(ClaimLaw):
    """Gamma claims, with mean `shape`·`scale` = `shape`/`rate`."""

    def __init__(
        self,
        *,
        shape: float | None = None,
        scale: float | None = None,
        rate: float | None = None,
        **other: Any,
    ) -> None:
        either = "The mean is shape × scale, or shape / rate."
        keys = parameters(
            "gamma",
            {"shape": shape, "scale": scale, "rate": rate, **other},
            ("shape", "scale"),
            ("shape", "rate"),
            hints=dict.fromkeys(("a", "alpha", "k", "beta", "theta", "lambda", "mean", "sd"), either),
        )
        self._set(keys["shape"], keys.get("scale") or 1 / keys["rate"])

    def _set(self, shape: float, scale: float) -> None:
        computable(math.log(shape) + math.log1p(shape) + 2 * math.log(scale), "shape")
        self.shape, self.scale = shape, scale
        self.rate = self.mgf_limit = 1 / scale
        self.mean = shape * scale
        self.second_moment = self.mean * (shape + 1) * scale

    def _units(self, t: Array) -> Array:
        return np.minimum(t / self.scale, _NOTHING_LEFT * (1 + self.shape))

    @pointwise
    def survival(self, t: Array) -> Array:
        return special.gammaincc(self.shape, self._units(t))

    @pointwise
    def limited_mean(self, t: Array) -> Array:
        a, x = self.shape, self._units(t)
        return self.mean * special.gammainc(a + 1, x) + self.scale * (x * special.gammaincc(a, x))

    @pointwise
    def limited_square(self, t: Array) -> Array:
        a, x = self.shape, self._units(t)
        capped = self.scale**2 * (x * x * special.gammaincc(a, x))
        return self.second_moment * special.gammainc(a + 2, x) + capped

    @pointwise
    def stop_loss(self, t: Array) -> Array:
        return self.stop_loss_and_square(t)[0]

    @pointwise
    def stop_loss_square(self, t: Array) -> Array:
        return self.stop_loss_and_square(t)[1]

    @np.errstate(all="ignore")
    def stop_loss_and_square(self, t: Array) -> Array:
        """By whichever formula keeps its digits at each point."""
        x, units = self._units(t), [[self.scale], [self.scale**2]]
        if self.shape in _ERLANG_SHAPES:
            return _erlang_excess_moments(int(self.shape), x) * units
        outer = x > _far(self.shape)
        if (count := np.count_nonzero(outer)) in (0, len(x)):
            return (self._far_moments(x) if count else self._near_moments(x)) * units
        found, inner = np.empty((2, len(x))), ~outer
        found[:, inner], found[:, outer] = self._near_moments(x[inner]), self._far_moments(x[outer])
        return found * units

    def _near_moments(self, x: Array) -> Array:
        """E (X − x)₊ and E (X − x)₊², in units of the scale."""
        prefactor, short = self._prefactor(x), self.shape - x
        beyond = self._beyond(x, prefactor)
        return np.array(
            [short * beyond + prefactor, (short * short + self.shape) * beyond + (short + 1) * prefactor]
        )

    def _far_moments(self, x: Array) -> Array:
        """The same from Legendre's fraction."""
        first, second = _fraction(self.shape, x)
        shared = self._prefactor(x) / (x + (1 - self.shape) - first)
        return np.array([1 - first, 2 - first * (4 - second)]) * shared

    def _beyond(self, x: Array, prefactor: Array) -> Array:
        """Γ(a, x)/Γ(a). Near zero it is 1 − P(a + 1, x) − prefactor/a, which is 30 times as fast."""
        a = self.shape
        near = x <= _SLOW_UP_TO
        if not (_SLOW_SHAPES[0] <= a <= _SLOW_SHAPES[1] and np.count_nonzero(near)):
            return special.gammaincc(a, x)
        beyond = special.gammaincc(a, np.where(near, 0.0, x))
        beyond[near] = 1 - special.gammainc(a + 1, x[near]) - prefactor[near] / a
        return beyond

    def _prefactor(self, x: Array) -> Array:
        """xᵃe⁻ˣ/Γ(a). For a large shape the big logarithms are cancelled by Stirling's series."""
        a = self.shape
        if a < 30:
            return np.exp(a * np.log(x) - x - math.lgamma(a))
        stirling = (1 / 12 - (1 / 360 - (1 / 1260 - 1 / (1680 * a * a)) / a**2) / a**2) / a
        gap = (x - a) / a
        return math.sqrt(a / math.tau) * np.exp(a * (np.log1p(gap) - gap) - stirling)

    @pointwise
    def exceeded(self, probability: Array) -> Array:
        return self.scale * special.gammainccinv(self.shape, np.minimum(probability, 1))

    def mgf_slope(self, s: float) -> float:
        if s >= self.mgf_limit or s * self.scale >= 1:
            return math.inf
        return slope_of(-self.shape * math.log1p(-s * self.scale), s) if s else self.mean

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        return rng.gamma(self.shape, self.scale, count)

    def describe(self) -> str:
        return (
            f"gamma with shape {figure(self.shape, 6)} and scale {figure(self.scale, 6)} "
            f"(rate {figure(self.rate, 6)}); {self._mean_in_words()}"
        )


class Exponential(Gamma):
    """Exponential claims, with `mean` = 1/`rate`."""

    def __init__(self, *, mean: float | None = None, rate: float | None = None, **other: Any) -> None:
        either = "A scale is the `mean`; the `rate` is 1 / mean."
        keys = parameters(
            "exponential",
            {"mean": mean, "rate": rate, **other},
            ("mean",),
            ("rate",),
            hints=dict.fromkeys(("scale", "lambda", "beta", "theta", "mu"), either),
        )
        self._set(1.0, keys.get("mean") or 1 / keys["rate"])

    @pointwise
    def survival(self, t: Array) -> Array:
        return np.exp(-t / self.mean)

    @pointwise
    def limited_mean(self, t: Array) -> Array:
        return -self.mean * np.expm1(-t / self.mean)

    @pointwise
    def limited_square(self, t: Array) -> Array:
        x = self._units(t)
        found, near = -np.expm1(-x) - x * np.exp(-x), x < 0.5
        found[near] = special.gammainc(2, x[near])
        return self.second_moment * found

    @pointwise
    def stop_loss(self, t: Array) -> Array:
        return self.mean * np.exp(-t / self.mean)

    @pointwise
    def stop_loss_square(self, t: Array) -> Array:
        return self.second_moment * np.exp(-t / self.mean)

    @pointwise
    def exceeded(self, probability: Array) -> Array:
        return self.mean * np.abs(np.log(np.minimum(probability, 1)))

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        return rng.exponential(self.mean, count)

    def describe(self) -> str:
        return f"exponential with {self._mean_in_words()} (rate {figure(self.rate, 6)})"


class Weibull(ClaimLaw):
    """Weibull claims: P(Y > t) = exp(−(t/`scale`)^`shape`)."""

    def __init__(self, *, shape: float | None = None, scale: float | None = None, **other: Any) -> None:
        form = "Here P(Y > t) = exp(−(t / scale)^shape)."
        keys = parameters(
            "Weibull",
            {"shape": shape, "scale": scale, **other},
            ("shape", "scale"),
            hints=dict.fromkeys(("rate", "c", "k", "tau", "lambda", "theta", "alpha", "beta"), form),
        )
        self.shape, self.scale = keys["shape"], keys["scale"]
        computable(math.lgamma(1 + 2 / self.shape), "shape")
        computable(math.lgamma(1 + 2 / self.shape) + 2 * math.log(self.scale), "scale")
        self.mean = self.scale * math.gamma(1 + 1 / self.shape)
        self.second_moment = self.scale**2 * math.gamma(1 + 2 / self.shape)
        self.mgf_limit = math.inf if self.shape > 1 else 1 / self.scale if self.shape == 1 else 0.0

    def _hazard(self, t: Array) -> Array:
        return np.minimum((t / self.scale) ** self.shape, _NOTHING_LEFT)

    @pointwise
    def survival(self, t: Array) -> Array:
        return np.exp(-self._hazard(t))

    # With a large shape the hazard underflows long before t is small, hence the cases on it.

    @pointwise
    def limited_mean(self, t: Array) -> Array:
        z = self._hazard(t)
        return np.where(z < 1e-17, t, self.mean * special.gammainc(1 / self.shape, z))

    @pointwise
    def limited_square(self, t: Array) -> Array:
        z = self._hazard(t)
        return np.where(z < 1e-17, t * t, self.second_moment * special.gammainc(2 / self.shape, z))

    @pointwise
    def stop_loss(self, t: Array) -> Array:
        z = self._hazard(t)
        return np.where(z < 1e-17, self.mean - t, self.mean * special.gammaincc(1 / self.shape, z))

    @pointwise
    def stop_loss_square(self, t: Array) -> Array:
        a, z = 1 / self.shape, self._hazard(t)
        above = np.where(
            z < 1e-17, self.second_moment - t * t, self.second_moment * special.gammaincc(2 * a, z)
        )
        found, far = above - 2 * t * self.stop_loss(t), z > _far(2 * a)
        t, z = t[far], z[far]
        once, twice = _fraction(a, z)[0], _fraction(2 * a, z)[0]
        excess = 2 * a * (a + twice - once) / ((z + 1 - a - once) * (z + 1 - 2 * a - twice))
        found[far] = np.where(z < 800, (t * np.exp(-z / 2)) ** 2 * excess, 0)
        return np.maximum(found, 0)

    @pointwise
    def exceeded(self, probability: Array) -> Array:
        return self.scale * np.abs(np.log(np.minimum(probability, 1))) ** (1 / self.shape)

    def mgf_slope(self, s: float) -> float:
        if s == 0:
            return self.mean
        if s >= self.mgf_limit:
            return math.inf
        if self.shape == 1:
            return 1 / (self.mgf_limit - s)
        # The trapezoidal rule in the logarithm of the hazard converges geometrically.
        v, step = np.linspace(-42, 42, 4201, retstep=True)
        power = s * self.scale * np.exp(v / self.shape)
        with np.errstate(over="ignore"):
            return float(step * np.sum(-np.expm1(-power) / s * np.exp(power + v - np.exp(v))))

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        return self.scale * rng.weibull(self.shape, count)

    def describe(self) -> str:
        shape, scale = figure(self.shape, 6), figure(self.scale, 6)
        return f"Weibull with shape {shape} and scale {scale}; {self._mean_in_words()}"
