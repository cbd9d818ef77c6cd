"""A sample of observed losses as a claim law."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ruinopt.models.errors import InputError
from ruinopt.models.laws.base import Array, ClaimLaw
from ruinopt.models.laws.discrete import Discrete
from ruinopt.models.laws.keys import amounts
from ruinopt.models.laws.observations import Flags, Observations, are_counts
from ruinopt.models.words import figure

_FEWEST_TIES = 3  # at the top of a sample; two may well be chance
_TOP, _LEANING = 3, 0.2  # an answer leans on this many losses if they supply this share of the second moment
_NEIGHBOURS = 10  # the next largest amounts, whose ties show how much is mere rounding


class Sample(Discrete):
    """Observed losses, each as likely as the next or as its weight says.

    Zero and missing amounts are left out and reported: the law is that of a claim with a payment. With
    censoring it is the Kaplan–Meier estimate, and what survives the largest loss is put on it.

    `weights`, `censored` and `revaluation`, a factor for inflation, have an entry for each loss. `exposure`
    is the time in which they occurred, and gives the frequency. `origin` says where the losses came from and
    `treatment` what was done to them, `left_out` counts other rows by kind, and `notes` are warnings.
    """

    from_data = True

    def __init__(
        self,
        losses: ArrayLike,
        *,
        weights: Array | None = None,
        censored: Flags | None = None,
        revaluation: Array | None = None,
        exposure: float | None = None,
        origin: Mapping[str, Any] | None = None,
        treatment: Sequence[str] = (),
        left_out: Mapping[str, int] | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        listed = amounts("", losses, gaps=True)
        each = np.ones(len(listed)) if weights is None else weights
        zero, missing = (listed < 1e-100) & (each > 0), np.isnan(listed) & (each > 0)
        paid = (listed >= 1e-100) & (each > 0)
        if not paid.any():
            raise InputError("holds no loss above zero.")
        self._seen, self._beyond = None, 0.0
        if weights is None and censored is None and revaluation is None:
            super().__init__(values=listed[paid])
        else:
            flags = np.zeros(len(listed), bool) if censored is None else censored
            factors = np.ones(len(listed)) if revaluation is None else revaluation
            self._seen = Observations.of_rows(
                (listed * factors)[paid], each[paid], flags[paid], factors[paid]
            )
            self._beyond = self._estimate_from(self._seen)
        seen = self.observations
        self.count, self.censored = int(seen.counts.sum()), int(seen.counts[seen.censored].sum())
        self.origin, self._treatment = dict(origin or {}), list(treatment)
        kinds = {"zero": zero.sum(), "missing": missing.sum(), "weightless": (each == 0).sum()}
        self.left_out = {kind: int(count) for kind, count in {**(left_out or {}), **kinds}.items() if count}
        totals = [float(each[rows].sum()) for rows in (paid, zero, missing)]
        if exposure is not None:
            self.frequency = (totals[0] + totals[2]) / exposure
        self._notes = [*self._frequency_notes(*totals), *notes, *self._tie_notes(seen)]

    @property
    def observations(self) -> Observations:
        return self._seen or super().observations

    @property
    def data(self) -> "Sample":
        return self

    def resampled(self, rng: np.random.Generator) -> ClaimLaw:
        return self.redrawn(rng)

    def _frequency_notes(self, paid: float, zero: float, missing: float) -> list[str]:
        """From the weights of the three kinds of row."""
        notes = []
        if zero:
            whole = f" ({paid:,.0f} of {paid + zero:,.0f})" * are_counts(np.array([paid, zero]))
            notes.append(
                f"Left out: {_rows('zero', self.left_out['zero'])}. The frequency must therefore count only "
                f"claims with a payment{', as that from the file does' * bool(self.frequency)}. If yours "
                f"counts those settled at zero too, multiply it by {paid / (paid + zero):.6g}{whole}."
            )
        if missing and self.frequency:
            notes.append(
                f"Left out: {_rows('missing', self.left_out['missing'])}. The frequency from the file counts "
                "those rows, as claims like the rest. If they cost nothing, state a frequency of "
                f"{self.frequency * paid / (paid + missing):.6g}."
            )
        elif missing:
            notes.append(
                f"Left out: {_rows('missing', self.left_out['missing'])}. The frequency is used as given. If "
                "it counts those rows, they are taken to be claims like the rest; if they cost nothing, "
                f"multiply it by {(paid + zero) / (paid + zero + missing):.6g}."
            )
        return notes

    def _tie_notes(self, seen: Observations) -> list[str]:
        """A limit shows as a heap at the largest amount recorded, before any revaluation."""
        recorded = seen.amounts / seen.revaluation
        top = np.isclose(recorded, recorded.max(), rtol=1e-12, atol=0)
        ties, others = seen.counts[top].sum(), seen.counts[~top][-_NEIGHBOURS:]
        if (
            seen.censored[top].any()
            or ties < _FEWEST_TIES
            or not len(others)
            or ties <= 2 * np.median(others)
        ):
            return []
        return [
            f"The {ties:,.0f} largest losses are tied at {figure(recorded.max(), 6)}. If a limit capped "
            "them, they understate the tail: set claims.capped_at, with claims.tail_above or claims.fit."
        ]

    def data_warnings(self) -> list[str]:
        return list(self._notes)

    def warnings(self) -> list[str]:
        if not self._beyond:
            return self.data_warnings()
        return [
            *self._notes,
            f"The largest loss, {figure(self.largest)}, is censored. The {self._beyond:.2%} of claims that "
            "exceed it were put there, which understates the tail. To go beyond it, set claims.tail_above "
            "or claims.fit.",
        ]

    def describe(self) -> str:
        source = ""
        if "file" in self.origin:
            sheet = f", sheet {self.origin['sheet']!r}" if "sheet" in self.origin else ""
            source = f" from {self.origin['file']}{sheet}, column {self.origin['column']!r}"
        censored = [f"{self.censored:,} censored, so by the Kaplan–Meier estimate"] * bool(self.censored)
        left_out = ", ".join(_rows(kind, count) for kind, count in self.left_out.items())
        parts = [
            f"{self.count:,} loss{'es' * (self.count != 1)}{source}",
            *self._treatment,
            *censored,
            f"{self._mean_in_words()}, largest {figure(self.largest, 6)}",
        ]
        return "; ".join(parts) + (f"; left out: {left_out}" if left_out else "")

    def facts(self) -> dict[str, Any]:
        read = {"count": self.count, "largest": self.largest, "left_out": dict(self.left_out)}
        return {**super().facts(), **read, **self.origin} | (
            {"censored": self.censored} if self.censored else {}
        )

    def tail_warnings(self, cap: float = math.inf) -> list[str]:
        # Ruin is driven by the second moment of what the insurer keeps, so ask who supplies it.
        repeats = np.minimum(self.counts[-_TOP:], _TOP).astype(int)
        top = np.repeat(self.values[-_TOP:], repeats)[-_TOP:]
        chances = np.repeat(self.weights[-_TOP:] / self.counts[-_TOP:], repeats)[-_TOP:]
        if cap <= top[0] and len(top) < self.count:
            return []
        kept = float(self.limited_square(cap))
        share = float(chances @ np.minimum(top, cap) ** 2) / kept if kept else 0.0
        if share < _LEANING:
            return []
        return [
            f"The answer leans on the largest losses: the top {len(top)} of {self.count:,} supply "
            f"{share:.0%} of the second moment, and no claim above {figure(self.largest)} is thought "
            "possible. Set claims.tail_above to fit a tail beyond the data, and compare."
        ]


def _rows(kind: str, count: int) -> str:
    return f"{count:,} {kind} {'amount' if kind in ('zero', 'missing') else 'row'}{'s' * (count != 1)}"
