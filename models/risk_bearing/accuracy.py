"""From a solver's point to its contract, and to the error that the grid and the solver leave in it."""

import math
from dataclasses import dataclass

import numpy as np

from ruinopt.models.laws.base import Array
from ruinopt.models.risk_bearing import constraints as kinds
from ruinopt.models.risk_bearing.contract import Contract
from ruinopt.models.risk_bearing.optimality import Solution
from ruinopt.models.risk_bearing.segments import read_contract

_LEAST_ERROR = 1e-9  # relative: the grid's probabilities are differences, and have no more digits
_LEAST_GAP = 1e-12  # relative: what we ask of a solver at best
_UNPROVED = 100  # both floors are this much higher where the gap is only the complementarity
_BLURRIEST = 1e-3  # of the contract's size: a poor point is still read this closely, and not as one line
_LEGIBLE = 0.01  # a loss whose indemnity is known less well than this share is left out of the contract


@dataclass
class Estimate:
    """A contract and its error. Errors are relative to the size of the objective."""

    contract: Contract
    bends: Array  # (k,): the losses at which the contract bends
    bend_errors: Array  # (k,): how much error each may cause
    noise: float  # the solver's share of the error

    @property
    def error(self) -> float:
        return float(self.bend_errors.sum()) + self.noise


def estimate(solution: Solution) -> Estimate:
    """Read the contract from a usable solution. The error is infinite if the true E I² would be."""
    form, paid = solution.form, solution.indemnity
    assert paid is not None
    shortfall, doubt = max(solution.relative_gap, solution.violation), 1 if solution.proved else _UNPROVED
    contract = _simplest_contract(solution, paid, shortfall + doubt * _LEAST_GAP)
    bends = contract.corners[1:]
    errors = _bend_errors(solution, paid, contract) if paid.any() else np.zeros(len(bends))
    if form.keys.claims.second_moment == math.inf and contract.last_slope > 0:
        bends, errors = np.append(bends, form.quantities.loss[-1]), np.append(errors, math.inf)
    limits = form.shipped.values()
    contract = contract.within(kinds.most_retained(limits), kinds.tightest(limits, kinds.Cover))
    return Estimate(contract, bends, errors, shortfall + doubt * _LEAST_ERROR)


def _simplest_contract(solution: Solution, paid: Array, shortfall: float) -> Contract:
    """The simplest contract that is as near the point as the optimum must be.

    The objective is strongly convex, so a relative shortfall ε gives Σ p·(I − best I)² ≤ 4ε·E I². The
    indemnity at a loss of probability p is thus known to within 2·√(ε·E I² / p).
    """
    loss, p = solution.quantities.loss, solution.quantities.probability
    size = math.sqrt(p @ paid**2) or solution.scaled.size
    distance = min(2 * math.sqrt(shortfall), _BLURRIEST) * size
    known = (distance / np.sqrt(p) <= _LEGIBLE * np.maximum(paid, size)) | (p >= np.median(p))
    loss, p, paid = loss[known], p[known], paid[known]
    for share in (1, 0.1, 0.01):  # straight pieces that cut across a curve stray too far in all
        noise = share * distance / np.sqrt(p) + _LEAST_ERROR * paid
        contract = read_contract(solution.form.keys.claims, loss, paid, noise)
        if p @ (contract(loss) - paid) ** 2 <= 4 * distance**2:
            break
    return contract


def _bend_errors(solution: Solution, paid: Array, contract: Contract) -> Array:
    """The relative error of E I plus that of E I², at each bend.

    A change of slope Δ at the loss k adds Δ·(Y − k)₊ to I, and 2·I(k)·Δ·(Y − k)₊ + Δ²·(Y − k)₊² to I². The
    law itself tells how far the grid misses the means of (Y − k)₊ and its square.
    """
    grid = solution.quantities.grid
    first, second = grid.probability @ paid, grid.probability @ paid**2
    bends, turns = contract.corners[1:], np.abs(np.diff(contract.slopes))
    mean, square = np.array([grid.misfit(bend) for bend in bends]).reshape(-1, 2).T
    # A tight cap on the retained variance weighs squares far more heavily than the objective does.
    caps = sum(
        solution.price(name)
        for name, each in solution.form.sources.items()
        if isinstance(each, kinds.RetainedVariance) and each.at_most
    )
    by_mean, by_square = 1 / first + 2 * contract(bends) / second, 1 / second + caps / solution.size
    return turns * (by_mean * mean + by_square * turns * square)
