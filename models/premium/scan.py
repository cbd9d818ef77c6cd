"""Where to start the solver: a coarse look over all premiums and deductibles.

The drift flattens out at high premiums, so a solver started there stays there and reports success.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from ruinopt.models.laws.base import Array
from ruinopt.models.premium.constraints import Limits
from ruinopt.models.premium.demand import HIGHEST, LOWEST, Demand
from ruinopt.models.premium.offer import Business, Offer
from ruinopt.models.watch import checkpoint

_POSITIONS = np.r_[
    LOWEST, np.geomspace(1e-64, 1e-4, 5), np.geomspace(1e-3, 1e3, 25), np.geomspace(1e4, HIGHEST, 6)
]
_ZOOM = np.linspace(0, 1, 13)
_PEAKS = 3  # local optima in the deductible that go to the solver
_MOST_ZOOMS = 16  # each is six times finer, so these reach the rounding error
_DINKELBACH_STEPS = 60  # it converges faster than linearly, and stops long before
_SETTLED = 1e-4  # a smaller relative rise of the ratio is left to the solver
_SAME_RANK = 1e-14  # the rounding of a logarithm, relative to its size
_INSIDE = 1e-13  # relative distance from an atom
# The zooms go on until, across the best point's neighbours, ln(buyers) and the position change by less.
_MOST_THINNING, _MOST_STRETCH = 0.5, 3

# From ln(buyers), and the margin and variance of each, to a sign and the logarithm of a magnitude.
Score = Callable[[Array, Array, Array], tuple[Array, Array]]


def scan(demands: Sequence[Demand], liability: float, limits: Limits, *, ruin: bool) -> list[Business]:
    """Offers close to each of the best few optima of the drift, or of drift over variance. The best first."""
    with np.errstate(all="ignore"):
        if len(demands) == 1:
            score = _ratio(liability) if ruin else _contribution(0.0)
            return [Business([offer], liability) for offer in _peaks(demands[0], score, limits, fine=False)]
        pooled = _pooled(demands, liability, Limits(cap=limits.cap), ruin)
        if pooled.share >= limits.least_share:
            return [pooled]
        return [_pooled(demands, liability, limits, ruin)]


def _pooled(demands: Sequence[Demand], liability: float, limits: Limits, ruin: bool) -> Business:
    """The best offers by Dinkelbach's iteration: at a given ratio, each sub-market stands alone."""

    def best_at(ratio: float, fine: bool) -> Business:
        return Business(
            [_peaks(each, _contribution(ratio), limits, fine=fine)[0] for each in demands], liability
        )

    ratio = 0.0
    for _ in range(_DINKELBACH_STEPS if ruin else 0):
        last, ratio = ratio, max(best_at(ratio, False).ratio, ratio)
        if ratio <= last * (1 + _SETTLED):
            break
    return best_at(ratio, True)


def _contribution(ratio: float) -> Score:
    """n·(margin − ratio·variance) for n buyers. At a ratio of 0 it is the drift plus the liability."""

    def score(log_size: Array, margin: Array, variance: Array) -> tuple[Array, Array]:
        gain = margin - ratio * variance
        return np.sign(gain), log_size + np.log(np.abs(gain))

    return score


def _ratio(liability: float) -> Score:
    """(margin − liability/n)/variance for n buyers, which is drift over variance."""

    def score(log_size: Array, margin: Array, variance: Array) -> tuple[Array, Array]:
        ratio = (margin - np.exp(np.log(liability) - log_size)) / variance
        return np.sign(ratio), np.log(np.abs(ratio))

    return score


def _ranks(signs: Array, logs: Array) -> Array:
    """Numbers in the order of sign·exp(log) along the last axis, down to the first change of sign."""
    signs = np.where(np.isnan(logs), -2, signs)
    leading = signs == signs.max(axis=-1, keepdims=True)
    return np.where(leading & (signs > -2), np.where(signs == 0, 0.0, signs * logs), -np.inf)


