"""One model for every lever: levels in, and the claim rate, retained claim and net income out."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ruinopt.discretize.kernel import Array, Flow, Integrals, Kernel
from ruinopt.discretize.lundberg import adjustment_coefficient
from ruinopt.discretize.table import CubicTable, on_buckets
from ruinopt.models.contracts.levers import NEUTRAL
from ruinopt.models.contracts.portfolio import Portfolio
from ruinopt.models.laws import ClaimLaw
from ruinopt.models.table import Span

Levels = Mapping[str, ArrayLike]

TERMS = ("franchise", "deductible", "limit")
REINSURANCE = ("excess_of_loss", "quota_share")
CAPS = ("limit", "excess_of_loss")


@dataclass(frozen=True)
class Business(Flow):
    premium: Array
    ceded_premium: Array


@dataclass(frozen=True)
class Book:
    """Claims, portfolio and levers. Wherever levels are asked for, a lever left out is at its lowest."""

    law: ClaimLaw
    portfolio: Portfolio
    levers: Mapping[str, Any] = field(default_factory=dict)
    tabulated: bool = False  # worth the set-up where the law is looked up for every pair of cells

    @cached_property
    def spans(self) -> dict[str, Span]:
        spans = {name: Span(level, level) for name, level in NEUTRAL.items()}
        for name, lever in self.levers.items():
            spans[name] = lever.level or Span(0.0, math.inf)
        spend = spans["prevention"]
        if not spend.fixed:  # spending more than the whole premium leaves no income
            terms = {name: spans[name].high if name == "limit" else spans[name].low for name in TERMS}
            paid = Kernel(_Exact(self.law, spans), terms["franchise"], terms["deductible"], terms["limit"])
            most = self.portfolio.premium_for(float(paid.mean))
            spans["prevention"] = Span(spend.low, max(spend.low, min(spend.high, most)))
        return spans

    @cached_property
    def free(self) -> tuple[str, ...]:
        return tuple(name for name, span in self.spans.items() if not span.fixed)

    @cached_property
    def scale(self) -> float:
        """A typical payment: the mean of the claims that reach the policy, within its widest limit."""
        spans = self.spans
        kernel = Kernel(
            _Exact(self.law, spans), spans["franchise"].low, spans["deductible"].low, spans["limit"].high
        )
        return float(kernel.mean / self.law.survival(max(spans["franchise"].low, spans["deductible"].low)))

    @cached_property
    def integrals(self) -> Integrals:
        exact = _Exact(self.law, self.spans)
        return CubicTable(exact, self._nodes(), self.law.mgf_limit > 0) if self.tabulated else exact

    def all_levels(self, levels: Levels) -> dict[str, Any]:
        return {name: levels.get(name, span.low) for name, span in self.spans.items()}

    def business(self, levels: Levels) -> Business:
        at = self.all_levels(levels)
        cap = np.minimum(at["limit"], at["excess_of_loss"])
        kernel = Kernel(self.integrals, at["franchise"], at["deductible"], cap, at["quota_share"])
        rate = np.asarray(self.portfolio.frequency)
        if "prevention" in self.levers:
            rate = np.asarray(self.levers["prevention"].frequency(self.portfolio.frequency, at["prevention"]))
        paid, ceded = kernel.mean, np.zeros(())
        if any(name in self.levers for name in REINSURANCE):
            paid = kept = kernel.whole_mean(cap)
            if "excess_of_loss" in self.levers:
                paid = kernel.whole_mean(at["limit"])
                ceded = ceded + (1 + self.levers["excess_of_loss"].loading) * (paid - kept)
            if "quota_share" in self.levers:
                ceded = ceded + (1 + self.levers["quota_share"].loading) * (1 - at["quota_share"]) * kept
        premium = np.asarray(self.portfolio.premium_for(paid))
        income = premium - rate * ceded - at["prevention"]
        return Business(kernel, rate, income, self.portfolio.interest, premium, rate * ceded)

    def reach(self, levels: Levels, rarity: float) -> Array:
        """The most that one claim costs the insurer, short of claims rarer than `rarity`."""
        at = self.all_levels(levels)
        rarity *= float(self.law.survival(max(self.spans["franchise"].high, self.spans["deductible"].high)))
        largest = float(self.law.exceeded(max(rarity, 1e-300))) - at["deductible"]
        return at["quota_share"] * np.minimum(np.minimum(at["limit"], at["excess_of_loss"]), largest)

    def adjustment_coefficient(self, levels: Levels) -> Array:
        """R for constant levels, without interest. 0 where there is none. Levels have a last axis of one."""
        business = self.business(levels)
        share = np.asarray(self.all_levels(levels)["quota_share"])
        light = self.law.mgf_limit > 0
        reach = (
            self.reach(levels, 1e-50 if self.tabulated else 1e-200)
            if light
            else np.nan_to_num(business.kernel.largest, posinf=0.0)
        )
        root = adjustment_coefficient(business, np.atleast_1d(reach))
        exists = np.isfinite(business.kernel.largest) | (root * share < self.law.mgf_limit * (1 + 1e-3))
        return np.where(exists, root, 0.0)

    def without(self, names: tuple[str, ...]) -> "Book":
        levers = {name: lever for name, lever in self.levers.items() if name not in names}
        return replace(self, levers=levers, tabulated=False)

    def _nodes(self) -> Array:
        law = self.law
        atoms, chances = law.atoms()
        if chances.sum() > 1 - 1e-12:
            return np.unique(np.r_[0.0, atoms])
        far = min(float(law.exceeded(1e-60)), 1e18 * self.scale)
        body = np.linspace(0, 1, 500)[1:-1]
        quantiles = law.exceeded(
            np.r_[body, 1 - np.geomspace(1e-9, 1e-2, 60), np.geomspace(1e-60, 0.1, 1500)]
        )
        ladder = np.exp(np.arange(math.log(1e-8 * min(self.scale, far)), math.log(far), 0.015))
        spread = np.unique(np.r_[ladder, quantiles[(quantiles > ladder[0]) & (quantiles < far)]])
        if np.ptp(np.log(law.exceeded([0.16, 0.84]) + ladder[0])) > 0.05:  # else the law is too sharp for it
            spread = on_buckets(spread)
        distinct = spread[np.r_[True, np.diff(np.log(spread)) > 1e-6]]
        return np.unique(np.r_[0.0, distinct, atoms, law.corners(), far])


class _Exact:
    """A law's integrals, with the constants that lose the fewest digits in second differences."""

    def __init__(self, law: ClaimLaw, spans: Mapping[str, Span]) -> None:
        self.law = law
        self.survival = law.survival
        top = spans["deductible"].high + spans["limit"].high
        self.from_tail = law.mgf_limit > 0 or law.second_moment < 1e4 * law.mean**2
        self.from_zero = math.isfinite(top) and top < 0.1 * float(law.stop_loss(top))

    def first(self, y: Array) -> Array:
        return self.law.limited_mean(y) if self.from_zero else -self.law.stop_loss(y)

    def second(self, y: Array) -> Array:
        if self.from_zero:
            return y * self.law.limited_mean(y) - self.law.limited_square(y) / 2
        if self.from_tail:
            return self.law.stop_loss_square(y) / 2
        return -y * self.law.stop_loss(y) - self.law.limited_square(y) / 2
