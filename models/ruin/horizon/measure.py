"""Ruin up to the horizon, as the measure by which a treaty is chosen and reported."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from ruinopt.discretize.curve import RuinCurve
from ruinopt.discretize.dynamics import Array, Levels
from ruinopt.discretize.horizon.curve import HorizonCurve, horizon_curve
from ruinopt.models.contracts.book import Book
from ruinopt.models.errors import InputError
from ruinopt.models.ruin.constraints import Monotone, Slope, Tiers
from ruinopt.models.ruin.horizon.charts import against_time
from ruinopt.models.ruin.horizon.comparison import compare
from ruinopt.models.ruin.measure import Measure
from ruinopt.models.ruin.outcome import Outcome
from ruinopt.models.watch import checkpoint

# Default tolerances of ψ: of one contract on a density, with atoms or a search, and of a search by steps.
_FINE, _USUAL, _ROUGH = 1e-6, 2e-5, 5e-4


@dataclass(frozen=True)
class HorizonMeasure(Measure):
    """Ruin at any time up to `horizon`, watched continuously."""

    ultimate: ClassVar[bool] = False

    @property
    def horizon(self) -> float:
        assert self.problem.horizon is not None
        return self.problem.horizon

    @property
    def horizon_in_words(self) -> str:
        return f"within {self.problem.report.span(self.horizon)}"

    def default_tolerance(self) -> float:
        book = self.problem.book
        if book.axes and book.interest:
            return _ROUGH
        return _USUAL if book.axes or book.has_atoms else _FINE

    def curve(self, book: Book, levels: Levels, tolerance: float) -> RuinCurve:
        if book is self.problem.book and not book.axes and tolerance == self.tolerance:
            return self._only_curve
        return self._fresh_curve(book, levels, tolerance)

    @cached_property
    def _only_curve(self) -> RuinCurve:
        """A fixed contract's curve. It is asked for several times, and keeps the grids that it has solved."""
        return self._fresh_curve(self.problem.book, {}, self.tolerance)

    def _fresh_curve(self, book: Book, levels: Levels, tolerance: float) -> RuinCurve:
        # With interest the law is looked up at many steps, and a table of eight digits is quicker.
        tabulated = book.interest and tolerance >= _FINE and not book.has_atoms
        business = book.tabulated_at(levels) if tabulated else book.at(levels)
        curve = horizon_curve(business, self.horizon, tolerance, checkpoint)
        cells = self.problem.settings.cells
        return _OnCells(curve, cells) if cells and isinstance(curve, HorizonCurve) else curve

    def complete(self, outcome: Outcome, surplus: Array) -> None:
        business = self.problem.book.at(outcome.policy.at(0))
        outcome.closed_form = compare(business, self.horizon, outcome.curve, surplus)
        if self.horizon:
            outcome.charts.append(partial(against_time, business, self.horizon, surplus, self.problem.report))
        else:
            outcome.values["safe_level"] = None  # no cover is to thank for it
        outcome.warnings += [
            f"{each.label!r} has no effect: with a horizon alone the levels are chosen once, so they cannot "
            "follow the surplus. Add `period` to choose them afresh at each renewal."
            for each in self.problem.constraints
            if type(each) in (Monotone, Slope, Tiers)
        ]
        if outcome.facts.name == "numpy" and isinstance(outcome.curve, HorizonCurve | _OnCells):
            outcome.facts.variables = outcome.curve.finest


class _OnCells(RuinCurve):
    """ψ from the user's number of cells. The refined curve gives its error, and the capital."""

    def __init__(self, refined: HorizonCurve, cells: int) -> None:
        self._refined, self.finest = refined, cells

    def _ruin(self, surplus: Array) -> tuple[Array, Array]:
        ruin, errors = self._refined.ruin(surplus)
        plain = self._refined.on_cells(surplus, self.finest)
        if plain is None:
            raise InputError("is too many for this horizon. Lower it, or leave it out.", "solve.cells")
        return plain, errors + np.abs(plain - ruin)

    def capital(self, target: float, digits: int = 6) -> float:
        return self._refined.capital(target, digits)