def _best_positions(
    demand: Demand, deductibles: Array, score: Score, limits: Limits, zooms: int
) -> tuple[Array, Array, Array]:
    """For each deductible the best position, its discount, and its rank among the deductibles."""
    m1, m2 = demand.moments(deductibles[:, None])
    pinned = demand.random == "neither" or limits.least_share == 1
    grid = np.tile(_POSITIONS[:1] if pinned else _POSITIONS, (len(deductibles), 1))
    rows = np.arange(len(grid))
    for done in range(_MOST_ZOOMS):
        checkpoint()
        log_share, frequency = demand.buyers(grid, m1, m2)
        premium = np.broadcast_to(demand.premium(grid, m1, m2), grid.shape)
        lowest = grid <= 2 * LOWEST
        allowed = lowest | ((premium <= limits.cap) & (log_share >= np.log(limits.least_share)))
        paid = np.minimum(premium, limits.cap)
        signs, logs = score(math.log(demand.customers) + log_share, paid - frequency * m1, frequency * m2)
        ranks = _ranks(signs, np.where(allowed, logs, np.nan))
        # Rounding error cannot tell the lowest positions apart. The last of equals is next to what differs.
        top = ranks.max(axis=1, keepdims=True)
        equal = (ranks >= top - _SAME_RANK * (10 + np.abs(top))) & allowed
        best = grid.shape[1] - 1 - equal[:, ::-1].argmax(axis=1)
        before, after = np.maximum(best - 1, 0), np.minimum(best + 1, grid.shape[1] - 1)
        thinning = log_share[rows, before] - log_share[rows, after]
        stretch = grid[rows, after] / grid[rows, before]
        if pinned or (done >= zooms and thinning.max() < _MOST_THINNING and stretch.max() < _MOST_STRETCH):
            break
        chosen = grid[rows, best]
        left, right = grid[rows, before] / chosen, grid[rows, after] / chosen
        finer = chosen[:, None] * np.hstack([left[:, None] ** _ZOOM[:0:-2], right[:, None] ** _ZOOM[::2]])
        if done < _MOST_ZOOMS - 1:
            grid = finer
    discounts = np.where(premium > limits.cap, 1 - paid / premium, 0.0) * demand.has_floor
    return grid[rows, best], discounts[rows, best], _ranks(signs[rows, best], logs[rows, best])


def _peaks(demand: Demand, score: Score, limits: Limits, *, fine: bool) -> list[Offer]:
    """The offers at the best few local maxima of the score over the deductible. The best first."""

    def look(deductibles: Array, zooms: int) -> tuple[Array, Callable[[int], Offer]]:
        positions, discounts, ranks = _best_positions(demand, deductibles, score, limits, zooms)
        return ranks, lambda i: Offer.at(
            demand, float(positions[i]), float(deductibles[i]), float(discounts[i])
        )

    if demand.deductibles.fixed:
        return [look(np.array([demand.deductibles.low]), 7 if fine else 1)[1](0)]
    grid = deductible_grid(demand)
    zooms = 7 if fine or limits != Limits() else 4
    ranks, offer = look(grid, zooms)
    padded = np.r_[-np.inf, ranks, -np.inf]
    peaks = np.flatnonzero((ranks > padded[:-2]) & (ranks >= padded[2:]))
    peaks = peaks[np.argsort(-ranks[peaks], kind="stable")][:_PEAKS]
    atoms = demand.claims.atoms()[0]
    found = []
    for peak in peaks.tolist() or [0]:
        near, best, pick = grid, peak, offer
        # Each atom is a kink, and may be a peak. Close in until only a few are left to the solver.
        while True:
            low, high = near[max(best - 1, 0)], near[min(best + 1, len(near) - 1)]
            inside = atoms[(atoms > low) & (atoms < high)]
            if len(inside) <= 1:
                break
            near = np.unique(np.r_[low, near[best], high, inside[:: 1 + len(inside) // 24]])
            closer, pick = look(near, zooms + 2)
            best = int(closer.argmax())
        found.append(pick(best))
    return found


def deductible_grid(demand: Demand) -> Array:
    """The ends of the range, quantiles of the claims far into the tail, and points close to the lower end."""
    low, high = demand.deductibles
    law = demand.claims
    quantiles = law.exceeded(
        law.survival(low) * np.r_[np.linspace(0.9, 0.1, 7), np.geomspace(0.03, 1e-10, 12)]
    )
    points = np.r_[low, high, quantiles, low + (min(high, quantiles[-5]) - low) * np.geomspace(1e-4, 1, 8)]
    return np.unique(np.clip(points, low, high))


def smooth_pieces(demand: Demand, deductible: float) -> list[tuple[float, float]]:
    """The stretches between atoms of the claim law that hold this deductible, or lie next to it."""
    low, high = demand.deductibles
    atoms = demand.claims.atoms()[0]
    edges = np.r_[low, atoms[(atoms > low) & (atoms < high)], high]
    if low == high or not ((atoms >= low) & (atoms <= high)).any():
        return [(low, high)]
    place = int(edges.searchsorted(deductible, "right")) - 1
    # Just inside each atom, so that the slopes there are the piece's own.
    inward = np.where(np.isin(edges, atoms), _INSIDE * edges, 0.0)
    chosen = range(max(place - 1, 0), min(place + 3, len(edges)))
    return [(float(edges[a] + inward[a]), float(edges[b] - inward[b])) for a, b in pairwise(chosen)]
