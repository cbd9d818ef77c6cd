"""Thøgersen (2016): the best premium where one trait of the customers is exponential.

m1 and m2 are the moments of what the insurer pays on a loss.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class RandomFrequency:
    """Section 3.1. A customer of frequency α pays up to α·(m1 + loading), and α has this `rate`."""

    customers: float
    rate: float
    loading: float
    m1: float
    m2: float

    @property
    def unit_price(self) -> float:
        return self.m1 + self.loading

    def max_drift(self, ratio: float = 0.0) -> float:
        """The premium that maximises drift − ratio·variance."""
        gain = self.loading - ratio * self.m2
        return self.unit_price**2 / (self.rate * gain) if gain > 0 else math.inf

    def min_ruin(self, liability: float) -> float:
        """The premium of least ruin: u·W(N·u/L), with u = unit_price/rate, N customers and Lambert's W."""
        from scipy.special import lambertw

        if liability == 0:
            return math.inf
        unit = self.unit_price / self.rate
        return unit * float(lambertw(self.customers * unit / liability).real)

    def at_share(self, share: float) -> float:
        """The premium at which this share of the customers buy."""
        return -math.log(share) * self.unit_price / self.rate if share else math.inf

    def business(self, premium: float) -> tuple[float, float]:
        """The reserve's drift before the liability, and its variance, at this premium."""
        if math.isinf(premium):
            return 0.0, 0.0
        t = self.rate * premium / self.unit_price
        size = self.customers * math.exp(-t) / self.rate
        return size * (self.loading * t - self.m1), size * (1 + t) * self.m2


@dataclass(frozen=True)
class RandomAversion:
    """Section 3.2. A customer pays up to frequency·m1, plus an exponential amount of mean `loading`.

    The methods mean what those of `RandomFrequency` do.
    """

    customers: float
    frequency: float
    loading: float
    m1: float
    m2: float

    def max_drift(self) -> float:
        return self.frequency * self.m1 + self.loading

    def min_ruin(self, liability: float) -> float:
        return self.at_share(liability / (self.customers * self.loading))

    def at_share(self, share: float) -> float:
        return self.frequency * self.m1 - self.loading * math.log(share) if share else math.inf

    def business(self, premium: float) -> tuple[float, float]:
        margin = premium - self.frequency * self.m1
        size = self.customers * math.exp(-max(margin, 0) / self.loading)
        return size * margin, size * self.frequency * self.m2


def pooled_premiums(markets: Sequence[RandomFrequency], liability: float) -> list[float]:
    """The premiums of least ruin for sub-markets with one reserve, or of most drift if ruin is certain."""
    from scipy.optimize import brentq

    def gain(ratio: float) -> float:
        """The largest drift − ratio·variance, which is zero at the best ratio."""
        pairs = [market.business(market.max_drift(ratio)) for market in markets]
        return sum(margin - ratio * variance for margin, variance in pairs) - liability

    top = max(market.loading / market.m2 for market in markets)
    ratio = brentq(gain, 0, top, xtol=1e-300, rtol=1e-15, maxiter=2000) if gain(0) > 0 else 0.0
    return [market.max_drift(ratio) for market in markets]
