"""Adaptive cells: march on a grid, see where the policy needs room, and lay out a finer one."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ruinopt.discretize.curve import RuinCurve
from ruinopt.discretize.dynamics import Array
from ruinopt.discretize.fixed import fixed_curve
from ruinopt.discretize.grid import apart, equidistribute, geometric, middles, split
from ruinopt.discretize.iteration import march
from ruinopt.discretize.march import JUMP, SLIDE_MARGIN, March
from ruinopt.discretize.menu import Menu
from ruinopt.discretize.policy import Policy, evaluate
from ruinopt.discretize.sliding import STEPS_SHARE, Sliding
from ruinopt.discretize.space import Rules

FEWEST_CELLS, USUAL_CELLS, MOST_CELLS = 50, 200, 1600
# How the cells that a moving policy does not need are shared: by the fall of ln ψ, and by ln surplus.
_FALL_SHARE, _SPREAD_SHARE = 0.65, 0.35
_ENOUGH = 0.75  # of the tolerance, for the cells. The rest is for the evaluation of the policy
_JUMPS, _WORST_JUMPS = 12, 3  # those of each line that become edges; and of all, those with narrow cells
_AROUND_A_JUMP = np.array([-0.3, -0.1, 0.1, 0.3])  # in cells of the grid that located it
PROBED = np.array([1, 0.9, 0.7, 0.5, 0.3, 0.1, 0.03, 0.01])  # accuracy is judged at these shares of ψ(0)

RulesOn = Callable[[Array], Rules | None]  # the rules of the cells between some edges


class TooStiff(Exception):
    """At a small surplus every control loses money so fast that no grid can follow φ."""


@dataclass(frozen=True)
class Accuracy:
    """What a grid has to achieve. `pins` become edges. ψ matters at `wanted`, and down to `smallest`."""

    tolerance: float
    wanted: Array
    pins: Array
    smallest: float
    most_cells: int
    cells: int | None = None  # exactly this many, whatever the error
    narrow_steps: bool = False  # whether a sliding level may take several steps within a cell


@dataclass(frozen=True)
class Mesh:
    """Cells that suit the optimal policy, with the march that found it."""

    march: March
    coarser: March
    probes: Array  # where accuracy is judged
    curve: RuinCurve  # of the march's policy
    error: float  # how much lower ψ could be if the controls could change within a cell
    pins: Array
    baseline: RuinCurve  # under the most profitable constant controls
    sliding: Sliding | None = None  # if the tolerance needs narrower steps than the cells
    sliding_error: float = math.inf  # of their limit

    def evaluate(self, policy: Policy, probes: Array, tolerance: float) -> RuinCurve:
        """ψ of any policy, under the equation that these cells are for."""
        return evaluate(self.march.menu, policy, probes, tolerance)

    def along_kinks(self, tolerance: float) -> Sliding | None:
        """The limit of the march's policy in ever narrower steps, if some level slides."""
        return Sliding.of(self.march.menu, self.march.policy, self.curve, self.probes, tolerance / 4)

    def laid_out_for(self, linked: March, count: int) -> March:
        """The optimum of the march, carried over to cells that suit another policy.

        Their widths change gently: a limit on the slope would be dodged at an odd wide cell.
        """
        slopes = np.where(linked.changes < JUMP, linked.changes * np.sqrt(linked.ruin[1:-1]), 0)
        moves = np.convolve(slopes, [1.0, 2, 3, 3, 2, 1])[2:-2].astype(float)
        shares = need(linked, moves, min(0.05 * moves.sum(), 0.3))
        edges = _narrow_enough(linked.menu, equidistribute(linked.edges, shares, count, self.pins))
        return replace(linked.carried_to(edges), coordinates=self.march.carried_to(edges).coordinates)

    def with_room(self, grid: March) -> March:
        """With cells cut up wherever a policy that is no better than the baseline would need them."""
        ruin = np.maximum(self.baseline.ruin(grid.edges)[0], 1e-4)
        falls = -np.diff(np.log(ruin)) * np.where(ruin[:-1] > 0.003, 1, 0.3)
        return grid.carried_to(split(grid.edges, np.maximum(np.ceil(falls / 0.15), 1).astype(int)))

    def under(self, rules: Rules, edges: Array, tolerance: float) -> "Mesh":
        """The optimum under other rules, on given cells. A march on every fourth edge guides it."""
        menu, kept = self.march.menu, np.r_[0 : len(rules) - 1 : 4, len(rules) - 1, len(rules)]
        coarser = march(menu, edges[kept], [rules[cell] for cell in (kept[:-1] + kept[1:]) // 2], rough=True)
        found = march(menu, edges, rules, None if coarser.certain_ruin else coarser)
        curve = evaluate(menu, found.policy, self.probes, tolerance / 4)
        error = 0.0 if found.certain_ruin else max(self.error, float(found.losses.sum()) / 4)
        return replace(self, march=found, coarser=coarser, curve=curve, error=error)

    def shortfall(self, curve: RuinCurve) -> float:
        """The most by which another policy's ψ lies above the march's."""
        return float((curve.ruin(self.probes)[0] - self.curve.ruin(self.probes)[0]).max())


def adapt(menu: Menu, accuracy: Accuracy, rules_on: RulesOn) -> Mesh:
    """Double the cells until a doubling gains less than the tolerance."""
    menu.checkpoint("Choosing the cells")
    baseline = fixed_curve(menu.dynamics.at(menu.levels(menu.most_profitable[0])), 1e-3, menu.checkpoint)
    pins = apart(np.r_[accuracy.pins, menu.breakpoints], menu.dynamics.scale)
    finer = _first_march(menu, accuracy, baseline, pins, rules_on)

    def refined(count: int, rough: bool = False) -> March:
        edges = _laid_out(finer, count, pins, accuracy.narrow_steps)
        return march(menu, edges, rules_on(edges), finer, rough)

    def certain_ruin() -> Mesh:
        return Mesh(
            finer,
            finer,
            accuracy.wanted,
            evaluate(menu, finer.policy, accuracy.wanted, 1.0),
            0.0,
            pins,
            baseline,
        )

    count = min((accuracy.cells or USUAL_CELLS) // 2, MOST_CELLS // 4)
    for halvings in range(int(math.log2(count / FEWEST_CELLS)), 0, -1):
        finer = refined(count >> halvings, rough=True) if not finer.certain_ruin else finer
    if finer.certain_ruin:
        return certain_ruin()
    if not accuracy.cells and finer.losses.sum() < 1e-12:  # a policy that only jumps needs few cells
        count = 3 * FEWEST_CELLS // 2
    probes = np.r_[accuracy.wanted, np.interp(-finer.ruin[0] * PROBED, -finer.ruin, finer.edges)]
    steps, limits = _Convergence(), _Convergence()
    earlier: Mesh | None = None
    while True:
        menu.checkpoint(f"Marching through {count:,} cells")
        coarser, finer = finer, refined(count)
        if finer.certain_ruin:
            return certain_ruin()
        curve = evaluate(menu, finer.policy, probes, accuracy.tolerance / 4)
        # The regret guards against two grids that happen to lose alike.
        error = max(steps.error_after(curve, probes), float(finer.losses.sum()) / 4)
        mesh = Mesh(finer, coarser, probes, curve, error, pins, baseline)
        if earlier and (accuracy.cells or error < _ENOUGH * accuracy.tolerance):
            return mesh
        if earlier and accuracy.narrow_steps and (sliding := mesh.along_kinks(accuracy.tolerance)):
            if not limits.values and (before := earlier.along_kinks(accuracy.tolerance)):
                limits.error_after(before.limit, probes)
            if (sliding_error := limits.error_after(sliding.limit, probes)) < error:
                mesh = replace(mesh, sliding=sliding, sliding_error=sliding_error)
        if earlier and (
            mesh.sliding_error < (_ENOUGH - STEPS_SHARE) * accuracy.tolerance
            or 2 * count > accuracy.most_cells
        ):
            return mesh
        earlier, count = mesh, accuracy.cells or 2 * count


class _Convergence:
    """ψ at the probes, on grids that double."""

    def __init__(self) -> None:
        self.values: list[Array] = []

    def error_after(self, curve: RuinCurve, probes: Array) -> float:
        self.values.append(curve.ruin(probes)[0])
        gains = np.abs(np.diff(self.values, axis=0)).max(axis=1).tolist()
        return still_to_gain(gains) if gains else math.inf


def still_to_gain(gains: list[float]) -> float:
    """The sum of the geometric series that continues the gains of each doubling: last/(ratio − 1).

    The ratio is 2 where the order is one and 4 where it is two. It is taken as seen, but only between
    those of the orders 1.25 and 1.75, since a single ratio is noisy.
    """
    ratio = gains[-2] / max(gains[-1], 1e-300) if len(gains) > 1 else 0.0
    return gains[-1] / (min(max(ratio, 2**1.25), 2**1.75) - 1)


def _first_march(
    menu: Menu, accuracy: Accuracy, baseline: RuinCurve, pins: Array, rules_on: RulesOn
) -> March:
    """On geometric cells, to beyond where ψ is negligible under the baseline and under the rules."""
    scale, safe = menu.dynamics.scale, menu.riskless[1] if menu.riskless else 0.0
    capital = baseline.capital(accuracy.smallest, digits=1)
    far = 1.2 * max(
        capital if capital < math.inf or menu.grows(menu.most_profitable[0]) else 100 * scale,
        *accuracy.wanted,
        *accuracy.pins,
        safe,
        8 * scale,
    )
    for _ in range(8):
        far = min(far, 1e14 * scale)
        # ψ falls to zero as a power of the distance to the safe level.
        edges = np.r_[pins, geometric(scale / 4, far, 1.35), safe * (1 - 0.6 ** np.arange(1, 14))]
        edges = _narrow_enough(menu, np.r_[0, apart(edges[edges <= far], scale)])
        rules = rules_on(edges)
        found = march(menu, edges, rules, rough=True)
        # With interest, a large enough surplus grows under any rule.
        settled = (
            not menu.dynamics.interest if found.certain_ruin else found.ruin[-2] < 30 * accuracy.smallest
        )
        if rules is None or settled:
            break
        far *= 4
    return found


def _narrow_enough(menu: Menu, edges: Array) -> Array:
    """Below the surplus at which interest makes up for a loss, only narrow cells have a pivot."""
    coordinates, profit = menu.most_profitable
    generator = menu.at(coordinates)
    if profit > 0 or not generator.interest:
        return edges
    if generator.income <= 0:
        raise TooStiff
    widest = 0.4 * (generator.income + generator.interest * edges[:-1]) / generator.rate
    parts = np.where(edges[:-1] * generator.interest < -1.2 * profit, np.ceil(np.diff(edges) / widest), 1)
    if parts.sum() > 2 * MOST_CELLS:
        raise TooStiff
    return split(edges, parts.astype(int))


def need(old: March, moves: Array, share: float) -> Array:
    """Each cell's claim on new ones: by the fall of ψ, by the growth of the surplus, and by `moves`.

    The first two count for less where ψ is too small to report.
    """
    ruin = np.maximum(old.ruin, 1e-9)
    falls = -np.diff(np.log(ruin)) * np.where(ruin[:-1] > 2e-4, 1.0, 0.2)
    falls[-1] = 0
    spread = np.diff(np.log(old.edges + old.menu.dynamics.scale / 2)) * np.where(ruin[:-1] > 1e-3, 1.0, 0.5)
    parts = ((falls, _FALL_SHARE * (1 - share)), (spread, _SPREAD_SHARE * (1 - share)), (moves, share))
    return np.asarray(sum(part * weight / part.sum() for part, weight in parts if part.sum() > 0))


def _laid_out(old: March, count: int, pins: Array, narrow_steps: bool) -> Array:
    """Cells where ψ falls, where the policy moves, and thinly everywhere else.

    A loss of second order is least when its square root is spread evenly over the cells.
    """
    room = np.sqrt(old.losses + _losses_along_rules(old))
    room = np.maximum(room, np.convolve(room, [0.3, 0.3, 0.3], "same"))
    share = min(0.4 * math.sqrt(count / USUAL_CELLS), 0.75) * min(float((room**2).sum()) / 1e-6, 1.0)
    room = _around_slides(old, room) if narrow_steps else room
    found = [jump for jump in jumps(old)[: count // 4] if np.abs(np.r_[pins, 0] - jump).min() > 1e-6 * jump]
    pins = np.r_[pins, apart(np.array(found), old.menu.dynamics.scale)]
    return _narrow_enough(old.menu, equidistribute(old.edges, need(old, room, share), count, pins))


def _losses_along_rules(old: March) -> Array:
    """A level that a changing rule drags along regrets nothing, but errs by the square of its steps."""
    dragged = np.array([one is not other for one, other in pairwise(old.rules)]) * np.minimum(old.changes, 1)
    steps = np.minimum(np.r_[dragged[:1], dragged], np.r_[dragged, 0])  # so that a jump does not count
    return steps**2 * old.masses / (1 + old.masses.sum())


def _around_slides(old: March, room: Array) -> Array:
    """The narrow cells of a sliding level, continued a little past both ends of its slide.

    In a wide cell the slide looks worse than it is, so it would never be found to begin or end there.
    """
    widths, slides = np.diff(old.edges), np.asarray(old.sliding.any(axis=1))
    for end in np.flatnonzero(slides[1:] != slides[:-1]).tolist():
        inside = slice(end + 1, end + 5) if slides[end + 1] else slice(max(end - 3, 0), end + 1)
        near = np.diff(
            np.clip(old.edges, *(old.edges[end + 1] * np.array([1 - SLIDE_MARGIN, 1 + SLIDE_MARGIN])))
        )
        room = np.maximum(room, near * np.median(room[inside] / widths[inside]))
    return room


def jumps(old: March) -> Array:
    """Where two levels are equally good, inside the cells on either side of a jump, and just around."""
    cells, _, surplus, stakes = old.jumps
    order = np.argsort(-stakes)
    # Several controls may jump at nearly the same place, which needs one edge.
    places = np.interp(surplus[order], middles(old.edges), np.arange(len(old.masses))).round(1)
    order = order[np.sort(np.unique(places, return_index=True)[1])]
    order, widest = order[: _JUMPS * len(old.menu.dynamics.lines)], order[:_WORST_JUMPS]
    spans = np.diff(middles(old.edges))[cells[widest], None]
    return np.r_[surplus[order], (surplus[widest, None] + spans * _AROUND_A_JUMP).ravel()]
