"""Adaptive cells for a surplus with a Brownian term."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from ruinopt.discretize.curve import RuinCurve
from ruinopt.discretize.diffusion import curve as diffusion_curve
from ruinopt.discretize.diffusion.march import DiffusionMarch, DiffusionMenu, march
from ruinopt.discretize.diffusion.rows import FIRST_CELL, FURTHEST
from ruinopt.discretize.dynamics import Array
from ruinopt.discretize.grid import apart, equidistribute, geometric
from ruinopt.discretize.layout import (
    FEWEST_CELLS,
    USUAL_CELLS,
    at_jumps,
    need,
    room_for_links,
    room_to_move,
    with_jumps,
)
from ruinopt.discretize.march import JUMP, March
from ruinopt.discretize.mesh import ENOUGH, EVALUATION, PROBED, Accuracy, Mesh, RulesOn, still_to_gain
from ruinopt.discretize.policy import Policy
from ruinopt.discretize.space import Rules

_NEAR_ZERO = 0.1  # the share of the cells that crowd towards zero, where a free exposure grows as √x
_MOVING_SHARE = 0.5  # of the rest, for the policy's moves: more than without an exposure, which always moves
_SLOWEST = math.sqrt(2)  # the factor by which a doubling is sure to cut the error, on a sample
_CONSTRAINED_REACH = (
    30  # how many times further than the optimum a constrained policy may need the cells to reach
)


@dataclass(frozen=True)
class DiffusionMesh(Mesh):
    """A `Mesh` for a surplus with a Brownian term."""

    march: DiffusionMarch

    def evaluate(self, policy: Policy, probes: Array, tolerance: float) -> RuinCurve:
        return _evaluate(self.march.menu, policy, probes, tolerance)

    def _march(self, edges: Array, rules: Rules, coarser: March | None, rough: bool) -> March:
        return march(self.march.menu, edges, rules, coarser)

    def _edges_for(self, linked: March, count: int) -> Array:
        return _spread(linked, *room_for_links(linked), count, self.pins)


def adapt(menu: DiffusionMenu, accuracy: Accuracy, rules_on: RulesOn) -> DiffusionMesh:
    """Double the cells until a doubling gains less than the tolerance."""
    menu.checkpoint("Choosing the cells")
    scale, least_exposed = menu.dynamics.scale, menu.levels(menu.most_profitable[0])
    baseline = diffusion_curve.constant_curve(menu, menu.diffusion, least_exposed, 1e-3)
    pins = apart(np.r_[FIRST_CELL * scale, accuracy.pins, menu.breakpoints], scale)
    coarser = finer = _first_march(menu, accuracy, baseline, pins, rules_on)
    if finer.certain_ruin:
        curve = _evaluate(menu, finer.policy, accuracy.wanted, 1.0)
        return DiffusionMesh(finer, coarser, accuracy.wanted, curve, 0.0, pins, baseline)
    probes = np.r_[accuracy.wanted, np.interp(-finer.ruin[0] * PROBED, -finer.ruin, finer.edges)]
    aim = accuracy.cells or USUAL_CELLS
    halvings = max(int(math.log2(aim / FEWEST_CELLS)), 1)
    before, gains, error = None, list[float](), 0.0
    for count in (int(aim * 2.0**power) for power in itertools.count(-halvings)):
        menu.checkpoint(f"Marching through {count:,} cells")
        edges = _laid_out(finer, max(count, 4), pins)
        coarser, finer = finer, march(menu, edges, rules_on(edges), finer)
        curve = _evaluate(menu, finer.policy, probes, EVALUATION * accuracy.tolerance)
        if finer.certain_ruin:
            return DiffusionMesh(finer, coarser, probes, curve, 0.0, pins, baseline)
        after = curve.ruin(probes)[0]
        if before is not None:
            gains.append(float(np.abs(before - after).max()))
            # The exposure drops at every atom of the claims, and cells too wide to see that gain nothing.
            unseen = error / _SLOWEST if menu.dynamics.has_atoms and count > USUAL_CELLS else 0.0
            # The regret guards against two grids that happen to lose alike.
            error = max(still_to_gain(gains), float(finer.losses.sum()) / 4, unseen)
        enough = accuracy.cells or error < ENOUGH * accuracy.tolerance or 2 * count > accuracy.most_cells
        if count >= aim and enough:
            break
        before = after
    return DiffusionMesh(finer, coarser, probes, curve, error, pins, baseline)


def _evaluate(menu: DiffusionMenu, policy: Policy, probes: Array, tolerance: float) -> RuinCurve:
    return diffusion_curve.evaluate(menu, menu.diffusion, policy, probes, tolerance)


def _first_march(
    menu: DiffusionMenu, accuracy: Accuracy, baseline: RuinCurve, pins: Array, rules_on: RulesOn
) -> DiffusionMarch:
    """A march on geometric cells as far as they can go, which is then cut where ψ is negligible.

    Only that far out is it known whether an exposure makes up for a loss. Once ψ has faded, cells are cheap.
    """
    scale, safe = menu.dynamics.scale, menu.riskless[1] if menu.riskless else 0.0
    edges = np.r_[
        pins,
        scale * 4.0 ** np.arange(-6, -1),
        geometric(scale / 4, 1e3 * scale, 1.4),
        np.geomspace(1e3, FURTHEST, 34) * scale,
        safe * (1 - 0.6 ** np.arange(1, 14)),  # ψ falls to zero as a power of the distance to the safe level
    ]
    edges = np.r_[0, apart(edges, scale)]
    found = march(menu, edges, rules_on(edges))
    # The surpluses by which ψ is negligible, for the optimum and for a policy that constraints hold back.
    optimal = 100 * scale if found.certain_ruin else edges[np.argmax(found.ruin < accuracy.smallest)]
    constrained = (
        min(baseline.capital(accuracy.smallest, digits=1), _CONSTRAINED_REACH * optimal)
        if not baseline.certain
        else 2 * optimal
    )
    far = 1.2 * max(optimal, constrained, *accuracy.wanted, *accuracy.pins, safe, 8 * scale)
    count = min(int(edges.searchsorted(far)) + 1, len(edges) - 1)
    masses = np.r_[found.masses[: count - 1], found.masses[count - 1 :].sum()]
    kept = {name: getattr(found, name)[:count] for name in ("coordinates", "slopes", "searched", "rules")}
    return replace(found, edges=edges[: count + 1], masses=masses, **kept)


def _laid_out(old: DiffusionMarch, count: int, pins: Array) -> Array:
    """Edges of `count` cells, which are narrow where ψ falls and where the policy moves."""
    # On a sample the exposure drops at every loss, and those drops are no jumps to locate.
    coordinates = old.coordinates.copy()
    coordinates[:, old.menu.exposure] *= old.menu.discrete[old.menu.exposure]
    sudden = np.abs(np.diff(coordinates, axis=0)).max(axis=1) > JUMP
    found = at_jumps(old)
    found = found[(np.r_[sudden, False] | np.r_[False, sudden])[old.policy.cell(found)]]
    return _spread(
        old, *room_to_move(old.losses, count, _MOVING_SHARE), count, with_jumps(pins, found, count)
    )


def _spread(old: March, room: Array, share: float, count: int, pins: Array) -> Array:
    """Edges of `count` cells, with one at each of the `pins`. The `share` of them goes by each cell's `room`.

    Near zero they are even in ∛x, which keeps the error at second order although the exposure grows as √x.
    """
    roots = np.diff(np.cbrt(np.minimum(old.edges[1:], 2 * old.menu.dynamics.scale)))
    rest = need(old, room, share)[1:]
    wanted = _NEAR_ZERO * roots / roots.sum() + (1 - _NEAR_ZERO) * rest / rest.sum()
    # Within an old cell near zero, the new edges are even in the cube root too.
    spread = equidistribute(np.cbrt(old.edges[1:]), wanted, count - 1, np.cbrt(pins)) ** 3
    for pin in pins[pins < spread[-1]]:
        spread[np.abs(spread - pin).argmin()] = pin
    return np.r_[0, spread]
