"""Choosing the cells: march on a grid, see where the policy needs room, and lay a finer one."""

import math
from dataclasses import dataclass

import numpy as np

from ruinopt.discretize.grid import equidistribute, geometric, middles, split
from ruinopt.discretize.kernel import Array
from ruinopt.models.ruin.curve import RuinCurve
from ruinopt.models.ruin.fixed import fixed_curve
from ruinopt.models.ruin.march import March, NoLevel, march
from ruinopt.models.ruin.menu import Menu
from ruinopt.models.ruin.policy import evaluate
from ruinopt.models.watch import checkpoint

_FEWEST, _USUAL, _MOST = 50, 200, 1600
_JUMP = 0.1  # a change of place between neighbours that is more than a trend


@dataclass
class Plan:
    march: March
    coarser: March
    probes: Array  # where accuracy is judged
    curve: RuinCurve  # of the march's policy
    grid_loss: float  # how much lower ψ could be if the level could change within a cell
    usual: "Plan | None" = None  # an earlier plan on the usual number of cells, if this has more

    def shortfall(self, curve: RuinCurve) -> float:
        """The most by which another policy's ψ lies above the march's."""
        return float((curve.ruin(self.probes)[0] - self.curve.ruin(self.probes)[0]).max())


def plan(
    menu: Menu, wanted: Array, pins: Array, tolerance: float, *, cells: int | None, smallest: float
) -> Plan:
    """`pins` become edges. ψ matters at the `wanted` surpluses, and down to `smallest`."""
    checkpoint("Choosing the cells")
    far = _far_enough(menu, np.r_[wanted, pins, menu.haven[1] if menu.haven else 0].max(), smallest)
    pins = np.r_[pins, menu.cliffs]
    finer = march(menu, _first_grid(menu, far, pins))
    count = cells or _USUAL
    for halvings in range(max(int(math.log2(count / _FEWEST)), 1), 1, -1):
        finer = march(menu, _laid_out(finer, count >> halvings, pins), finer)
    count, before, usual = count // 2, None, None
    if not cells and losses(finer).sum() < 1e-12:  # a policy that only jumps needs few cells
        count = 3 * _FEWEST // 2
    levels = finer.ruin[0] * np.array([1, 0.9, 0.7, 0.5, 0.3, 0.1, 0.03, 0.01])
    probes = np.r_[wanted, np.interp(-levels, -finer.ruin, finer.edges)]
    while True:
        checkpoint(f"Marching through {count:,} cells")
        coarser, finer = finer, march(menu, _laid_out(finer, count, pins), finer)
        curve = evaluate(menu, finer.policy, probes, tolerance / 4)
        after = curve.ruin(probes)[0]
        if before is not None:
            # Halving the cells wins back half the loss where the order is one, and more where it is two.
            # The regret guards against two grids that happen to lose alike.
            loss = max(0.7 * float(np.abs(before - after).max()), float(losses(finer).sum()) / 4)
            found = Plan(finer, coarser, probes, curve, loss, usual)
            if cells or loss < 0.7 * tolerance or 2 * count > _MOST >> (len(menu.axes) - 1):
                return found
            usual = usual or found
        before, count = after, cells or 2 * count


def _first_grid(menu: Menu, far: float, pins: Array) -> Array:
    edges = np.r_[geometric(menu.book.scale / 4, far, 1.35), pins[pins < far]]
    if menu.haven:  # ψ falls to zero as a power of the distance to the safe level
        edges = np.r_[edges, menu.haven[1] * (1 - 0.6 ** np.arange(1, 14))]
    return _narrow_enough(menu, np.unique(edges[edges <= far]))


def _far_enough(menu: Menu, wanted: float, smallest: float) -> float:
    """Past where ψ is negligible even for a plain policy, so that there is room for constrained ones."""
    book = menu.book.without(())
    plain = fixed_curve(book, menu.levels(menu.richest[0]), 1e-3).capital(smallest, digits=1)
    return min(1.2 * max(plain, wanted, 8 * book.scale), 1e14 * book.scale)


def _narrow_enough(menu: Menu, edges: Array) -> Array:
    """Below the surplus at which interest makes up for a loss, only narrow cells have a pivot."""
    place, profit = menu.richest
    business = menu.business(menu.levels(place))
    if profit > 0 or not business.interest:
        return edges
    if business.income <= 0:
        raise NoLevel
    widest = 0.4 * (business.income + business.interest * edges[:-1]) / business.rate
    parts = np.where(edges[:-1] * business.interest < -1.2 * profit, np.ceil(np.diff(edges) / widest), 1)
    if parts.sum() > 2 * _MOST:
        raise NoLevel
    return split(edges, parts.astype(int))


def losses(old: March) -> Array:
    """About twice what each cell adds to ψ by holding one level. A jump between cells costs nothing."""
    regret = np.minimum(old.regret(-1), old.regret(1))
    return regret * old.masses / (1 + old.masses.sum())


def _laid_out(old: March, count: int, pins: Array) -> Array:
    """Cells where ψ falls, where the policy moves, and thinly everywhere else."""
    ruin = np.maximum(old.ruin, 1e-9)
    falls = -np.diff(np.log(ruin)) * np.where(ruin[:-1] > 2e-4, 1.0, 0.2)
    falls[-1] = 0
    spread = np.diff(np.log(old.edges + old.menu.book.scale / 2)) * np.where(ruin[:-1] > 1e-3, 1.0, 0.5)
    room = np.sqrt(losses(old))
    room = np.maximum(room, np.convolve(room, [0.3, 0.3, 0.3], "same"))
    moving = min(0.4 * math.sqrt(count / _USUAL), 0.75) * min(float((room**2).sum()) / 1e-6, 1.0)
    shares = ((falls, 0.65 * (1 - moving)), (spread, 0.35 * (1 - moving)), (room, moving))
    need = sum(part * share / part.sum() for part, share in shares if part.sum() > 0)
    jumps = _jumps(old)[: count // 4]
    apart = [jump for jump in jumps if np.abs(np.r_[pins, 0] - jump).min() > 1e-6 * jump]
    return _narrow_enough(old.menu, equidistribute(old.edges, np.asarray(need), count, np.r_[pins, apart]))


def _jumps(old: March) -> Array:
    """Where two levels are equally good, inside the cells on either side of a jump, and just around."""
    change = np.abs(np.diff(old.places, axis=0)).max(axis=1)
    padded = np.r_[0, change, 0]
    cells = np.flatnonzero((change > _JUMP) & (change > 3 * np.minimum(padded[:-2], padded[2:])))
    cells = cells[cells + 1 < old.open_cells]
    if not len(cells):
        return np.empty(0)
    early, late = old.regret(1)[cells], old.regret(-1)[cells + 1]
    middle = middles(old.edges)
    step = middle[cells + 1] - middle[cells]
    jumps = middle[cells] + step * (early + 1e-15) / (early + late + 2e-15)
    order = np.argsort(-(early + late) * old.masses[cells])[:12]
    around = jumps[order[:3], None] + step[order[:3], None] * np.array([-0.3, -0.1, 0.1, 0.3])
    return np.r_[jumps[order], around.ravel()]
