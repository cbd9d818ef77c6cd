"""Observed losses as a likelihood or a resample needs them: with their weights and their censoring."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Flags = NDArray[np.bool_]

_MOST_COUNTED = 2.0**53  # beyond this every float is a whole number


def are_counts(weights: Array) -> bool:
    """Whether weights count losses. Others, such as rates, say nothing of how many were seen."""
    return bool(weights.sum() < _MOST_COUNTED and not (weights % 1).any())


@dataclass(frozen=True)
class Observations:
    """Arrays of one length, by ascending amount. At equal amounts the censored come last."""

    amounts: Array
    weights: Array  # positive and relative
    counts: Array  # how many independent observations each entry stands for
    censored: Flags  # where the loss is only known to be at least its amount
    revaluation: Array  # the factor by which inflation has multiplied the amount

    @classmethod
    def exact(cls, amounts: Array, weights: Array, counts: Array) -> "Observations":
        """Of ascending amounts that are neither censored nor revalued."""
        return cls(amounts, weights, counts, np.zeros(len(amounts), bool), np.ones(len(amounts)))

    @classmethod
    def of_rows(cls, amounts: Array, weights: Array, censored: Flags, revaluation: Array) -> "Observations":
        """Equal rows are merged if the weights are counts, so that counts and repeated rows act alike."""
        order = np.lexsort((revaluation, censored, amounts))
        rows = cls(amounts, weights, np.ones(len(amounts)), censored, revaluation).at(order)
        if not are_counts(weights):
            return rows
        differs = (np.diff(rows.amounts) != 0) | np.diff(rows.censored) | (np.diff(rows.revaluation) != 0)
        first = np.flatnonzero(np.append(True, differs))
        counts = np.add.reduceat(rows.weights, first)
        return cls(rows.amounts[first], counts, counts, rows.censored[first], rows.revaluation[first])

    def at(self, chosen: NDArray[np.intp] | Flags) -> "Observations":
        return Observations(*(column[chosen] for column in vars(self).values()))

    def resampled(self, rng: np.random.Generator) -> "Observations":
        """As many observations, drawn with replacement. Each keeps its own weight and censoring."""
        total = self.counts.sum()
        drawn = rng.multinomial(int(total), self.counts / total).astype(float)
        weights = self.weights / self.counts * drawn
        return Observations(self.amounts, weights, drawn, self.censored, self.revaluation).at(drawn > 0)

    def product_limit(self) -> tuple[Array, float]:
        """Kaplan and Meier's mass at each entry, and the probability beyond the last, which it includes.

        Each censored weight is shared among the later entries. Without censoring the masses are the weights.
        """
        at_risk = np.cumsum(self.weights[::-1])[::-1]
        growth = np.where(self.censored[:-1], at_risk[:-1] / at_risk[1:], 1.0)
        mass = self.weights * np.append(1, np.cumprod(growth))
        beyond = float(mass[-1]) * bool(self.censored[-1])
        mass[:-1][self.censored[:-1]] = 0
        return mass, beyond / float(at_risk[0])
