"""The cell equations of one fixed control on even cells. They are a convolution, so FFTs solve them."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from numpy.fft import irfft, rfft
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.linalg.blas import dtrsv

from ruinopt.discretize.dynamics import Array, Checkpoint, Generator, Kernel

_SUBSTITUTED = 128  # cells in a block whose pivots differ
_DIVIDED = 1024  # cells in a block with one pivot
_CHUNK = 1 << 14  # the claim law is asked for this many points at a time, to stay in cache
# A block is padded to this many times its length, and damped to this share by the end of the padding.
# What wraps round is then no larger than the rounding error, which undoing the damping magnifies.
_PADDING, _WRAPPED = 8, 1e-14
_DAMPING = _WRAPPED ** (np.arange(_DIVIDED) / (_PADDING * _DIVIDED))


def stop_loss_moments(kernel: Kernel, points: Array) -> Array:
    """π and π₂ at the points, as two rows."""
    moments = np.empty((2, len(points)))
    for start in range(0, len(points), _CHUNK):
        part = slice(start, start + _CHUNK)
        moments[0, part] = kernel.stop_loss(points[part])
        moments[1, part] = kernel.second_stop_loss(points[part])
    return moments


class EvenCells:
    """pivotᵢ·mᵢ = sourceᵢ + Σ_{j<i} weight_{i−j}·mⱼ on [0, reach]."""

    def __init__(self, generator: Generator, reach: float, count: int, moments: Array | None = None) -> None:
        """`moments` may give the `stop_loss_moments` at the edges."""
        self.generator, self.reach, self.count = generator, reach, count
        if moments is None:
            moments = stop_loss_moments(generator.kernel, self.edges)
        self._stop_loss, self.seconds = moments
        rate = float(generator.rate)
        slopes = np.empty(count + 1)  # of π₂: at zero, and then across each cell
        slopes[0] = -generator.kernel.mean
        slopes[1:] = (self.seconds[1:] - self.seconds[:-1]) * (count / reach)
        self._slopes = slopes[1:]
        self.weight = rate * (slopes[1:] - slopes[:-1])
        self.source = rate * (self._stop_loss[:-1] - self._stop_loss[1:])
        self._pivot_without_interest = float(generator.income) - float(self.weight[0])

    @cached_property
    def edges(self) -> Array:
        return np.linspace(0, self.reach, self.count + 1)

    @cached_property
    def pivot(self) -> Array:
        return self._pivot_without_interest + self.generator.interest * (self.edges[:-1] + self.edges[1:]) / 2

    def masses(self, known: Array, checkpoint: Checkpoint) -> Array:
        """All the masses, given the first few. NaN if a pivot is not positive."""
        start, count = len(known), self.count
        pivot = self.pivot[start:] if self.generator.interest else self._pivot_without_interest
        if (pivot if isinstance(pivot, float) else pivot[0]) <= 0:
            return np.full(count, np.nan)
        if not start:
            return deconvolve(pivot, self.weight, self.source, checkpoint)
        source = self.source[start:] + irfft(rfft(known, count) * rfft(self.weight), count)[start:]
        return np.append(known, deconvolve(pivot, self.weight, source, checkpoint))

    def masses_and_rest(self, checkpoint: Checkpoint) -> Array:
        """The masses, followed by the mass beyond the last edge."""
        masses = self.masses(np.empty(0), checkpoint)
        return np.concatenate([masses, [self.rest(masses)]])

    def rest(self, masses: Array) -> float:
        """The mass beyond the last edge: exact without interest, and an upper bound with it."""
        drift = float(self.generator.drift) + self.generator.interest * self.reach
        crossing = self._stop_loss[-1] - masses @ self._slopes[::-1]
        return max(float(self.generator.rate) * crossing, 0.0) / drift if drift > 0 else np.inf


def deconvolve(pivot: Array | float, weight: Array, source: Array, checkpoint: Checkpoint) -> Array:
    """Solve pivotᵢ·mᵢ = sourceᵢ + Σ_{j<i} weight_{i−j}·mⱼ in O(n log² n), a block at a time.

    A single pivot must be at least the sum of the weights, so that the masses do not grow.
    """
    count = len(source)
    solve: Callable[[Array, int], Array]
    if isinstance(pivot, float):
        if count <= _DIVIDED:
            return _divide(pivot, weight, source)
        size = _DIVIDED
        solve = partial(_multiply, rfft(_divide(pivot, weight, np.eye(1, size)[0]), 2 * size))
    else:
        size = min(_SUBSTITUTED, count)
        block = sliding_window_view(np.append(np.zeros(size - 1), -weight[:size]), size)[:, ::-1].copy("F")
        solve = partial(_substitute, block, pivot)
    found, spectra = source.copy(), {}
    for start in range(0, count, size):
        stop = min(start + size, count)
        found[start:stop] = solve(found[start:stop], start)
        if stop < count:
            # The longest aligned stretch that ends here now acts on the next one of its length.
            done = stop // size
            span = size * (done & -done)
            if span not in spectra:
                spectra[span] = rfft(weight[: 2 * span], 2 * span)
            if span >= _CHUNK:
                checkpoint()
            spread = irfft(rfft(found[stop - span : stop], 2 * span) * spectra[span])
            found[stop : stop + span] += spread[span : span + count - stop]
    return found


def _substitute(block: Array, pivot: Array, source: Array, start: int) -> Array:
    """The masses from cell `start`. `block` holds the weights, negated, and takes each block's pivots."""
    block = block[: len(source), : len(source)]
    np.fill_diagonal(block, pivot[start : start + len(source)])
    return dtrsv(block, source, lower=1)


def _multiply(reciprocal: NDArray[np.complex128], source: Array, _: int) -> Array:
    """The masses of any block, from the spectrum of the series 1/(pivot − weight(z))."""
    return irfft(rfft(source, 2 * _DIVIDED) * reciprocal)[: len(source)]


def _divide(pivot: float, weight: Array, source: Array) -> Array:
    """The coefficients of source(z)/(pivot − weight(z)), from its values on a circle |z| < 1."""
    count = len(source)
    size = 1 << (count - 1).bit_length()
    damping = _DAMPING[:: _DIVIDED // size][:count]
    damped = np.array([source, weight[:count]]) * damping
    damped[1, 0] = 0  # a cell's weight on itself is in the pivot
    above, below = rfft(damped, _PADDING * size)
    return irfft(above / (pivot - below))[:count] / damping
