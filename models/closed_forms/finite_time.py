"""Ruin up to a horizon, for exponential claims, and for any claims from a surplus of zero."""

import math
from dataclasses import dataclass

import numpy as np

from ruinopt.discretize.dynamics import Generator
from ruinopt.models.closed_forms.form import ClosedForm
from ruinopt.models.laws.base import Array

_MOST_NODES = 1 << 16  # of a quadrature or a lattice, so that a comparison costs little beside the solve
_LARGEST_EXPONENT = 14  # an integrand above exp(14) cancels to fewer than nine digits
_MOST_EQUATIONS = 400  # λ/r, for a matrix exponential that takes no time


@dataclass(frozen=True)
class ExponentialByHorizon(ClosedForm):
    """With λ = μ = 1, b = 1/c, s = √b and z = u·s·sin x:

    ψ = min(1, b·e^{(b−1)u}) − (b/π)·∫₀^π e^{u(s·cos x − 1) − cT·d}·[cos z − cos(z + 2x)]/d dx

    where d = 1 + b − 2s·cos x. The income c must be positive.
    """

    mean: float
    frequency: float
    premium: float
    horizon: float

    @property
    def name(self) -> str:
        return "exponential claims up to a horizon"

    def _ruin(self, surplus: Array) -> Array:
        return np.array([self._at(each / self.mean) for each in surplus.tolist()])

    def _at(self, u: float) -> float:
        """ψ at u mean claims, by Gauss–Legendre panels that are doubled until the integral settles."""
        load, earned = self.frequency * self.mean / self.premium, self.premium * self.horizon / self.mean
        root = math.sqrt(load)
        if u * (root - 1) - earned * (1 - root) ** 2 > _LARGEST_EXPONENT:
            return math.nan
        # The integrand is a bell at x = 0, with a notch of width |1 − s|. Geometric panels follow both.
        top = min(math.pi, 20 / math.sqrt(root * (u + 2 * earned)))
        points, weights = np.polynomial.legendre.leggauss(16)
        previous, panels = math.nan, 16
        while 16 * panels <= _MOST_NODES:
            edges = np.union1d(np.linspace(0, top, panels + 1), top * 0.5 ** np.arange(40))
            half = np.diff(edges)[:, None] / 2
            x = edges[:-1, None] + half * (1 + points)
            gap = (1 - root) ** 2 + 4 * root * np.sin(x / 2) ** 2
            waves = 2 * np.sin(u * root * np.sin(x) + x) * np.sin(x)
            later = float(
                (np.exp(u * (root * np.cos(x) - 1) - earned * gap) * waves / gap * half @ weights).sum()
            )
            if abs(later - previous) * load < 1e-9:
                return (load * math.exp((load - 1) * u) if load < 1 else 1.0) - load / math.pi * later
            previous, panels = later, 2 * panels
        return math.nan


@dataclass(frozen=True)
class ExponentialWithInterest(ClosedForm):
    """For a whole K = λ/r and λ = μ = 1, ψ = e^{−u}·Σ_{j<K} αⱼ(T)·uʲ/j!, where α(0) = 0 and

    αⱼ′ = c·αⱼ₊₁ + (rj − c − 1)·αⱼ + (1 − rj)·αⱼ₋₁,    α₋₁ = 1,  α_K = 0

    The income c must not be negative.
    """

    mean: float
    frequency: float
    premium: float
    horizon: float
    ratio: int  # K

    @property
    def name(self) -> str:
        return "exponential claims with interest, up to a horizon"

    def _ruin(self, surplus: Array) -> Array:
        from scipy.linalg import expm
        from scipy.special import gammaln, xlogy

        income, j = self.premium / (self.frequency * self.mean), np.arange(self.ratio)
        down = 1 - j / self.ratio
        rates = np.diag(np.r_[0, -income - down]) + np.diag(down, -1)
        rates += np.diag(np.r_[0, np.full(self.ratio - 1, income)], 1)
        alpha = expm(rates * self.frequency * self.horizon)[1:, 0]
        u = surplus[:, None] / self.mean
        return np.exp(xlogy(j, u) - u - gammaln(j + 1)) @ alpha


def exponential_by_horizon(
    mean: float, frequency: float, premium: float, interest: float, horizon: float
) -> ClosedForm | None:
    """The form for exponential claims that applies, if any does. `premium` is the net income."""
    if min(mean, frequency, premium, horizon) <= 0:
        return None
    if not interest:
        return ExponentialByHorizon(mean, frequency, premium, horizon)
    ratio = frequency / interest
    if ratio <= _MOST_EQUATIONS and math.isclose(ratio, round(ratio), rel_tol=1e-12):
        return ExponentialWithInterest(mean, frequency, premium, horizon, round(ratio))
    return None


def ruin_from_zero(business: Generator, horizon: float, most_nodes: int = _MOST_NODES) -> float | None:
    """ψ(0, T) = 1 − E (cT − A)₊/(cT) for the total A by T, with no interest and c > 0 (the ballot theorem).

    The law of A comes from two lattices, extrapolated. None if they would need more than `most_nodes`.
    """
    kernel, earned = business.kernel, float(business.income) * horizon
    needed = 32 * earned * float(kernel.survival(0.0) / kernel.mean)  # nodes, at 32 to the mean payment
    if needed > most_nodes:
        return None
    count, found = 1 << max(math.ceil(math.log2(max(needed, 1))), 13), []
    for nodes in (count // 2, count):
        tails = -np.diff(kernel.stop_loss(np.linspace(0, earned, nodes + 1))) * (nodes / earned)
        damping = np.exp(-6 * np.arange(nodes) / nodes)  # on four times the range, exp(−24) wraps around
        one_claim = np.fft.rfft(-np.diff(tails, prepend=0.0) * damping, 4 * nodes)
        masses = np.fft.irfft(np.exp(float(business.rate) * horizon * one_claim))[:nodes] / damping
        found.append(1 - float(masses @ (1 - np.arange(nodes) / nodes)))
    return found[1] + (found[1] - found[0]) / 3
