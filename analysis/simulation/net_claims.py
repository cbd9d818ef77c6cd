"""The claims that the insurer keeps, in each cell of a policy: all that the surplus process knows of them."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ruinopt.analysis.simulation.payment import Payment
from ruinopt.models.contracts.lever import Position
from ruinopt.models.laws.base import Array

Cells = NDArray[np.intp]

_RAREST = 1e-30  # claims rarer than this do not matter
_QUANTILE_NODES = 40_000  # of the table that inverts the law's limited mean


class NetClaims:
    """In cell i claims come at `frequency[i]`, and the insurer keeps Z of each, with E Z = `mean[i]`."""

    def __init__(self, kept: Payment, frequency: Array) -> None:
        self.frequency, self._kept, self._law = frequency, kept, kept.law
        self.mean = self._by_cell(kept.mean)
        terms: list[tuple[Any, ...]] = [
            (rise.start, rise.run, rise.low, rise.height, rise.mean) for rise in kept.rises
        ]
        table = np.array([[self._by_cell(term) for term in row] for row in terms or [(0.0,) * 5]])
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
        """The whole claim Y that gives `largest`. It lies past every rise's start, to take in the jumps."""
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


class ClaimsOfLines:
    """`NetClaims` of several independent lines. A claim comes from each in proportion to its frequency."""

    def __init__(self, lines: Sequence[NetClaims]) -> None:
        self._lines = lines
        self._rates = np.array([line.frequency for line in lines])
        self.frequency = self._rates.sum(axis=0)
        self._shares = self._rates / np.maximum(self.frequency, 1e-300)
        self.mean = (self._shares * [line.mean for line in lines]).sum(axis=0)
        self.scale = float(self.mean.max()) or max(line.scale for line in lines)
        self.largest = max(line.largest for line in lines)

    def limited_mean(self, amounts: Array) -> Array:
        return (self._shares[:, :, None] * [line.limited_mean(amounts) for line in self._lines]).sum(axis=0)

    def sample(self, cell: Cells, rng: np.random.Generator) -> Array:
        return self._drawn(NetClaims.sample, self._rates, cell, rng)

    def ladder_heights(self, cell: Cells, rng: np.random.Generator) -> Array:
        """A new low comes from each line in proportion to its expected claims."""
        return self._drawn(
            NetClaims.ladder_heights, self._rates * [line.mean for line in self._lines], cell, rng
        )

    def _drawn(
        self, draw: Callable[..., Array], weights: Array, cell: Cells, rng: np.random.Generator
    ) -> Array:
        reached = weights.cumsum(axis=0)[:, cell]
        chosen, drawn = (reached[:-1] < rng.random(len(cell)) * reached[-1]).sum(axis=0), np.empty(len(cell))
        for place, line in enumerate(self._lines):
            drawn[chosen == place] = draw(line, cell[chosen == place], rng)
        return drawn


def net_claims(positions: Sequence[Position], shape: tuple[int, ...]) -> NetClaims | ClaimsOfLines:
    """The net claims of a book, from each line's position after its levers have acted on a `Payment`."""
    lines = [
        NetClaims(cast(Payment, each.retained), np.full(shape, each.frequency, dtype=float))
        for each in positions
    ]
    return lines[0] if len(lines) == 1 else ClaimsOfLines(lines)
