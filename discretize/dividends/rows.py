"""One linear inequality for each node and each thing that the insurer can do there.

V is linear between the nodes, with the mass mⱼ = Vⱼ₊₁ − Vⱼ on cell j of width hⱼ. A claim costs

    C(x) = V(x) − E V(x − Z) = (V₀ + P)·S(x + ℓ) + k·E[Z − x; x < Z ≤ x + ℓ] + ∫₀ˣ V′(t)·S(x − t) dt

where S(t) = P(Z > t), P is a penalty at ruin, and deficits up to ℓ are made good at the cost k.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from enum import IntEnum
from typing import Self

import numpy as np

from ruinopt.discretize import cells as cell_equations
from ruinopt.discretize.dynamics import Array, Cells, Generator, Mask
from ruinopt.discretize.space import ControlSpace

_ON_AN_ATOM = 1 + 1e-9  # a claim that equals a node but for rounding leaves a surplus of 0, which is no ruin


class Action(IntEnum):
    """What the insurer can do at a node. Each has one kind of row."""

    WAIT = 0  # c·V′ ≤ δ·V + λ·C, integrated over the cell above the node
    HOLD = 1  # c ≤ δ·V + λ·C: pay out the income
    PAY = 2  # V′ ≥ 1 on the cell below
    PAY_RATE = 3  # (c − D)·V′ + D ≤ δ·V + λ·C on the cell above, and V ≥ D/δ at the last node
    INJECT = 4  # V′ ≤ k on the cell above


@dataclass(frozen=True)
class Cap:
    """E exp(−δτ) ≤ `at_most` from this `surplus`, where τ is the time of ruin."""

    surplus: float
    at_most: float


@dataclass(frozen=True)
class Terms:
    """The force of discount δ, the largest rate of dividends D, and the cost k of a unit injected."""

    discount: float
    max_rate: float | None = None
    injection_cost: float | None = None
    forced: bool = False
    cap: Cap | None = None

    def largest_injection(self, at_stake: float) -> float:
        """The deficit ℓ beyond which owners walk away, if that loses them `at_stake` = V₀ + P."""
        if self.injection_cost is None:
            return 0.0
        return math.inf if self.forced else max(at_stake, 0.0) / self.injection_cost


@dataclass(frozen=True)
class Rows:
    """V[node] ≥ reward − ruin·P + weights @ V, where the weights are discounted chances of the next node.

    `weights` has the shape (rows, nodes), and `coordinates`, of the controls, (rows, controls).
    """

    action: Cells
    node: Cells
    coordinates: Array
    reward: Array
    ruin: Array
    weights: Array

    def __getitem__(self, chosen: Cells | Mask) -> Self:
        return type(self)(*(getattr(self, part.name)[chosen] for part in fields(self)))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(rows, part.name) for rows in parts]) for part in fields(cls)))

    def shortfalls(self, values: Array, penalty: float) -> Array:
        """By how much each row is broken."""
        return self.reward - self.ruin * penalty + self.weights @ values - values[self.node]

    def best(self, shortfalls: Array) -> Cells:
        """The row with the largest shortfall at each node."""
        order = np.lexsort((-shortfalls, self.node))
        return order[np.diff(self.node[order], prepend=-1) > 0]


@dataclass(frozen=True)
class Scheme:
    """The rows on the nodes `edges`. Each cell has one value of the controls, shared by its lower node."""

    space: ControlSpace
    terms: Terms
    edges: Array

    def blocks(self, count: int) -> Iterator[Cells]:
        for start in range(0, count, cell_equations.BLOCK):
            self.space.checkpoint()
            yield np.arange(start, min(start + cell_equations.BLOCK, count))

    def generator(self, coordinates: Array) -> Generator:
        """For coordinates of shape (..., controls), with terms that broadcast to (..., 1)."""
        return self.space.dynamics.tabulated_at(self.space.levels(coordinates[..., None, :]))

    def rows(self, coordinates: Array, deficit: float) -> Rows:
        """For the controls of shape (cells, controls), when deficits up to `deficit` are made good."""
        terms, widths, parts = self.terms, np.diff(self.edges), []
        cells, last = np.arange(len(widths)), len(widths)
        at_nodes = np.concatenate([coordinates, coordinates[-1:]])
        for block in self.blocks(last):
            parts += self._waiting(block, coordinates[block], deficit)
        if terms.max_rate is None:
            parts += [self._holding(block, at_nodes[block], deficit) for block in self.blocks(last + 1)]
            parts.append(self._moving(Action.PAY, cells + 1, cells, widths, coordinates))
        else:
            forever, node = np.array([terms.max_rate / terms.discount]), np.array([last])
            parts.append(self._moving(Action.PAY_RATE, node, None, forever, coordinates[-1:]))
        if cost := terms.injection_cost:
            parts.append(self._moving(Action.INJECT, cells, cells + 1, -cost * widths, coordinates))
        return Rows.joined(parts)

    def growth(
        self, cells: Cells, coordinates: Array, values: Array, penalty: float, deficit: float
    ) -> Array:
        """∫ c·V′ − λ·C over each cell, which is what the controls should make largest.

        Coordinates have the shape (..., cells, controls). It is −∞ where they leave no income.
        """
        generator = self.generator(coordinates)
        on_masses, ruin, cost = self._over_cells(generator, cells, deficit)
        total = on_masses @ np.diff(values)[: cells[-1] + 1, None] - ruin * (values[0] + penalty) - cost
        return np.broadcast_to(np.where(generator.income > 0, total, -np.inf)[..., 0], coordinates.shape[:-1])

    def _over_cells(self, generator: Generator, cells: Cells, deficit: float) -> tuple[Array, Array, Array]:
        """`on_masses`, `ruin` and `cost` in ∫ c·V′ − λ·C = on_masses @ m − ruin·(V₀ + P) − cost.

        The first has the shape (..., cells, masses), and the others (..., cells, 1).
        """
        bounded = np.r_[self.edges, 2 * self.edges[-1]]  # those equations take their last cell as unbounded
        found = cell_equations.rows(generator, bounded, cells[:, None])
        on_masses, ruin = found[..., 1:], -found[..., :1]
        if not deficit:
            return on_masses, ruin, np.zeros_like(ruin)
        kernel, ends = generator.kernel, np.c_[self.edges[cells], self.edges[cells + 1]]
        made_good, ruin = -np.diff(kernel.second_stop_loss(ends)), np.zeros_like(ruin)
        if deficit < math.inf:
            beyond = -np.diff(kernel.stop_loss(ends + deficit))
            made_good = made_good + np.diff(kernel.second_stop_loss(ends + deficit)) - deficit * beyond
            ruin = ruin + generator.rate * beyond
        return on_masses, ruin, (self.terms.injection_cost or 0.0) * generator.rate * made_good

    def _waiting(self, cells: Cells, coordinates: Array, deficit: float) -> list[Rows]:
        """The `WAIT` rows of these cells, and with a `max_rate` their `PAY_RATE` rows."""
        on_masses, ruin, cost = self._over_cells(self.generator(coordinates), cells, deficit)
        widths, each, parts = np.diff(self.edges), np.arange(len(cells)), []
        discount, most = self.terms.discount * widths[cells], self.terms.max_rate
        for action, rate in [(Action.WAIT, 0.0), *([(Action.PAY_RATE, most)] if most else [])]:
            slopes = on_masses.copy()
            pivot = slopes[each, cells] - discount / 2 - rate
            # Where the surplus falls across a cell, the slope of the cell below stands in (upwinding).
            below = np.maximum(cells - 1, 0)
            slopes[each, cells] = np.maximum(pivot, 0)
            slopes[each, below] += np.minimum(pivot, 0) * widths[cells] / widths[below] * (cells > 0)
            reward = rate * widths[cells] - cost[..., 0]
            rows = self._solved_for_node(action, cells, coordinates, slopes, discount, reward, ruin[..., 0])
            parts.append(rows if most else rows[pivot > 0])  # paying at once is the better way down
        return parts

    def _holding(self, nodes: Cells, coordinates: Array, deficit: float) -> Rows:
        """The `HOLD` rows of these nodes."""
        generator, surplus = self.generator(coordinates), self.edges[nodes, None]
        kernel, behind = generator.kernel, self.edges[: nodes[-1] + 1]
        on_masses = -generator.rate * np.diff(kernel.stop_loss(np.maximum(surplus - behind, 0)))
        made_good, beyond = kernel.stop_loss(surplus), np.zeros_like(surplus)
        if deficit < math.inf:
            beyond = beyond + kernel.survival((surplus + deficit) * _ON_AN_ATOM)
            made_good = made_good - kernel.stop_loss(surplus + deficit) - deficit * beyond
        reward = generator.income - (self.terms.injection_cost or 0.0) * generator.rate * made_good
        slopes, ruin = on_masses / np.diff(behind), generator.rate * beyond
        return self._solved_for_node(
            Action.HOLD, nodes, coordinates, slopes, self.terms.discount, reward[:, 0], ruin[:, 0]
        )

    def _solved_for_node(
        self,
        action: Action,
        nodes: Cells,
        coordinates: Array,
        on_masses: Array,
        discount: Array | float,
        reward: Array,
        ruin: Array,
    ) -> Rows:
        """The rows on_masses @ m + reward − ruin·(V₀ + P) ≤ discount·V[node]."""
        weights = np.zeros((len(nodes), len(self.edges)))
        each, count = np.arange(len(nodes)), on_masses.shape[1]
        weights[:, 1 : count + 1] = on_masses
        weights[:, :count] -= on_masses
        weights[:, 0] -= ruin
        own = discount - weights[each, nodes]
        weights[each, nodes] = 0
        actions = np.full(len(nodes), action)
        return Rows(actions, nodes, coordinates, reward / own, ruin / own, weights / own[:, None])

    def _moving(
        self, action: Action, nodes: Cells, to: Cells | None, reward: Array, coordinates: Array
    ) -> Rows:
        """The rows V[node] ≥ reward + V[to], or V[node] ≥ reward."""
        weights = np.zeros((len(nodes), len(self.edges)))
        if to is not None:
            weights[np.arange(len(nodes)), to] = 1
        return Rows(np.full(len(nodes), action), nodes, coordinates, reward, np.zeros(len(nodes)), weights)
