"""ψ up to a horizon under a contract that does not change: which scheme serves, and how finely."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import takewhile

import numpy as np

from ruinopt.discretize.curve import RuinCurve, Step
from ruinopt.discretize.dynamics import Array, Checkpoint, Generator, Kernel
from ruinopt.discretize.extrapolation import extrapolate_probability
from ruinopt.discretize.fixed import ROUNDING, fixed_curve, typical_claim
from ruinopt.discretize.horizon.inversion import Inversion
from ruinopt.discretize.horizon.steps import Steps

NOISE = 3e-9  # what the damped transforms leave in ψ, by wrapping around and by rounding
_WIDENING = 4  # each stretch of surplus is this many times longer than the last
_FEWEST = 128  # cells in a stretch
_LOOSE = 1e-5  # a tolerance for which half as many will do
_FIRST_INVERTED = 64  # typical claims in the first stretch of an inversion, at most
_PANEL = 4  # cells that share one interpolating polynomial, so that a kink at a panel's edge stays sharp
_EDGES, _MIDDLES = tuple(range(_PANEL + 1)), tuple(cell + 0.5 for cell in range(_PANEL))
_TERMS, _MOST_TERMS = 40, 640  # of the inversion's series
_MOST_INVERTED = 1 << 22  # cells times terms, which take about a second
_FAR = 2048  # typical claims in a stretch, from which cells as narrow as a claim are too many
_FEWEST_SMOOTH, _MOST_SMOOTH = 512, 1 << 15  # cells of a series in the surplus
_MOST_SMOOTH_TERMS = 2560
_SMOOTH_CELLS_A_TERM = 6  # where ψ is steep in T it is steep in the surplus too
_MOST_STEPPED = 1 << 28  # cells times steps, which take about five seconds
_DEEPEST = 6  # grids in Romberg's table
_STEPS_NOISE = 1e-7  # of ψ: what thousands of steps leave, and no column of that table removes
_MOST_CELLS = 1 << 20
_CAPITAL_DIGITS = 7  # so that a search for the least capital can take differences
# Incomes by the horizon, in typical claims, up to which steps are quicker than a longer series, and feasible.
_QUICK_TO_STEP, _FEASIBLE_TO_STEP = 30, 1000
_WORTH_A_CEILING = 100  # from this income on, it pays to ask ψ for all time how far the cells must reach
_LEAST_INVERTED = 1e-6  # the same income, below which the transform looks up the law in too narrow cells


def horizon_curve(
    generator: Generator, horizon: float, tolerance: float, checkpoint: Checkpoint
) -> RuinCurve:
    """ψ(·, T) for one value of the controls. It is a step if no claim can come by T."""
    steps = Steps(generator, horizon, checkpoint)
    if generator.rate * horizon * generator.kernel.mean <= 0:
        return Step(max(0.0, -steps.earned))
    if generator.interest and steps.earned > _WORTH_A_CEILING * generator.kernel.mean:
        ever = fixed_curve(generator, _LOOSE, checkpoint)
        steps = replace(steps, ceiling=ever.capital(NOISE / 10, digits=1))
    return HorizonCurve(steps, tolerance)


@dataclass(frozen=True)
class _Grid:
    """ψ at the edges or the middles of even cells. An inversion's two errors are further rows of `values`."""

    width: float
    values: Array
    middles: bool = False
    shift: float = 0.0
    ends_at: float = math.inf  # if it stops short of the end of its stretch

    def __call__(self, surplus: Array) -> Array:
        """ψ and its two errors at any surplus. A jump at a panel's edge is continuous from the right."""
        nodes = _MIDDLES if self.middles else _EDGES
        place = (surplus + self.shift) / self.width
        last = (self.values.shape[1] - len(nodes)) // _PANEL
        start = _PANEL * np.minimum(place * (1 + 1e-12) // _PANEL, last).astype(int)
        near = self.values[:, start[:, None] + np.arange(len(nodes))]
        basis = np.vander(place - start, len(nodes)) @ _lagrange(nodes)
        found = np.zeros((3, len(surplus)))
        found[0], found[1 : len(near)] = (near[0] * basis).sum(axis=1), near[1:].max(axis=2)
        return found


@cache
def _lagrange(nodes: tuple[float, ...]) -> Array:
    """Column k has the coefficients of the polynomial that is 1 at node k, and 0 at the others."""
    return np.linalg.inv(np.vander(nodes)).astype(float)


@dataclass
class _Stretch:
    """The surpluses up to `reach`, on grids that halve. No `terms` means steps in time.

    A `smooth` one is inverted by a series in the surplus too, which converges faster than any order.
    """

    reach: float
    terms: int
    smooth: bool
    grids: list[_Grid] = field(default_factory=list)


class HorizonCurve(RuinCurve):
    """Even cells on stretches [0, 4ᵏ·first], each refined as far as the values that are asked for need.

    Inversion serves where it can. Steps take over with interest, with no income, or if ψ has kinks in T.
    """

    _scans_roughly = True

    def __init__(self, steps: Steps, tolerance: float) -> None:
        self.tolerance, self._steps = tolerance, steps
        generator = steps.generator
        self._scale = typical_claim(generator.kernel)
        inverts = not generator.interest and steps.earned > _LEAST_INVERTED * self._scale
        self._terms = _TERMS if inverts else 0
        self.origin = max(0.0, -steps.earned)  # below it a negative income brings ruin by itself
        span = _lattice_span(generator.kernel)
        self._unit = span or self._scale
        self._fewest = _FEWEST if tolerance < _LOOSE else _FEWEST // 2
        self._least_grids = 4 if span else 3  # atoms between edges can make three agree by chance
        # Steps need cells for all the income, so a shorter first stretch would save them little.
        longest = _FIRST_INVERTED * self._scale if inverts else max(steps.ceiling, self._scale)
        if steps.earned > 0:  # near zero, ψ needs cells narrower than even a slight income
            longest = min(longest, _FEWEST * steps.earned)
        self.first = self._on_lattice(min(max(steps.earned, 2 * self._scale), longest))
        self._stretches: dict[int, _Stretch] = {}
        self._inversions: dict[int, Inversion] = {}
        self._capitals: dict[float, float] = {}
        self.finest = 0

    def capital(self, target: float, digits: int = 6) -> float:
        """The least surplus with ψ at most `target`. Fewer `digits` would save next to nothing."""
        if target not in self._capitals:
            self._capitals[target] = super().capital(target, _CAPITAL_DIGITS)
        return self._capitals[target]

    def _scan(self, surplus: Array, target: float) -> Array:
        """Grids are refined only until it is plain on which side of the target each ψ lies."""

        def decided(ruin: Array) -> Array:
            return np.maximum(self._allowed(ruin), np.abs(ruin - target) / 8)

        x = surplus - self.origin
        ruin, errors = self._above_origin(x, np.ones_like)  # from the grids that there are, or the fewest
        if (doubtful := errors > decided(ruin)).any():
            ruin[doubtful] = self._above_origin(x[doubtful], decided)[0]
        return ruin

    def on_cells(self, surplus: Array, cells: int) -> Array | None:
        """ψ from this many cells up to the largest surplus, with no extrapolation. None past the budget."""
        x = np.maximum(surplus - self.origin, 0)
        reach, count = float(x.max()) or self.first, cells + -cells % _PANEL
        terms = min((each.terms for each in self._stretches.values()), default=self._terms)
        if terms:
            grid = self._inverted(reach, count, terms)
        else:
            grid = self._stepped(reach, count, slow=self._steps.earned * count < reach)
        return None if grid is None else np.where(surplus < self.origin, 1.0, grid(x)[0])

    def _allowed(self, ruin: Array) -> Array:
        """A small ψ keeps a few digits of its own, as the capital for it needs."""
        relative = max(1e-3, 10 * self.tolerance)
        return np.maximum(np.minimum(self.tolerance / 2, relative * ruin), NOISE)

    def _ruin(self, surplus: Array) -> tuple[Array, Array]:
        solvent = surplus >= self.origin * (1 - ROUNDING)
        values, errors = np.ones(len(surplus)), np.zeros(len(surplus))
        x = np.maximum(surplus[solvent] - self.origin, 0)
        values[solvent], errors[solvent] = self._above_origin(x, self._allowed)
        return values * (values > NOISE / 3), errors  # so that no search ranks treaties by noise

    def _above_origin(self, x: Array, allowed: Callable[[Array], Array]) -> tuple[Array, Array]:
        values, errors = np.empty(len(x)), np.empty(len(x))
        places = np.ceil(np.log(np.maximum(x / self.first, 1)) / math.log(_WIDENING) - 1e-12).astype(int)
        if self._steps.earned <= 0:  # then any claim brings ruin at the origin
            generator, places[x == 0] = self._steps.generator, -1
            expected = float(generator.rate * generator.kernel.survival(0.0)) * self._steps.horizon
            values[x == 0], errors[x == 0] = -math.expm1(-expected), 0.0
        for place in np.unique(places[places >= 0]).tolist():
            reach = self.first * float(_WIDENING) ** place
            fresh = _Stretch(reach, self._terms, bool(self._terms) and reach > _FAR * self._scale)
            here = places == place
            values[here], errors[here] = self._refined(
                self._stretches.setdefault(place, fresh), x[here], allowed
            )
        return values, errors

    def _refined(self, stretch: _Stretch, x: Array, allowed: Callable[[Array], Array]) -> tuple[Array, Array]:
        found = np.ones(len(x)), np.ones(len(x))
        furthest = float(x.max())
        stretch.grids = list(takewhile(lambda grid: furthest < grid.ends_at, stretch.grids))
        levels = [grid(x) for grid in stretch.grids[-_DEEPEST:]]
        while True:
            if len(levels) >= (2 if stretch.smooth else 3):
                values = [level[0] for level in levels]
                ruin, error = _settled(values) if stretch.smooth else _extrapolated(values)
                cut, ripple = levels[-1][1:]
                found, room = (ruin, error + cut + ripple + NOISE), allowed(ruin)
                enough = stretch.smooth or len(levels) >= self._least_grids
                if self._changes_scheme(stretch, (cut > room).any(), (ripple > room).any()):
                    levels = []
                elif enough and (error <= np.maximum(room, cut + ripple)).all():
                    return found
            grid = self._halved(stretch, furthest)
            if grid is None and stretch.smooth and stretch.terms < _MOST_TERMS:  # ψ has a kink out here
                stretch.smooth, stretch.grids, levels = False, [], []
                continue
            if grid is None:
                return found
            stretch.grids.append(grid)
            levels.append(grid(x))

    def _changes_scheme(self, stretch: _Stretch, cut_short: bool, ripples: bool) -> bool:
        """Start a stretch again by steps, or with a longer series, if its inversion cannot follow ψ in T."""
        claims = self._steps.earned / self._scale
        if (cut_short and claims <= _QUICK_TO_STEP) or (ripples and claims <= _FEASIBLE_TO_STEP):
            stretch.terms, stretch.smooth = 0, False
        elif cut_short and stretch.terms < (_MOST_SMOOTH_TERMS if stretch.smooth else _MOST_TERMS):
            stretch.terms *= 2
        else:
            return False
        stretch.grids = []
        return True

    def _halved(self, stretch: _Stretch, furthest: float) -> _Grid | None:
        """The next grid of a stretch, for the surpluses up to `furthest`. None past the budget."""
        reach, halvings, earned = stretch.reach, len(stretch.grids), self._steps.earned
        if stretch.smooth:
            count = max(_FEWEST_SMOOTH, _SMOOTH_CELLS_A_TERM * stretch.terms) << halvings
            return self._inverted(reach, count, stretch.terms, smooth=True)
        if stretch.terms:
            count = self._fewest << halvings
            # An inversion solves upwards from zero, so a fine grid can omit a half that is not asked for.
            if halvings >= self._least_grids and 2 * furthest < reach:
                half = self._inverted(reach / 2, count // 2, stretch.terms)
                return half and replace(half, ends_at=reach / 2)
            return self._inverted(reach, count, stretch.terms)
        if self._steps.is_slow(reach):
            return self._stepped(reach, self._fewest << halvings, slow=True)
        widest = self._on_lattice(min((reach + earned) / self._fewest, earned / 2, reach / _PANEL))
        return self._stepped(reach, round(reach / widest) << halvings, slow=False)

    def _inverted(self, reach: float, count: int, terms: int, smooth: bool = False) -> _Grid | None:
        if count > (_MOST_SMOOTH if smooth else _MOST_INVERTED / terms):
            return None
        steps, self.finest = self._steps, max(self.finest, count)
        if terms not in self._inversions:
            self._inversions[terms] = Inversion(steps.generator, steps.horizon, terms, self._scale)
        scheme = self._inversions[terms].by_frequencies if smooth else self._inversions[terms].on_cells
        return _Grid(reach / count, scheme(reach, count, steps.checkpoint))

    def _stepped(self, reach: float, count: int, slow: bool) -> _Grid | None:
        """A `slow` income takes steps in proportion to the cells, and another one for each cell it earns."""
        steps, width = self._steps, reach / count
        if steps.work(width, count, slow) > _MOST_STEPPED or count > _MOST_CELLS:
            return None
        self.finest = max(self.finest, count)
        if not slow:
            return _Grid(width, steps.cell_by_cell(width, count)[None])
        ruin, shift = steps.within_cells(width, count)
        return _Grid(width, ruin[None], middles=True, shift=shift)

    def _on_lattice(self, length: float) -> float:
        """The nearest length whose halves come to divide the likeliest atoms."""
        return self._unit * 2.0 ** round(math.log2(length / self._unit))


def _extrapolated(levels: list[Array]) -> tuple[Array, Array]:
    """ψ and its error by Romberg's rule, with two more columns of its table where those settle sooner.

    They do for many claims with a smooth law, where cells much narrower than a claim cost too much. The
    error is still a whole last change, so it holds if the order is only one.
    """
    ruin, error = extrapolate_probability(levels)
    if len(levels) < _DEEPEST:
        return ruin, error
    column = np.log(np.clip(levels[-_DEEPEST:], NOISE, 1))
    for order in (2, 4, 6):
        column = column[1:] + np.diff(column, axis=0) / (2**order - 1)
    before, last = np.diff(column, axis=0)
    deeper = ruin * np.maximum(np.maximum(np.abs(last), np.abs(before) / 2**7), _STEPS_NOISE)
    better = (deeper < error) & (np.min(levels[-_DEEPEST:], axis=0) > NOISE)
    return np.where(better, np.exp(np.minimum(column[-1] + last / 255, 0)), ruin), np.where(
        better, deeper, error
    )


def _settled(levels: list[Array]) -> tuple[Array, Array]:
    """The last of levels that converge faster than any order, and its change."""
    return np.clip(levels[-1], 0, 1), np.abs(levels[-1] - levels[-2])


def _lattice_span(kernel: Kernel) -> float | None:
    """The likeliest kink, or the whole fraction of it whose multiples hold clearly more of the atoms."""
    kink = kernel.likeliest_kink()
    if not kink:
        return None
    spans = kink / np.arange(1, 13)
    multiples = spans[:, None] * np.arange(1, 65)
    held = (kernel.survival(multiples * (1 - 1e-12)) - kernel.survival(multiples * (1 + 1e-12))).sum(axis=1)
    return float(spans[np.argmax(held >= held.max() - 0.02)])
