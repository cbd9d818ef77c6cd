"""A premium and a deductible, and the business that they bring."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ruinopt.models.premium.demand import HIGHEST, LOWEST, Demand

_RUN_OFF = 1e-4  # of the highest position: no optimum lies this far out
_AT_THE_END = 1 - 1e-9  # of a range, as near as a solver comes to a bound
_NO_DRIFT = 1e-13  # of the liability: the rounding of the sum


@dataclass(frozen=True)
class Offer:
    """One sub-market's premium and deductible, and the buyers that they bring."""

    demand: Demand
    position: float  # of the customer who is just willing to buy; see `Demand`
    deductible: float
    discount: float  # on the premium at which everyone buys
    premium: float
    log_size: float  # ln of the number of buyers, which may underflow
    average_frequency: float
    margin: float  # premium less expected claims, for each buyer
    variance: float  # for each buyer

    @classmethod
    def at(cls, demand: Demand, position: float, deductible: float, discount: float = 0.0) -> Self:
        m1, m2 = (float(moment) for moment in demand.moments(deductible))
        position = max(position, LOWEST)
        log_share, frequency = (each.item() for each in demand.buyers(*np.array([[position], [m1], [m2]])))
        premium = demand.premium(position if position > 2 * LOWEST else 0.0, m1, m2) * (1 - discount)
        return cls(
            demand=demand,
            position=position,
            deductible=deductible,
            discount=discount,
            premium=premium,
            log_size=math.log(demand.customers) + log_share,
            average_frequency=frequency,
            margin=premium - frequency * m1,
            variance=frequency * m2,
        )

    @property
    def size(self) -> float:
        return math.exp(self.log_size)

    @property
    def priced_out(self) -> bool:
        """Whether the premium has run off towards infinity."""
        return self.position > _RUN_OFF * HIGHEST and self.demand.random != "neither"

    @property
    def covers_nothing(self) -> bool:
        """Whether the deductible has run up to where its range was cut."""
        low, high = self.demand.deductibles
        return low < high < self.demand.deductible.high and self.deductible >= high * _AT_THE_END


@dataclass(frozen=True)
class Business:
    """The offers that share one reserve, as a Brownian motion."""

    offers: Sequence[Offer]
    liability: float

    @property
    def size(self) -> float:
        return sum(offer.size for offer in self.offers)

    @property
    def share(self) -> float:
        return self.size / sum(offer.demand.customers for offer in self.offers)

    @property
    def drift(self) -> float:
        drift = sum(offer.size * offer.margin for offer in self.offers) - self.liability
        return drift if abs(drift) > _NO_DRIFT * self.liability else 0.0

    @property
    def variance(self) -> float:
        return sum(offer.size * offer.variance for offer in self.offers)

    @property
    def profitable(self) -> bool:
        return self.drift > 0 if self.liability else self.average("margin") > 0

    @property
    def ratio(self) -> float:
        """Drift over variance."""
        if not self.liability:
            return self.average("margin") / self.average("variance")
        return self.drift / self.variance if self.variance else -math.inf

    def average(self, quantity: str) -> float:
        """The average over all the buyers of this attribute of their offers."""
        logs = np.array([offer.log_size for offer in self.offers])
        values = [getattr(offer, quantity) for offer in self.offers]
        return float(np.average(values, weights=np.exp(logs - logs.max())))
