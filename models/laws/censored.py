"""Losses of which some are known only to exceed an amount, such as a policy limit."""

from typing import Any

import numpy as np

from ruinopt.models.errors import InputError
from ruinopt.models.laws.base import Array, ClaimLaw
from ruinopt.models.laws.discrete import Discrete, Sample
from ruinopt.models.laws.keys import amounts
from ruinopt.models.words import figure


def from_censored(given: Any) -> ClaimLaw:
    """The law of a `scipy.stats.CensoredData`."""
    from scipy import stats

    if not len(given):
        raise InputError("holds no loss above zero.")
    try:
        estimate = stats.ecdf(given).sf
    except NotImplementedError:
        raise InputError(
            "has losses that are censored on the left or to an interval. Only right censoring is read: "
            "fit a law with SciPy, and give that."
        ) from None
    values, survival = amounts("", estimate.quantiles), estimate.probabilities
    if not given.num_censored():
        return Sample(np.repeat(values, np.rint(-np.diff(survival, prepend=1) * len(given)).astype(int)))
    return KaplanMeier(values, survival, len(given), given.num_censored())


class KaplanMeier(Discrete):
    """The product-limit estimate, with P(Y > value) = `survival` at each of the ascending `values`.

    What survives the largest value is put on it. As in a sample, the law is that of a claim above zero.
    """

    def __init__(self, values: Array, survival: Array, count: int, censored: int) -> None:
        mass = -np.diff(np.append(survival[:-1], 0), prepend=1)
        paid = mass * (values > 0)
        if not paid.any():
            raise InputError("holds no loss above zero.")
        super().__init__(values=values, weights=paid / paid.sum())
        self.count, self.censored, self.counts = count, censored, self.weights * paid.sum() * count
        if values[0] == 0 and mass[0]:
            self._notes.append(
                "Left out: the zero amounts. If the frequency counts claims settled at zero, multiply it by "
                f"{paid.sum():.6g}."
            )
        if survival[-1]:
            self._notes.append(
                f"The largest loss, {figure(self.largest)}, is censored. The {survival[-1]:.2%} of claims "
                "that exceed it were put there, which understates the tail, and a fitted tail too. "
                "To go beyond it, fit a law to the CensoredData with SciPy."
            )

    def describe(self) -> str:
        return (
            f"the Kaplan–Meier estimate from {self.count:,} losses, {self.censored:,} of them censored; "
            f"{self._mean_in_words()}, largest {figure(self.largest, 6)}"
        )

    def facts(self) -> dict[str, Any]:
        return {**super().facts(), "count": self.count, "censored": self.censored, "largest": self.largest}
