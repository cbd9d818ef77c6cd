"""Adaptive cells: march on a grid, see where the policy needs room, and lay out a finer one."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ruinopt.discretize.curve import RuinCurve
from ruinopt.discretize.dynamics import Array
from ruinopt.discretize.fixed import fixed_curve
from ruinopt.discretize.grid import apart, geometric, split
from ruinopt.discretize.iteration import march
from ruinopt.discretize.layout import (
    FEWEST_CELLS,
    MOST_CELLS,
    USUAL_CELLS,
    laid_out,
    narrow_enough,
    need,
    room_for_links,
    spread,
)
from ruinopt.discretize.march import March
from ruinopt.discretize.menu import Menu
from ruinopt.discretize.policy import Policy, evaluate
from ruinopt.discretize.sliding import STEPS_SHARE, Sliding
from ruinopt.discretize.space import Rules

ENOUGH = 0.75  # of the tolerance, for the cells
EVALUATION = 1 - ENOUGH  # and the rest, for the evaluation of the policy
PROBED = np.array([1, 0.9, 0.7, 0.5, 0.3, 0.1, 0.03, 0.01])  # accuracy is judged at these shares of ψ(0)
_FURTHEST = 1e14  # typical claims: further out, a claim is lost in the rounding of the surplus
_FIRST_GROWTH = 1.35  # of each cell over the last, on the first grid
_STEEPEST_FALL = 0.15  # of ln ψ across a cell, under a policy that is not known yet

RulesOn = Callable[[Array], Rules | None]  # the rules of the cells between some edges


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
    # Whether a policy breaks rows that link the cells. It is then a bound and a start, and is not refined.
    breaks_links: Callable[[Policy], bool] = lambda _: False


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
        return Sliding.of(self.march.menu, self.march.policy, self.curve, self.probes, EVALUATION * tolerance)

    def laid_out_for(self, linked: March, count: int) -> March:
        """The optimum of the march, carried over to cells that suit another policy."""
        edges = self._edges_for(linked, count)
        return replace(linked.carried_to(edges), coordinates=self.march.carried_to(edges).coordinates)

    def with_room(self, grid: March) -> March:
        """With cells cut up wherever a policy that is no better than the baseline would need them."""
        ruin = np.maximum(self.baseline.ruin(grid.edges)[0], 1e-4)
        falls = -np.diff(np.log(ruin)) * np.where(ruin[:-1] > 0.003, 1, 0.3)
        return grid.carried_to(split(grid.edges, np.maximum(np.ceil(falls / _STEEPEST_FALL), 1).astype(int)))

    def under(self, rules: Rules, edges: Array, tolerance: float) -> "Mesh":
        """The optimum under other rules, on given cells. A march on every fourth edge guides it."""
        kept = np.r_[0, 1 : len(rules) - 1 : 4, len(rules) - 1, len(rules)]
        coarser = self._march(edges[kept], [rules[cell] for cell in (kept[:-1] + kept[1:]) // 2], None, True)
        found = self._march(edges, rules, None if coarser.certain_ruin else coarser, False)
        curve = self.evaluate(found.policy, self.probes, EVALUATION * tolerance)
        error = 0.0 if found.certain_ruin else max(self.error, float(found.losses.sum()) / 4)
        return replace(self, march=found, coarser=coarser, curve=curve, error=error)

    def shortfall(self, curve: RuinCurve) -> float:
        """The most by which another policy's ψ lies above the march's."""
        return float((curve.ruin(self.probes)[0] - self.curve.ruin(self.probes)[0]).max())

    def _march(self, edges: Array, rules: Rules, coarser: March | None, rough: bool) -> March:
        return march(self.march.menu, edges, rules, coarser, rough)

    def _edges_for(self, linked: March, count: int) -> Array:
        return spread(linked, need(linked, *room_for_links(linked)), count, self.pins)


def adapt(menu: Menu, accuracy: Accuracy, rules_on: RulesOn) -> Mesh:
    """Double the cells until a doubling gains less than the tolerance."""
    menu.checkpoint("Choosing the cells")
    baseline = fixed_curve(menu.dynamics.at(menu.levels(menu.most_profitable[0])), 1e-3, menu.checkpoint)
    pins = apart(np.r_[accuracy.pins, menu.breakpoints], menu.dynamics.scale)
    finer = _first_march(menu, accuracy, baseline, pins, rules_on)

    def refined(count: int, rough: bool = False) -> March:
        edges = laid_out(finer, count, pins, accuracy.narrow_steps)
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
    probes = np.r_[accuracy.wanted, np.interp(-finer.ruin[0] * PROBED, -finer.ruin, finer.edges)]
    steps, limits = _Convergence(), _Convergence()
    earlier: Mesh | None = None
    while True:
        menu.checkpoint(f"Marching through {count:,} cells")
        coarser, finer = finer, refined(count)
        if finer.certain_ruin:
            return certain_ruin()
        # The first grid is only for comparison. Its cells are twice as wide, so it may err 4 times as much.
        curve = evaluate(menu, finer.policy, probes, EVALUATION * accuracy.tolerance * (1 if earlier else 4))
        hidden = float(finer.hidden_losses.sum()) if earlier else 0.0
        # The regret guards against two grids that happen to lose alike.
        error = max(steps.error_after(curve, probes), float(finer.losses.sum()) / 4, hidden)
        mesh = Mesh(finer, coarser, probes, curve, error, pins, baseline)
        if earlier and (accuracy.cells or error < ENOUGH * accuracy.tolerance):
            return mesh
        if earlier and accuracy.narrow_steps and (sliding := mesh.along_kinks(accuracy.tolerance)):
            if not limits.values and (before := earlier.along_kinks(accuracy.tolerance)):
                limits.error_after(before.limit, probes)
            sliding_error = max(limits.error_after(sliding.limit, probes), hidden)
            if sliding_error < error:
                mesh = replace(mesh, sliding=sliding, sliding_error=sliding_error)
        if earlier and (
            mesh.sliding_error < (ENOUGH - STEPS_SHARE) * accuracy.tolerance
            or 2 * count > accuracy.most_cells
            or accuracy.breaks_links(finer.policy)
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
    those of the orders 1.25 and 1.75, since a single ratio is noisy. One that is below 2 is believed, down to
    the order 0.75: on a sample, finer cells can keep finding short stretches of cover.
    """
    seen = math.log2(max(gains[-2], 1e-300) / max(gains[-1], 1e-300)) if len(gains) > 1 else 1.0
    order = min(max(seen, 1.25), 1.75) if seen >= 1 else max(seen + 0.25, 0.75)
    return gains[-1] / (2**order - 1)


def _first_march(
    menu: Menu, accuracy: Accuracy, baseline: RuinCurve, pins: Array, rules_on: RulesOn
) -> March:
    """A rough march on geometric cells, to beyond where ψ is negligible with and without the rules."""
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
        far = min(far, _FURTHEST * scale)
        # ψ falls to zero as a power of the distance to the safe level.
        edges = np.r_[pins, geometric(scale / 4, far, _FIRST_GROWTH), safe * (1 - 0.6 ** np.arange(1, 14))]
        edges = narrow_enough(menu, np.r_[0, apart(edges[edges <= far], scale)])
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
