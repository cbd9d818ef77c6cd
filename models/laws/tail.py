"""The tail beyond the data: a generalised Pareto law fitted to the losses above a threshold."""

import math
from typing import Any

import numpy as np

from ruinopt.models.errors import InputError
from ruinopt.models.laws.base import Array, ClaimLaw, Losses
from ruinopt.models.laws.mixture import Mixed
from ruinopt.models.laws.observations import Flags, Observations
from ruinopt.models.laws.pareto import ParetoExcess
from ruinopt.models.laws.shifted import Shifted
from ruinopt.models.words import figure

FEWEST = 3  # different losses that can settle two parameters at all
ENOUGH = 50  # losses for a standard error of ξ near 0.2 or less


def fit_tail(excesses: Array, weights: Array, censored: Flags) -> tuple[float, float]:
    """The maximum likelihood ξ and β, among ξ ≥ −1: below that the likelihood has no bound.

    For a given θ = ξ/β the best ξ is Σ w·log(1 + θx) over all excesses, divided by Σ w over those that are
    not censored. That leaves one equation in θ (Grimshaw, 1993). Its root is found to rounding, so the fit
    does not depend on the unit of money.
    """
    top = excesses.max()
    x, weights = excesses / top, weights / weights[~censored].sum()
    exact = weights * ~censored
    mean = float(weights @ x)

    def profile(v: float) -> tuple[float, float, float]:
        """The log-likelihood per loss, ξ and β, at θ = exp(v) − 1."""
        theta = math.expm1(v)
        logs = np.log1p(theta * x)
        total = float(weights @ logs)
        xi = max(total, -1.0)
        beta = xi / theta if theta else mean
        return -math.log(beta) - float(exact @ logs) - (total / xi if xi else 1), xi, beta

    def rises(v: float) -> bool:
        y = math.expm1(v) * x
        xi, parts = max(weights @ np.log1p(y), -1.0), y / (1 + y)
        return bool(xi - weights @ parts - xi * (exact @ parts) > 0)

    # The likelihood may have several peaks, so look everywhere before closing in.
    grid = np.arange(-30.1, min(10 - math.log(x.min()), 600), 0.25).tolist()
    best = max(range(1, len(grid) - 1), key=lambda place: profile(grid[place])[0])
    low, high = grid[best - 1], grid[best + 1]
    for _ in range(52):
        middle = (low + high) / 2
        low, high = (middle, high) if rises(middle) else (low, middle)
    likelihood, xi, beta = max(profile(low), profile(grid[best]))
    # At ξ = −1 the law is uniform. Without censoring it ends at the largest loss, with log-likelihood 0.
    return (xi, beta * float(top)) if likelihood > 0 or censored.any() else (-1.0, float(top))


class Spliced(Mixed):
    """The `losses` up to `threshold`. Those above it give way to a fitted tail of the same probability.

    `body` is their law given that they are at most the threshold, or None if none is.
    """

    tail_key = "claims.tail_above"
    from_data = True

    def __init__(self, losses: Losses, threshold: float, body: ClaimLaw | None) -> None:
        self.losses, self.threshold, self.frequency = losses, threshold, losses.frequency
        values, weights = losses.atoms()
        beyond = values > threshold
        seen = losses.observations
        if not seen.censored.any():  # then the atoms say it all, in fewer entries
            seen = Observations.exact(
                values, weights, np.bincount(values.searchsorted(seen.amounts), seen.counts).astype(float)
            )
        seen = seen.at(seen.amounts > threshold)
        if (different := len(np.unique(seen.amounts[~seen.censored]))) < FEWEST:
            exact = " that are not censored" * bool(seen.censored.any())
            raise InputError(
                f"a tail needs at least {FEWEST} different losses above {threshold:g}{exact}, and there are "
                f"{different}. The largest is {figure(losses.largest, 6)}. Lower it, or remove it.",
                "tail_above",
            )
        self.tail_count = int(seen.counts.sum())
        self.xi, self.beta = fit_tail(seen.amounts - threshold, seen.weights, seen.censored)
        tail = Shifted(ParetoExcess(self.xi, self.beta), threshold)
        if body is None:
            super().__init__([tail], np.ones(1))
        else:
            super().__init__([body, tail], np.array([weights[~beyond].sum(), weights[beyond].sum()]))

    @property
    def data(self) -> Losses:
        return self.losses

    def resampled(self, rng: np.random.Generator) -> ClaimLaw:
        return self.losses.redrawn(rng).with_tail(self.threshold)

    def _standard_error(self) -> float:
        """Of ξ, for many losses. The usual theory needs ξ > −½ (Smith, 1985), and no censoring."""
        seen = self.losses.observations
        seen = seen.at(seen.amounts > self.threshold)
        if self.xi <= -0.5 or seen.censored.any():
            return math.nan
        effective = seen.weights.sum() ** 2 / (seen.weights**2 / seen.counts).sum()  # Kish's sample size
        return (1 + self.xi) / math.sqrt(effective)

    def describe(self) -> str:
        return (
            f"{self.losses.describe()}. Above {figure(self.threshold, 6)}, a generalised Pareto tail "
            f"fitted to {self.tail_count:,} losses: ξ = {self.xi:.3f}, β = {figure(self.beta)}; "
            f"with it, {self._mean_in_words()}"
        )

    def facts(self) -> dict[str, Any]:
        tail = {
            "above": self.threshold,
            "count": self.tail_count,
            "probability": float(self.weights[-1]),
            "xi": self.xi,
            "beta": self.beta,
            "xi_standard_error": self._standard_error(),
        }
        fitted = {"law": self.describe(), "mean": self.mean, "sample_mean": self.losses.mean, "tail": tail}
        return {**self.losses.facts(), **fitted}

    def warnings(self) -> list[str]:
        notes, error = self.losses.data_warnings(), self._standard_error()
        if self.tail_count < ENOUGH:
            doubt = f" (ξ = {self.xi:.2f}, standard error {error:.2f})" if error > 0 else ""
            notes.append(
                f"Only {self.tail_count} losses support the fitted tail{doubt}, which is too few to rely on. "
                f"Lower claims.tail_above until {ENOUGH} or more do, and compare."
            )
        if len(self.components) == 1:
            least = self.losses.atoms()[0][0]
            notes.append(
                f"Every loss is above claims.tail_above (the least is {figure(least)}), "
                "so the fitted law replaces the whole sample. Check the threshold and its unit."
            )
        if self.xi >= 0.5:
            moment = "mean" if self.xi >= 1 else "variance"
            notes.append(f"The fitted tail has ξ = {self.xi:.3f}, so the {moment} of a claim is infinite.")
        if self.xi < 0 and self.largest < 2 * self.losses.largest:
            notes.append(
                f"The fitted tail has ξ = {self.xi:.3f} and ends at {figure(self.largest)}: no larger claim "
                "is thought possible. Check whether the losses were capped by a policy limit."
            )
        return notes

    def tail_warnings(self, cap: float = math.inf) -> list[str]:
        return []
