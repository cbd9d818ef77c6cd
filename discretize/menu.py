"""The levels that the controls may take, and the best constant ones for several purposes."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ruinopt.discretize.dynamics import Array, Generator, Levels
from ruinopt.discretize.fixed import ROUNDING
from ruinopt.discretize.lundberg import adjustment_coefficient, cumulant
from ruinopt.discretize.scores import CLOSE, Scores
from ruinopt.discretize.search import Search
from ruinopt.discretize.space import ControlSpace, Rule

_MOST_RESTARTS = 12  # of a search that still creeps along a valley
_LIKELY = 0.05  # the chance of an atom that can make a policy jump
_JUST_BELOW = 0.97  # of such an atom
_UNSEEN = 1e-4  # a relative change of claims and income that makes no difference to ψ
_RARITY = 1e-50  # of the rarest claims in an adjustment coefficient; the table of the law reaches further

Score = Callable[[Generator, Levels], Array]  # of shape (..., 1), and infinite for levels that cannot serve


class _Summary(NamedTuple):
    """What a line's controls come to. The mean claim is in typical claims."""

    mean_claim: Array
    rate: Array
    income: Array
    premium: Array

    def difference(self, other: "_Summary") -> Array:
        """How much the claims or the income differ, for the size of the line."""
        rates = np.abs(self.rate - other.rate) / np.maximum(other.rate, 1e-300)
        incomes = np.abs(self.income - other.income) / self.premium
        return np.abs(self.mean_claim - other.mean_claim) + incomes + rates


