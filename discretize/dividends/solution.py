"""The best policy on one grid: policy iteration and a search of the controls, in turn."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ruinopt.discretize.dividends.controls import improved
from ruinopt.discretize.dividends.iteration import Iteration, Optimum
from ruinopt.discretize.dividends.rows import Action, Rows, Scheme
from ruinopt.discretize.dynamics import Array, Cells, Generator
from ruinopt.discretize.grid import middles

_ROUNDS = 30  # of the search; three or four are usual
_NO_DIFFERENCE = 1e-9  # between two values of the controls, as a share of the income that a cell's mass takes
_RESCAN = 100  # times the tolerance: a smaller change of V is followed by a local search only
_CROSSING = 0.1  # where V changes sign, errors are judged against this share of its largest size


@dataclass(frozen=True)
class Guess:
    """V at the `edges`, the coordinates of the controls in each cell, and the penalty at ruin."""

    edges: Array
    values: Array
    coordinates: Array
    penalty: float = 0.0

    def values_at(self, surplus: Array, slope_beyond: float) -> Array:
        beyond = np.maximum(surplus - self.edges[-1], 0)
        return np.interp(surplus, self.edges, self.values) + slope_beyond * beyond

    def on(self, edges: Array, slope_beyond: float) -> "Guess":
        """This guess, interpolated onto another grid."""
        cells = np.minimum(self.edges.searchsorted(middles(edges)), len(self.coordinates)) - 1
        return Guess(edges, self.values_at(edges, slope_beyond), self.coordinates[cells], self.penalty)


@dataclass(frozen=True)
class Solution:
    """The optimum of the `rows` of one grid, with the `coordinates` (cells, controls) that gave them.

    `most_income` is the generator that earns most. `unsettled` is the last round's relative change in V.
    """

    scheme: Scheme
    rows: Rows
    optimum: Optimum
    coordinates: Array
    most_income: Generator
    solves: int
    unsettled: float = 0.0

    @cached_property
    def guess(self) -> Guess:
        return Guess(self.scheme.edges, self.optimum.values, self.coordinates, self.optimum.penalty)

    @cached_property
    def deficit(self) -> float:
        """The largest deficit that an injection makes good."""
        return self.scheme.terms.largest_injection(float(self.guess.values[0]) + self.guess.penalty)

    @cached_property
    def action(self) -> Cells:
        return self.rows.action[self.optimum.policy.chosen]

    @cached_property
    def top(self) -> int:
        """The node from which on dividends are always paid."""
        keeps = np.flatnonzero(~np.isin(self.action, (Action.PAY, Action.PAY_RATE)))
        return min(int(keeps[-1]) + 1, len(self.action) - 1) if len(keeps) else 0

    @cached_property
    def sizes(self) -> Array:
        """What an error in V is measured against, at each node."""
        terms, most_income = self.scheme.terms, self.most_income
        sizes = np.abs(self.optimum.values + self.optimum.penalty)
        payable = min(float(most_income.income), terms.max_rate or np.inf)
        until_first_claim = payable / (most_income.rate + terms.discount)
        return np.maximum(
            sizes, max(until_first_claim, _CROSSING * terms.forced * sizes[: self.top + 1].max())
        )

    def dividends(self, surplus: Array) -> Array:
        """V, or under a cap V + ε·P, which is the dividends from the cap's surplus only."""
        terms = self.scheme.terms
        allowed = terms.cap.at_most * self.optimum.penalty if terms.cap else 0.0
        return self.guess.values_at(surplus, terms.max_rate is None) + allowed

    def growth(self, coordinates: Array) -> Array:
        """`Scheme.growth` in every cell, for coordinates of shape (..., cells, controls)."""
        blocks = self.scheme.blocks(len(self.coordinates))
        return np.concatenate([self._growth(cells, coordinates[..., cells, :]) for cells in blocks], axis=-1)

    @property
    def around(self) -> Array:
        """The coordinates of each cell, of the cell below and of the cell above."""
        padded = np.pad(self.coordinates, ((1, 1), (0, 0)), mode="edge")
        return np.array([self.coordinates, padded[:-2], padded[2:]])

    def better_coordinates(self, scan: bool) -> Array:
        """Policy improvement for the controls: in each cell, coordinates whose `growth` is no less."""
        space, edges, around = self.scheme.space, self.scheme.edges, self.around
        masses = np.maximum(np.diff(self.guess.values), np.diff(edges))
        tie = _NO_DIFFERENCE * self.most_income.income * masses
        blocks = [
            improved(space, partial(self._growth, cells), around[:, cells], edges[cells], tie[cells], scan)
            for cells in self.scheme.blocks(len(tie))
        ]
        return np.concatenate(blocks)

    def _growth(self, cells: Cells, coordinates: Array) -> Array:
        return self.scheme.growth(cells, coordinates, self.guess.values, self.guess.penalty, self.deficit)


