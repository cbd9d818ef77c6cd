"""The first dividend barrier for any claim law, from the scale function w (Gerber 1969).

w solves c·w′ = (λ + δ)·w − λ·E w(x − Z), with w = 0 below 0. The barrier b₀ is the last global minimiser of
w′, and V = w/w′(b₀) up to it.
"""

import numpy as np
from scipy.optimize import brentq

from ruinopt.discretize.dynamics import Array, Generator
from ruinopt.models.closed_forms.dividends import Dividends

_POINTS = 2**17  # a barrier on an atom is found to first order only, which leaves about 2e-5 of V
_LEAST_PER_CLAIM = 20  # points across a mean claim, for an error well below the solver's
_PADDING, _DAMPING = 4, 24  # aliasing is exp(−24), and rounding grows by exp(24/4)
_MOST_GROWTH = 300  # of ln w, short of overflow


def first_barrier(generator: Generator, discount: float, far: float, only: bool) -> Dividends | None:
    """The barrier b₀, looked for up to `far`, and V. Above b₀, V is NaN unless it is the `only` barrier.

    c·w(x) = c + ∫₀ˣ w(x − t)·(δ + λ·P(Z > t)) dt is a convolution, so the trapezium rule for it is a
    quotient of power series, which a damped Fourier transform inverts.
    """
    kernel, rate, income = generator.kernel, float(generator.rate), float(generator.income)
    nodes, step = np.linspace(0, far, _POINTS + 1, retstep=True)
    if step * _LEAST_PER_CLAIM > kernel.mean:
        return None
    weights = (discount * step - rate * np.diff(kernel.stop_loss(nodes))) / income

    def excess(growth: float) -> float:
        return weights @ np.exp(-growth * nodes[:-1]) * (1 + np.exp(-growth * step)) / 2 - 1

    if excess(_MOST_GROWTH / far) > 0:
        return None
    growth = brentq(excess, 0, _MOST_GROWTH / far, xtol=1e-3 / far) if excess(0) > 0 else 0.0
    size = _PADDING * _POINTS
    damping = np.exp(-(growth * step + _DAMPING / size) * np.arange(_POINTS))
    z = damping[1] * np.exp(-2j * np.pi * np.arange(size // 2 + 1) / size)
    series = np.fft.rfft(weights * damping, size)
    w = np.fft.irfft((1 / (1 - z) - series / 2) / (1 - series * (1 + z) / 2))[:_POINTS] / damping
    slopes = np.r_[(rate * float(kernel.survival(0.0)) + discount) / income, np.diff(w) / step]
    at = int(slopes.argmin())
    barrier = max(at - 0.5, 0) * float(step)

    def values(surplus: Array) -> Array:
        below = np.interp(np.minimum(surplus, barrier), nodes[:-1], w) / slopes[at]
        return np.where(only | (surplus <= barrier), below + np.maximum(surplus - barrier, 0), np.nan)

    return Dividends("w/w′ at the first barrier, by Fourier inversion", [barrier], values)
