"""The cell equations of one fixed control on even cells. They are a convolution, so FFTs solve them."""

from functools import cached_property

import numpy as np
from numpy.fft import irfft, rfft
from numpy.typing import NDArray
from scipy.linalg.blas import dtbsv

from ruinopt.discretize.dynamics import Array, Checkpoint, Generator, Kernel

_BLOCK = 128  # cells that are solved by substitution at a time
_BANDED = 1 << 17  # entries of a band matrix up to which substitution is quicker than Newton's method
_SUMMED = 512  # terms of a series up to which a product is quicker by sums than by FFT
_CHUNK = 1 << 14  # points that stay in the cache, and take long enough to be worth a checkpoint


def stop_loss_moments(kernel: Kernel, points: Array) -> Array:
    """π and π₂ at the points, as two rows."""
    moments = np.empty((2, len(points)))
    for start in range(0, len(points), _CHUNK):
        part = slice(start, start + _CHUNK)
        moments[:, part] = kernel.stop_loss_moments(points[part])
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
    """Solve pivotᵢ·mᵢ = sourceᵢ + Σ_{j<i} weight_{i−j}·mⱼ in O(n log² n), or in O(n log n) with one pivot.

    A single pivot must be at least the sum of the weights, so that the masses do not grow.
    """
    count, column = len(source), -weight[: len(source)]
    if isinstance(pivot, float):
        column[0] = pivot
        return _quotient(source, column, checkpoint)
    found, band, spectra = source.copy(), _band(column[:_BLOCK], _BLOCK), {}
    for start in range(0, count, _BLOCK):
        stop = min(start + _BLOCK, count)
        band[0, : stop - start] = pivot[start:stop]
        found[start:stop] = _substitute(band, found[start:stop])
        if stop < count:
            # The longest aligned run of blocks that ends here now acts on the next one of its length.
            done = stop // _BLOCK
            span = _BLOCK * (done & -done)
            if span not in spectra:
                spectra[span] = rfft(weight[: 2 * span], 2 * span)
            if span >= _CHUNK:
                checkpoint()
            spread = irfft(rfft(found[stop - span : stop], 2 * span) * spectra[span])
            found[stop : stop + span] += spread[span : span + count - stop]
    return found


def _quotient(above: Array, below: Array, checkpoint: Checkpoint) -> Array:
    """The power series above/below, to as many terms as each has.

    The reciprocal of `below` to half as many gives the first half, and then the rest from what that leaves.
    """
    count, half = len(below), (len(below) + 1) // 2
    width = count if below[-1] else 1 + int(below.nonzero()[0][-1])  # a cap on the claims makes it short
    if count * width <= _BANDED:
        return _substitute(_band(below[:width], count), above)
    reciprocal = _reciprocal(below[:half], checkpoint)
    if count <= _SUMMED:
        first = np.convolve(reciprocal, above[:half])[:half]
        left = above[half:] - np.convolve(below[1:], first, "valid")
        return np.concatenate([first, np.convolve(reciprocal, left)[: count - half]])
    size, (of_reciprocal, of_above, of_below) = _spectra(reciprocal, above, below)
    first = irfft(of_reciprocal * of_above, size)[:half]
    rest = irfft(of_reciprocal * (of_above - of_below * rfft(first, size)), size)[half:count]
    return np.concatenate([first, rest])


def _reciprocal(series: Array, checkpoint: Checkpoint) -> Array:
    """The power series 1/a, by Newton's method: r·(2 − a·r) has twice as many terms right as r."""
    count, half = len(series), (len(series) + 1) // 2
    if count <= _BLOCK:
        return _substitute(_band(series, count), np.eye(1, count)[0])
    first = _reciprocal(series[:half], checkpoint)
    if count >= _CHUNK:
        checkpoint()
    if count <= _SUMMED:
        rest = np.convolve(first, np.convolve(series[1:], first, "valid"))[: count - half]
    else:
        size, (of_first, of_series) = _spectra(first, series)
        rest = irfft(of_first * of_first * of_series, size)[half:count]
    return np.concatenate([first, -rest])


def _spectra(half: Array, *whole: Array) -> tuple[int, NDArray[np.complex128]]:
    """A size at which half·half·whole wraps around onto its first half alone, and each series' FFT."""
    padded = np.zeros((1 + len(whole), 3 << (len(half) - 1).bit_length()))
    for row, series in zip(padded, (half, *whole), strict=True):
        row[: len(series)] = series
    return padded.shape[1], rfft(padded)


def _band(column: Array, count: int) -> Array:
    """A lower triangular Toeplitz matrix of `count` columns, as BLAS stores a band: the diagonal is row 0."""
    band = np.empty((count, len(column)))
    band[:] = column
    return band.T


def _substitute(band: Array, source: Array) -> Array:
    return dtbsv(len(band) - 1, band[:, : len(source)], source, lower=1)
