"""A claim law as a few hundred losses with probabilities.

Each cell of the loss axis gives two nodes, its left edge and one inside (a Radau rule), that carry its exact
probability, mean and second moment. E I and E I² are then exact for any contract that is straight within
each cell, the unbounded last one included. All the error comes from the cells in which the contract bends.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ruinopt.models.laws.base import Array, ClaimLaw

_RAREST = 1e-30  # no edge lies beyond this probability, whose root a scaled solver can no longer feel
_TAIL = 1e-2  # the tail starts at this probability, or at the last landmark if that is rarer
_DEPTH = 1e-5  # the grid reaches losses this much rarer again
_PIECES = 12  # into which a cell is split: the error at a bend falls with the square of this
_NARROWEST = 1e-4  # of its loss: the moments of a narrower cell are rounding
_SAME_LOSS = 1e-9  # relative: edges this near are one
_SLIVER = 0.3  # of a cell's width: an edge this near a fixed one is dropped
_NO_MASS = 1e-11  # of P(Y ≥ edge): a cell's probability is a difference, and below this it is rounding
_NO_SHARE = 1e-12  # a sum of probabilities is good to this
_SAME_NODE = 1e-10  # relative: losses this near are one
_DEEPER = 1e-4  # a split of the last cell reaches losses this much rarer


@dataclass(frozen=True)
class Grid:
    """A claim law as a list of losses and their probabilities, two for each cell."""

    law: ClaimLaw
    edges: Array  # (cells,): the last cell has no end
    loss: Array  # (n,), ascending, with n at most twice the cells
    probability: Array  # (n,)
    exact: bool = False  # the nodes are the law's own atoms

    def misfit(self, loss: float) -> tuple[float, float]:
        """How far the nodes miss E (Y − loss)₊ and E (Y − loss)₊²: the cost of a bend at that loss."""
        law, y, p = self.law, self.loss, self.probability
        if law.stop_loss_square(loss) < law.limited_square(loss):
            over = np.maximum(y - loss, 0)
            first, second = law.stop_loss(loss) - p @ over, law.stop_loss_square(loss) - p @ over**2
            return abs(float(first)), abs(float(second))
        under = np.minimum(y, loss)
        first, second = law.limited_mean(loss) - p @ under, law.limited_square(loss) - p @ under**2
        return abs(float(first)), abs(float(second - 2 * loss * first))

    def split(self, losses: Sequence[float]) -> Array:
        """New edges that divide the cells in which these losses lie."""
        edges, added = self.edges, [np.empty(0)]
        for cell in np.unique(np.searchsorted(edges, losses, side="right") - 1):
            if cell == len(edges) - 1:
                rarer = float(self.law.survival(edges[-1])) * np.geomspace(0.5, _DEEPER, _PIECES)
                added.append(self.law.exceeded(rarer[rarer > _RAREST]))
            elif edges[cell + 1] - edges[cell] > _NARROWEST * edges[cell]:
                added.append(np.linspace(edges[cell], edges[cell + 1], _PIECES + 1)[1:-1])
        return np.concatenate(added)


def is_discrete(law: ClaimLaw) -> bool:
    """Whether the law's atoms carry all its probability."""
    return bool(law.atoms()[1].sum() > 1 - _NO_SHARE)


def typical_claim(law: ClaimLaw) -> float:
    """The mean, or the median positive claim where the mean is infinite."""
    return law.mean if law.mean < math.inf else float(law.exceeded(law.survival(0.0) / 2))


