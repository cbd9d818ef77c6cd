"""Find the best spend: scan each side of the threshold, and start the solver from what the scan finds."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ruinopt.models.errors import InputError
from ruinopt.models.prevention import report
from ruinopt.models.prevention.conic import pose_conic
from ruinopt.models.prevention.keys import PreventionKeys
from ruinopt.models.prevention.spending import Spending
from ruinopt.models.results.result import Result
from ruinopt.models.static.edits import allowed_range
from ruinopt.models.static.search import Search
from ruinopt.models.static.starts import ConicForm, Start, load
from ruinopt.models.table import Span
from ruinopt.models.watch import checkpoint

_CLOSE_ZOOMS = 7  # the user's response may have kinks, where a solver needs a close start
_SAMPLES_BELOW_THRESHOLD = 21  # everything is linear or nearly so there


def solve(keys: PreventionKeys, search: Search) -> Result:
    checkpoint("Finding the best spend")
    spending, model = keys.spending(), search.model
    starts = _Starts(spending, model)
    search.exact_slopes = spending.family is not None
    found = search.optimum(starts.scanned(_zooms(spending)), starts.sampled, starts.around)
    if isinstance(found, Result):
        return found
    checkpoint("Evaluating that spend")
    spend, prices = float(model.spend.value), search.prices(found)
    if spending.by_loss_ratio and not search.edits.objective:
        # Prices and the gain are given in the loss ratio, not in its logarithm.
        ratio = float(spending.loss_ratio(spend))
        prices = [replace(each, price=each.price * ratio) for each in prices]
        search.facts.gain = float(np.exp(found.first_cost) - np.exp(found.cost))
    result = report.result(
        keys, spend, starts.allowed, edited=bool(search.edits), shortfall=found.shortfall, prices=prices
    )
    if search.edits.objective:
        result.values["objective"] = found.solved.objective
    return result


def best_region(keys: PreventionKeys, model: Any) -> Start:
    """The side of the threshold that holds the best spend within the bounds, with that spend."""
    spending = keys.spending()
    starts = _Starts(spending, model).scanned(_CLOSE_ZOOMS)
    return min(starts, key=lambda each: float(spending.cost(each.values[0][1])))


def _zooms(spending: Spending) -> int:
    """How often the scan must refine its grid to come within `Spending.length` of the optimum."""
    if (family := spending.family) is None:
        return _CLOSE_ZOOMS
    return 1 + int(math.log10(1 + family.decay * (1 + (family.exponent or 0)) * spending.premium / 100))


class _Starts:
    """Starts on each side of the threshold, within the present bounds of `model.spend`."""

    def __init__(self, spending: Spending, model: Any) -> None:
        self._spending, self._model = spending, model
        low, high = allowed_range(model.spend)
        if low > spending.most:
            raise InputError(f"'spend' must be below the premium that pays for it, {spending.premium:g}.")
        self.allowed = low, high = Span(max(low, 0.0), min(high, spending.most))
        threshold = spending.lever.threshold
        self._below = Span(low, min(threshold, high)) if low < threshold and low <= high else None
        self._above = Span(max(low, threshold), high) if max(low, threshold) <= high else None

    def scanned(self, zooms: int) -> list[Start]:
        """The least spend below the threshold, which wins a tie, and then the scan's minima above it."""
        below = [self._below.low] if self._below else []
        return self._at(
            "scan", below, self._spending.local_minima(*self._above, zooms) if self._above else []
        )

    def sampled(self) -> list[Start]:
        below = np.linspace(*self._below, _SAMPLES_BELOW_THRESHOLD).tolist() if self._below else []
        return self._at("sample", below, self._spending.grid(*self._above).tolist() if self._above else [])

    def around(self) -> list[Start]:
        """One start, at the model's present spend."""
        here = [self._model.spend.value]
        return self._at("scan", [], here) if self._model.past_threshold.value else self._at("scan", here, [])

    def _at(self, source: str, below: list[float], above: list[float]) -> list[Start]:
        return [
            self._start(source, at, past) for past, side in ((False, below), (True, above)) for at in side
        ]

    def _start(self, source: str, at: float, past: bool) -> Start:
        spending, spend = self._spending, self._model.spend
        region = self._above if past else self._below
        assert region is not None
        scale = spending.length(at) if past else spending.lever.threshold

        def conic_form() -> ConicForm:
            problem, read = pose_conic(spending, at, scale, region, past_threshold=past)
            return problem, lambda: load([(spend, read())])

        return Start(
            source,
            values=[(spend, at), (self._model.past_threshold, float(past))],
            within=[(spend, region)],
            scales=[(spend, scale)],
            cold=[(spend, sum(region) / 2)],
            conic_form=conic_form,
        )
