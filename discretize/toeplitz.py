"""The cell equations of one fixed control on even cells. They are a convolution, so FFTs solve them."""

from collections.abc import Callable

import numpy as np
from numpy.fft import irfft, rfft
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg.blas import dtrsv

from ruinopt.discretize.dynamics import Array, Checkpoint, Generator

_DIRECT = 128  # blocks of this size are solved by substitution
_CHUNK = 1 << 14  # the claim law is asked for this many points at a time, to stay in cache


class EvenCells:
    """pivotᵢ·mᵢ = sourceᵢ + Σ_{j<i} weight_{i−j}·mⱼ on [0, reach]."""

    def __init__(
        self, generator: Generator, reach: float, count: int, halved: "EvenCells | None" = None
    ) -> None:
        """`halved` is the same stretch on half the cells, whose look-ups are not made again."""
        self.generator = generator
        self.edges = edges = np.linspace(0, reach, count + 1)
        self._stop_loss: Array = _at_edges(
            generator.kernel.stop_loss, edges, halved._stop_loss if halved else None
        )
        self.seconds: Array = _at_edges(
            generator.kernel.second_stop_loss, edges, halved.seconds if halved else None
        )
        self._slopes = np.diff(self.seconds) * (count / reach)
        self.weight = generator.rate * np.diff(self._slopes, prepend=-generator.kernel.mean)
        self.source = -generator.rate * np.diff(self._stop_loss)
        self.pivot = generator.income - self.weight[0] + generator.interest * (edges[:-1] + edges[1:]) / 2

    def masses(self, known: Array, checkpoint: Checkpoint) -> Array:
        """All the masses, given the first few. NaN if a pivot is not positive."""
        start, count = len(known), len(self.source)
        if self.pivot[start] <= 0:
            return np.full(count, np.nan)
        source = self.source[start:]
        if start:
            source = source + irfft(rfft(known, count) * rfft(self.weight), count)[start:]
        return np.append(known, deconvolve(self.pivot[start:], self.weight, source, checkpoint))

    def rest(self, masses: Array) -> float:
        """The mass beyond the last edge: exact without interest, and an upper bound with it."""
        drift = float(self.generator.drift + self.generator.interest * self.edges[-1])
        crossing = self._stop_loss[-1] - masses @ self._slopes[::-1]
        return max(float(self.generator.rate * crossing), 0.0) / drift if drift > 0 else np.inf


def deconvolve(pivot: Array, weight: Array, source: Array, checkpoint: Checkpoint) -> Array:
    """Solve pivotᵢ·mᵢ = sourceᵢ + Σ_{j<i} weight_{i−j}·mⱼ in O(n log² n)."""
    count = len(source)
    size = min(_DIRECT, count)
    block = sliding_window_view(np.append(np.zeros(size - 1), -weight[:size]), size)[:, ::-1].copy("F")
    found, spectra, diagonal = source.copy(), {}, np.arange(size)
    for start in range(0, count, size):
        stop = min(start + size, count)
        if stop - start < size:
            diagonal = diagonal[: stop - start]
            block = block[: stop - start, : stop - start]
        block[diagonal, diagonal] = pivot[start:stop]
        found[start:stop] = dtrsv(block, found[start:stop], lower=1)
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


def _at_edges(function: Callable[[Array], Array], edges: Array, every_other: Array | None) -> Array:
    found = np.empty(len(edges))
    points, fresh = edges, found
    if every_other is not None:
        found[::2], points, fresh = every_other, edges[1::2], found[1::2]
    for start in range(0, len(points), _CHUNK):
        fresh[start : start + _CHUNK] = function(points[start : start + _CHUNK])
    return found
