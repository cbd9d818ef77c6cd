"""Layers with an aggregate deductible or reinstatements.

With B the period's loss in a layer of width L, the deductible D, and k reinstatements at the rate f:

    recovery C = min((B − D)₊, (k + 1)·L)        bought F = f·min((B − D)₊, k·L)/L

The insurer bears B − C, and pays F times the first premium.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ruinopt.discretize.dynamics import Array
from ruinopt.discretize.renewal.aggregate import ClaimCount, Compound
from ruinopt.discretize.renewal.whole import OnSpan, common_span
from ruinopt.models.contracts.lever import Cession
from ruinopt.models.contracts.loss import Loss

_ROUNDING = 1e-11  # of a sum of probabilities
_TRIED = 16  # sizes of a long sample, which mostly show that it has no span


def may_have_span(loss: Loss) -> bool:
    """A quick test for whole claims: whether the law is discrete, and a few of the losses share a span."""
    sizes, chances = loss.law.atoms()
    if chances.sum() < 1 - _ROUNDING:
        return False
    some = loss(sizes[:: 1 + len(sizes) // _TRIED])
    return not some.any() or bool(common_span(some))


@dataclass(frozen=True)
class AggregateLayer:
    """A layer at given levels, for one period. Its amounts are those of the share that is placed."""

    cession: Cession
    count: ClaimCount  # of the claims of its line
    period: float

    @cached_property
    def _share(self) -> float:
        return float(self.cession.cover.share_bought(**self.cession.levels))

    @cached_property
    def width(self) -> float:
        return self._share * float(self.cession.cover.width(**self.cession.levels))

    @property
    def deductible(self) -> float:
        return self._share * self.cession.cover.aggregate_deductible

    @property
    def _reinstated(self) -> float:
        """The most that is reinstated, k·L."""
        reinstatements = self.cession.cover.reinstatements
        return math.inf if reinstatements is None or self.width == math.inf else reinstatements * self.width

    @property
    def _limit(self) -> float:
        """The aggregate limit, (k + 1)·L."""
        return self._reinstated + self.width

    @property
    def _rate(self) -> float:
        """First premiums for each unit reinstated."""
        return self.cession.cover.reinstatement_rate / self.width

    @cached_property
    def part(self) -> Loss:
        """What a claim adds to B. With no limit, more than the deductible makes no difference."""
        return self.cession.ceded if self.width < math.inf else self.cession.ceded.layer(0.0, self.deductible)

    @cached_property
    def alone(self) -> Compound:
        """The law of B."""
        sizes, chances = self.part.law.atoms()
        exact = may_have_span(self.part) and OnSpan.of(self.part, self.count, self.part(sizes), chances)
        return exact or Compound(self.part, self.count)

    @cached_property
    def borne(self) -> float:
        """E(B − C)."""
        beyond = self.alone.layer_mean(self.deductible + self._limit, math.inf)
        return self.alone.layer_mean(0.0, self.deductible) + beyond

    @property
    def recovery(self) -> float:
        """E C."""
        return max(self.count.mean * float(self.cession.ceded.mean) - self.borne, 0.0)

    @cached_property
    def bought(self) -> float:
        """E F."""
        return self._rate and self._rate * self.alone.layer_mean(
            self.deductible, self.deductible + self._reinstated
        )

    @cached_property
    def deposit(self) -> float:
        """The first premium: a quote, or (1 + loading)·E C/(1 + E F)."""
        price = self.cession.cover.pricing
        if price is None:
            return self.period * float(self.cession.premium)
        return (1 + price.loading) * self.recovery / (1 + self.bought)

    @property
    def last_kink(self) -> float:
        """The loss from which the cost is linear."""
        return self.deductible + (self._limit if self._limit < math.inf else 0.0)

    def cost(self, loss: Array, kept: float, premium: float) -> Array:
        """kept·(B − C) + premium·F, for each B."""
        excess = np.maximum(loss - self.deductible, 0)
        borne = loss - np.minimum(excess, self._limit)
        bought = np.minimum(excess, self._reinstated) if self._rate else 0
        return kept * borne + premium * self._rate * bought


@dataclass(frozen=True)
class Charge:
    """A layer as the insurer feels it: it keeps the share `kept` of B − C, and pays `premium` for each F."""

    layer: AggregateLayer
    kept: float
    premium: float

    @property
    def mean(self) -> float:
        return self.kept * self.layer.borne + self.premium * self.layer.bought

    def __call__(self, loss: Array) -> Array:
        return self.layer.cost(loss, self.kept, self.premium)