def solve_on(scheme: Scheme, guess: Guess, most_income: Generator, tolerance: float, scan: bool) -> Solution:
    """Solve the rows and improve the controls in turn, until V changes by less than the relative `tolerance`.

    With `scan`, each control is tried across its whole range, and otherwise only near the guess.
    """
    terms, searched = scheme.terms, bool(scheme.space.axes)
    guess, solves, last = guess.on(scheme.edges, terms.max_rate is None), 0, None
    kept: list[Rows] = []
    for _ in range(_ROUNDS):
        rows = scheme.rows(guess.coordinates, terms.largest_injection(guess.values[0] + guess.penalty))
        iteration = Iteration(Rows.joined([rows, *kept]) if kept else rows, scheme.space.checkpoint)
        optimum = best_on_rows(iteration, scheme, most_income, guess.values, guess.penalty)
        solves += iteration.solves
        found = Solution(scheme, iteration.rows, optimum, guess.coordinates, most_income, solves)
        if not searched and (terms.forced or not terms.injection_cost):
            return found
        change = difference(found, last, np.empty(0))[1] if last else np.inf
        if change <= tolerance:
            break
        if terms.cap:  # new controls suit one penalty, and may not meet the cap without the old ones
            used = found.rows[optimum.tight]
            kept = [used[~np.isin(used.action, (Action.PAY, Action.INJECT))]]
        scan = scan and change > _RESCAN * tolerance
        coordinates = found.better_coordinates(scan) if searched else guess.coordinates
        guess, last = Guess(scheme.edges, optimum.values, coordinates, optimum.penalty), found
    return Solution(scheme, found.rows, optimum, found.coordinates, most_income, solves, change)


def best_on_rows(
    iteration: Iteration, scheme: Scheme, most_income: Generator, values: Array, penalty: float
) -> Optimum:
    """The optimum of the iteration's rows, under any cap, from a guess of the values and the penalty."""
    if not (cap := scheme.terms.cap):
        return Optimum(iteration.best(values, 0.0))
    most = cap.surplus + float(most_income.income) / scheme.terms.discount
    return iteration.capped(values, penalty, cap_node(scheme), cap.at_most, most)


def cap_node(scheme: Scheme) -> int:
    assert scheme.terms.cap
    return int(np.abs(scheme.edges - scheme.terms.cap.surplus).argmin())


def difference(fine: Solution, coarse: Solution, reported: Array) -> tuple[float, float]:
    """The largest absolute and relative difference, at the `reported` surpluses and the nodes that matter."""
    cap, edges = fine.scheme.terms.cap, fine.scheme.edges
    if cap:
        at = np.array([cap.surplus])
        gap, size = np.abs(fine.dividends(at) - coarse.dividends(at)), np.abs(fine.dividends(at))
        if not fine.optimum.feasible:  # the least discounted ruin is what is reported then
            size = fine.optimum.policy.ruin[[cap_node(fine.scheme)]] * fine.optimum.penalty
        # Near the tightest cap the dividends are a small difference of two terms of the size of ε·P.
        size = np.maximum(
            size, _CROSSING * max(cap.at_most * fine.optimum.penalty, fine.sizes[0] - fine.optimum.penalty)
        )
    else:
        nodes = coarse.scheme.edges
        at = np.r_[nodes[: nodes.searchsorted(edges[fine.top]) + 1], reported]
        gap = np.abs(fine.dividends(at) - coarse.dividends(at))
        size = np.asarray(np.interp(at, edges, fine.sizes))
    return float(gap.max()), float((gap / np.maximum(size, 1e-300)).max())
