"""The best contracts of Golubin and Gridin (2010), and three results in their manner.

Each function takes limits that can be met. These are comparisons for the program's answer.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ruinopt.models.laws.base import Array, ClaimLaw


@dataclass(frozen=True)
class Layers:
    """I(y) = Σ share · min((y − start)₊, width), over layers (start, width, share) in ascending order."""

    name: str
    layers: tuple[tuple[float, float, float], ...]

    def __call__(self, loss: ArrayLike) -> Array:
        y = np.asarray(loss, dtype=float)
        return sum((share * np.clip(y - start, 0, width) for start, width, share in self.layers), 0 * y)

    def moments(self, law: ClaimLaw) -> tuple[float, float]:
        """E I and E I²."""
        first = second = below = 0.0
        for start, width, share in self.layers:
            if start < math.inf:
                mean, square = _layer(law, start, width)
                first += share * mean
                second += share * (share * square + 2 * below * mean)
                below += share * width if width < math.inf else 0
        return first, second


def _layer(law: ClaimLaw, start: float, width: float) -> tuple[float, float]:
    """The first two moments of min((Y − start)₊, width), from the side that cancels less."""
    end = start + width
    if end == math.inf:
        return float(law.stop_loss(start)), float(law.stop_loss_square(start))
    if law.limited_square(end) <= law.stop_loss_square(start):
        mean = float(law.limited_mean(end) - law.limited_mean(start))
        return mean, float(law.limited_square(end) - law.limited_square(start)) - 2 * start * mean
    beyond = float(law.stop_loss(end))
    square = float(law.stop_loss_square(start) - law.stop_loss_square(end)) - 2 * width * beyond
    return float(law.stop_loss(start)) - beyond, square


def stop_loss_with_deductible(k: float, q: float = math.inf, name: str = "") -> Layers:
    """I(y) = max(min(y, k), y − q): a stop-loss limit k with a deductible, the paper's SD-insurance."""
    return Layers(name, ((0.0, k, 1.0), (k + q, math.inf, 1.0)))


def best_limit(
    law: ClaimLaw,
    objective: str,
    *,
    loading: float,
    variance_weight: float | None = None,
    mean_retained: float = math.inf,
    max_retained: float = math.inf,
    cover: float = math.inf,
    premium: float = math.inf,
) -> float:
    """The k of the best `stop_loss_with_deductible` (Theorems 1 to 4), within any cap on cover or premium."""
    q = max_retained

    def moments(k: float) -> tuple[float, float]:
        return stop_loss_with_deductible(k, q).moments(law)

    def balance(k: float) -> float:  # the paper's equation 10
        first, second = moments(k)
        return k * first - second / 2

    k = 0.0
    if objective == "utility":
        assert variance_weight is not None
        k = loading / (2 * variance_weight)
    elif objective == "variation":
        k = _first_root(balance, law)
    if mean_retained == 0 < q:
        k = max(k, law.largest)
    elif mean_retained < math.inf:
        k = max(k, _first_root(lambda k: mean_retained - _layer(law, k, q)[0], law))
    if (1 + loading) * moments(k)[0] > premium:
        k = _first_root(lambda k: (1 + loading) * moments(k)[0] - premium, law)
    return min(k, cover)


def best_layer(law: ClaimLaw, level: float, cvar: float) -> Layers:
    """The least E I² with the retained loss's CVaR capped: one layer."""
    name, tail = "one layer, under a cap on the retained CVaR", 1 - level
    quantile = float(law.exceeded(tail))
    if quantile + law.stop_loss(quantile) / tail <= cvar:
        return Layers(name, ())

    def width(start: float) -> float:
        if start >= cvar:
            return max(law.largest - start, 0)
        return _first_root(lambda width: (cvar - start) * tail - float(law.stop_loss(start + width)), law)

    def balance(start: float) -> float:
        return tail * width(start) - _layer(law, start, width(start))[0]

    top = cvar * (1 - 1e-14)
    start = cvar if cvar == 0 or balance(top) < 0 else _root(balance, 0, top)
    return Layers(name, ((start, width(start), 1.0),))


def best_share(law: ClaimLaw, variance: float) -> Layers:
    """The least E I² with the retained loss's variance capped: a share of the loss above a deductible."""

    def share(start: float) -> float:
        return min((law.mean - start) / float(law.stop_loss(start)), 1) if start < law.mean else 0.0

    def excess(start: float) -> float:  # `start` is also the mean of the retained loss
        short = start**2 - 2 * start * law.limited_mean(start) + law.limited_square(start)
        return float(short + (1 - share(start)) ** 2 * law.stop_loss_square(start)) - variance

    least = min(float(law.exceeded(1 - 1e-15)), law.mean)
    start = law.mean if excess(law.mean) <= 0 else _root(excess, least, law.mean)
    name = "a share above a deductible, under a cap on the retained variance"
    return Layers(name, ((start, math.inf, share(start)),))


def _root(rising: Callable[[float], float], low: float, high: float) -> float:
    from scipy.optimize import brentq

    return (
        low
        if rising(low) >= 0
        else float(brentq(rising, low, high, xtol=1e-30 * high, rtol=1e-14, maxiter=500))
    )


def _first_root(rising: Callable[[float], float], law: ClaimLaw) -> float:
    """Where a rising function on [0, ∞) reaches zero."""
    low, high = 0.0, float(law.exceeded(law.survival(0.0) / 2))
    while rising(high) < 0:
        if high > min(law.largest, 1e140):
            return math.inf
        low, high = high, 4 * high
    return _root(rising, low, high)
