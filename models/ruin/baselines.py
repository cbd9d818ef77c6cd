"""The books that an answer is compared with: without its levers, reinsurance or far tail."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ruinopt.discretize.curve import RuinCurve
from ruinopt.discretize.dynamics import Array
from ruinopt.discretize.policy import CONSTANT_TOLERANCE
from ruinopt.models.contracts.book import Book
from ruinopt.models.contracts.line import Line
from ruinopt.models.contracts.terms import Limit, Term
from ruinopt.models.ruin.measure import Measure
from ruinopt.models.ruin.outcome import Outcome
from ruinopt.models.table import Span
from ruinopt.models.words import listed

RARE = 1e-4  # few records of claims hold a loss that is rarer than this, so there a law is a guess
_BESIDE = 1e-5  # for the ψ shown beside a fixed contract's, which would otherwise double its cost


@dataclass(frozen=True)
class Baselines:
    """ψ of the books that an answer is compared with, each worked out when it is first needed."""

    measure: Measure
    outcome: Outcome
    surplus: Array

    @property
    def book(self) -> Book:
        return self.measure.problem.book

    @cached_property
    def covers(self) -> set[str]:
        return {name for name, lever in self.book.levers.items() if lever.covers}

    @cached_property
    def compared(self) -> set[str]:
        """The levers that were optimised, or else every one that the premium does not depend on."""
        book = self.book
        optimised = [book.levels[name].lever for name in book.axes]
        free = {name for name, lever in book.levers.items() if any(lever is each for each in optimised)}
        unpriced = {
            line.qualified(kind)
            for line in book.lines
            for kind, lever in line.levers.items()
            if line.portfolio.loading is None and isinstance(lever, Term)
        }
        return free or set(book.levers) - unpriced

    @cached_property
    def without(self) -> RuinCurve | None:
        """ψ without the `compared` levers."""
        if not self.compared:
            return None
        bare = self.book.without(self.compared)
        if any(
            math.isinf(line.law.mean) and np.isinf(line.retained({}, among=Term).largest)
            for line in bare.lines
        ):
            return None
        return self.measure.curve(bare, {}, self._tolerance)

    @property
    def without_in_words(self) -> str:
        if self.compared == self.covers:
            return "without cover"
        kinds = dict.fromkeys(
            self.book.levers[name].label.replace("_", " ") for name in sorted(self.compared)
        )
        return f"with no {listed([*kinds], 'or')}"

    @cached_property
    def gross(self) -> RuinCurve:
        """ψ with the answer's policy terms, and no reinsurance."""
        if not self.covers:
            return self.outcome.curve
        if self.compared == self.covers and self.without:
            return self.without
        tolerance = self.measure.tolerance if self.book.gross.axes else self._tolerance
        return self.measure.curve_under(self.book.gross, self.outcome, self.surplus, tolerance)

    @property
    def _tolerance(self) -> float:
        if not self.measure.ultimate:
            return max(self.measure.tolerance, _BESIDE)
        return CONSTANT_TOLERANCE if self.book.axes else _BESIDE

    def far_tail(self, book: Book, capital: float | None) -> dict[str, float]:
        """By line, the size above which claims cause most of the ruin at this capital, if they do.

        That size is the largest loss that a law was fitted to, or else the one that is `RARE`. The test
        cuts the claims there, and holds the premium and the prices.
        """
        target = self.measure.problem.target_ruin
        cuts = {line.name: _far_size(line) for line in book.lines if not line.light_tailed}
        if not (cuts and capital and target):
            return {}
        last = self.outcome.policy.restricted_to(book.axes).at(-1)
        cut = {
            line.name: cuts[line.name]
            for line in book.lines
            if line.name in cuts
            and line.qualified("limit") not in line.axes
            and (kept := line.retained(last)).largest > kept(np.array([cuts[line.name]]))[0] * (1 + 1e-9)
        }
        if not cut:
            return {}
        lines = tuple(_cut_at(line, cut[line.name]) if line.name in cut else line for line in book.lines)
        tolerance, at = max(self.measure.tolerance, target / 20), np.array([capital])
        curve = self.measure.curve_under(replace(book, lines=lines), self.outcome, at, tolerance)
        return cut if curve.ruin(at)[0][0] < target / 2 else {}


def _far_size(line: Line) -> float:
    """The claim from which a line's law is a guess."""
    return float(line.law.data.largest if line.law.data else line.law.exceeded(RARE))


def _cut_at(line: Line, size: float) -> Line:
    """The line with no claim above `size`, at the same premium and prices."""
    paid = float(line.retained(line.typical, among=Term)(np.array([size]))[0]) or size
    return replace(line, levers={**line.levers, "limit": Limit(amount=Span(paid, paid))}, priced_as=line)
