"""Choosing the cells: march on a grid, see where the policy needs room, and lay a finer one."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ruinopt.discretize.grid import equidistribute, geometric, middles, split
from ruinopt.discretize.kernel import Array
from ruinopt.models.ruin.curve import RuinCurve
from ruinopt.models.ruin.fixed import fixed_curve
from ruinopt.models.ruin.march import March, NoLevel, march
from ruinopt.models.ruin.menu import Menu
from ruinopt.models.ruin.policy import evaluate
from ruinopt.models.watch import checkpoint

_FEWEST, USUAL_CELLS, _MOST = 50, 200, 1600
_MOST_LINKED = 400  # linked cells cost their number cubed
_JUMP = 0.1  # a change of place between neighbours that is more than a trend


@dataclass
class Plan:
    march: March
    coarser: March
    probes: Array  # where accuracy is judged
    curve: RuinCurve  # of the march's policy
    grid_loss: float  # how much lower ψ could be if the level could change within a cell
    pins: Array
    plain: RuinCurve  # under the most profitable constant levels

    def laid_out_for(self, linked: March, count: int) -> March:
        """The unlinked optimum, carried over to cells that suit a linked policy.

        Their widths change gently: a limit on the slope would be dodged at an odd wide cell.
        """
        change = np.abs(np.diff(linked.places, axis=0)).max(axis=1)
        slopes = np.where(change < _JUMP, change * np.sqrt(linked.ruin[1:-1]), 0)
        moves = np.convolve(slopes, [1, 2, 3, 3, 2, 1])[2:-2]
        shares = zip((*_needs(linked), moves), (0.65, 0.35, min(0.05 * moves.sum(), 0.3)), strict=True)
        need = sum(part * share / (part.sum() or 1) for part, share in shares)
        edges = _narrow_enough(linked.menu, equidistribute(linked.edges, np.asarray(need), count, self.pins))
        return replace(linked.carried_to(edges), places=self.march.carried_to(edges).places)

    def with_room(self, grid: March) -> March:
        """With cells cut up wherever a policy that is no better than the plain one would need them."""
        ruin = np.maximum(self.plain.ruin(grid.edges)[0], 1e-4)
        parts = np.ceil(-np.diff(np.log(ruin)) * np.where(ruin[:-1] > 0.003, 1, 0.3) / 0.15)
        return grid.carried_to(split(grid.edges, np.maximum(parts, 1).astype(int)))

    def shortfall(self, curve: RuinCurve) -> float:
        """The most by which another policy's ψ lies above the march's."""
        return float((curve.ruin(self.probes)[0] - self.curve.ruin(self.probes)[0]).max())


def plan(
    menu: Menu,
    wanted: Array,
    pins: Array,
    tolerance: float,
    *,
    cells: int | None,
    smallest: float,
    linked: bool,
) -> Plan:
    """`pins` become edges. ψ matters at the `wanted` surpluses, and down to `smallest`."""
    checkpoint("Choosing the cells")
    plain = fixed_curve(menu.book.without(()), menu.levels(menu.richest[0]), 1e-3)
    far = _far_enough(menu, plain, np.r_[wanted, pins, menu.haven[1] if menu.haven else 0].max(), smallest)
    pins = np.r_[pins, menu.cliffs]
    finer = march(menu, _first_grid(menu, far, pins))
    count, before, gain = min((cells or USUAL_CELLS) // 2, _MOST // 4), None, 0.0
    for halvings in range(int(math.log2(count / _FEWEST)), 0, -1):
        finer = march(menu, _laid_out(finer, count >> halvings, pins), finer)
    if not cells and _losses(finer).sum() < 1e-12:  # a policy that only jumps needs few cells
        count = 3 * _FEWEST // 2
    most = _MOST_LINKED if linked else _MOST >> (len(menu.axes) - 1)
    levels = finer.ruin[0] * np.array([1, 0.9, 0.7, 0.5, 0.3, 0.1, 0.03, 0.01])
    probes = np.r_[wanted, np.interp(-levels, -finer.ruin, finer.edges)]
    while True:
        checkpoint(f"Marching through {count:,} cells")
        coarser, finer = finer, march(menu, _laid_out(finer, count, pins), finer)
        curve = evaluate(menu, finer.policy, probes, tolerance / 4)
        after = curve.ruin(probes)[0]
        if before is not None:
            # What is left to win is the last gain where the order is one, and a third of it where it is two.
            # The regret guards against two grids that happen to lose alike.
            earlier, gain = gain, float(np.abs(before - after).max())
            loss = max(gain * (0.42 if earlier > 3.2 * gain else 0.7), float(_losses(finer).sum()) / 4)
            if cells or loss < 0.7 * tolerance or 2 * count > most:
                return Plan(finer, coarser, probes, curve, loss, pins, plain)
        before, count = after, cells or 2 * count


def _first_grid(menu: Menu, far: float, pins: Array) -> Array:
    edges = np.r_[geometric(menu.book.scale / 4, far, 1.35), pins[pins < far]]
    if menu.haven:  # ψ falls to zero as a power of the distance to the safe level
        edges = np.r_[edges, menu.haven[1] * (1 - 0.6 ** np.arange(1, 14))]
    return _narrow_enough(menu, np.unique(edges[edges <= far]))


def _far_enough(menu: Menu, plain: RuinCurve, wanted: float, smallest: float) -> float:
    """Past where ψ is negligible even for a plain policy, so that there is room for constrained ones."""
    scale = menu.book.scale
    return min(1.2 * max(plain.capital(smallest, digits=1), wanted, 8 * scale), 1e14 * scale)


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


def _losses(old: March) -> Array:
    """About twice what each cell adds to ψ by holding one level. A jump between cells costs nothing."""
    regret = np.minimum(old.regret(-1), old.regret(1))
    return regret * old.masses / (1 + old.masses.sum())


def _needs(old: March) -> tuple[Array, Array]:
    """By how much ψ falls across each cell, and the surplus grows, discounted where ψ is small."""
    ruin = np.maximum(old.ruin, 1e-9)
    falls = -np.diff(np.log(ruin)) * np.where(ruin[:-1] > 2e-4, 1.0, 0.2)
    falls[-1] = 0
    return falls, np.diff(np.log(old.edges + old.menu.book.scale / 2)) * np.where(ruin[:-1] > 1e-3, 1.0, 0.5)


def _laid_out(old: March, count: int, pins: Array) -> Array:
    """Cells where ψ falls, where the policy moves, and thinly everywhere else."""
    falls, spread = _needs(old)
    room = np.sqrt(_losses(old))
    room = np.maximum(room, np.convolve(room, [0.3, 0.3, 0.3], "same"))
    moving = min(0.4 * math.sqrt(count / USUAL_CELLS), 0.75) * min(float((room**2).sum()) / 1e-6, 1.0)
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
