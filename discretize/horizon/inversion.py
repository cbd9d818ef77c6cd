"""ψ(u, T) with a positive income and no interest, from its Laplace transform in T.

The transform is m(u)/q, where m(u) = E exp(−qτ) at the time of ruin τ. With S(z) = P(Z > z), the
Dickson–Hipp transform K(y) = ∫ exp(−ρ(z − y))·S(z) dz over z > y, and the root of Lundberg's equation
ρ·(c − λ·K(0)) = q that has Re ρ > 0, it solves the renewal equation of Gerber and Shiu (1998):

    (1 − m(0))·m(u) + (λ/c)·∫₀ᵘ m′(u − y)·K(y) dy = (1 − m(0))·(λ/c)·K(u),    1 − m(0) = q/(cρ)

The cells cover the surplus alone, so the cost does not grow with the number of claims by T.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.fft import fft, ifft, rfft
from scipy.linalg.blas import ztbsv

from ruinopt.discretize.dynamics import Array, Checkpoint, Generator, Kernel
from ruinopt.discretize.grid import geometric

Complex = NDArray[np.complex128]

_ABSCISSA = 10.0  # Re q·T. Later times leak in by exp(−20), and rounding grows by exp(10)
_PADDING, _DAMPING = 3, 21.0  # of the FFT: exp(−21) wraps around, and rounding grows by exp(7)
_AVERAGED = 3 / 8  # the share of the series' terms over which Euler's rule averages its partial sums
_CUTS = (1.0, 31 / 32, 7 / 8, 25 / 32, 11 / 16)  # shares of the terms: the sum, and shorter ones as its check
# Lundberg's equation is solved roughly, then well: the ratio of the cells' widths, and the root's accuracy.
_ROUGHLY, _WELL = (1.5, 1e-3), (1.04, 1e-14)
_BEYOND = 4  # incomes by T, or reaches, from which exp(−ρz) and exp(−sz) are nothing
_CELLS_A_FREQUENCY = 4  # so that a series in u can be interpolated between the edges
_FILTER_ORDER, _LOG_FILTERED = 8, -36.0  # the exponential filter falls to rounding at the last frequency
_BATCH = 1 << 16  # points times terms that are worked on together, to stay in cache


class Inversion:
    """The Fourier series of Abate and Whitt (1995), at qⱼ = (10 + iπj)/T for j = 0, …, `terms`."""

    def __init__(self, generator: Generator, horizon: float, terms: int, typical_claim: float) -> None:
        self.terms, self._kernel = terms, generator.kernel
        self._rate, self._income = float(generator.rate), float(generator.income)
        self._q = q = np.asarray(_ABSCISSA + 1j * math.pi * np.arange(terms + 1), complex) / horizon
        sums = [_euler_weights(terms, round(cut * terms)) for cut in _CUTS]
        self._weights = np.vstack([np.array(sums) / q, sums[0]]) * (math.exp(_ABSCISSA) / horizon)

        self._roots: Complex = (self._rate + q) / self._income
        self._earned, kink = self._income * horizon, self._kernel.likeliest_kink()
        narrowest = 0.01 * min(typical_claim, 1 / abs(self._roots[-1]))
        for ratio, accuracy in (_ROUGHLY, _WELL):
            edges = geometric(narrowest * (ratio - 1), _BEYOND * self._earned, ratio)
            self._edges = self._paying(np.union1d(edges, kink or 0.0))
            self._solve_lundberg(accuracy)
        self._shortfall = q / (self._income * self._roots)  # 1 − m(0)
        self._ripple = _ripple(generator, horizon, kink or typical_claim)

    def on_cells(self, reach: float, count: int, checkpoint: Checkpoint) -> Array:
        """At the edges of even cells: ψ, the error of cutting the series, and a bound on ripples beyond it.

        The shape is (3, count + 1). m is linear in each cell, so the rows are a convolution, of order two.
        """
        width, size = reach / count, _PADDING * count
        ends, drops = _linear_survival(self._kernel, np.linspace(0, reach + width, count + 2))
        far_ends, far_drops = _linear_survival(self._kernel, self._edges, start=reach + width)
        beyond = self._of_ends @ far_ends + self._of_drops @ far_drops
        damping = np.exp(-_DAMPING / size * np.arange(count + 1))
        difference = -np.expm1(-(_DAMPING + 2j * math.pi * np.fft.fftfreq(size, 1 / size)) / size)
        load = self._rate / self._income
        damped_load = load * damping
        wide = np.abs(self._roots).min() * width > 0.5

        series = np.zeros((len(self._weights), size), complex)
        batches = _batches(self.terms + 1, size)
        space = np.empty((2, len(self._roots[batches[0]]), size), complex)
        for these in batches:
            checkpoint()
            decay, shortfall = self._roots[these, None] * width, self._shortfall[these, None]
            first, second, third = _exponential_moments(decay)
            at_edges = _sum_backwards(np.c_[first * ends + second * drops, beyond[these]], np.exp(-decay))
            at_edges[:, :1] = (1 - shortfall) / load
            means = second * ends + third * drops + first * at_edges[:, 1:]
            if wide:  # S is far from linear in a first cell that holds most claims, but K′ = ρK − S is exact
                means[:, :1] = (ends[0] + drops[0] / 2 + np.diff(at_edges[:, :2])) / decay
            # Each term is source/(shortfall + difference·weights). In place, since these rows are long.
            padded = space[:, : len(means)]
            padded[0, :, : count + 1] = means * damped_load
            padded[1, :, : count + 1] = (shortfall * at_edges[:, :-1] + (1 - shortfall) * means) * damped_load
            padded[:, :, count + 1 :] = 0
            weights, source = fft(padded, overwrite_x=True)
            weights *= difference
            weights += shortfall
            source /= weights
            series += self._weights[:, these] @ source
        return self._with_errors(ifft(series)[:, : count + 1].real / damping)

    def by_frequencies(self, reach: float, count: int, checkpoint: Checkpoint) -> Array:
        """The rows of `on_cells`, from a Fourier series in u. Cells may be wide, if ψ is smooth.

        The transform of m in u is λK̂/(q/ρ + s·λK̂), with K̂(s) = (Ŝ(s) − Ŝ(ρ))/(ρ − s). A smooth filter
        confines the error from the jump at zero to the first cells (Gottlieb and Shu 1997).
        """
        size, frequencies = _PADDING * count, count // _CELLS_A_FREQUENCY
        orders = np.arange(-frequencies, frequencies + 1)
        s = np.asarray((_DAMPING + 2j * math.pi * orders) / (_PADDING * reach), complex)
        far = geometric(self._edges[1], _BEYOND * max(reach, self._earned), _WELL[0])
        edges = self._paying(np.union1d(far, np.linspace(0, reach, frequencies // _PADDING + 1)))
        of_roots = _survival_transform(self._kernel, edges, self._roots, checkpoint)
        upper = _survival_transform(self._kernel, edges, s[frequencies:], checkpoint)
        of_s = np.concatenate([upper[:0:-1].conj(), upper])

        series = np.zeros((len(self._weights), size), complex)
        for these in _batches(self.terms + 1, len(s)):
            checkpoint()
            tails = (
                self._rate / self._income * (of_s - of_roots[these, None]) / (self._roots[these, None] - s)
            )
            series[:, orders] += self._weights[:, these] @ (
                tails / (self._shortfall[these, None] + s * tails)
            )
        series[:, orders] *= np.exp(_LOG_FILTERED * (orders / frequencies) ** _FILTER_ORDER)
        sums = ifft(series)[:, : count + 1].real * (count / reach)
        return self._with_errors(sums * np.exp(_DAMPING / size * np.arange(count + 1)))

    def _with_errors(self, sums: Array) -> Array:
        ruin, *shorter, density = sums
        return np.array([ruin, np.abs(shorter - ruin).max(axis=0), np.abs(density) * self._ripple])

    def _paying(self, edges: Array) -> Array:
        """The edges up to where no claim reaches."""
        return edges[: 1 + np.count_nonzero(self._kernel.stop_loss(edges) > 1e-18 * self._kernel.mean)]

    def _solve_lundberg(self, accuracy: float) -> None:
        """Newton's method for every ρ, which leaves the weights that give K(y) from S on y + the edges."""
        ends, drops = _linear_survival(self._kernel, self._edges)
        starts, stops, widths = self._edges[:-1], self._edges[1:], np.diff(self._edges)
        for _ in range(100):
            roots = self._roots
            first, second, third = _exponential_moments(roots[:, None] * widths)
            discount = np.exp(-roots[:, None] * starts)
            self._of_ends, self._of_drops = discount * first, discount * second
            margin = self._income - self._rate * (self._of_ends @ ends + self._of_drops @ drops)
            moment = (  # ∫ z·exp(−ρz)·S(z) dz
                self._of_ends @ (ends * stops)
                + self._of_drops @ (drops * stops - ends * widths)
                - (discount * third) @ (2 * drops * widths)
            )
            slope = margin + self._rate * roots * moment
            step = (roots * margin - self._q) / slope
            if (np.abs(step) <= accuracy * np.abs(roots) * np.maximum(self._income / np.abs(slope), 1)).all():
                return
            roots = roots - step
            self._roots = np.maximum(roots.real, self._q.real / self._income) + 1j * roots.imag


