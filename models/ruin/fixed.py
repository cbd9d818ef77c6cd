"""ψ under a contract that does not change with the surplus."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ruinopt.discretize.cells import beyond, mass_up_to
from ruinopt.discretize.kernel import Array, Flow
from ruinopt.discretize.lundberg import hopeless_below
from ruinopt.discretize.toeplitz import EvenCells
from ruinopt.models.contracts.portfolio import Portfolio
from ruinopt.models.laws import ClaimLaw
from ruinopt.models.ruin.book import Book, Levels
from ruinopt.models.ruin.curve import Ladder, OnGrid, RuinCurve, Step
from ruinopt.models.ruin.dividends import dividends as dividends
from ruinopt.models.watch import checkpoint

TOLERANCE = 1e-6
_WIDENING = 4  # each stretch of surplus is this many times longer than the last, on as many cells
_FEWEST, _MOST = 128, 1 << 20


def fixed_curve(book: Book, levels: Levels, tolerance: float) -> RuinCurve:
    flow = book.business(levels)
    # Income that cancels to rounding error is none.
    noise = 1e-13 * float(flow.premium)
    if flow.kernel.mean <= 0:
        if flow.income >= -noise:
            return Step(0.0)
        return Step(-float(flow.income) / flow.interest if flow.interest else math.inf)
    if not flow.interest and flow.drift <= noise:
        return Step(math.inf)
    return FixedCurve(book, levels, tolerance)


class FixedCurve(RuinCurve):
    """Even cells on stretches [0, 4ᵏ·first], so that any spread of scales costs only its logarithm.

    Without interest each stretch stands alone, closed exactly at its end. With interest each takes
    the masses of the one before, and they go on until what is left is negligible.
    """

    def __init__(self, book: Book, levels: Levels, tolerance: float) -> None:
        flow: Flow = book.business(levels)
        self.tolerance = tolerance
        scale = _typical_claim(book, levels)
        self.origin, wanted = 0.0, 64 * scale
        if flow.interest and flow.drift < 0:
            # All of φ below the origin counts as one atom there. That avoids overflow, and an income
            # of zero or less, at the price of an error that `_ruin` adds.
            solvent = -float(flow.income) / flow.interest + 1e-5 * scale
            self.origin = max(hopeless_below(flow, scale, 10 - math.log(tolerance)), solvent)
            flow = replace(flow, income=flow.income + flow.interest * self.origin)
            wanted = 64 * min(scale, float(flow.income / max(float(flow.rate), flow.interest)))
        self.flow, self._scale = flow, scale
        unit = _sharpest_kink(book, levels) or scale
        self.first = unit * 2.0 ** round(math.log2(wanted / unit))
        self._ladders: dict[int, Ladder] = {}
        self._latest: dict[int, EvenCells] = {}
        self._neglected = 0.0
        self.finest = 0

    def _allowed(self, ruin: Array) -> Array:
        return np.minimum(self.tolerance / 2, np.maximum(3e-4 * ruin, 1e-12))

    def _ruin(self, surplus: Array) -> tuple[Array, Array]:
        x = np.maximum(surplus - self.origin, 0)
        values, errors = np.empty(len(x)), np.empty(len(x))
        stretches = np.ceil(np.log(np.maximum(x / self.first, 1)) / math.log(_WIDENING) - 1e-12).astype(int)
        if self.flow.interest:
            stretches[:] = 0
        for stretch in np.unique(stretches).tolist():
            if stretch not in self._ladders:
                self._ladders[stretch] = Ladder(partial(self._rung, stretch), least=4)
            here = stretches == stretch
            values[here], errors[here] = self._ladders[stretch].ruin(x[here], self._allowed)
        if self.origin:
            lumped = 1 - self._ladders[0].ruin(np.zeros(1), self._allowed)[0]
            width = float(self.flow.income) / self.flow.interest
            inside = (surplus < self.origin) & (surplus > self.origin - width)
            errors += lumped * np.where(inside, 1.0, min(width / self._scale, 1.0))
        return np.where(surplus < self.origin, 1.0, values), errors + self._neglected

    def on_cells(self, surplus: Array, cells: int) -> Array:
        """ψ from this many even cells a stretch, with no extrapolation."""
        x = np.maximum(surplus - self.origin, 0)
        if self.flow.interest:
            grid = self._chained(cells, max(self.first, float(x.max())) if not self.origin else self.first)
        else:
            grid = self._closed(EvenCells(self.flow, float(x.max()) or self.first, cells))
        return np.where(surplus < self.origin, 1.0, grid(x))

    def _rung(self, stretch: int, rung: int) -> OnGrid | None:
        count = _FEWEST << rung
        if count > (_MOST // 4 if self.flow.interest else _MOST):
            return None
        self.finest = max(self.finest, count)
        if self.flow.interest:
            return self._chained(count, self.first)
        reach = self.first * float(_WIDENING) ** stretch
        self._latest[stretch] = EvenCells(self.flow, reach, count, self._latest.get(stretch))
        return self._closed(self._latest[stretch])

    def _closed(self, cells: EvenCells) -> OnGrid:
        masses = cells.masses(np.empty(0), checkpoint)
        rest = cells.rest(masses)
        return _Stretches(self.flow, [(cells.edges, cells.bends, masses, rest)], 1 + masses.sum() + rest)

    def _chained(self, count: int, reach: float) -> OnGrid:
        count += -count % _WIDENING
        solved: list[tuple[Array, Array, Array]] = []
        known = np.empty(0)
        while True:
            checkpoint()
            cells = EvenCells(self.flow, reach, count)
            masses = cells.masses(known, checkpoint)
            solved.append((cells.edges, cells.bends, masses))
            rest, total = cells.rest(masses), 1 + masses.sum()
            if not np.isfinite(total) or rest < min(1e-12, self.tolerance / 100) * total or len(solved) > 60:
                break
            known, reach = masses.reshape(-1, _WIDENING).sum(axis=1), reach * _WIDENING
        self._neglected = min(rest / total, 1.0) if np.isfinite(total) else 0.0
        stretches = []
        for edges, bends, masses in reversed(solved):
            stretches.append((edges, bends, masses, rest))
            rest += masses[count // _WIDENING :].sum()
        return _Stretches(self.flow, stretches[::-1], total + stretches[0][-1])


@dataclass
class _Stretches:
    """ψ on one grid. A stretch has its edges, the kernel's bend there, its masses, and the rest."""

    flow: Flow
    stretches: list[tuple[Array, Array, Array, float]]
    total: float

    def __call__(self, surplus: Array) -> Array:
        if not np.isfinite(self.total):
            return np.full(len(surplus), np.nan)
        above = np.zeros(len(surplus))
        surplus = surplus * (1 + 4e-15)  # a point that is an edge but for rounding costs nothing
        start = 0.0
        for edges, bends, masses, rest in self.stretches:
            here = (surplus >= start) & (surplus < edges[-1])
            if here.any():
                x = surplus[here]
                passed = mass_up_to(lambda _: self.flow, edges, masses, x, bends)
                above[here] = rest + beyond(masses)[edges.searchsorted(x, "right") - 1] - passed
            start = edges[-1]
        above[(surplus >= start) & (surplus < start * (1 + 1e-9))] = rest
        return above / self.total


