"""ψ under a contract that does not change with the surplus."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from ruinopt.discretize.cells import beyond, mass_up_to
from ruinopt.discretize.curve import OnGrid, Refinements, RuinCurve, Step
from ruinopt.discretize.dynamics import Array, Checkpoint, Generator, Kernel
from ruinopt.discretize.extrapolation import GRIDS
from ruinopt.discretize.lundberg import hopeless_below
from ruinopt.discretize.stretch import FEWEST_CELLS, MOST_CELLS, EvenGrids, Stretch, halvings_to_gain
from ruinopt.discretize.toeplitz import EvenCells

ROUNDING = 1e-13  # of the premium: a net income that cancels to less is none
_WIDENING = 4  # each stretch of surplus is this many times longer than the last, on as many cells
_FIRST_STRETCH = 64  # in typical claims
_MOST_STRETCHES = 60  # with interest. What a very heavy tail leaves beyond them is added to the error
_USUAL_ERROR = 1e-7  # of the first stretch on its fewest cells, so a tighter tolerance starts with more
_POWERS_OF_A_HALF = 2.0 ** np.arange(-60, 1)
_RELATIVE, _LEAST_ERROR = 3e-4, 1e-12  # a small ψ keeps this relative accuracy, down to this absolute one


def fixed_curve(generator: Generator, tolerance: float, checkpoint: Checkpoint) -> RuinCurve:
    """ψ for one value of the controls. It is a step if there is no risk, or no net profit and no interest."""
    noise = ROUNDING * float(generator.premium)
    if generator.kernel.mean <= 0:
        if generator.income >= -noise:
            return Step(0.0)
        return Step(-float(generator.income) / generator.interest if generator.interest else math.inf)
    if not generator.interest and generator.drift <= noise:
        return Step(math.inf)
    return (_WithInterest if generator.interest else _WithoutInterest)(generator, tolerance, checkpoint)


class FixedCurve(RuinCurve):
    """Even cells on stretches [0, 4ᵏ·first], so that any spread of scales costs only its logarithm."""

    def __init__(self, generator: Generator, tolerance: float, checkpoint: Checkpoint, scale: float) -> None:
        """`scale` is the length over which ψ changes fastest."""
        self.generator, self.tolerance, self._checkpoint = generator, tolerance, checkpoint
        # With an edge at the likeliest kink, the error is smooth in the cell width.
        unit = generator.kernel.likeliest_kink() or scale
        self.first = unit * 2.0 ** round(math.log2(_FIRST_STRETCH * scale / unit))
        self.finest = 0  # the most cells that a stretch has needed

    @abstractmethod
    def on_cells(self, surplus: Array, cells: int) -> Array:
        """ψ from this many even cells a stretch, with no extrapolation."""

    def _allowed(self, ruin: Array) -> Array:
        """The error that each value of ψ may have."""
        return np.minimum(self.tolerance / 2, np.maximum(_RELATIVE * ruin, _LEAST_ERROR))


class _WithoutInterest(FixedCurve):
    """Each stretch stands alone, closed exactly at its end."""

    def __init__(self, generator: Generator, tolerance: float, checkpoint: Checkpoint) -> None:
        super().__init__(generator, tolerance, checkpoint, typical_claim(generator.kernel))
        self._stretches: dict[int, Stretch] = {}

    def on_cells(self, surplus: Array, cells: int) -> Array:
        x = np.maximum(surplus, 0)
        reach = float(x.max()) or self.first
        masses = EvenCells(self.generator, reach, cells).masses_and_rest(self._checkpoint)
        return np.where(surplus < 0, 1.0, EvenGrids(self.generator, reach, [masses]).ruin(x)[0])

    def _ruin(self, surplus: Array) -> tuple[Array, Array]:
        """Each surplus is on the shortest stretch that holds it."""
        values, errors = np.empty((2, len(surplus)))
        start = 0
        while start < len(surplus):
            widenings = math.ceil(math.log(max(surplus[start] / self.first, 1), _WIDENING) - 1e-12)
            reach = self.first * float(_WIDENING) ** widenings
            if widenings not in self._stretches:
                halvings = 0 if widenings else halvings_to_gain(_USUAL_ERROR / self.tolerance)
                self._stretches[widenings] = Stretch(self.generator, reach, halvings, self._checkpoint)
            here = slice(start, int(surplus.searchsorted(reach * (1 + 2e-12), "right")))
            values[here], errors[here] = self._stretches[widenings].ruin(surplus[here], self._allowed)
            self.finest, start = max(self.finest, self._stretches[widenings].cells), here.stop
        return values, errors


class _WithInterest(FixedCurve):
    """Each stretch takes the masses of the one before, and they go on until what is left is negligible."""

    def __init__(self, generator: Generator, tolerance: float, checkpoint: Checkpoint) -> None:
        self._claim = scale = typical_claim(generator.kernel)
        if generator.drift < 0:
            # All of φ below the origin counts as one atom there. That avoids overflow, and an income
            # of zero or less, at the price of an error that `_ruin` adds.
            solvent = -float(generator.income) / generator.interest + 1e-5 * scale
            self.origin = max(hopeless_below(generator, scale, 10 - math.log(tolerance)), solvent)
            generator = replace(generator, income=generator.income + generator.interest * self.origin)
            scale = min(scale, float(generator.income / max(float(generator.rate), generator.interest)))
        super().__init__(generator, tolerance, checkpoint, scale)
        self._refinements = Refinements(self._grid, least=GRIDS)
        self._neglected = 0.0

    def on_cells(self, surplus: Array, cells: int) -> Array:
        x = np.maximum(surplus - self.origin, 0)
        grid = self._chained(cells, max(self.first, float(x.max())) if not self.origin else self.first)
        return np.where(surplus < self.origin, 1.0, grid(x))

    def _ruin(self, surplus: Array) -> tuple[Array, Array]:
        values, errors = self._refinements.ruin(np.maximum(surplus - self.origin, 0), self._allowed)
        if self.origin:
            lumped = 1 - self._refinements.ruin(np.zeros(1), self._allowed)[0]
            width = float(self.generator.income) / self.generator.interest
            inside = (surplus < self.origin) & (surplus > self.origin - width)
            errors = errors + lumped * np.where(inside, 1.0, min(width / self._claim, 1.0))
        return np.where(surplus < self.origin, 1.0, values), errors + self._neglected

    def _grid(self, halvings: int) -> OnGrid | None:
        count = FEWEST_CELLS << halvings
        if count > MOST_CELLS // 4:
            return None
        self.finest = max(self.finest, count)
        return self._chained(count, self.first)

    def _chained(self, count: int, reach: float) -> OnGrid:
        """ψ from ever longer stretches of `count` cells, of which the first ends at `reach`."""
        count += -count % _WIDENING
        solved: list[tuple[Array, Array, Array]] = []
        known, negligible = np.empty(0), min(_LEAST_ERROR, self.tolerance / 100)
        while True:
            self._checkpoint()
            cells = EvenCells(self.generator, reach, count)
            masses = cells.masses(known, self._checkpoint)
            solved.append((cells.edges, cells.seconds, masses))
            rest, total = cells.rest(masses), 1 + masses.sum()
            if not np.isfinite(total) or rest < negligible * total or len(solved) > _MOST_STRETCHES:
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
    sizes = float(kernel.mean / kernel.survival(0.0)) * _POWERS_OF_A_HALF
    return float(sizes[min(int(np.count_nonzero(kernel.stop_loss(sizes) > kernel.mean / 2)), len(sizes) - 1)])
