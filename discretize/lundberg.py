"""Lundberg's equation, λ·(E e^{RZ} − 1) = c·R, for many controls at once."""

import numpy as np

from ruinopt.discretize.dynamics import Array, Generator, Kernel

# Gauss's rule on [0, 1], in panels that are even and also close in on zero.
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_PANELS = np.unique(np.r_[np.linspace(0, 1, 65), np.geomspace(1e-6, 1, 96)])
_HALF = np.diff(_PANELS)[:, None] / 2
_NODES, _SHARES = (_PANELS[:-1, None] + _HALF * (1 + _POINTS)).ravel(), (_HALF * _WEIGHTS).ravel()
_ZERO_AND_NODES = np.append(0.0, _NODES)
_MOST_STEPS = 60  # of Newton's method, which usually takes three or four


def adjustment_coefficient(
    generator: Generator, rarity: float = 1e-200, diffusivity: Array | float = 0.0
) -> Array:
    """The root R, or 0 if there is none, without claims rarer than `rarity`. Terms have a last axis of one.

    Two integrations by parts leave a smooth integrand, whatever atoms Z has:
    (E e^{RZ} − 1)/R = E Z + R·E Z²/2 + R²·∫ e^{Rt}·E (Z − t)₊²/2 dt.
    A Brownian term with half the variance `diffusivity`, D, adds D·R² on the left of the equation.
    """
    kernel = generator.kernel
    limit = kernel.mgf_limit
    reach = np.atleast_1d(np.where(limit > 0, kernel.reach(rarity), 0.0))
    t = reach * _NODES
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        half_square, logs = _quadrature(kernel, reach)
        half_square = half_square + diffusivity / generator.rate
        margin = np.maximum(generator.drift / generator.rate, 0)
        # Newton's method on the logarithms, from the diffusion approximation, which lies above.
        root = margin / half_square
        for _ in range(_MOST_STEPS):
            exponents, log_linear = logs + root * t, np.log(half_square / root)
            peak = np.maximum(exponents.max(axis=-1, keepdims=True), log_linear)
            terms = np.exp(exponents - peak)
            curved = terms.sum(axis=-1, keepdims=True)
            whole = np.exp(log_linear - peak) + curved
            excess = peak + np.log(root * root * whole / margin)
            growth = 1 + (curved + root * np.vecdot(terms, t)[..., None]) / whole
            root = root * np.exp(-excess / growth)
            if not np.count_nonzero(np.abs(excess) > 1e-6):  # the step just taken leaves about its square
                break
    root = np.where(half_square > 0, root, np.inf)
    # Cutting the tail off gives a root even where the whole law has none. It then lies beyond the limit.
    return np.where((margin > 0) & (np.isinf(limit) | (root < limit * (1 + 1e-3))), root, 0.0)


def cumulant(generator: Generator, root: float, rarity: float) -> Array:
    """κ(R)/R, where κ(R) = λ·(E e^{RZ} − 1) − c·R, by the same integral. It may be infinite."""
    kernel = generator.kernel
    reach = np.atleast_1d(np.where(kernel.mgf_limit > root, kernel.reach(rarity), 0.0))
    with np.errstate(divide="ignore", over="ignore"):
        half_square, logs = _quadrature(kernel, reach)
        curved = np.exp(np.minimum(logs + root * reach * _NODES, 600)).sum(axis=-1, keepdims=True)
    value = generator.rate * root * (half_square + root * curved) - generator.drift
    return np.where(kernel.mgf_limit > root, value, np.inf)


def _quadrature(kernel: Kernel, reach: Array) -> tuple[Array, Array]:
    """E Z²/2, and the logarithms of the terms of ∫ E (Z − t)₊²/2 dt up to `reach`, along the last axis."""
    second = kernel.second_stop_loss(reach * _ZERO_AND_NODES)
    return second[..., :1], np.log(np.maximum(second[..., 1:], 0) * reach * _SHARES)


def hopeless_below(generator: Generator, scale: float, log_odds: float) -> float:
    """With interest and no net profit, a surplus whose chance of survival is about exp(−log_odds).

    Below the break-even surplus φ grows at the rate ρ that solves c(x)·ρ = λ·(1 − E e^{−ρZ}).
    """
    growth = np.geomspace(1e-6, 1e14, 600)[:, None] / scale
    t = np.r_[0, np.geomspace(1e-3, 40, 120)] / growth
    # E Z − (1 − E e^{−ρZ})/ρ, summed by parts so that it stays accurate as ρ falls to zero.
    lost = -np.diff(generator.kernel.stop_loss(t)) * -np.expm1(-growth * (t[:, 1:] + t[:, :-1]) / 2)
    lost = lost.sum(axis=1) + generator.kernel.stop_loss(t[:, -1])
    surplus = np.minimum.accumulate(-(generator.drift + generator.rate * lost) / generator.interest)
    action = np.r_[0, np.cumsum(-np.diff(surplus) * np.sqrt(growth[1:, 0] * growth[:-1, 0]))]
    return max(float(np.interp(log_odds, action, surplus)), 0.0)