def _typical_claim(book: Book, levels: Levels) -> float:
    """The median amount by which a claim takes the surplus to a new low, or the mean claim if less."""
    kernel = book.business(levels).kernel
    sizes = book.scale * 2.0 ** np.arange(-60, 1)
    return float(sizes[min(int(np.count_nonzero(kernel.stop_loss(sizes) > kernel.mean / 2)), len(sizes) - 1)])


def _sharpest_kink(book: Book, levels: Levels) -> float | None:
    """The likeliest atom of the retained claim. With an edge there, the error is smooth in the cell width."""
    at = {name: float(level) for name, level in book.all_levels(levels).items()}
    cap, paid_from = min(at["limit"], at["excess_of_loss"]), max(at["franchise"], at["deductible"])
    values, chances = book.law.atoms()
    kinks = [(float(book.law.survival(at["deductible"] + cap)), cap), (1e-9, paid_from - at["deductible"])]
    if len(values):
        likeliest = int(np.argmax(np.where(values > paid_from, chances, 0)))
        kinks.append((chances[likeliest], min(values[likeliest] - at["deductible"], cap)))
    sizes = [size for _, size in sorted(kinks, reverse=True) if 0 < size < math.inf]
    return at["quota_share"] * float(sizes[0]) if sizes else None


@dataclass
class Classical:
    ruin: Array
    error: float
    adjustment_coefficient: float | None


def classical(
    law: ClaimLaw, frequency: float, premium: float, surplus: ArrayLike, tolerance: float = 1e-7
) -> Classical:
    """The model with no lever and no interest."""
    book = Book(law, Portfolio(frequency=frequency, premium=premium))
    ruin, errors = fixed_curve(book, {}, tolerance).ruin(surplus)
    return Classical(ruin, float(errors.max()), book.adjustment_coefficient({}).item() or None)
