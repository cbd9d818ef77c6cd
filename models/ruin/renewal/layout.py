"""All that is settled before a solver runs: the cells of a policy, and backward induction on them."""

import math
import time
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ruinopt.discretize.curve import RuinCurve
from ruinopt.discretize.dynamics import Array, Cells, Mask
from ruinopt.discretize.grid import apart
from ruinopt.discretize.policy import Policy
from ruinopt.discretize.renewal.induction import Induction, LeastRuin
from ruinopt.discretize.renewal.jumps import with_places
from ruinopt.discretize.renewal.step import Grid, safe_levels, surplus_edges
from ruinopt.models.errors import InputError
from ruinopt.models.ruin.constraints import RuinCap
from ruinopt.models.ruin.renewal import limits
from ruinopt.models.ruin.renewal.measure import AtRenewals
from ruinopt.models.ruin.renewal.menu import LevelMenu
from ruinopt.models.ruin.specification import surpluses
from ruinopt.models.watch import checkpoint

_USUAL_CELLS, _FEWEST_CELLS = 40, 12
_SURVEY = 0.3  # the relative width of the cells on which the reach of ψ is found
_MOST_SURVEYS = 8  # each of which reaches four times as far
_TAIL = 1.6  # beyond that reach, each edge is this many times the last
_NEGLIGIBLE = 1e-5  # the cells proper reach as far as this ψ
_NOISE = 1e-8  # below this ψ no level is better than another
MOST_PINS = 12  # reported surpluses, and safe levels, that get an edge of their own
MOST_ENTRIES = 3e7  # of the table of steps


@dataclass(frozen=True)
class Layout:
    """A policy has these `edges` in each stage: a stage for each period, or one for ever."""

    menu: LevelMenu
    edges: Array
    reported: Array
    objective_surplus: float
    began: float = field(default_factory=time.perf_counter)

    @property
    def measure(self) -> AtRenewals:
        return self.menu.measure

    @property
    def shape(self) -> tuple[int, int]:
        return self.measure.periods or 1, len(self.edges) - 1

    @property
    def wanted(self) -> Array:
        """The surpluses at which a policy is judged."""
        return np.r_[self.reported, self.objective_surplus]

    @cached_property
    def by_cell(self) -> Induction:
        """The induction with one choice for each cell, which has a node at each end."""
        return _induction(self.menu, Grid.on(self.edges, self.edges[1:-1]))

    @cached_property
    def by_node(self) -> list[Induction]:
        """The inductions with a choice at every node: on the edges and ψ's jumps, and on their halving."""
        edges = with_places(self.edges, self.menu.jumps[self.menu.jumps < self.edges[-1]], self.edges[1])
        at_jumps = np.isclose(edges[:, None], self.menu.jumps, rtol=1e-9, atol=0).any(axis=1)
        jumps = edges[at_jumps | np.isin(edges, _safe_levels(self.menu))]
        return [_induction(self.menu, Grid.on(edges, jumps, each), halvings=each) for each in (0, 1)]

    @cached_property
    def weights(self) -> Array:
        """The weight of each node in its cell's choice: (stages, nodes).

        The first period starts from exactly a reported surplus, so there the lower node all but decides.
        """
        weights = np.full((*self.shape, 2), 0.5)
        if self.measure.periods is not None:
            weights[0, np.isin(self.edges[:-1], self.wanted)] = 0.99, 0.01
        return weights.reshape(len(weights), -1)

    def everything(self) -> Mask:
        """All entries of the menu, admitted in every cell: (stages, entries, cells)."""
        return np.ones((self.shape[0], len(self.menu.options), self.shape[1]), bool)

    def safe(self, admitted: Mask) -> tuple[int, Array]:
        """The safest entry that all cells admit, and the surplus from which it is sure, in each stage."""
        losses = np.where(admitted.all(axis=(0, 2)), self.menu.worst_losses, np.inf)
        return int(losses.argmin()), safe_levels(losses.min(), self.measure.growth, self.measure.periods)[
            ::-1
        ]

    def least_ruin(self, admitted: Mask) -> tuple[Cells, Mask]:
        """The best entry in each cell, and where ψ is too small to tell. There the last choice goes on."""
        useful = admitted
        if self.measure.periods is None:
            # For ever, a level that loses even with no claim only waits, which a grid can mistake for safety.
            incomes = np.array([[each.income] for each in self.menu.options])
            gains = admitted & (incomes + (self.measure.growth - 1) * self.edges[:-1] > 0)
            useful = np.where(gains.any(axis=1, keepdims=True), gains, admitted)
        induced = self.by_cell.best(admitted=useful, weights=self.weights)
        choices, settled = induced.choices.copy(), induced.values[:, ::2, 0] < _NOISE
        for stage, cell in zip(*np.nonzero(settled), strict=True):
            if cell and admitted[stage, choices[stage, cell - 1], cell]:
                choices[stage, cell] = choices[stage, cell - 1]
        safest, levels = self.safe(admitted)
        sure = self.edges[:-1] >= levels[:, None]
        return np.where(sure, safest, choices), settled | sure

    def bound(self, admitted: Mask) -> RuinCurve:
        """The least ψ of any policy that takes only these entries of the menu."""
        return LeastRuin(self.by_node, self.edges[:-1], admitted)

    def policies(self, levels: Array) -> list[Policy]:
        """A policy for each stage, from levels of shape (stages, cells, axes)."""
        return [Policy(self.edges, self.menu.named(each)) for each in levels]


