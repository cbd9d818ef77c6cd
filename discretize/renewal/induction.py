"""The best choice among a menu of periods: by backward induction, or for ever by policy iteration.

The cost that is minimised is `on_ruin`·ψ − `on_profit`·V, where V is the expected profit until ruin.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ruinopt.discretize.curve import RuinCurve
from ruinopt.discretize.dynamics import Array, Cells, Checkpoint, Mask
from ruinopt.discretize.renewal.step import Grid, Period, stationary, stationary_visits

_BETTER = 1e-10  # policy iteration changes a choice only for a gain above the noise of the steps
_MOST_ITERATIONS = 60  # of policy iteration
_LOG_PRICES = -7.0, 23.0  # of ruin, over a period's profit: from next to free to next to forbidden


@dataclass(frozen=True)
class Induced:
    """The best `choices`, of shape (stages, groups), and their `values` (stages, nodes, 2), for ψ and V.

    There is a stage for each period, or one for ever.
    """

    choices: Cells
    values: Array


@dataclass(frozen=True)
class Induction:
    """Backward induction over a menu of periods, on one grid. `periods` is None for ever."""

    options: Sequence[Period]
    grid: Grid
    periods: int | None
    growth: float
    checkpoint: Checkpoint
    halvings: int = 0

    @property
    def stages(self) -> int:
        return self.periods or 1

    def steps_from(self, surplus: Array) -> Array:
        """Each option's step: (options, surpluses, 1 + nodes). A single period leads to no nodes."""
        nodes = self.grid.nodes[: 1 if self.periods == 1 else None]
        found = np.empty((len(self.options), len(surplus), 1 + len(nodes)))
        for steps, each in zip(found, self.options, strict=True):
            self.checkpoint()
            steps[:] = each.step(self.growth * surplus, nodes, self.halvings)
        return found[..., :1] if self.periods == 1 else found

    @cached_property
    def _steps(self) -> Array:
        return self.steps_from(self.grid.points)

    @cached_property
    def profits(self) -> Array:
        return np.array([each.profit for each in self.options])

    def outcomes(self, steps: Array, later: Array) -> Array:
        """ψ and V after each option at each surplus, given both at the nodes a period later."""
        now = np.vstack([[1.0, 0.0], later])[: steps.shape[-1]]
        found = (steps.reshape(-1, steps.shape[-1]) @ now).reshape(*steps.shape[:2], 2)
        found[..., 1] += self.profits[:, None]
        return found

    def after_first(self, induced: Induced) -> Array:
        """The values at the start of the second period."""
        return induced.values[1] if self.stages > 1 else induced.values[0] * (self.periods is None)

    def best(
        self,
        on_ruin: float = 1.0,
        on_profit: float = 0.0,
        admitted: Mask | None = None,
        weights: Array | None = None,
    ) -> Induced:
        """The choices with the least cost, among the options `admitted`: (stages, options, groups).

        A group is a node. With `weights` of shape (stages, nodes) it is a cell, whose two consecutive nodes
        make one choice by their weighted cost.
        """
        nodes, together = np.arange(len(self.grid.nodes)), 1 if weights is None else 2

        def costs(stage: int, outcomes: Array) -> Array:
            each = (outcomes @ [on_ruin, -on_profit]) * (1.0 if weights is None else weights[stage])
            grouped = each.reshape(len(each), -1, together).sum(axis=-1)
            return grouped if admitted is None else np.where(admitted[stage], grouped, np.inf)

        later, choices, values = np.zeros((len(nodes), 2)), [], []
        if self.periods is not None:
            for stage in reversed(range(self.periods)):
                outcomes = self.outcomes(self._steps, later)
                choices.append(costs(stage, outcomes).argmin(axis=0))
                values.append(later := outcomes[choices[-1].repeat(together), nodes])
            return Induced(np.array(choices[::-1]), np.array(values[::-1]))

        groups = np.arange(len(nodes) // together)
        profits = np.where(True if admitted is None else admitted[0], self.profits[:, None], -np.inf)
        choice = np.broadcast_to(profits.argmax(axis=0), len(groups))
        for _ in range(_MOST_ITERATIONS):
            self.checkpoint()
            later[:, 0] = stationary(self._steps[choice.repeat(together), nodes])
            each = costs(0, self.outcomes(self._steps, later))
            if not (better := each.min(axis=0) < each[choice, groups] - _BETTER).any():
                break
            choice = np.where(better, each.argmin(axis=0), choice)
        return Induced(choice[None], later[None])

    def losses(self, choices: Cells, best: Induced, start: float) -> Array:
        """How far each of these `choices` raises ψ at the surplus `start` over the `best`: (stages, nodes).

        It is the loss in one step, times the expected visits there. So they sum to the whole.
        """
        points, nodes = self.grid.points, np.arange(len(self.grid.nodes))
        place = float(np.interp(start, points, nodes))
        visits, found = np.maximum(1 - np.abs(nodes - place), 0), []
        for stage, choice in enumerate(choices):
            steps = self._steps[choice, nodes]
            if self.periods is None:
                visits = stationary_visits(steps, visits)
            later = best.values[0 if self.periods is None else stage + 1 :][:1, :, 0]
            ruin = steps[:, 0] + (steps[:, 1:] @ later[0] if len(later) else 0.0)
            found.append(np.maximum(visits, 0) * np.maximum(ruin - best.values[stage, :, 0], 0))
            visits = visits @ steps[:, 1:]
        return np.array(found)

    def held(self) -> Array:
        """The first period's ψ and V if each option is held throughout: (options, nodes, 2)."""
        values = np.zeros((len(self.options), len(self.grid.nodes), 2))
        if self.periods is None:
            values[..., 0] = [stationary(each) for each in self._steps]
            return values
        now = np.stack(np.broadcast_arrays(self._steps[..., 0], self.profits[:, None]), axis=-1)
        values = now
        for _ in range(self.periods - 1):
            values = now + self._steps[..., 1:] @ values
        return values

    def first_step(
        self, steps: Array, induced: Induced, cost: Sequence[float], admitted: Mask | bool
    ) -> Array:
        """ψ and V under the best first choice at the surpluses of these `steps`: (surpluses, 2)."""
        outcomes = self.outcomes(steps, self.after_first(induced))
        choice = np.where(admitted, outcomes @ [cost[0], -cost[1]], np.inf).argmin(axis=0)
        return outcomes[choice, np.arange(len(choice))]


class LeastRuin(RuinCurve):
    """ψ with a choice at every surplus, extrapolated from a grid and, if it is given, its halving.

    `admitted` is (stages, options, cells), for the cells with these `lower_edges`.
    """

    def __init__(self, grids: Sequence[Induction], lower_edges: Array, admitted: Mask) -> None:
        self._lower_edges, self._admitted = lower_edges, admitted[0]
        self.first = float(grids[0].grid.nodes[len(grids[0].grid.nodes) // 2])
        # Copies are kept, since they have no table of steps, which is large.
        self._grids = [
            (replace(each), each.best(admitted=admitted[..., self._cell(each.grid.points)])) for each in grids
        ]

    def _cell(self, surplus: Array) -> Cells:
        return self._lower_edges.searchsorted(surplus, "right") - 1

    def _ruin(self, surplus: Array) -> tuple[Array, Array]:
        admitted = self._admitted[:, self._cell(surplus)]
        levels = [
            each.first_step(each.steps_from(surplus), induced, (1, 0), admitted)[:, 0]
            for each, induced in self._grids
        ]
        change = (levels[-1] - levels[0]) / 3  # Richardson's rule for the order two
        return levels[-1] + change, np.abs(change)


def profit_bound(grids: Sequence[Induction], surplus: float, cap: float) -> float:
    """No policy with ψ ≤ `cap` at `surplus` expects more than min over γ ≥ 0 of max (V − γ·ψ) + γ·cap."""
    steps = [each.steps_from(np.array([surplus])) for each in grids]

    def relaxed(price: float, grid: int) -> tuple[float, float]:
        ruin, profit = grids[grid].first_step(steps[grid], grids[grid].best(price, 1.0), (price, 1), True)[0]
        return float(profit + price * (cap - ruin)), float(ruin)

    price = least_price(lambda price: relaxed(price, -1)[1] <= cap, grids[0].profits)
    coarse, fine = (relaxed(price, grid)[0] for grid in (0, -1))
    return fine + (fine - coarse) / 3


def least_price(enough: Callable[[float], bool], profits: Array) -> float:
    """The least price of ruin that is `enough`, to a part in a thousand, by bisection of its logarithm."""
    if enough(0.0):
        return 0.0
    low, high = np.log(np.abs(profits).max() or 1.0) + np.array(_LOG_PRICES)
    while high - low > 1e-3:
        middle = (low + high) / 2
        low, high = (low, middle) if enough(float(np.exp(middle))) else (middle, high)
    return float(np.exp(high))
