"""A grid that is long enough and fine enough, and the error on it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ruinopt.discretize.dividends.rows import Action, Scheme, Terms
from ruinopt.discretize.dividends.solution import Guess, Solution, difference, solve_on
from ruinopt.discretize.dynamics import Array, Generator
from ruinopt.discretize.grid import apart, equidistribute, middles, split
from ruinopt.discretize.menu import Menu

MOST_CELLS = 1200  # unless more are asked for: the linear program grows with their square
_LEAST_CELLS, _PILOT_CELLS = 128, 48
_LIKELY = 0.01  # the chance of an atom on which a barrier may sit
_RARE = 1e-5  # an atom less likely than this moves no node
_MOVE = 0.49  # a node moves by at most this share of a cell
_BISECTIONS = 36  # they find an atom to 1e-11 of a cell
_SETTLED = 0.05  # of the tolerance: what the search of the controls, or the grid's end, may leave
_JUMP = 0.3  # of a coordinate, between two cells
_EXTENSION = 3  # a short grid becomes this many times as long
_NEAR_AN_EDGE = 0.02  # of its surplus: the stretch around the edge of a band that gets the finest cells
# Shares of the cells: by the local error, evenly below the last barrier, near the bands' edges, and
# geometrically over all the grid, where a further band may turn up.
_SHARES = np.array([0.55, 0.2, 0.13, 0.12])
_PROMISING = 1.5  # times the tolerance: the finest of three grids is solved if it may come this near
_SPARE_CELLS, _LEAST_GROWTH, _MOST_GROWTH = 1.1, 1.25, 3  # factors on the cells of the next attempt
_SPARE_LENGTH = 1.5  # a grid is laid out this much longer than it must be, as the barrier may yet move
_ROUNDING = 1e-10  # relative, of the linear solves


@dataclass(frozen=True)
class Refined:
    """A solution with the estimated error of its dividends, in money and as a share of them."""

    solution: Solution
    error: float
    relative_error: float
    solves: int


class Mesh:
    """The search for a grid. `reported` holds surpluses of 0 or more, and `tolerance` is relative."""

    def __init__(self, menu: Menu, terms: Terms, reported: Array, tolerance: float) -> None:
        self.menu, self.terms, self.reported, self.tolerance = menu, terms, reported, tolerance
        self.scale, self.solves = menu.dynamics.scale, 0
        self._start, self._pinned = largest_income(menu), np.empty(0)
        self._most_income = menu.dynamics.at(menu.levels(self._start))

    def refine(self, cells: int | None = None) -> Refined:
        """The solution and its error on this many cells, or on as many as the tolerance needs.

        Three grids are solved, each with the cells of the last halved. The error is half the last change:
        1.5 times the truth where the scheme is of second order, and half of it where it is of first order.
        The change before guards against two grids that agree by chance.
        """
        if cells and cells < _LEAST_CELLS:  # too few to show an order, so they are compared with more
            finer = self.refine(_LEAST_CELLS)
            found = self._solved(self._edges(finer.solution, cells), finer.solution.guess, scan=True)
            gap, share = difference(finer.solution, found, self.reported)
            return Refined(found, gap + finer.error, share + finer.relative_error, self.solves)
        guide, count = self._pilot(), cells or _LEAST_CELLS
        if cells and cells > _LEAST_CELLS:  # a better guide for so many cells
            guide = self._solved(self._edges(guide, _LEAST_CELLS), guide.guess, scan=True)
        while True:
            final = bool(cells) or count >= MOST_CELLS
            coarse = self._solved(self._edges(guide, count // 4), guide.guess, scan=True)
            guide = middle = self._solved(split(coarse.scheme.edges, 2), coarse.guess, scan=True)
            before = np.array(difference(middle, coarse, self.reported))
            change = before / 4  # what the next halving should change
            if final or change[1] <= _PROMISING * self.tolerance:
                guide = self._solved(_halved(middle.scheme.edges, count), middle.guess, scan=False)
                change = np.maximum(difference(guide, middle, self.reported), before / 8)
            if self.is_short(guide):
                guide = self._lengthened(guide)
            elif final or (change[1] <= self.tolerance and guide is not middle):
                relative = guide.unsettled + change[1] / 2 + _ROUNDING
                error = change[0] / 2 + (relative - change[1] / 2) * float(self._reported_size(guide))
                return Refined(guide, float(error), float(relative), self.solves)
            else:
                needed = _SPARE_CELLS * math.sqrt(change[1] / self.tolerance)
                factor = min(max(needed, _LEAST_GROWTH), _MOST_GROWTH)
                count = min(4 * math.ceil(count * factor / 4), MOST_CELLS)

    def is_short(self, solution: Solution) -> bool:
        """Whether anything beyond the grid's end X could matter."""
        terms, edges = self.terms, solution.scheme.edges
        if terms.max_rate is not None:
            return bool(edges[-1] < self._beyond_discounting(edges[solution.top]) / _SPARE_LENGTH)
        return not self.pays_beyond(edges[-1], solution.guess.values[-1])

    def pays_beyond(self, end: float, value: float) -> bool:
        """Whether it is best to pay at once above X = `end`: δ·V(X) + λ·E min(Z, X) ≥ c for all controls."""

        def score(generator: Generator, _: object) -> Array:
            return -generator.drift - generator.rate * generator.kernel.stop_loss(np.array([end]))

        menu = self.menu
        least = menu.best_constant(score)[1] if menu.axes else score(self._most_income, {}).item()
        return bool(self.terms.discount * value + least >= 0)

    def _beyond_discounting(self, surplus: float) -> float:
        """An end X that is discounted to nothing from this surplus x, as rising there takes (X − x)/c."""
        perpetuity = float(self._most_income.income) / self.terms.discount
        reach = perpetuity * math.log(1 / (_SETTLED * self.tolerance))
        return _SPARE_LENGTH * (max(surplus, self._farthest) + reach)

    @cached_property
    def _farthest(self) -> float:
        return float(self.reported.max(initial=0.0))

    def _reported_size(self, solution: Solution) -> Array:
        if self.terms.cap:
            return np.abs(solution.dividends(self.reported)).max()
        return solution.sizes[solution.top]

    def _pilot(self) -> Solution:
        """A rough solution, on a grid that is long enough for it."""
        end = max(2 * self.scale, 2 * self.terms.cap.surplus if self.terms.cap else 0.0)
        if self.terms.max_rate is not None:
            end = self._beyond_discounting(0.0)
        while self.terms.max_rate is None and not self.pays_beyond(end, end):  # as V(x) ≥ x
            end *= 2
        edges = np.geomspace(self.scale, end + self.scale, _PILOT_CELLS + 1) - self.scale
        edges[0] = 0
        edges = equidistribute(
            edges, np.ones(_PILOT_CELLS), _PILOT_CELLS, self._pins(_PILOT_CELLS, np.empty((0, 1)))
        )
        values = np.minimum(edges, (self.terms.max_rate or math.inf) / self.terms.discount)
        found = self._solved(
            edges, Guess(edges, values, np.tile(self._start, (len(edges) - 1, 1))), scan=True
        )
        found = self._lengthened(found)
        return self._solved(self._edges(found, _PILOT_CELLS), found.guess, scan=True)

    def _lengthened(self, solution: Solution) -> Solution:
        while self.is_short(solution):
            edges = self._edges(solution, _PILOT_CELLS)
            more = np.geomspace(edges[-1], _EXTENSION * edges[-1], _PILOT_CELLS // 3)[1:]
            solution = self._solved(np.r_[edges, more], solution.guess, scan=True)
        return solution

    def _solved(self, edges: Array, guess: Guess, scan: bool) -> Solution:
        self.menu.checkpoint(f"Policy iteration on {len(edges) - 1:,} cells")
        scheme = Scheme(self.menu, self.terms, self._onto_atoms(edges))
        found = solve_on(scheme, guess, self._most_income, _SETTLED * self.tolerance, scan)
        self.solves += found.solves
        return found

    def _onto_atoms(self, edges: Array) -> Array:
        """Each inner node moved to an atom of the claim within half a cell, if bisection finds one.

        With a sample a barrier nearly always sits on an atom, and missing it is an error of first order.
        """
        if not self.menu.dynamics.has_atoms:
            return edges
        survival, inner, widths = self._most_income.kernel.survival, edges[1:-1], np.diff(edges)
        low, high = inner - _MOVE * widths[:-1], inner + _MOVE * widths[1:]
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            below = survival(low) + survival(high) > 2 * survival(middle)
            low, high = np.where(below, low, middle), np.where(below, middle, high)
        moves = (survival(low) - survival(high) > _RARE) & ~np.isin(inner, self._pinned)
        return np.r_[0.0, np.where(moves, high, inner), edges[-1]]

    def _pins(self, count: int, turns: Array) -> Array:
        """The cap's surplus, and as many points on which a barrier may sit as leave most edges free.

        V′ jumps at a likely size of claim, and has a kink at the sum of two. Of those sums, the nearest to
        each of the bands' edges `turns`, a column, is taken.
        """
        settings = [self._start]
        for control, axis in enumerate(self.menu.axes.values()):
            stops = axis.coordinate(np.r_[axis.low, axis.top, axis.breakpoints])
            settings += [
                np.where(np.arange(len(self._start)) == control, stop, self._start) for stop in stops
            ]
        sizes = self.menu.dynamics.atom_sizes(self.menu.levels(np.array(settings)[:, None]), _LIKELY)
        sizes = apart(sizes.ravel(), self.scale)
        sums = (sizes[:, None] + sizes).ravel()
        nearest = sums[np.abs(sums - turns).argmin(axis=1)] if len(sums) else sums
        capped = [self.terms.cap.surplus] if self.terms.cap else []
        pins = apart(np.r_[capped, np.r_[sizes, nearest][: (count - 1) // 2]], self.scale)
        self._pinned = np.union1d(self._pinned, pins)
        return pins

    def _edges(self, guide: Solution, count: int) -> Array:
        """The edges of `count` cells, which equidistribute the guide's four needs, blended by `_SHARES`."""
        edges = guide.scheme.edges
        widths, centres, top = np.diff(edges), middles(edges), edges[guide.top]
        paying = np.isin(guide.action, (Action.PAY, Action.PAY_RATE))
        turns = edges[np.r_[np.flatnonzero(paying[1:] != paying[:-1]), guide.top]][:, None]
        # ∫ dx/(|x − turn| + near) over each cell
        offsets = (edges - turns) / (_NEAR_AN_EDGE * (turns + self.scale))
        needs = np.array(
            [
                np.cbrt(self._local_errors(guide)),
                widths * (centres < top),
                np.diff(np.sign(offsets) * np.log1p(np.abs(offsets))).sum(axis=0),
                np.diff(np.log(edges + max(self.scale, top))),
            ]
        )
        need = _SHARES @ (needs / np.maximum(needs.sum(axis=1, keepdims=True), 1e-300))
        return equidistribute(edges, need, count, self._pins(count, turns))

    def _local_errors(self, guide: Solution) -> Array:
        """Each cell's part in the relative error: from V being linear, and the controls constant, in it."""
        edges, generator = guide.scheme.edges, self._most_income
        widths = np.diff(edges)
        slopes = np.diff(guide.guess.values) / widths
        curvature = np.pad(np.abs(np.diff(slopes)) / np.diff(middles(edges)), 1, mode="edge")
        errors = generator.rate * (curvature[:-1] + curvature[1:]) * widths**3 / 24
        if self.menu.axes:
            growth, around = guide.growth(guide.around), guide.around
            losses = np.nan_to_num(growth[0] - growth[1:], posinf=0.0)  # under the controls of either side
            # Where the controls jump, the best place for it may lie anywhere in the cell.
            jumps = np.abs(around[1:] - around[0]).max(axis=-1) > _JUMP
            lost = np.maximum(losses.min(axis=0), (losses * jumps).max(axis=0))
            errors = errors + lost / 4 * (guide.action[:-1] != Action.PAY)
        beyond = np.maximum(edges[:-1] - max(edges[guide.top], self._farthest), 0)
        weights = np.exp(-self.terms.discount * beyond / generator.income) / guide.sizes[:-1]
        # Where V is straight, rounding error must not pass for curvature.
        return np.maximum(
            errors * weights / generator.income, 1e-12 * np.diff(np.log(edges + self.scale)) ** 3
        )


def largest_income(menu: Menu, sign: float = 1.0) -> Array:
    """The coordinates with the largest income, or with the `sign` −1 the least."""
    if not menu.axes:
        return np.empty(0)
    return menu.best_constant(lambda generator, _: -sign * generator.income)[0]


def _halved(edges: Array, count: int) -> Array:
    """Every cell cut in two, and the last few in three if that is needed to make `count`."""
    parts = np.full(len(edges) - 1, 2)
    parts[len(parts) - max(count - 2 * len(parts), 0) :] += 1
    return split(edges, parts)
