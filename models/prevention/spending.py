"""The portfolio as a function of the spend on prevention."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from ruinopt.models.closed_forms.gauchon import Family
from ruinopt.models.contracts.prevention import Prevention
from ruinopt.models.laws.base import Array
from ruinopt.models.table import Span

_MOST_MINIMA = 3  # of the user's own response. The two families are convex, and have one
_LEAST_INCOME = 1e-12  # of the premium
_DIFFERENCE_STEP = 1e-3  # of the length over which the cost bends


@dataclass(frozen=True)
class Spending:
    """A spend p leaves the income c − p, and lowers the claim rate from `base` to λ(p)."""

    lever: Prevention
    base: float
    premium: float  # c
    mean_claim: float  # μ
    by_loss_ratio: bool  # the least loss ratio is best for ruin, the adjustment coefficient and dividends

    @property
    def most(self) -> float:
        """The largest spend. The loss ratio needs some income left."""
        return self.premium * (1 - _LEAST_INCOME) if self.by_loss_ratio else self.premium

    @property
    def family(self) -> Family | None:
        """The parameters of an exponential or power response, or None for the user's own.

        That may be a function, or a subclass that changes the claim rate.
        """
        lever, own = self.lever, type(self.lever)
        subclassed = (own.frequency, own.log_share) != (Prevention.frequency, Prevention.log_share)
        if subclassed or callable(lever.response):
            return None
        exponent = lever.exponent if lever.response == "power" else None
        return Family(lever.floor, self.base - lever.floor, lever.decay or 0.0, exponent)

    def frequency(self, spend: ArrayLike) -> Array:
        return self.lever.frequency(self.base, spend)

    def log_frequency(self, spend: ArrayLike) -> Array:
        """ln λ(p), which is still there where λ underflows."""
        family = self.family
        if family is None or family.floor > 0:
            return np.log(np.maximum(self.frequency(spend), 1e-300))
        effective = np.maximum(np.asarray(spend) - self.lever.threshold, 0.0)
        return math.log(self.base) + self.lever.log_share(effective)

    def loss_ratio(self, spend: ArrayLike) -> Array:
        """λ(p)·μ/(c − p), which is also ψ(0)."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.frequency(spend) * self.mean_claim / (self.premium - np.asarray(spend))

    def drift(self, spend: ArrayLike) -> Array:
        """c − p − λ(p)·μ, the expected profit per unit of time."""
        return self.premium - np.asarray(spend) - self.mean_claim * self.frequency(spend)

    def cost(self, spend: ArrayLike) -> Array:
        """What is minimised: ln of the loss ratio, or the spend plus the expected claims."""
        spend = np.asarray(spend, dtype=float)
        if not self.by_loss_ratio:
            return spend + self.mean_claim * self.frequency(spend)
        return self.log_frequency(spend) - np.log((self.premium - spend) / self.mean_claim)

    def grid(self, low: float, high: float) -> Array:
        """Spends to scan. They crowd at both ends, as the response may act on a tiny part of the premium."""
        near = np.geomspace(1e-12, 0.02, 48)
        return np.unique(low + (high - low) * np.r_[np.linspace(0, 1, 101), near, 1 - near]).clip(low, high)

    def local_minima(self, low: float, high: float, zooms: int) -> list[float]:
        """Close to the best few local minima of the cost on a stretch past the threshold. The best first.

        Each zoom makes the grid around a minimum eight times finer.
        """
        grid = self.grid(low, high)
        costs = np.r_[np.inf, self.cost(grid), np.inf]
        places = np.flatnonzero((costs[1:-1] < costs[:-2]) & (costs[1:-1] <= costs[2:]))
        ranked, found = places[np.argsort(costs[places + 1], kind="stable")], []
        for place in ranked[: 1 if self.family else _MOST_MINIMA]:
            near, best = grid, int(place)
            for _ in range(zooms):
                ends = near[max(best - 1, 0)], near[min(best + 1, len(near) - 1)]
                near = np.unique(
                    np.r_[np.linspace(ends[0], near[best], 9), np.linspace(near[best], ends[1], 9)]
                )
                best = int(self.cost(near).argmin())
            found.append(float(near[best]))
        return found

    def length(self, spend: float) -> float:
        """The cost's length scale at this spend: a step over which its slope changes appreciably."""
        effective, left = max(spend - self.lever.threshold, 0.0), self.premium - spend
        if (family := self.family) is None:
            return max(min(effective, left), 1e-3 * effective) or self.premium / 100
        if family.decay == 0 or family.preventable == 0:
            return self.premium
        natural = (
            1 / family.decay
            if family.exponent is None
            else (1 / family.decay + effective) / (1 + family.exponent)
        )
        return min(natural, left if self.by_loss_ratio else self.premium)

    def log_slopes(self, spend: float, step: float) -> tuple[float, float]:
        """The first two derivatives of ln λ, by differences that stay between the threshold and c."""
        centre = min(max(spend, self.lever.threshold + step), self.premium - step)
        before, at, after = self.log_frequency([centre - step, centre, centre + step])
        curvature = (after - 2 * at + before) / step**2
        return (after - before) / (2 * step) + curvature * (spend - centre), curvature

    def sensitivity(self, spend: float) -> float:
        """dp*/dc = λ′²/(λ·λ″) at an inner optimum of the loss ratio (Proposition 4)."""
        if (family := self.family) is None:
            slope, curvature = self.log_slopes(spend, _DIFFERENCE_STEP * self.length(spend))
            return slope**2 / (curvature + slope**2) if curvature + slope**2 > 0 else math.nan
        preventable = 1 - family.floor / float(self.frequency(spend)) if family.floor else 1.0
        return preventable * (1.0 if family.exponent is None else family.exponent / (family.exponent + 1))

    def closed_form(self, allowed: Span) -> float | None:
        """The paper's spend: the family's optimum past the threshold, or the least spend (Proposition 8)."""
        if (family := self.family) is None:
            return None
        threshold = self.lever.threshold
        effective = (
            family.safest(self.premium - threshold)
            if self.by_loss_ratio
            else family.most_profitable(self.mean_claim)
        )
        inner = min(max(threshold + effective, allowed.low), allowed.high)
        return inner if self.cost(inner) < self.cost(allowed.low) else allowed.low

    def profitable(self, including: ArrayLike) -> list[Span]:
        """The stretches of spend that keep a net profit. A threshold can part them in two."""
        from scipy.optimize import brentq

        threshold = self.lever.threshold
        grid = np.unique(np.r_[0.0, self.grid(threshold, self.premium), including])
        gains = self.drift(grid) > 0
        edges = [0.0] if gains[0] else []
        for place in np.flatnonzero(gains[:-1] != gains[1:]):
            edges.append(
                brentq(self.drift, grid[place], grid[place + 1], xtol=1e-300, rtol=1e-14, disp=False)
            )
        return [Span(*ends) for ends in list(pairwise([*edges, self.premium]))[::2]]