def make_grid(law: ClaimLaw, cells: int, landmarks: Sequence[float] = (), reach: float = 0.0) -> Grid:
    """About `cells` cells, with an edge at each landmark, that go well past the loss `reach`."""
    values, weights = law.atoms()
    if len(values) <= 2 * cells and is_discrete(law):
        return Grid(law, values, np.array(values), np.array(weights), exact=True)
    top = law.largest
    if top == math.inf:
        top = float(law.exceeded(max(min(float(law.survival(reach)), _TAIL) * _DEPTH, _RAREST)))
    heaviest = values[np.argsort(-weights, kind="stable")[: cells // 4]]
    fixed = np.concatenate([[0, top], landmarks, heaviest, law.corners()[: cells // 4]])
    fixed = np.unique(fixed[(fixed >= 0) & (fixed < math.inf) & (fixed <= law.largest)])
    fixed = fixed[(law.survival(fixed) > _RAREST) | (fixed <= top)]
    fixed = fixed[np.append(np.diff(fixed) > _SAME_LOSS * fixed[1:], True)]
    edges = _merge(_spread(law, cells, top), fixed)
    return Grid(law, edges, *_nodes(law, edges))


def _spread(law: ClaimLaw, cells: int, top: float) -> Array:
    """Edges that follow the probability in the body of the law, and the logarithm of the loss in its tail.

    They are equally spaced in log(1 + y/unit) / log(1 + top/unit) − P(Y > y)^⅓, inverted from a table.
    """
    unit = min(typical_claim(law), top)
    quantiles = law.exceeded(np.linspace(0, 1, 66)[1:-1])
    table = np.concatenate([np.geomspace(1e-3 * unit, top, 400), quantiles[quantiles > 1e-3 * unit]])
    table = np.unique(np.append(0, table[table <= top]))
    steps = np.log1p(table / unit) / math.log1p(top / unit) - np.cbrt(law.survival(table))
    return np.interp(np.linspace(steps[0], steps[-1], cells + 1), steps, table)[1:-1]


def _merge(free: Array, fixed: Array) -> Array:
    """All the fixed edges, and the free ones that leave no sliver beside them."""
    after = np.clip(np.searchsorted(fixed, free), 1, len(fixed) - 1)
    nearest = np.minimum(np.abs(fixed[after] - free), np.abs(free - fixed[after - 1]))
    return np.union1d(fixed, free[nearest > np.maximum(_SLIVER * np.gradient(free), _SAME_LOSS * free)])


def _nodes(law: ClaimLaw, edges: Array) -> tuple[Array, Array]:
    """Losses and probabilities: two for each cell [edge, next edge), less those that carry nothing.

    If X = Y − edge has the moments m₁ and m₂ within the cell, the inner node is at X = m₂/m₁ and takes the
    share m₁²/m₂ of the cell's probability. The edge takes the rest.
    """
    start, end = edges.copy(), np.append(edges[1:], math.inf)
    above = law.survival(edges)
    first, second = _moments(law, edges)
    values, weights = law.atoms()
    cell = np.searchsorted(edges, values, side="right") - 1
    reach = above + np.bincount(cell, weights * (values == edges[cell]), len(edges))  # P(Y ≥ edge)
    mass, beyond = reach - np.append(reach[1:], 0), np.append(reach[1:], 0)
    width = np.append(np.diff(edges), 0)
    first, second = first - width * beyond, second - width**2 * beyond

    # Where there are only atoms, sum them: it is exact, and puts the first node on one of them.
    atomic = np.bincount(cell, weights, len(edges))
    plain = (atomic > 0) & (mass - atomic <= _NO_MASS * reach)
    start[plain] = values[np.searchsorted(values, edges[plain])]
    for moment, power in ((mass, 0), (first, 1), (second, 2)):
        moment[plain] = np.bincount(cell, weights * (values - start[cell]) ** power, len(edges))[plain]

    kept = (mass > _NO_MASS * reach) | plain
    start, end, mass, first, second = start[kept], end[kept], mass[kept], first[kept], second[kept]
    width = end - start
    with np.errstate(divide="ignore", invalid="ignore"):
        mean, square = np.clip(first / mass, 0, width), second / mass
        # Mirror the last cell, to put a node at the top of the support, where limits on the contract bite.
        if end[-1] == law.largest < math.inf:
            mean[-1], square[-1] = width[-1] - mean[-1], width[-1] * (width[-1] - 2 * mean[-1]) + square[-1]
        offset = np.clip(np.nan_to_num(square / mean, posinf=0), mean, width)
        if law.second_moment == math.inf:  # the contract must be flat out there, so one node will do
            offset[-1] = mean[-1] = mean[-1] if law.mean < math.inf else start[-1]
        inner = np.where(offset > 0, mean / offset, 0)
    if end[-1] == law.largest < math.inf:
        start[-1], offset[-1] = end[-1], -offset[-1]

    loss, share = np.append(start, start + offset), np.append(1 - inner, inner)
    loss, probability = loss[share > _NO_SHARE], (share * np.tile(mass, 2))[share > _NO_SHARE]
    order = np.argsort(loss)
    loss, probability = loss[order], probability[order]
    distinct = np.flatnonzero(np.append(True, np.diff(loss) > _SAME_NODE * loss[1:]))
    return loss[distinct], np.add.reduceat(probability, distinct)


def _moments(law: ClaimLaw, edges: Array) -> tuple[Array, Array]:
    """The first two moments of the layer of a claim that each cell spans, from the side that cancels less."""
    mean, square = law.limited_mean(edges), law.limited_square(edges)
    over, over_square = law.stop_loss(edges), law.stop_loss_square(edges)
    with np.errstate(invalid="ignore"):
        first = np.where(mean[1:] < over[:-1], np.diff(mean), -np.diff(over))
        second = np.where(
            square[1:] < over_square[:-1],
            np.diff(square) - 2 * edges[:-1] * first,
            -np.diff(over_square) - 2 * np.diff(edges) * over[1:],
        )
    return np.append(first, over[-1]), np.append(second, over_square[-1])
