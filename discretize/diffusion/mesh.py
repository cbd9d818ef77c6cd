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
from ruinopt.discretize.march import JUMP, March
from ruinopt.discretize.mesh import (
    FEWEST_CELLS,
    PROBED,
    USUAL_CELLS,
    Accuracy,
    Mesh,
    RulesOn,
    jumps,
    need,
    still_to_gain,
)
from ruinopt.discretize.policy import Policy
from ruinopt.discretize.space import Rules

_NEAR_ZERO = 0.1  # the share of the cells that follow the square root by which a free exposure starts
_SLOWEST = math.sqrt(2)  # the factor by which a doubling is sure to cut the error, on a sample
_ROOM = 30  # how many times further than the optimum a constrained policy may need the cells to reach


@dataclass(frozen=True)
class DiffusionMesh(Mesh):
    march: DiffusionMarch

    def evaluate(self, policy: Policy, probes: Array, tolerance: float) -> RuinCurve:
        return _evaluate(self.march.menu, policy, probes, tolerance)

    def laid_out_for(self, linked: March, count: int) -> March:
        slopes = np.where(linked.changes < JUMP, linked.changes * np.sqrt(linked.ruin[1:-1]), 0)
        moves = np.convolve(slopes, [1.0, 2, 3, 3, 2, 1])[2:-2].astype(float)
        edges = _spread(linked, moves, min(0.05 * moves.sum(), 0.3), count, self.pins)
        return replace(linked.carried_to(edges), coordinates=self.march.carried_to(edges).coordinates)

    def under(self, rules: Rules, edges: Array, tolerance: float) -> "DiffusionMesh":
        menu, kept = self.march.menu, np.r_[0, 1 : len(rules) - 1 : 4, len(rules) - 1, len(rules)]
        coarser = march(menu, edges[kept], [rules[cell] for cell in (kept[:-1] + kept[1:]) // 2])
        found = march(menu, edges, rules, None if coarser.certain_ruin else coarser)
        curve = self.evaluate(found.policy, self.probes, tolerance / 4)
        error = 0.0 if found.certain_ruin else max(self.error, float(found.losses.sum()) / 4)
        return replace(self, march=found, coarser=coarser, curve=curve, error=error)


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
        curve = _evaluate(menu, finer.policy, probes, accuracy.tolerance / 4)
        if finer.certain_ruin:
            return DiffusionMesh(finer, coarser, probes, curve, 0.0, pins, baseline)
        after = curve.ruin(probes)[0]
        if before is not None:
            gains.append(float(np.abs(before - after).max()))
            # The exposure drops at every atom of the claims, and cells too wide to see that gain nothing.
            unseen = error / _SLOWEST if menu.dynamics.has_atoms and count > USUAL_CELLS else 0.0
            # The regret guards against two grids that happen to lose alike.
            error = max(still_to_gain(gains), float(finer.losses.sum()) / 4, unseen)
        enough = accuracy.cells or error < 0.75 * accuracy.tolerance or 2 * count > accuracy.most_cells
        if count >= aim and enough:
            break
        before = after
    return DiffusionMesh(finer, coarser, probes, curve, error, pins, baseline)


def _evaluate(menu: DiffusionMenu, policy: Policy, probes: Array, tolerance: float) -> RuinCurve:
    return diffusion_curve.evaluate(menu, menu.diffusion, policy, probes, tolerance)


def _first_march(
    menu: DiffusionMenu, accuracy: Accuracy, baseline: RuinCurve, pins: Array, rules_on: RulesOn
) -> DiffusionMarch:
    """On geometric cells as far as they can go, and then cut where ψ is negligible.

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
    own = 100 * scale if found.certain_ruin else edges[np.argmax(found.ruin < accuracy.smallest)]
    room = (
        min(baseline.capital(accuracy.smallest, digits=1), _ROOM * own) if not baseline.certain else 2 * own
    )
    far = 1.2 * max(own, room, *accuracy.wanted, *accuracy.pins, safe, 8 * scale)
    count = min(int(edges.searchsorted(far)) + 1, len(edges) - 1)
    masses = np.r_[found.masses[: count - 1], found.masses[count - 1 :].sum()]
    kept = {name: getattr(found, name)[:count] for name in ("coordinates", "slopes", "searched", "rules")}
    return replace(found, edges=edges[: count + 1], masses=masses, **kept)


def _laid_out(old: DiffusionMarch, count: int, pins: Array) -> Array:
    """Cells where ψ falls and where the policy moves. Its loss is least when its root is spread evenly."""
    room = np.sqrt(old.losses)
    room = np.maximum(room, np.convolve(room, [0.3, 0.3, 0.3], "same"))
    share = min(0.5 * math.sqrt(count / USUAL_CELLS), 0.75) * min(float((room**2).sum()) / 1e-6, 1.0)
    # On a sample the exposure drops at every loss, and those drops are no jumps to locate.
    levers = old.coordinates.copy()
    levers[:, old.menu.exposure] *= old.menu.discrete[old.menu.exposure]
    sudden = np.abs(np.diff(levers, axis=0)).max(axis=1) > JUMP
    found = jumps(old)
    found = found[np.r_[sudden, False][old.policy.cell(found)] | np.r_[False, sudden][old.policy.cell(found)]]
    apart_from_pins = [jump for jump in found[: count // 4] if np.abs(pins - jump).min() > 1e-6 * jump]
    return _spread(old, room, share, count, np.r_[pins, apart_from_pins])


def _spread(old: March, moves: Array, share: float, count: int, pins: Array) -> Array:
    """The first cell stays whole. Above it the edges start as cubes, which keeps the order at two."""
    roots = np.diff(np.cbrt(np.minimum(old.edges[1:], 2 * old.menu.dynamics.scale)))
    rest = need(old, moves, share)[1:]
    wanted = _NEAR_ZERO * roots / roots.sum() + (1 - _NEAR_ZERO) * rest / rest.sum()
    # Within an old cell near zero, the new edges are even in the cube root too.
    spread = equidistribute(np.cbrt(old.edges[1:]), wanted, count - 1, np.cbrt(pins)) ** 3
    for pin in pins[pins < spread[-1]]:
        spread[np.abs(spread - pin).argmin()] = pin
    return np.r_[0, spread]