def _batches(rows: int, length: int) -> list[slice]:
    """Runs of rows of this `length` that fit in the cache."""
    batch = max(_BATCH // length, 1)
    return [slice(start, start + batch) for start in range(0, rows, batch)]


def _survival_transform(kernel: Kernel, edges: Array, s: Complex, checkpoint: Checkpoint) -> Complex:
    """Ŝ(s) = ∫ exp(−sz)·P(Z > z) dz, with P(Z > z) linear in each cell."""
    (ends, drops), found = _linear_survival(kernel, edges), np.empty(len(s), complex)
    for these in _batches(len(s), len(edges)):
        checkpoint()
        first, second, _ = _exponential_moments(s[these, None] * np.diff(edges))
        found[these] = (np.exp(-s[these, None] * edges[:-1]) * (first * ends + second * drops)).sum(axis=1)
    return found


def _euler_weights(terms: int, last: int) -> Array:
    """Of each term of an alternating series, in the binomial average of the partial sums up to `last`."""
    order = round(_AVERAGED * terms)
    tail = np.cumsum([math.comb(order, k) / 2**order for k in range(order + 1)])[::-1]
    weights = np.r_[0.5, np.ones(last - order - 1), tail, np.zeros(terms - last)]
    return weights * (-1.0) ** np.arange(terms + 1)


def _linear_survival(kernel: Kernel, edges: Array, start: float = 0.0) -> tuple[Array, Array]:
    """The line with the mass and the mean of S in each cell: its right end and its drop, times the width."""
    widths, stop_loss = np.diff(edges), kernel.stop_loss(start + edges)
    masses = -np.diff(stop_loss)
    drops = (
        6 * (stop_loss[:-1] + stop_loss[1:]) + 12 * np.diff(kernel.second_stop_loss(start + edges)) / widths
    )
    # In a narrow cell that difference is rounding error. An atom in its middle gives the steepest line.
    heights = np.r_[kernel.survival(start), masses / widths, 0.0]
    drops = np.clip(drops, 0, 1.5 * widths * np.abs(heights[:-2] - heights[2:]))
    return masses - drops / 2, drops


def _exponential_moments(z: NDArray[np.inexact]) -> tuple[Complex, Complex, Complex]:
    """∫₀¹ exp(−zt)·(1 − t)ᵏ/k! dt for k = 0, 1, 2."""
    first, second, third = (np.empty(z.shape, complex) for _ in range(3))
    small = np.abs(z) < 0.25
    near, far = z[small], z[~small]
    series = np.full_like(near, 1 / math.factorial(13))
    for k in range(12, 2, -1):
        series = 1 / math.factorial(k) - near * series
    third[small] = series
    second[small] = series = 0.5 - near * series
    first[small] = 1 - near * series
    first[~small] = moment = (1 - np.exp(-far)) / far
    second[~small] = moment = (1 - moment) / far
    third[~small] = (0.5 - moment) / far
    return first, second, third


def _sum_backwards(terms: Complex, factors: Complex) -> Complex:
    """xₖ = termₖ + factor·xₖ₊₁ along each row, as one bidiagonal system."""
    band = np.zeros((*terms.shape, 2), dtype=complex)
    band[:, 1:, 0] = -factors
    return ztbsv(1, band.reshape(-1, 2).T, terms.ravel(), diag=1, overwrite_x=1).reshape(terms.shape)


def _ripple(generator: Generator, horizon: float, unit: float) -> float:
    """The height of ripples of ψ in T, per unit of its slope. They may be too quick for the series.

    Claims near a lattice of span 2π/ω make ruin come in waves of frequency ωc. What is left of these at T
    is |E exp(iωA)| = exp(−λT·E(1 − cos ωZ)), for the total A.
    """
    width, count = unit / 32, 2048
    above = -np.diff(generator.kernel.stop_loss(width * np.arange(count + 1))) / width
    angles = np.linspace(0, math.pi, 2 * count + 1)
    spread = ((1 - np.exp(-1j * angles)) * rfft(above, 4 * count)).real + above[-1] * np.cos(count * angles)
    peaks = spread < 0.9 * np.maximum.accumulate(spread)  # other than the one at ω = 0
    left = np.exp(-float(generator.rate) * horizon * np.maximum(spread[peaks], 0))
    return float(np.max(2 * left * width / angles[peaks], initial=0.0) / generator.income)
