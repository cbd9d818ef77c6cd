"""A named law in place of the losses that it was fitted to."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ruinopt.models.errors import InputError, suggest
from ruinopt.models.laws.base import Array, ClaimLaw, Losses
from ruinopt.models.laws.burr import Burr
from ruinopt.models.laws.gamma import Exponential, Gamma, Weibull
from ruinopt.models.laws.keys import law_name, not_negative
from ruinopt.models.laws.likelihood import FAMILIES, maximise
from ruinopt.models.laws.lognormal import Lognormal
from ruinopt.models.laws.observations import Observations
from ruinopt.models.laws.pareto import GeneralisedPareto, Lomax, Pareto
from ruinopt.models.laws.shifted import Shifted
from ruinopt.models.laws.tabulated import Tabulated
from ruinopt.models.words import figure

FITTED_LAWS: dict[str, Callable[..., ClaimLaw]] = {
    "exponential": Exponential,
    "gamma": Gamma,
    "lognormal": Lognormal,
    "lomax": Lomax,
    "pareto": Pareto,
    "weibull": Weibull,
    "generalised_pareto": GeneralisedPareto,
    "burr": Burr,
}
_IMPLAUSIBLE = 1e-3  # a law is doubted if it gives the largest loss this part of its observed probability


class _NotComputable(Exception):
    """The likeliest law lies beyond floating point."""


class Fitted(ClaimLaw):
    """The law `name` of greatest likelihood for `losses`, given that a loss exceeds `reported_above`."""

    tail_key = "claims.fit"
    from_data = True

    def __init__(self, losses: Losses, name: Any, reported_above: Any = None) -> None:
        self.losses, self.name = losses, law_name(name)
        if self.name not in FAMILIES:
            raise InputError(f"cannot be {name!r:.60}. {suggest(self.name, FAMILIES)}", "fit")
        self.threshold = 0.0 if reported_above is None else not_negative("reported_above", reported_above)
        family, seen = FAMILIES[self.name], losses.observations
        self._check(seen, len(family.bounds))
        lowest = self.threshold or float(seen.amounts[0]) * (self.name == "pareto")
        self.estimate = maximise(
            family, seen, self.threshold, {"minimum": lowest} if family.has_minimum else {}
        )
        try:
            if not math.isfinite(self.estimate.log_likelihood):
                raise _NotComputable
            self.law = self._above_threshold(FITTED_LAWS[self.name](**self.estimate.keys))
        except (InputError, _NotComputable):
            reason = f"finds no {self._title} law for these losses that can be computed with. Choose another."
            raise InputError(reason, "fit") from None
        self.mean, self.second_moment = self.law.mean, self.law.second_moment
        self.largest, self.mgf_limit, self.frequency = self.law.largest, self.law.mgf_limit, losses.frequency

    def _check(self, seen: Observations, parameters: int) -> None:
        """Refuse losses below the threshold, or too few to settle this many parameters."""
        recorded = seen.amounts / seen.revaluation
        if (below := recorded < self.threshold * (1 - 1e-12)).any():
            raise InputError(
                f"says that no loss below {self.threshold:g} was recorded, but there are "
                f"{seen.counts[below].sum():,.0f}. Lower it to the least, {recorded.min():.10g}, or use "
                "`tail_above` instead of `fit`.",
                "reported_above",
            )
        different = len(np.unique(seen.amounts[~seen.censored & (recorded > self.threshold)]))
        if different < (needed := parameters + (self.name == "pareto" and not self.threshold)):
            raise InputError(
                f"needs at least {needed} different losses that are not censored, and there are {different}. "
                "Remove it.",
                "fit",
            )

    def _above_threshold(self, whole: ClaimLaw) -> ClaimLaw:
        """The law of Y given Y > u, whose survival function is S(t)/S(u)."""
        u, family, keys = self.threshold, FAMILIES[self.name], self.estimate.keys
        if not u or family.has_minimum:
            return whole
        if isinstance(whole, Exponential):
            return Shifted(whole, u)
        if isinstance(whole, Lomax):
            return Shifted(Lomax(shape=whole.shape, scale=whole.scale + u), u)
        with np.errstate(all="ignore"):
            reported = float(family.log_survival(np.array(u), **keys))
            quantiles = whole.exceeded(math.exp(reported) * np.array([0.5, 0.01])) - u
            if not 0 < quantiles[0] < quantiles[1] < 1e100:
                raise _NotComputable
            excess = Tabulated(
                self._title,
                lambda x: np.exp(family.log_survival(u + x, **keys) - reported),
                lambda x: np.exp(family.log_density(u + x, **keys) - reported),
                quantiles,
                u,
                math.inf,
            )
        excess.mgf_limit = whole.mgf_limit
        return Shifted(excess, u)

    @property
    def _title(self) -> str:
        title = self.name.replace("_p", " P")
        return title.capitalize() if title in ("lomax", "pareto", "weibull", "burr") else title

    @property
    def named(self) -> ClaimLaw:
        return self.law

    @property
    def data(self) -> Losses:
        return self.losses

    def resampled(self, rng: np.random.Generator) -> ClaimLaw:
        return Fitted(self.losses.redrawn(rng), self.name, self.threshold)

    def survival(self, t: ArrayLike) -> Array:
        return self.law.survival(t)

    def limited_mean(self, t: ArrayLike) -> Array:
        return self.law.limited_mean(t)

    def limited_square(self, t: ArrayLike) -> Array:
        return self.law.limited_square(t)

    def stop_loss(self, t: ArrayLike) -> Array:
        return self.law.stop_loss(t)

    def stop_loss_square(self, t: ArrayLike) -> Array:
        return self.law.stop_loss_square(t)

    def exceeded(self, probability: ArrayLike) -> Array:
        return self.law.exceeded(probability)

    def mgf_slope(self, s: float) -> float:
        return self.law.mgf_slope(s)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        return self.law.sample(count, rng)

    def corners(self) -> Array:
        return self.law.corners()

    def describe(self) -> str:
        keys = ", ".join(f"{key} {figure(value, 6)}" for key, value in self.estimate.keys.items())
        above = f", given a loss above {figure(self.threshold, 6)}" * bool(self.threshold)
        return (
            f"{self.losses.describe()}. In their place, the {self._title} law of greatest likelihood{above}: "
            f"{keys}; {self._mean_in_words()}"
        )

    def facts(self) -> dict[str, Any]:
        likelihood, searched = self.estimate.log_likelihood, len(FAMILIES[self.name].bounds)
        return {
            **self.losses.facts(),
            **super().facts(),
            "sample_mean": self.losses.mean,
            "fit": dict(self.estimate.keys),
            "fitted_law": self.name,
            "log_likelihood": likelihood,
            "aic": 2 * searched - 2 * likelihood,
            **({"reported_above": self.threshold} if self.threshold else {}),
        }

    def warnings(self) -> list[str]:
        notes, seen = self.losses.data_warnings(), self.losses.observations
        for key in self.estimate.runaway[:1]:
            notes.append(
                f"The {self._title} likelihood still rises as `{key}` reaches the end of its range, "
                f"{figure(self.estimate.keys[key])}, so this is a limiting case. Compare another claims.fit."
            )
        chances, top = self.losses.atoms()[1], self.losses.largest
        if (chance := float(self.survival(top))) < _IMPLAUSIBLE * chances[-1] and self.largest > 1.01 * top:
            notes.append(
                f"The fitted law has a far lighter tail than the losses: it gives a probability of "
                f"{chance:.1g} to a claim above the largest, {figure(top)}. Choose a heavier claims.fit, or "
                "use claims.tail_above."
            )
        if math.isinf(self.second_moment):
            moment = "mean" if math.isinf(self.mean) else "variance"
            notes.append(f"Under the fitted law the {moment} of a claim is infinite.")
        if self.threshold and self.frequency and (seen.revaluation != 1).any():
            notes.append(
                "Inflation moves the reporting threshold from year to year. The fit allows for that, but the "
                "frequency from the file counts the losses as they were reported."
            )
        return notes
