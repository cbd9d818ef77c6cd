"""Ragulina (2016): exponential claims under a franchise, a limit or both, without interest."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from ruinopt.models.closed_forms.form import ClosedForm
from ruinopt.models.laws.base import Array

_DEGREE = 24  # holds a piece to rounding error, at the lengths that `_edges` allows
_MOST_PIECES = 500  # so that a comparison costs little beside the solve
_SETTLED = 1e-12  # a piece this close to the Cramér–Lundberg term has met it


@dataclass(frozen=True)
class ControlledFranchise(ClosedForm):
    """The best franchise in [0, largest]: the largest up to `switch`, and none above.

    The paper shows this for one example. It holds for every mean, loading and largest franchise: see
    docs/papers.md.
    """

    mean: float
    loading: float
    largest: float

    @property
    def name(self) -> str:
        return "exponential claims with a controlled franchise (Ragulina)"

    @property
    def switch(self) -> float:
        """x₀ = ln[γ(μ + D)/(μ(γ − D))]/(1/γ + 1/μ), for the largest franchise D and γ = (1 + η)(μ + D)."""
        gap = math.log1p(self.largest / self.mean) - math.log1p(-self.largest / self._income)
        return gap / (1 / self.mean + 1 / self._income)

    @property
    def _income(self) -> float:
        return (1 + self.loading) * (self.mean + self.largest)

    def _ruin(self, surplus: Array) -> Array:
        decay = self.loading / ((1 + self.loading) * self.mean)
        at_switch = 1 / (1 + self._income * decay)
        beyond = surplus - self.switch
        below = at_switch - (1 - at_switch) * np.expm1(beyond / self._income)
        return np.where(beyond < 0, below, at_switch * np.exp(-decay * beyond))


@dataclass(frozen=True)
class FranchiseAndLimit(ClosedForm):
    """Her Theorems 1, 3 and 5, piece by piece, for a limit that need not be a multiple of the franchise.

    With q = e^{(d−L)/μ}, and A the average of ψ over an exponential claim, her equation reads

        γ·ψ′(x) = ψ(x) − A(x−d) + q·[A(x−L) − ψ(x−L)]        μ·A′ = ψ − A        ψ = A = 1 below 0

    Written with exponentials, the terms of a piece grow and cancel. So each piece is held as its
    Chebyshev series, which does neither. Once the pieces have met the Cramér–Lundberg term C·e^{−Rx} over
    the span of a whole claim, the renewal equation keeps them there, and that term takes over.
    """

    mean: float
    franchise: float  # at most the limit
    limit: float
    income: float  # γ, the premium per claim that is paid

    @property
    def name(self) -> str:
        terms = ["a franchise"] * (self.franchise > 0) + ["a limit"] * math.isfinite(self.limit)
        return f"exponential claims with {' and '.join(terms)} (Ragulina)"

    def lundberg(self) -> tuple[float, float]:
        """C and R of the Cramér–Lundberg approximation ψ(x) ≈ C·e^{−Rx}."""
        paid = self._transform(0.0)[0]
        low, high = 0.0, 2 * math.log(self.income / paid) / paid  # Jensen's inequality bounds R
        while low < (middle := (low + high) / 2) < high:
            low, high = (middle, high) if self._transform(middle)[0] < self.income else (low, middle)
        return (self.income - paid) / (low * self._transform(low)[1]) if low else 1.0, low

    def _transform(self, s: float) -> tuple[float, float]:
        """∫ e^{st}·P(Z > t) dt, and its derivative in s."""
        below = _exponential_moments(s, self.franchise)
        above = _exponential_moments(s - 1 / self.mean, self.limit - self.franchise)
        shift = math.exp(min(s * self.franchise, 700))
        return below[0] + shift * above[0], below[1] + shift * (above[1] + self.franchise * above[0])

    def _ruin(self, surplus: Array) -> Array:
        factor, decay = self.lundberg()
        claim_span = min(self.limit, self.franchise + 30 * self.mean)
        nodes = _chebyshev()[0]
        at_zero = self._transform(0.0)[0] / self.income
        pieces = _Pieces(at_zero)
        close = _SETTLED * max(1.0, 0.01 / max(1 - at_zero, 1e-16))  # a thin loading blurs C
        furthest, last_apart, settled = surplus.max(), 0.0, False
        for end in self._edges():
            points, ruin = self._step(pieces, end, nodes)
            if not np.abs(ruin - factor * np.exp(-decay * points)).max() < close:
                last_apart = end
            settled = end - last_apart >= claim_span
            if settled or end >= furthest or pieces.count == _MOST_PIECES:
                break
        far = factor * np.exp(-decay * surplus)
        # The pieces carry an absolute rounding error, so the far term is the better one wherever they meet.
        near = pieces.at(np.minimum(surplus, pieces.end))[:, 0]
        near = np.where(np.abs(near - far) < _SETTLED / 100, far, near)
        return np.where(surplus <= pieces.end, near, far if settled else np.nan)

    def _edges(self) -> Iterator[float]:
        """The ends of the pieces. At j·d + k·L the derivative of order 2j + k jumps."""
        joints = {
            j * self.franchise + (k * self.limit if k else 0.0) for j in range(8) for k in range(15 - 2 * j)
        }
        longest = min(8 * self.mean, 3 * self.income)
        end = 0.0
        for joint in [*sorted(joints), math.inf]:
            while joint - end > 1e-13 * end:
                end = min(joint, end + longest)
                yield end

    def _step(self, pieces: "_Pieces", end: float, nodes: Array) -> tuple[Array, Array]:
        """Add the piece that stops at `end`. The unknowns are ψ′ and A′ at its nodes."""
        start, half = pieces.end, (end - pieces.end) / 2
        points = start + half * (nodes + 1)
        to_series = half * _chebyshev()[1]
        first = pieces.last

        def delayed(delay: float) -> tuple[Array, Array]:
            """ψ and A at the points less a delay: what is known, and the matrix on the unknown slopes."""
            past = points - delay
            within = (_basis((past - start) / half - 1) @ to_series) * (past > start)[:, None]
            return pieces.at(np.minimum(past, start)), within

        own, one = _chebyshev()[2] @ to_series, np.eye(_DEGREE)
        known_d, within_d = delayed(self.franchise)
        known_l, within_l = delayed(min(self.limit, 2 * end))
        q = math.exp((self.franchise - self.limit) / self.mean)
        system = np.block(
            [[self.income * one - own + q * within_l, within_d - q * within_l], [-own, self.mean * one + own]]
        )
        forcing = first[0] - known_d[:, 1] + q * (known_l[:, 1] - known_l[:, 0])
        slopes = np.linalg.solve(system, np.append(forcing, np.full(_DEGREE, first[0] - first[1])))
        series = to_series @ slopes.reshape(2, _DEGREE).T
        series[0] += first
        pieces.add(end, series)
        return points, _chebyshev()[2] @ series[:, 0]


class _Pieces:
    """ψ and A so far, as one Chebyshev series for each piece."""

    def __init__(self, ruin_at_zero: float) -> None:
        self.edges = np.zeros(_MOST_PIECES + 1)
        self.series = np.zeros((_MOST_PIECES, _DEGREE + 1, 2))
        self.count = 0
        self.end = 0.0
        self.last = np.array([ruin_at_zero, 1.0])  # their values at `end`

    def add(self, end: float, series: Array) -> None:
        self.series[self.count] = series
        self.count += 1
        self.edges[self.count] = self.end = end
        self.last = series.sum(axis=0)

    def at(self, points: Array) -> Array:
        if self.count == 0:
            return np.where(points[:, None] < 0, 1.0, self.last)
        piece = np.maximum(np.searchsorted(self.edges[: self.count], points) - 1, 0)
        low, high = self.edges[piece], self.edges[piece + 1]
        values = np.einsum("pk,pkf->pf", _basis(2 * (points - low) / (high - low) - 1), self.series[piece])
        return np.where(points[:, None] < 0, 1.0, values)


def _basis(points: Array) -> Array:
    """The Chebyshev polynomials at n points, clipped to [−1, 1], in the shape (n, degree + 1)."""
    return np.cos(np.arccos(np.minimum(np.maximum(points, -1.0), 1.0))[:, None] * np.arange(_DEGREE + 1))


@cache
def _chebyshev() -> tuple[Array, Array, Array]:
    """The nodes on [−1, 1]; from slopes there to the series of their integral; from a series to values."""
    from numpy.polynomial import chebyshev

    nodes = chebyshev.chebpts1(_DEGREE)
    return nodes, chebyshev.chebint(np.linalg.inv(_basis(nodes)[:, :-1]), lbnd=-1), _basis(nodes)


def _exponential_moments(s: float, width: float) -> tuple[float, float]:
    """∫ e^{st} dt and ∫ t·e^{st} dt over [0, width]."""
    if math.isinf(width):
        return (-1 / s, 1 / s**2) if s < 0 else (math.inf, math.inf)
    z = s * width
    if z > 600:
        return math.inf, math.inf
    first = math.expm1(z) / s if z else width
    if abs(z) < 0.01:
        return first, width**2 * (1 / 2 + z * (1 / 3 + z * (1 / 8 + z * (1 / 30 + z * (1 / 144 + z / 840)))))
    return first, (width * math.exp(z) - first) / s
