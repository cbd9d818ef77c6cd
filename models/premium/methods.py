"""Solve for the largest drift, whose sign decides whether ruin is certain, and then for the least ruin."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import pyomo.core as pyo

from ruinopt.models.premium import report
from ruinopt.models.premium.conic import pose_conic
from ruinopt.models.premium.constraints import Limits
from ruinopt.models.premium.demand import LOWEST
from ruinopt.models.premium.keys import PremiumKeys
from ruinopt.models.premium.offer import Business, Offer
from ruinopt.models.premium.scan import scan
from ruinopt.models.premium.starts import Offers
from ruinopt.models.results.result import Result
from ruinopt.models.static.edits import Edits
from ruinopt.models.static.search import Attempt, Search
from ruinopt.models.static.starts import ConicForm, Start, load
from ruinopt.models.watch import checkpoint

_UNDERFLOW = -200  # ln of a share so small that its products may underflow
_FLAT_TAIL = 1e-4  # with this part of the best drift's buyers left, a solver sees next to no slope


def solve(keys: PremiumKeys, search: Search) -> Result:
    stages, edits = _Stages(keys, search), search.edits
    checkpoint("Finding the largest drift")
    found = stages.most_drift()
    if isinstance(found, Result):
        return found
    most_drift = stages.offers.business()
    if edits.objective:
        checkpoint("Optimising your objective")
        found = stages.objective(ruin=keys.objective == "ruin" and most_drift.profitable)
    elif all(offer.priced_out and offer.margin <= 0 for offer in most_drift.offers):
        return report.unprofitable(keys, edited=bool(edits))
    elif all(offer.covers_nothing and offer.margin <= 0 for offer in most_drift.offers):
        return report.no_cover()
    elif keys.objective == "ruin" and most_drift.profitable:
        if not (keys.market.liability or edits or _premium_is_bounded(keys)):
            return report.no_least_ruin(most_drift)
        checkpoint("Finding the least ruin")
        found = stages.objective(ruin=True)
        if not keys.market.liability and all(offer.priced_out for offer in stages.offers.business().offers):
            return report.no_least_ruin(most_drift)
    if isinstance(found, Result):
        return found
    return report.result(
        keys,
        stages.offers.business(),
        most_drift,
        limits=None if edits else Limits.of(keys.constraints),
        own_objective=found.solved.objective if edits.objective else None,
        error=found.shortfall * stages.unit,
        prices=[replace(each, price=each.price * stages.unit) for each in search.prices(found)],
    )


def for_export(keys: PremiumKeys, model: Any, edits: Edits) -> tuple[Any, str]:
    """A copy of the model, started near its optimum and held to that region, and what its objective means."""
    liability, limits = keys.market.liability, Limits.of(keys.constraints)
    offers = Offers(model, keys.demands(), liability, edited=bool(edits))
    near = scan(offers.demands, liability, limits, ruin=False)[0]
    ruin = keys.objective == "ruin" and near.profitable
    if ruin:
        near = scan(offers.demands, liability, limits, ruin=True)[0]
    start = offers.start(near, offers.whole_ranges, limits, hold_idle=False)
    load([*start.values, (model.shift, 0.0)])
    with _pursuing(model, None if ruin or edits.objective else model.most_drift):
        copy = model.clone()
    for var, (low, high) in start.within:
        if low == high and not var.fixed:
            copy.find_component(var).fix(low)
    if edits.objective:
        return copy, "The objective is your own."
    if ruin:
        return copy, "The objective is drift over variance, R, to be maximised: ψ(x) = exp(−2xR)."
    return copy, "The objective is the drift plus the liability, to be maximised."


def _premium_is_bounded(keys: PremiumKeys) -> bool:
    """Whether anything but the liability might keep the safest premium finite."""
    return Limits.of(keys.constraints) != Limits() or any(
        demand.random == "neither" or (demand.random, demand.rule) == ("frequency", "standard_deviation")
        for demand in keys.demands()
    )


@contextmanager
def _pursuing(model: Any, other: Any) -> Iterator[None]:
    """Make `other` the only active objective for a while. None leaves the model as it is."""
    active = list(model.component_data_objects(pyo.Objective, active=True))
    if other is None:
        yield
        return
    for objective in active:
        objective.deactivate()
    other.activate()
    try:
        yield
    finally:
        other.deactivate()
        for objective in active:
            objective.activate()


class _Stages:
    """The two solves. Each leaves its point in the model."""

    def __init__(self, keys: PremiumKeys, search: Search) -> None:
        self._search, self._model = search, search.model
        self._liability, self._limits = keys.market.liability, Limits.of(keys.constraints)
        self.offers = Offers(search.model, keys.demands(), self._liability, edited=bool(search.edits))
        self.unit = 1.0  # of the last stage's objective, in the user's units

    def most_drift(self) -> Attempt | Result:
        """Maximise the drift under all the constraints."""
        peaks = scan(self.offers.demands, self._liability, self._limits, ruin=False)
        shift = 0.0 if self._search.edits else _shift_for(peaks[0])  # an edit may lead far from the peak

        def around() -> list[Start]:
            here = self.offers.business()
            if not here.average("margin") > 0:
                return self._shifted(self._here(), 0.0)
            if here.size <= _FLAT_TAIL * peaks[0].size:
                # Come back to where the flat tail begins, and measure the margin from there.
                with _pursuing(self._model, self._model.most_buyers):
                    self._search.polish(self._here())
            return self._shifted(self._here(), _shift_for(self.offers.business()))

        with _pursuing(self._model, self._model.most_drift):
            scanned = self._shifted(self._scanned(peaks, ruin=False), shift)
            found = self._search.optimum(scanned, lambda: self._shifted(self.offers.samples, shift), around)
        self.unit = math.exp(self._model.shift.value)
        if isinstance(found, Attempt):
            self._search.facts.gain = found.first_cost * math.exp(shift) - found.cost * self.unit
        return found

    def objective(self, *, ruin: bool) -> Attempt | Result:
        """Optimise the model's active objective: drift over variance, or the user's own."""
        edits = self._search.edits
        peaks = scan(self.offers.demands, self._liability, self._limits, ruin=ruin)
        scanned = self._scanned(peaks, ruin=ruin)
        if edits:  # the largest drift obeys the user's rows
            scanned += self._search.with_present_values(self._here())
        self._model.shift.set_value(0.0 if edits else _shift_for(peaks[0]))
        self.unit = 1.0
        return self._search.optimum(scanned, lambda: self.offers.samples, self._here)

    def _scanned(self, peaks: list[Business], *, ruin: bool) -> list[Start]:
        if self._search.edits:
            return [self.offers.start(peak, self.offers.whole_ranges, self._limits) for peak in peaks]
        starts = [start for peak in peaks for start in self.offers.around(peak, self._limits)]
        near = peaks[0].offers[0]
        return [replace(each, conic_form=partial(self._conic_form, each, near, ruin)) for each in starts]

    def _here(self) -> list[Start]:
        return self.offers.around(self.offers.business(), Limits())

    def _shifted(self, starts: list[Start], shift: float) -> list[Start]:
        return [replace(each, values=[*each.values, (self._model.shift, shift)]) for each in starts]

    def _conic_form(self, start: Start, near: Offer, ruin: bool) -> ConicForm:
        (position, (_, highest)), (discount, _) = start.within[:2]
        problem, read = pose_conic(
            near, self._liability, self._limits, ruin=ruin, discounted=highest == LOWEST
        )
        return problem, lambda: load(list(zip((position, discount), read(), strict=True)))


def _shift_for(near: Business) -> float:
    """The value of `model.shift` at which the margin does not underflow near these offers."""
    log_share = max(offer.log_size - math.log(offer.demand.customers) for offer in near.offers)
    return log_share if log_share < _UNDERFLOW else 0.0
