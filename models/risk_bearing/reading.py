"""From a solver's point to its contract, and to the error that the grid and the solver leave in it."""

import math
from dataclasses import dataclass

import numpy as np

from ruinopt.models.laws.base import Array
from ruinopt.models.risk_bearing import constraints as kinds
from ruinopt.models.risk_bearing.contract import Contract, read_contract
from ruinopt.models.risk_bearing.optimum import Point


@dataclass
class Reading:
    """Errors are relative to the size of the objective."""

    contract: Contract
    bends: Array  # the losses at which the contract bends
    costs: Array  # how much error each bend may cause
    noise: float  # the solver's share of the error

    @property
    def error(self) -> float:
        return float(self.costs.sum()) + self.noise


def read(point: Point) -> Reading:
    program, paid = point.scaled.program, point.indemnity
    assert paid is not None
    shortfall = max(point.gap / (point.size or 1), point.violation)
    contract = _trace(point, paid, shortfall + (1e-12 if point.proved else 1e-10))
    bends = contract.corners[1:]
    costs = _costs(point, paid, contract) if paid.any() else np.zeros(len(bends))
    if program.problem.claims.second_moment == math.inf and contract.last_slope > 0:
        bends, costs = np.append(bends, program.loss[-1]), np.append(costs, math.inf)
    limits = program.shipped().values()
    contract = contract.within(kinds.most_retained(limits), kinds.tightest(limits, kinds.Cover))
    return Reading(contract, bends, costs, shortfall + (1e-9 if point.proved else 1e-7))


def _trace(point: Point, paid: Array, shortfall: float) -> Contract:
    """The simplest contract that is as near the point as the optimum must be.

    The objective's shortfall bounds Σ p · (I − best I)², so a rare loss's indemnity is known less well.
    """
    program = point.scaled.program
    loss, p = program.loss, program.probability
    size = math.sqrt(p @ paid**2) or point.scaled.size
    distance = min(2 * math.sqrt(shortfall), 1e-3) * size
    known = (distance / np.sqrt(p) <= 0.01 * np.maximum(paid, size)) | (p >= np.median(p))
    loss, p, paid = loss[known], p[known], paid[known]
    for share in (1, 0.1, 0.01):  # straight pieces that cut across a curve stray too far in all
        contract = read_contract(
            program.problem.claims, loss, paid, share * distance / np.sqrt(p) + 1e-9 * paid
        )
        if p @ (contract(loss) - paid) ** 2 <= 4 * distance**2:
            break
    return contract


def _costs(point: Point, paid: Array, contract: Contract) -> Array:
    """At each bend the grid misstates E I and E I² by an amount that the law itself can tell."""
    program = point.scaled.program
    first, second = program.probability @ paid, program.probability @ paid**2
    bends, turns = contract.corners[1:], np.abs(np.diff(contract.slopes))
    mean, square = np.array([program.grid.misfit(bend) for bend in bends]).reshape(-1, 2).T
    # A tight cap on the retained variance weighs squares far more heavily than the objective does.
    caps = sum(
        point.price(name)
        for name, each in program.sources().items()
        if isinstance(each, kinds.RetainedVariance) and each.at_most
    )
    by_mean, by_square = 1 / first + 2 * contract(bends) / second, 1 / second + caps / point.size
    return turns * (by_mean * mean + by_square * turns * square)
