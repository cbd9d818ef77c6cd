"""The claims that the insurer keeps, in each cell of a policy: all that the surplus process knows of them."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ruinopt.analysis.simulation.payment import Payment, Rise
from ruinopt.models.laws.base import Array

Cells = NDArray[np.intp]

_RAREST = 1e-30  # claims rarer than this do not matter
_QUANTILE_NODES = 40_000  # of the table that inverts the law's limited mean


class NetClaims:
    """In cell i claims come at `frequency[i]`, and the insurer keeps Z of each, with E Z = `mean[i]`."""

    def __init__(self, kept: Payment, frequency: Array) -> None:
        self.frequency, self._kept, self._law = frequency, kept, kept.law
        self.mean = self._by_cell(kept.mean)
        rises = kept.rises or [Rise(kept.law, 0.0, 0.0, 0.0, 0.0)]  # where all risk is ceded
        terms = [(rise.start, rise.run, rise.low, rise.height, rise.mean) for rise in rises]
        table = np.array([[self._by_cell(term) for term in row] for row in terms])
        self._start, self._run, self._low, self._height, self._area = table.swapaxes(0, 1)  # rises × cells

    def _by_cell(self, term: ArrayLike) -> Array:
        return np.broadcast_to(term, self.frequency.shape)

    def limited_mean(self, amounts: Array) -> Array:
        """E min(Z, amount), of shape (cells, amounts)."""
        means = self._kept.limited_mean(amounts[:, None])
        return np.broadcast_to(means, (len(amounts), len(self.frequency))).T

    def sample(self, cell: Cells, rng: np.random.Generator) -> Array:
        """Z for a new claim in each of these cells."""
        claim, kept = self._law.sample(len(cell), rng), np.zeros(len(cell))
        for start, run, height in zip(self._start, self._run, self._height, strict=True):
            excess = np.maximum(claim - start[cell], 0) if start.any() else claim
            kept += np.minimum(excess / run[cell], height[cell]) if run.any() else height[cell] * (excess > 0)
        return kept

    def ladder_heights(self, cell: Cells, rng: np.random.Generator) -> Array:
        """Draws from the density P(Z > t) / E Z, by inverting E min(Z, t)."""
        area, below = rng.random(len(cell)) * self.mean[cell], np.cumsum(self._area, axis=0) - self._area
        rise = (below[:, cell] <= area).sum(axis=0) - 1, cell
        area, run = area - below[rise], self._run[rise]
        chance, limited_mean = (term[rise] for term in self._at_starts)
        claim = np.interp(limited_mean + area * run, *self._inverse_limited_mean)
        ramp = run > 0
        part = np.where(ramp, claim - self._start[rise], area) / np.where(
            ramp, run, np.maximum(chance, 1e-300)
        )
        return self._low[rise] + np.clip(part, 0, self._height[rise])

    @cached_property
    def scale(self) -> float:
        """A typical Z, as the unit of money."""
        return float(self.mean.max()) or float(self._law.limited_mean(self._law.exceeded(1e-3))) or 1.0

    @cached_property
    def largest(self) -> float:
        """Beyond this, claims are capped or too rare to matter."""
        return float(np.max(self._kept(self._largest_claim)))

    @cached_property
    def _largest_claim(self) -> float:
        """The same for the whole claim Y. It lies past the start of every rise, to take in the jumps."""
        last = max((self._start + self._height * self._run).max(), 2 * self._start.max(), self.scale)
        return float(min(self._law.exceeded(_RAREST), last, self.scale / _RAREST))

    @cached_property
    def _at_starts(self) -> tuple[Array, Array]:
        return self._law.survival(self._start), self._law.limited_mean(self._start)

    @cached_property
    def _inverse_limited_mean(self) -> tuple[Array, Array]:
        top = self._largest_claim
        spread = np.geomspace(1e-6 * min(self.scale, top), top, _QUANTILE_NODES)
        sizes = np.unique(np.r_[0, spread, self._law.atoms()[0]])
        return np.maximum.accumulate(self._law.limited_mean(sizes)), sizes
