"""A level for each lever in each cell, and its ψ under the true claim law."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from ruinopt.discretize.cells import Cells, beyond, mass_up_to, masses
from ruinopt.discretize.grid import middles, split
from ruinopt.discretize.kernel import Array, Flow
from ruinopt.models.ruin.curve import Ladder, OnGrid, RuinCurve
from ruinopt.models.ruin.fixed import TOLERANCE, fixed_curve
from ruinopt.models.ruin.menu import Menu
from ruinopt.models.watch import checkpoint

_MOST_PAIRS = 4e7  # pairs of cells in one grid, each a look-up in the claim law
_FURTHER = 1.5 ** np.arange(1, 14)  # a constrained policy may decay more slowly than the grid expected


@dataclass
class Policy:
    """The last level also holds beyond the last edge."""

    edges: Array
    levels: dict[str, Array]

    @property
    def constant(self) -> bool:
        return all((level == level[0]).all() for level in self.levels.values())

    def cell(self, surplus: Array) -> Cells:
        return np.clip(self.edges.searchsorted(surplus, "right") - 1, 0, len(self.edges) - 2)

    def at(self, cells: Cells | int) -> dict[str, Array]:
        return {name: level[cells] for name, level in self.levels.items()}


def evaluate(menu: Menu, policy: Policy, probes: Array, tolerance: float) -> RuinCurve:
    if policy.constant:
        return fixed_curve(menu.book.without(()), policy.at(0), min(tolerance, TOLERANCE))
    return PolicyCurve(menu, policy, probes, tolerance)


def safe_level(menu: Menu, policy: Policy) -> float:
    """The least surplus at which the policy keeps no risk and loses no money."""
    business = menu.business(policy.levels)
    income = business.income + business.interest * policy.edges[:-1]
    safe = np.flatnonzero((business.kernel.mean <= 0) & (income >= 0))
    return float(policy.edges[safe[0]]) if len(safe) else math.inf


class PolicyCurve(RuinCurve):
    """The policy's cells are halved until ψ at the probes is accurate, and then never again."""

    def __init__(self, menu: Menu, policy: Policy, probes: Array, tolerance: float) -> None:
        self.menu, self.policy = menu, policy
        self.first = 32 * menu.book.scale
        self._edges = np.r_[policy.edges, policy.edges[-1] * _FURTHER]
        # In a heavy tail, claims far rarer than any probability we report still carry part of the mean.
        rarity = 1e-15 if menu.book.law.mgf_limit > 0 else 1e-100
        self._reach = np.broadcast_to(menu.book.reach(policy.levels, rarity), len(policy.edges) - 1)
        self._neglected = 0.0
        self._ladder = Ladder(self._rung, least=2 if len(policy.edges) > 600 else 3)
        self._ladder.ruin(np.maximum(probes, 0), lambda ruin: np.full_like(ruin, tolerance))

    def _ruin(self, surplus: Array) -> tuple[Array, Array]:
        ruin, errors = self._ladder.ruin(surplus, lambda ruin: np.full_like(ruin, np.inf))
        far = surplus > self._edges[-2]
        return np.where(far & (ruin < 1e-9), 0.0, ruin), errors + self._neglected + ruin * far

    def _rung(self, rung: int) -> OnGrid | None:
        edges = np.r_[split(self._edges[:-1], 2**rung), self._edges[-1]]
        owner = self.policy.cell(middles(edges))
        reach = self._reach[owner]
        pairs = (np.arange(len(owner)) - edges.searchsorted(edges[:-1] - reach) + 64).sum()
        if rung > 1 and pairs > _MOST_PAIRS:
            return None
        flow_of = partial(_flow, self.menu, self.policy, owner)
        found = masses(flow_of, edges, reach, checkpoint)
        if self.menu.book.portfolio.interest:
            self._neglected = float(np.nan_to_num(found[-1] / (1 + found.sum())))
        return partial(_on_grid, flow_of, edges, found)


def _flow(menu: Menu, policy: Policy, owner: Cells, cells: Cells) -> Flow:
    return menu.business(policy.at(owner[cells]))


def _on_grid(flow_of: "partial[Flow]", edges: Array, found: Array, surplus: Array) -> Array:
    surplus = np.minimum(surplus, edges[-2])
    above = beyond(found)
    cell = edges.searchsorted(surplus, "right") - 1
    return (above[cell] - mass_up_to(flow_of, edges, found, surplus)) / (1 + above[0])
