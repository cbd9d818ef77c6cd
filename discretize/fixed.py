"""ψ under a contract that does not change with the surplus."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ruinopt.discretize.cells import beyond, mass_up_to
from ruinopt.discretize.curve import OnGrid, Refinements, RuinCurve, Step
from ruinopt.discretize.dynamics import Array, Checkpoint, Generator, Kernel
from ruinopt.discretize.lundberg import hopeless_below
from ruinopt.discretize.toeplitz import EvenCells

ROUNDING = 1e-13  # of the premium: a net income that cancels to less is none
_WIDENING = 4  # each stretch of surplus is this many times longer than the last, on as many cells
_FEWEST, _MOST = 128, 1 << 20  # cells in a stretch


def fixed_curve(generator: Generator, tolerance: float, checkpoint: Checkpoint) -> RuinCurve:
    """ψ for one value of the controls. It is a step if there is no risk, or no net profit and no interest."""
    noise = ROUNDING * float(generator.premium)
    if generator.kernel.mean <= 0:
        if generator.income >= -noise:
            return Step(0.0)
        return Step(-float(generator.income) / generator.interest if generator.interest else math.inf)
    if not generator.interest and generator.drift <= noise:
        return Step(math.inf)
    return FixedCurve(generator, tolerance, checkpoint)


class FixedCurve(RuinCurve):
    """Even cells on stretches [0, 4ᵏ·first], so that any spread of scales costs only its logarithm.

    Without interest each stretch stands alone, closed exactly at its end. With interest each takes
    the masses of the one before, and they go on until what is left is negligible.
    """

    def __init__(self, generator: Generator, tolerance: float, checkpoint: Checkpoint) -> None:
        self.tolerance, self._checkpoint = tolerance, checkpoint
        scale = typical_claim(generator.kernel)
        self.origin, wanted = 0.0, 64 * scale
        if generator.interest and generator.drift < 0:
            # All of φ below the origin counts as one atom there. That avoids overflow, and an income
            # of zero or less, at the price of an error that `_ruin` adds.
            solvent = -float(generator.income) / generator.interest + 1e-5 * scale
            self.origin = max(hopeless_below(generator, scale, 10 - math.log(tolerance)), solvent)
            generator = replace(generator, income=generator.income + generator.interest * self.origin)
            wanted = 64 * min(scale, float(generator.income / max(float(generator.rate), generator.interest)))
        self.generator, self._scale = generator, scale
        # With an edge at the likeliest kink, the error is smooth in the cell width.
        unit = generator.kernel.likeliest_kink() or scale
        self.first = unit * 2.0 ** round(math.log2(wanted / unit))
        self._refinements: dict[int, Refinements] = {}
        self._latest: dict[int, EvenCells] = {}
        self._neglected = 0.0
        self.finest = 0

    def _allowed(self, ruin: Array) -> Array:
        return np.minimum(self.tolerance / 2, np.maximum(3e-4 * ruin, 1e-12))

    def _ruin(self, surplus: Array) -> tuple[Array, Array]:
        x = np.maximum(surplus - self.origin, 0)
        values, errors = np.empty(len(x)), np.empty(len(x))
        stretches = np.ceil(np.log(np.maximum(x / self.first, 1)) / math.log(_WIDENING) - 1e-12).astype(int)
        if self.generator.interest:
            stretches[:] = 0
        for stretch in np.unique(stretches).tolist():
            if stretch not in self._refinements:
                self._refinements[stretch] = Refinements(partial(self._grid, stretch), least=4)
            here = stretches == stretch
            values[here], errors[here] = self._refinements[stretch].ruin(x[here], self._allowed)
        if self.origin:
            lumped = 1 - self._refinements[0].ruin(np.zeros(1), self._allowed)[0]
            width = float(self.generator.income) / self.generator.interest
            inside = (surplus < self.origin) & (surplus > self.origin - width)
            errors += lumped * np.where(inside, 1.0, min(width / self._scale, 1.0))
        return np.where(surplus < self.origin, 1.0, values), errors + self._neglected

    def on_cells(self, surplus: Array, cells: int) -> Array:
        """ψ from this many even cells a stretch, with no extrapolation."""
        x = np.maximum(surplus - self.origin, 0)
        if self.generator.interest:
            grid = self._chained(cells, max(self.first, float(x.max())) if not self.origin else self.first)
        else:
            grid = self._closed(EvenCells(self.generator, float(x.max()) or self.first, cells))
        return np.where(surplus < self.origin, 1.0, grid(x))

    def _grid(self, stretch: int, halvings: int) -> OnGrid | None:
        count = _FEWEST << halvings
        if count > (_MOST // 4 if self.generator.interest else _MOST):
            return None
        self._checkpoint()
        self.finest = max(self.finest, count)
        if self.generator.interest:
            return self._chained(count, self.first)
        reach = self.first * float(_WIDENING) ** stretch
        self._latest[stretch] = EvenCells(self.generator, reach, count, self._latest.get(stretch))
        return self._closed(self._latest[stretch])

    def _closed(self, cells: EvenCells) -> OnGrid:
        masses = cells.masses(np.empty(0), self._checkpoint)
        rest = cells.rest(masses)
        return _Stretches(
            self.generator, [(cells.edges, cells.seconds, masses, rest)], 1 + masses.sum() + rest
        )

    def _chained(self, count: int, reach: float) -> OnGrid:
        count += -count % _WIDENING
        solved: list[tuple[Array, Array, Array]] = []
        known = np.empty(0)
        while True:
            self._checkpoint()
            cells = EvenCells(self.generator, reach, count)
            masses = cells.masses(known, self._checkpoint)
            solved.append((cells.edges, cells.seconds, masses))
            rest, total = cells.rest(masses), 1 + masses.sum()
            if not np.isfinite(total) or rest < min(1e-12, self.tolerance / 100) * total or len(solved) > 60:
                break
            known, reach = masses.reshape(-1, _WIDENING).sum(axis=1), reach * _WIDENING
        self._neglected = min(rest / total, 1.0) if np.isfinite(total) else 0.0
        stretches = []
        for edges, seconds, masses in reversed(solved):
            stretches.append((edges, seconds, masses, rest))
            rest += masses[count // _WIDENING :].sum()
        return _Stretches(self.generator, stretches[::-1], total + stretches[0][-1])


@dataclass
class _Stretches:
    """ψ on one grid. A stretch has its edges, the second stop-loss moment there, its masses, and the rest."""

    generator: Generator
    stretches: list[tuple[Array, Array, Array, float]]
    total: float

    def __call__(self, surplus: Array) -> Array:
        if not np.isfinite(self.total):
            return np.full(len(surplus), np.nan)
        above = np.zeros(len(surplus))
        surplus = surplus * (1 + 4e-15)  # a point that is an edge but for rounding costs nothing
        start = 0.0
        for edges, seconds, masses, rest in self.stretches:
            here = (surplus >= start) & (surplus < edges[-1])
            if here.any():
                x = surplus[here]
                passed = mass_up_to(lambda _: self.generator, edges, masses, x, seconds)
                above[here] = rest + beyond(masses)[edges.searchsorted(x, "right") - 1] - passed
            start = edges[-1]
        above[(surplus >= start) & (surplus < start * (1 + 1e-9))] = rest
        return above / self.total


def typical_claim(kernel: Kernel) -> float:
    """The median amount by which a claim takes the surplus to a new low, or the mean payment if less."""
    sizes = float(kernel.mean / kernel.survival(0.0)) * 2.0 ** np.arange(-60, 1)
    return float(sizes[min(int(np.count_nonzero(kernel.stop_loss(sizes) > kernel.mean / 2)), len(sizes) - 1)])
