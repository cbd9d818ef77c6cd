"""What the rows of a model admit of the menu, and the policies from which a solver starts."""

from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np

from ruinopt.discretize.dynamics import Array, Mask
from ruinopt.discretize.renewal.induction import least_price, profit_bound
from ruinopt.models.ruin.renewal.layout import Layout
from ruinopt.models.ruin.renewal.model import RenewalModel
from ruinopt.models.ruin.rows import sort_rows

_ADMITTED = -1e-9  # the least relative slack of an entry that obeys a cell's rule


@dataclass
class Starts:
    """Starting policies. `caps` only keep ψ low, and `links` are the other rows on more than one cell."""

    program: RenewalModel

    def __post_init__(self) -> None:
        rows = sort_rows(self.program)
        self.rules, self.in_cells, others = rows.rules, rows.in_cells, [*rows.caps, *rows.links]
        self.caps = [row for row in others if self.program.as_cap(row)]
        self.links = [row for row in others if not self.program.as_cap(row)]

    @property
    def layout(self) -> Layout:
        return self.program.layout

    @cached_property
    def _slacks(self) -> Array:
        """The relative slack of each entry in each cell's rule: (stages, entries, cells)."""
        menu, length = self.layout.menu, self.layout.measure.length
        rates: Any = SimpleNamespace(
            ceded_premium=np.array([[each.ceded_premium / length] for each in menu.terms]),
            drift=np.array([[each.period.profit / length] for each in menu.terms]),
        )
        levels = menu.named(np.minimum(menu.levels, [axis.top for axis in menu.axes.values()])[:, None])
        known = {rule: rule.slacks(levels, rates).min(axis=-1) for rule in set(self.rules) if rule}
        table = [np.broadcast_to(known[rule] if rule else np.inf, len(menu.levels)) for rule in self.rules]
        return np.reshape(table, (*self.layout.shape, -1)).swapaxes(1, 2)

    @cached_property
    def admitted(self) -> Mask:
        """The entries that obey each cell's rule. If none does, the nearest stands in."""
        return self._slacks >= np.minimum(self._slacks.max(axis=1, keepdims=True), _ADMITTED)

    @property
    def unmet(self) -> Mask:
        """The cells whose rule no entry obeys: (stages, cells)."""
        return self._slacks.max(axis=1) < _ADMITTED

    @cached_property
    def safest(self) -> tuple[Array, Mask]:
        """The levels with the least ψ, and the cells that the solver can leave as they are."""
        choices, settled = self.layout.least_ruin(self.admitted)
        return self.layout.menu.levels[choices], settled & ~self.unmet

    @cached_property
    def limits(self) -> dict[float, float]:
        """The lowest cap on the first period's ψ at each surplus."""
        surpluses, found = {id(var): name for name, var in self.program.figures.items()}, dict[Any, float]()
        for terms, limit in filter(None, map(self.program.as_cap, self.caps)):
            [(var, multiple), *others] = terms.items()
            if var in surpluses and not others:
                found[surpluses[var]] = min(limit / multiple, found.get(surpluses[var], 1.0))
        return found

    def _at(self, values: Array, surplus: float) -> float:
        return float(np.interp(surplus, self.layout.by_cell.grid.points, values))

    def _excess(self, ruin: Array, share: float = 1.0) -> float:
        """The most by which ψ, given at the nodes, exceeds this `share` of a cap."""
        return max([0.0, *(self._at(ruin, surplus) - share * cap for surplus, cap in self.limits.items())])

    def most_profitable(self, share: float = 1.0) -> Array:
        """The levels that make V − γ·ψ largest, at the least price γ that meets this `share` of the caps."""
        cells = self.layout.by_cell

        def best(price: float) -> Any:
            return cells.best(price, 1.0, self.admitted, self.layout.weights)

        price = least_price(lambda price: not self._excess(best(price).values[0, :, 0], share), cells.profits)
        return self.layout.menu.levels[best(price).choices]

    def constant(self, for_profit: bool) -> list[Array]:
        """The entries of the menu, each held throughout, with the most promising first."""
        at, refused = self.layout.objective_surplus, (~self.admitted).sum(axis=(0, 2))
        scores = [
            (count, self._excess(each[:, 0]), self._at(-each[:, 1] if for_profit else each[:, 0], at))
            for count, each in zip(refused, self.layout.by_cell.held(), strict=True)
        ]
        levels = self.layout.menu.levels[sorted(range(len(scores)), key=scores.__getitem__)]
        return [np.broadcast_to(each, (*self.layout.shape, len(each))) for each in levels]

    def cold(self) -> Array:
        """A typical level in every range. No solver moves a choice, so those are the induction's."""
        axes = self.layout.menu.axes.values()
        typical = np.array([np.nan if axis.discrete else float(axis.typical) for axis in axes])
        return np.where(np.isnan(typical), self.safest[0], typical)

    def profit_bound(self) -> float:
        """A bound on the total profit of every policy that meets the cap at the objective's surplus."""
        at = self.layout.objective_surplus
        return profit_bound(self.layout.by_node, at, self.limits.get(at, 1.0))
