"""The recursion xₜ = rₜ + Pₜ·xₜ₊₁ over the periods, with its derivatives in each cell's controls.

For ever there is one stage, which follows itself. With ℓ the survivors' law, from a forward pass with the
transposed steps, the derivative in a control of cell i at stage t is ℓₜ(i)·∂(rₜ + Pₜ·xₜ₊₁)(i).
"""

from collections.abc import Callable
from functools import cached_property
from itertools import product

import numpy as np
from scipy import linalg

from ruinopt.discretize.dynamics import Array

# For some axes to differentiate in: r of shape (stages, nodes), and P of shape (stages, nodes, nodes).
Terms = Callable[..., tuple[Array, Array]]


class Chain:
    """The solution x, as `values` of shape (stages, nodes), and its derivatives.

    Each cell has two consecutive nodes. Controls are ordered by axis, then stage, then cell.
    """

    def __init__(self, terms: Terms, axes: int, for_ever: bool) -> None:
        self._terms, self._axes, self._for_ever = terms, axes, for_ever
        rewards, self._moves = terms()
        if for_ever:
            # The trace of discounting keeps the matrix regular where a surplus never moves.
            self._factors = linalg.lu_factor((1 + 1e-14) * np.eye(rewards.shape[1]) - self._moves[0])
        self.values = self._backward(rewards[..., None])[..., 0]

    def _backward(self, rewards: Array) -> Array:
        if self._for_ever:
            return linalg.lu_solve(self._factors, rewards[0])[None]
        values = rewards.copy()
        for stage in reversed(range(len(values) - 1)):
            values[stage] += self._moves[stage] @ values[stage + 1]
        return values

    def _forward(self, weights: Array) -> Array:
        """The adjoint ℓ, with Σ weights·x = Σ ℓ·r. Both have the shape (stages, nodes, any)."""
        if self._for_ever:
            return linalg.lu_solve(self._factors, weights[0], trans=1)[None]
        reached = weights.copy()
        for stage in range(1, len(reached)):
            reached[stage] += self._moves[stage - 1].T @ reached[stage - 1]
        return reached

    def _next(self, values: Array) -> Array:
        return values if self._for_ever else np.concatenate([values[1:], 0 * values[:1]])

    def _change(self, *axes: int) -> Array:
        """The derivative of each node's step in its own cell's controls: (stages, nodes)."""
        rewards, moves = self._terms(*axes)
        return rewards + (moves @ self._next(self.values)[..., None])[..., 0]

    @cached_property
    def _slopes(self) -> list[Array]:
        return [self._change(axis) for axis in range(self._axes)]

    def jacobian(self, weights: Array) -> Array:
        """The derivatives of Σ weights·x, for weights of shape (sums, stages, nodes): (sums, controls)."""
        reached = np.moveaxis(self._forward(np.moveaxis(weights, 0, -1)), -1, 0)
        return np.hstack(
            [(reached * slope).reshape(len(weights), -1, 2).sum(axis=-1) for slope in self._slopes]
        )

    def own_curvature(self, weights: Array) -> Array:
        """The second derivatives of Σ weights·x within each cell's step: (axes, axes, stages·cells)."""
        reached = self._forward(weights[..., None])[..., 0]
        pairs = product(range(self._axes), repeat=2)
        found = [(reached * self._change(*pair)).reshape(-1, 2).sum(axis=-1) for pair in pairs]
        return np.reshape(found, (self._axes, self._axes, -1))

    def linking_curvature(self, weights: Array) -> Array:
        """The rest of that Hessian: one control moves the surplus, and another what follows from there."""
        (stages, nodes), reached = self.values.shape, self._forward(weights[..., None])
        sources, node = np.zeros((stages * nodes, self._axes, stages * nodes // 2)), np.arange(stages * nodes)
        sources[node, :, node // 2] = np.reshape(self._slopes, (self._axes, -1)).T
        later = self._next(self._backward(sources.reshape(stages, nodes, -1)))
        moved = [
            (reached * self._terms(axis)[1]).reshape(stages, -1, 2, nodes).sum(axis=2)
            for axis in range(self._axes)
        ]
        half = np.vstack([(each @ later).reshape(-1, later.shape[-1]) for each in moved])
        return half + half.T
