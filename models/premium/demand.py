"""Who buys at a given premium, in one market or sub-market (Thøgersen, 2016).

The premium is written through a *position*, which keeps the programs well scaled. Where one trait is
random, it is that trait in the customer who is just willing to buy, over its mean. Where both are, it is
the premium over the average customer's reservation price. Where neither is, it is unused.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ruinopt.models.closed_forms.incomplete_gamma import gamma_tail, mean_excess
from ruinopt.models.laws.base import Array, ClaimLaw
from ruinopt.models.premium.market import Trait
from ruinopt.models.table import Span

LOWEST, HIGHEST = 1e-100, 1e9  # positions. The lowest stands for 0, where slopes may be infinite.

Random = Literal["frequency", "risk_aversion", "both", "neither"]
_NEXT_TO_NOTHING = 1e-12  # the share of the claims that the highest deductible leaves insured
_INSIDE = 1 - 1e-6  # keeps that deductible below the largest claim of a sample
_LEAST_DIVISOR = 1e-250  # leaves room for the factors on a quotient before it overflows


@dataclass(frozen=True)
class Demand:
    """A customer with frequency α and risk aversion β buys if the premium is at most α·m1 + β·loading."""

    name: str
    customers: float
    claims: ClaimLaw
    deductible: Span
    frequency: Trait
    risk_aversion: Trait
    interest: float
    rule: str

    @property
    def loaded(self) -> bool:
        """Whether any customer pays more than their expected claims."""
        return self.risk_aversion.mean > 0 and (self.interest > 0 or self.rule == "expected_value")

    @cached_property
    def random(self) -> Random:
        """Which traits differ between customers in a way that moves their price."""
        if self.risk_aversion.shape and self.loaded:
            return "both" if self.frequency.shape else "risk_aversion"
        return "frequency" if self.frequency.shape else "neither"

    @property
    def shape(self) -> float:
        """The gamma shape of the random trait, or of the frequency if both are random."""
        return self.frequency.shape or self.risk_aversion.shape or 1.0

    @property
    def power(self) -> float:
        """The solver's variable is position^power, in which the share that buys has a finite slope at 0."""
        return 1.0 if self.random == "neither" else min(self.shape, 1.0)

    @property
    def has_floor(self) -> bool:
        """Whether everyone buys at a premium above zero. Below it, a premium is a `discount` on that one."""
        return self.frequency.shape is None

    @cached_property
    def deductibles(self) -> Span:
        """The range of the deductible, cut where next to nothing is left to insure."""
        low, high = self.deductible
        top = float(self.claims.exceeded(_NEXT_TO_NOTHING * self.claims.survival(low)))
        return Span(low, min(high, low + (top - low) * _INSIDE))

    def moments(self, deductible: ArrayLike) -> tuple[Array, Array]:
        """m1 = E(Y − d)⁺ and m2 = E((Y − d)⁺)², in the shape of the deductible d."""
        return self.claims.stop_loss(deductible), self.claims.stop_loss_square(deductible)

    def insures_something(self, deductible: float) -> bool:
        """Whether m2 is large enough to divide by."""
        return bool(self.moments(deductible)[1] > _LEAST_DIVISOR)

    def loading(self, frequency: Any, m1: Any, m2: Any) -> Any:
        """What a unit of risk aversion adds to a customer's price. Also takes Pyomo expressions.

        With interest r it is r·α·m2/2 by the variance rule, the root of that by the standard deviation rule,
        and α·m1 by the expected value rule.
        """
        if self.rule == "expected_value":
            return frequency * m1
        variance = frequency * self.interest * m2 / 2
        return variance if self.rule == "variance" else variance**0.5 if self.interest else 0 * m1

    def price(self, frequency: Any, risk_aversion: Any, m1: Any, m2: Any) -> Any:
        """The reservation price: the most that this customer pays."""
        return frequency * m1 + risk_aversion * self.loading(frequency, m1, m2)

    def marginal(self, position: Any) -> tuple[Any, Any]:
        """The frequency and risk aversion of the customer who is just willing, or else of the average one."""
        frequency, aversion = self.frequency.mean, self.risk_aversion.mean
        if self.random == "frequency":
            return position * frequency, aversion
        return frequency, position * aversion if self.random == "risk_aversion" else aversion

    def premium(self, position: Any, m1: Any, m2: Any) -> Any:
        """The premium that this position stands for, before any discount."""
        price = self.price(*self.marginal(position), m1, m2)
        return position * price if self.random == "both" else price

    def buyers(self, position: Array, m1: Array, m2: Array) -> tuple[Array, Array]:
        """ln of the share that buys, and the buyers' average frequency. The arguments broadcast."""
        position, m1, m2 = np.broadcast_arrays(position, m1, m2)
        frequency = self.frequency.mean
        if self.random == "neither":
            return np.zeros(position.shape), np.full(position.shape, frequency)
        if self.random == "both":
            ratios = self._loading_ratio(m1, m2)
            pairs = [
                self._mixed(*row)[:2] for row in zip(*map(np.atleast_2d, (position, ratios)), strict=True)
            ]
            log_share, excess = np.stack(pairs, axis=1).reshape(2, *position.shape)
        else:
            log_share, excess = gamma_tail(self.shape, self.shape * position)
        return log_share, frequency * (1 + excess / self.shape * (not self.has_floor))

    def with_slopes(self, position: float, deductible: float) -> tuple[Array, Array]:
        """m1, m2, ln share and selection, with their derivatives in the position and the deductible.

        The values have the shape (4,), and the derivatives (4, 2).
        The selection is what the buyers' average frequency exceeds the `marginal` customer's by.
        """
        m1, m2 = self.moments(np.array([deductible]))
        passing, shape = float(self.claims.survival(deductible)), self.shape
        where = np.array([max(position, LOWEST)])
        values = np.concatenate([m1, m2, *self.buyers(where, m1, m2)])
        values[3] -= self.marginal(position)[0]
        slopes = np.zeros((4, 2))
        slopes[:2, 1] = -passing, -2 * m1[0]
        if self.random == "neither":
            return values, slopes
        # `moves` holds the derivatives of ln(threshold), for each node of the risk aversion.
        if self.random == "both":
            ratio = self._loading_ratio(m1, m2)
            _, average, thresholds, excess, chances = self._mixed(where, ratio)
            power = 0.5 if self.rule == "standard_deviation" else 1.0
            loads = self._aversions[0] * thresholds**power
            ratio_slope = (
                0.0 if self.rule == "expected_value" else ratio * (passing / m1 - 2 * power * m1 / m2)
            )
            moves = np.vstack([np.broadcast_to(1 + ratio, loads.shape), (where - loads) * ratio_slope])
            moves /= thresholds + power * ratio * loads
        else:
            thresholds, chances, moves = where, np.ones(1), np.array([1 / where, [0.0]])
            excess = average = gamma_tail(shape, shape * where)[1]
        slopes[2] = -(moves * chances * excess).sum(axis=1)
        if not self.has_floor:
            growth = chances * excess * (shape - shape * thresholds + average)
            slopes[3] = self.frequency.mean / shape * (moves * growth).sum(axis=1)
        if self.random == "frequency":
            residual = mean_excess(shape, shape * where)[0]
            values[3] = self.frequency.mean * residual / shape
            slopes[3, 0] = self.frequency.mean * (excess[0] * residual / (shape * where[0]) - 1)
        return values, slopes

    def _loading_ratio(self, m1: Array, m2: Array) -> Array:
        """The average customer's loading over their expected claims."""
        return (
            self.risk_aversion.mean * self.loading(self.frequency.mean, m1, m2) / (self.frequency.mean * m1)
        )

    def _mixed(self, position: Array, ratio: Array) -> tuple[Array, Array, Array, Array, Array]:
        """Integrate over the risk aversion, where both traits are random, for n positions and k nodes.

        At each node a customer buys if α/E α is above a threshold. The buyers' excess is shape·(ᾱ/E α − 1).
        Returns ln of the share that buys and the excess, each (n,), and then each node's threshold, excess
        and share of the buyers, each (n, k).
        """
        aversions, log_weights = self._aversions
        price, load = (position * (1 + ratio))[:, None], ratio[:, None] * aversions
        if self.rule == "standard_deviation":
            thresholds = (2 * price / (load + np.sqrt(load**2 + 4 * price))) ** 2
        else:
            thresholds = price / (1 + load)
        logs, excess = gamma_tail(self.shape, self.shape * thresholds)
        logs = logs + log_weights
        top = logs.max(axis=1, keepdims=True)
        chances = np.exp(logs - top)
        total = chances.sum(axis=1, keepdims=True)
        chances /= total
        return (top + np.log(total))[:, 0], (chances * excess).sum(axis=1), thresholds, excess, chances

    @cached_property
    def _aversions(self) -> tuple[Array, Array]:
        """The nodes (in means) and log weights of a trapezoid rule over the risk aversion, exact to rounding.

        Nodes are even in its logarithm near zero, and in its square root far out, where a thin market lives.
        """
        shape = self.risk_aversion.shape or 1.0
        step = min(0.15, 0.35 / math.sqrt(self.shape))
        even = np.arange(max(-18.0, math.sqrt(shape) - 22), math.sqrt(shape) + 36, step)
        roots = np.logaddexp(0, even)
        logs = (2 * shape - 1) * np.log(roots) - roots**2 - np.logaddexp(0, -even) - math.lgamma(shape)
        logs += math.log(2 * step)
        if shape < 2:  # the customers below the first node are all but neutral to risk
            logs[0] = math.log(max(1 - np.exp(logs[1:]).sum(), 1e-300))
        return roots**2 / shape, logs - np.logaddexp.reduce(logs)