def lay_out(measure: AtRenewals) -> Layout:
    """The first cells: they widen with the surplus, up to where ψ is negligible."""
    began, problem, menu = time.perf_counter(), measure.problem, LevelMenu(measure)
    most = most_cells(menu)
    checkpoint("Tabulating a period for each level")
    capped = [each.surplus for each in problem.constraints if isinstance(each, RuinCap)]
    breaks = [edge for each in problem.constraints for edge in getattr(each, "edges", ())]
    spread, far, survey = _survey(
        menu, max([*(problem.surplus or ()), problem.objective_surplus or 0, *capped, *breaks])
    )
    reported, at = surpluses(problem, survey)
    if problem.objective == "capital" and (capital := survey.capital(problem.target_ruin or 1)) < far:
        at = capital
    reach = survey.capital(min(_NEGLIGIBLE, (problem.target_ruin or 1) / 10), digits=1)
    if problem.objective == "profit":  # such a policy is far from the safest, and its surplus grows
        reach = max(
            reach, at + (measure.periods or 1) * max(each.profit for each in menu.options) + 6 * spread
        )
    reach = min(max(reach, at, spread), far)
    pins = np.r_[at, capped, breaks, _safe_levels(menu), reported if len(reported) <= MOST_PINS else []]

    edges = _edges(
        spread / 2,
        reach,
        far,
        problem.settings.cells or min(_USUAL_CELLS, most),
        apart(pins[pins < far], spread),
    )
    if not problem.settings.cells:  # the best choice changes where ψ jumps
        edges = with_places(edges, menu.jumps[menu.jumps < reach][: max(most - len(edges), 0)], spread)
    if (len(edges) - 1) * (measure.periods or 1) * len(menu.axes) > 2 * limits.VARIABLES:
        raise InputError("make too many cells for so many periods. Give fewer `breaks`.", "constraints")
    return Layout(menu, edges, reported, at, began)


def most_cells(menu: LevelMenu) -> int:
    """The limit on a period's cells. A horizon or `solve.cells` that does not fit within it is refused."""
    measure = menu.measure
    stages = measure.periods or 1
    most = min(limits.CELLS, limits.VARIABLES // (stages * len(menu.axes)))
    if stages > limits.CHOSEN_PERIODS or most < _FEWEST_CELLS:
        longest = min(limits.CHOSEN_PERIODS, limits.VARIABLES // (_FEWEST_CELLS * len(menu.axes)))
        reason = (
            f"holds over {longest} periods, the limit for these levels if they are chosen at each renewal. "
            'Shorten it, leave it out for ever, or add the constraint `kind = "constant"`.'
        )
        raise InputError(reason, "horizon")
    if measure.periods != 1:
        entries = math.prod(count + 1 for count in menu.intervals)
        most = min(most, max(int(math.sqrt(MOST_ENTRIES / entries) / 2) - 2 * MOST_PINS, _USUAL_CELLS))
    if (measure.problem.settings.cells or 0) > most:
        raise InputError(f"is above the limit of {most} here. Lower it, or leave it out.", "solve.cells")
    return most


def _induction(menu: LevelMenu, grid: Grid, halvings: int = 0) -> Induction:
    measure = menu.measure
    return Induction(menu.options, grid, measure.periods, measure.growth, checkpoint, halvings)


def _safe_levels(menu: LevelMenu) -> Array:
    """The surpluses at which ψ drops to zero, in each of the first few periods."""
    return safe_levels(menu.worst_losses.min(), menu.measure.growth, menu.measure.periods)[-MOST_PINS:]


def _survey(menu: LevelMenu, wanted: float) -> tuple[float, float, RuinCurve]:
    """The spread of the most profitable claims, a surplus that is beyond all harm, and a rough least ψ."""
    measure = menu.measure
    spread = max(menu.options, key=lambda each: each.profit).claims.spread or measure.problem.book.scale
    far = 2 * max(wanted, 16 * spread)
    # For ever, wide cells spread the surplus so much that ψ seems never to fall. Lundberg's bound ends that.
    harmless = _lundberg_reach(menu) if measure.periods is None else math.inf
    for _ in range(_MOST_SURVEYS):
        edges = surplus_edges(spread, far, _SURVEY, _safe_levels(menu)[_safe_levels(menu) < far])
        grid = _induction(menu, Grid.on(edges, np.intersect1d(edges, _safe_levels(menu))))
        curve = LeastRuin([grid], np.zeros(1), np.ones((grid.stages, len(menu.options), 1), bool))
        if curve.ruin([far / 4])[0][0] < _NEGLIGIBLE / 10 or far >= harmless:
            break
        far = min(4 * far, harmless)
    return spread, far, curve


def _lundberg_reach(menu: LevelMenu) -> float:
    """A surplus from which one entry of the menu, held for ever, makes ψ negligible."""
    promising = max(menu.options, key=lambda each: each.profit / (each.claims.spread or math.inf) ** 2)
    rate = promising.adjustment_coefficient()
    least = min(_NEGLIGIBLE, menu.measure.problem.target_ruin or 1) / 100
    return -math.log(least) / rate if rate else math.inf


def _edges(shift: float, reach: float, far: float, cells: int, pins: Array) -> Array:
    """About so many cells up to the `reach`, and a few wide ones from there to `far`."""
    near = surplus_edges(shift, reach, math.log1p(reach / shift) / cells, pins[pins <= reach])
    beyond = near[-1] * _TAIL ** np.arange(1, max(math.log(far / near[-1], _TAIL), 1) + 1)
    return np.unique(np.r_[near, beyond, pins])
