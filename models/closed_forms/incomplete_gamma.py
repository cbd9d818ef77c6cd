"""The upper incomplete gamma function, where SciPy's underflows or loses digits."""

import math

import numpy as np

from ruinopt.models.laws.base import Array


def scaled_upper_gamma(shape: float, z: Array, terms: int = 60) -> Array:
    """Γ(α, z)·e^z/z^α by Legendre's continued fraction, for z well above α."""
    return 1 / (z - shape + _mean_excess(shape, z, terms))


def mean_excess(shape: float, z: Array) -> Array:
    """E[X − z | X > z] for a gamma law of rate 1, without cancellation far out."""
    far = z > shape + 5 * math.sqrt(shape) + 5
    excess = gamma_tail(shape, z)[1] + shape - z
    if far.any():
        excess[far] = _mean_excess(shape, z[far], 60)
    return excess


def _mean_excess(shape: float, z: Array, terms: int) -> Array:
    """E[X − z | X > z], from this many terms of Legendre's continued fraction."""
    rest = np.zeros_like(z)
    for n in range(terms, 0, -1):
        rest = n * (shape - n) / (z - shape + 2 * n + 1 + rest)
    return 1 + rest


def upper_gamma(shape: float, z: Array) -> Array:
    """Q(α, z) = Γ(α, z)/Γ(α)."""
    from scipy.special import gammaincc, ndtr

    upper: Array = gammaincc(shape, z)
    if shape > 1e5:
        # SciPy cuts its series short well below so large a shape. Temme's expansion is sharp there.
        low = (z > 0) & (z < shape - 4 * math.sqrt(shape))
        gap = z[low] / shape - 1
        eta = -np.sqrt(2 * (gap - np.log1p(gap)))
        density = np.exp(-shape * eta**2 / 2) / math.sqrt(2 * math.pi * shape)
        upper[low] = ndtr(-eta * math.sqrt(shape)) + density * (1 / gap - 1 / eta)
    return upper


def gamma_tail(shape: float, z: Array) -> tuple[Array, Array]:
    """ln Q(α, z), and z times the hazard rate, which is also E[X | X > z] − α. For any z > 0."""
    if shape == 1:
        return -z, z
    upper = upper_gamma(shape, z)
    log_front = shape * np.log(z) - z - math.lgamma(shape)
    far = upper < 1e-200
    log_upper = np.log(np.where(far, 1.0, upper))
    excess = np.exp(log_front - log_upper)
    if far.any():
        excess[far] = 1 / scaled_upper_gamma(shape, z[far], terms=8)
        log_upper[far] = log_front[far] - np.log(excess[far])
    return log_upper, excess