class Menu(ControlSpace):
    """The space of the controls, with the constant ones that start, bound and close a march."""

    def best_constant(self, score: Score, rule: Rule | None = None) -> tuple[Array, float]:
        """The coordinates with the least score, and that score, searched for with no hint of where."""
        found, least = self._best_from(
            np.array([self.neutral, self.lengths / 2, self.lengths - self.neutral]), score, rule
        )
        for _ in range(_MOST_RESTARTS * (len(self.axes) > 1)):
            before = least
            found, least = self._best_from(found[None], score, rule, scan=False)
            if not least < before - CLOSE**2 / 100 * abs(least):
                break
        return found, least

    def _best_from(
        self, seeds: Array, score: Score, rule: Rule | None = None, scan: bool = True
    ) -> tuple[Array, float]:
        found, least = Search(Scores.single(self, score, rule), seeds[None], scan).best(
            None if scan else seeds[None, :0]
        )
        return found[0], least.item()

    def _line_by_line(self, score: Score, near: Array | None = None) -> tuple[Array, float]:
        """`best_constant` for a score that adds up over the lines, each of which is searched alone."""
        each = [
            (np.empty(0), score(line.generator({}), {}).item())
            if not line.axes
            else line.best_constant(score)
            if near is None
            else line._best_from(near[None, own], score, scan=False)
            for line, own in self.lines
        ]
        return np.concatenate([found for found, _ in each]), sum(least for _, least in each)

    def _safest_lines(self) -> tuple[Array, float]:
        """The largest R with Σ κₗ(R) = 0. Each line minimises its κₗ at a trial R, which gives the next.

        R is stationary in the controls, so its error is the square of the trial's.
        """
        at_most_profit = adjustment_coefficient(self.at(self.most_profitable[0]), _RARITY).item()
        trial, near = at_most_profit if 0 < at_most_profit < math.inf else 0.1 / self.dynamics.scale, None
        for _ in range(20):
            score = partial(_cumulant, trial)
            coordinates = self._line_by_line(score, near)[0]
            root = adjustment_coefficient(self.at(coordinates), _RARITY).item()
            if math.isinf(root) or abs(root - trial) < CLOSE * root:
                break
            trial, near = root or trial / 4, coordinates if abs(root - trial) < root / 2 else None
        return coordinates, -root if root else math.inf

    @cached_property
    def most_profitable(self) -> tuple[Array, float]:
        """The coordinates with the largest expected net income, and that income."""
        coordinates, least = self._line_by_line(loss_rate)
        return coordinates, -least

    @cached_property
    def asymptote(self) -> Array | None:
        """Where the policy tends without interest: the largest adjustment coefficient, if there is one."""
        if self.dynamics.interest:
            return None

        def score(generator: Generator, _: Levels) -> Array:
            root = adjustment_coefficient(generator, _RARITY)
            return np.where(root > 0, -root, np.inf)

        coordinates, least = self._safest_lines() if len(self.lines) > 1 else self.best_constant(score)
        return self.snapped(coordinates[None], np.zeros(1))[0] if math.isfinite(least) else None

    @cached_property
    def riskless(self) -> tuple[Array, float] | None:
        """The cheapest coordinates at which claims cost nothing, and the surplus whose interest pays."""
        each = [line._cheapest_without_claims() for line, _ in self.lines]
        found, cost = np.concatenate([found for found, _ in each]), sum(cost for _, cost in each)
        if cost <= 0:
            return found, 0.0
        if not (self.dynamics.interest and math.isfinite(cost)):
            return None
        return found, -float(self.dynamics.at(self.levels(found)).income) / self.dynamics.interest

    def _cheapest_without_claims(self) -> tuple[Array, float]:
        """The coordinates, and the rate at which they lose money, which is infinite if there are none."""

        def cost(generator: Generator, _: Levels) -> Array:
            return np.where(generator.kernel.mean > 0, np.inf, -generator.income)

        corners = self.corners if self.axes else np.empty((1, 0))
        costs = np.broadcast_to(cost(self.at(corners), {}), len(corners))
        if len(self.axes) > 1:  # further controls may make the cover cheaper
            ways = [self._best_from(corner[None], cost) for corner in corners[costs < np.inf]]
            return min(ways, key=lambda way: way[1], default=(self.neutral, math.inf))
        return corners[costs.argmin()], float(costs.min())

    @property
    def breakpoints(self) -> Array:
        """Surpluses at which a likely size of claim stops being fatal. The policy may jump exactly there.

        Just below, cover against that claim is worth the most. It takes a narrow cell to see that.
        """
        sizes = self.dynamics.atom_sizes(self.levels(self.corners[:, None]), _LIKELY)
        return np.r_[self.riskless[1] if self.riskless else 0, sizes.ravel(), _JUST_BELOW * sizes.ravel()]

    def grows(self, coordinates: Array) -> bool:
        """Whether a large surplus escapes ruin under these controls, by more than rounding error."""
        generator = self.at(coordinates)
        profitable = generator.drift > 3 * ROUNDING * generator.premium
        return bool(generator.interest or profitable or (generator.kernel.mean <= 0 < generator.income))

    def snapped(self, coordinates: Array, surplus: Array) -> Array:
        """Each coordinate of shape (cells, controls) moved to an end of its axis, where that changes nothing.

        An interior-point method stops short of a bound, and anywhere on a plateau that ends in one.
        """
        coordinates = coordinates.copy()
        present = [line._summary(coordinates[:, own]) for line, own in self.lines]
        income = sum(each.income for each in present) + self.dynamics.interest * surplus
        for (line, own), before in zip(self.lines, present, strict=True):
            others = income - before.income
            income = others + line._snap(coordinates[:, own], before, others)
        return coordinates

    def _snap(self, coordinates: Array, before: _Summary, other_income: Array) -> Array:
        """For one line, in place, as long as the income stays positive. Returns the line's income."""
        for control, neutral in enumerate(self.neutral):
            for end, negligible in ((self.lengths[control] - neutral, _UNSEEN), (neutral, _UNSEEN / 10)):
                trial = coordinates.copy()
                trial[:, control] = end
                after, distance = self._summary(trial), np.abs(coordinates[:, control] - end)
                same = (before.difference(after) < negligible) | (distance < _UNSEEN / 10)
                moved = same & (distance > 0) & (after.income + other_income > 0)
                coordinates[moved, control] = end
                before = _Summary(
                    *(np.where(moved, new, old) for new, old in zip(after, before, strict=True))
                )
        return before.income

    def _summary(self, coordinates: Array) -> _Summary:
        at = self.at(coordinates)
        return _Summary(at.kernel.mean / self.dynamics.scale, at.rate, at.income, at.premium)


def _cumulant(root: float, generator: Generator, _: Levels) -> Array:
    return cumulant(generator, root, _RARITY)


def loss_rate(generator: Generator, _: Levels) -> Array:
    """The score that is least where the expected net income is largest."""
    return -generator.drift
