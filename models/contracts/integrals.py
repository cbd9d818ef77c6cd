"""The repeated integrals of a claim's survival function S, from which those of any contract follow."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from ruinopt.discretize.dynamics import Array
from ruinopt.discretize.table import CubicTable, on_buckets
from ruinopt.models.laws import ClaimLaw

_RAREST = 1e-60  # the table ends at claims this rare
_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(3)
_LOG_STEP = 0.015  # between its nodes: cubic interpolation is then good to about eight digits


class ClaimIntegrals:
    """`first`′ = S and `second`′ = `first`, with the constants that lose the fewest digits in differences.

    No contract looks at claims above `ceiling`. Where that is infinite, `first` vanishes at infinity.
    """

    def __init__(self, law: ClaimLaw, ceiling: float = math.inf) -> None:
        self.law, self.ceiling = law, ceiling
        self._from_zero = math.isfinite(ceiling) and ceiling < 0.1 * float(law.stop_loss(ceiling))
        self._from_tail = law.mgf_limit > 0 or law.second_moment < 1e4 * law.mean**2
        self.second_at_infinity = 0.0 if self._from_tail else -law.second_moment / 2
        self._distorted: dict[float, DistortedIntegral] = {}

    def first(self, y: Array) -> Array:
        """−E (Y − y)₊, or E min(Y, y) under a ceiling that is low beside the mean."""
        return self.law.limited_mean(y) if self._from_zero else -self.law.stop_loss(y)

    @cached_property
    def first_at_zero(self) -> Array:
        """Most losses start to rise there, so it is looked up once."""
        return self.first(np.zeros(()))

    def second(self, y: Array) -> Array:
        """E (Y − y)₊²/2, less a constant where that is huge or infinite."""
        if self._from_tail and not self._from_zero:
            return self.law.stop_loss_square(y) / 2
        return y * self.first(y) - self.law.limited_square(y) / 2

    def first_and_second(self, y: Array) -> Array:
        """Both, as two rows, for a flat array."""
        if self._from_tail and not self._from_zero:
            return self.law.stop_loss_and_square(y) * [[-1], [1 / 2]]
        first = self.first(y)
        return np.array([first, y * first - self.law.limited_square(y) / 2])

    def distorted_stop_loss(self, power: float) -> "DistortedIntegral":
        if power not in self._distorted:
            self._distorted[power] = DistortedIntegral(self.law, power)
        return self._distorted[power]

    def second_and_third(self, y: Array) -> tuple[Array, Array]:
        """`second`, and a function that has it as its slope."""
        raise NotImplementedError("Only tabulated integrals have a third.")


class TabulatedIntegrals(ClaimIntegrals):
    """`ClaimIntegrals` by interpolation, for grids that look the law up for every pair of cells."""

    def __init__(self, exact: ClaimIntegrals, scale: float) -> None:
        super().__init__(exact.law, exact.ceiling)
        self._table = CubicTable(exact, _nodes(exact.law, scale), light=exact.law.mgf_limit > 0)

    def first(self, y: Array) -> Array:
        return self._table.first(np.asarray(y))

    def second(self, y: Array) -> Array:
        return self._table.second(np.asarray(y))

    def first_and_second(self, y: Array) -> Array:
        return np.array([self.first(y), self.second(y)])

    def second_and_third(self, y: Array) -> tuple[Array, Array]:
        return self._table.second_and_third(np.asarray(y))


class DistortedIntegral:
    """∫ S(y)^power dy between two claims, by Gauss's rule between the nodes of the law.

    Beyond the last node the tail is continued as a power law, which says whether the integral is finite.
    """

    def __init__(self, law: ClaimLaw, power: float) -> None:
        self._law, self._power = law, power
        self._nodes = nodes = _nodes(law, float(law.exceeded(0.5 * law.survival(0.0))))
        self._above = np.r_[np.cumsum(self._panel(nodes[:-1], nodes[1:])[::-1])[::-1], 0.0]
        near, far = law.survival(nodes[-1] * np.array([0.5, 1.0])) ** power
        index = math.log2(near / far) if far > 0 else math.inf
        self._tail = nodes[-1] * far / (index - 1) if index > 1 + 1e-9 else math.inf

    def __call__(self, start: Any, end: Any) -> Array:
        return self._from(start) - self._from(end) + np.where(np.isinf(end) & (start < end), self._tail, 0.0)

    def _from(self, y: Any) -> Array:
        y = np.minimum(y, self._nodes[-1])
        after = self._nodes.searchsorted(y)
        return self._above[after] + self._panel(y, self._nodes[after])

    def _panel(self, low: Array, high: Array) -> Array:
        half = np.expand_dims(high - low, -1) / 2
        points = np.expand_dims(low, -1) + half * (1 + _GAUSS_POINTS)
        return (self._law.survival(points) ** self._power * half) @ _GAUSS_WEIGHTS


def _nodes(law: ClaimLaw, scale: float) -> Array:
    """The atoms and corners of the law, and for a density its quantiles and a geometric sequence."""
    atoms, chances = law.atoms()
    atoms = atoms[atoms > 1e-14 * scale]  # smaller ones are zero but for rounding
    if chances.sum() > 1 - 1e-12:
        return np.unique(np.r_[0.0, atoms])
    far = min(float(law.exceeded(_RAREST)), 1e18 * scale)
    body, head, tail = (
        np.linspace(0, 1, 500)[1:-1],
        np.geomspace(1e-9, 1e-2, 60),
        np.geomspace(_RAREST, 0.1, 1500),
    )
    quantiles = law.exceeded(np.r_[body, 1 - head, tail])
    geometric = np.exp(np.arange(math.log(1e-8 * min(scale, far)), math.log(far), _LOG_STEP))
    spread = np.unique(np.r_[geometric, quantiles[(quantiles > geometric[0]) & (quantiles < far)]])
    # Buckets are too coarse for a law that lies within a few percent of its median.
    if np.ptp(np.log(law.exceeded([0.16, 0.84]) + geometric[0])) > 0.05:
        spread = on_buckets(spread)
    distinct = spread[np.r_[True, np.diff(np.log(spread)) > 1e-6]]
    return np.unique(np.r_[0.0, distinct, atoms, law.corners(), far])
