"""Laws on a list of values: a stated one, and a sample of observed losses."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ruinopt.models.errors import InputError, suggest
from ruinopt.models.laws.base import Array, ClaimLaw, pointwise
from ruinopt.models.laws.keys import amounts, checked, rescaled, weights_for
from ruinopt.models.laws.tail import Spliced
from ruinopt.models.words import figure


def _from_each(terms: Array) -> Array:
    """The sum from each term to the last, then the empty sum."""
    return np.append(np.cumsum(terms[::-1])[::-1], 0)


class Discrete(ClaimLaw):
    """Claims that take the given `values`, equally often or in proportion to `weights`.

    The attributes hold each value once, ascending, and its probability.
    """

    mgf_limit = math.inf

    def __init__(
        self, *, values: ArrayLike | None = None, weights: ArrayLike | None = None, **other: Any
    ) -> None:
        for key in other:
            hint = (
                "Call them `weights`."
                if key.startswith("p")
                else suggest(key, ("values", "weights", "tail_above"))
            )
            raise InputError(f"is not a key of the discrete law. {hint}", key)
        if values is None:
            raise InputError("is missing. List the amounts that a claim can take.", "values")
        listed = amounts("values", values)
        given = weights_for(len(listed), weights, "values")
        self._notes = rescaled(given)
        if weights is None:
            distinct, mass = np.unique(listed, return_counts=True)
        else:
            distinct, place = np.unique(listed[given > 0], return_inverse=True)
            mass = np.bincount(place, given[given > 0])
        if distinct[-1] < 1e-100:
            raise InputError("holds no claim above zero. Give at least one.", "values")
        # Whole weights count losses; others say nothing of how many were seen.
        self.counts: Array = np.ones(len(mass)) if (mass % 1).any() else mass.astype(float)
        self._tabulate(distinct, mass.astype(float))

    def _tabulate(self, values: Array, mass: Array) -> None:
        """The moments at each value, as sums of positive terms only."""
        reach = _from_each(mass)
        self.values, self.weights = values, mass / reach[0]
        self.values.flags.writeable = self.weights.flags.writeable = False
        self._reach = reach / reach[0]  # P(Y ≥ value)
        self._below = np.append(0, np.cumsum(self.weights * values))
        self._below_square = np.append(0, np.cumsum(self.weights * values**2))
        gaps = np.diff(values)
        self._over = _from_each(gaps * self._reach[1:-1])
        self._over_square = _from_each(gaps * (2 * self._over[1:] + gaps * self._reach[1:-1]))
        self.mean, self.second_moment = float(self._below[-1]), float(self._below_square[-1])
        self.largest = float(values[-1])

    def _next(self, t: Array) -> tuple[Array, Any]:
        """t, no greater than the largest value, and the place of the first value at or above it."""
        t = np.minimum(t, self.largest)
        return t, np.minimum(np.searchsorted(self.values, t), len(self.values) - 1)

    @pointwise
    def survival(self, t: Array) -> Array:
        return self._reach[np.searchsorted(self.values, t, side="right")]

    @pointwise
    def limited_mean(self, t: Array) -> Array:
        t, i = self._next(t)
        return self._below[i] + t * self._reach[i]

    @pointwise
    def limited_square(self, t: Array) -> Array:
        t, i = self._next(t)
        return self._below_square[i] + t * t * self._reach[i]

    @pointwise
    def stop_loss(self, t: Array) -> Array:
        t, i = self._next(t)
        return self._over[i] + (self.values[i] - t) * self._reach[i]

    @pointwise
    def stop_loss_square(self, t: Array) -> Array:
        t, i = self._next(t)
        gap = self.values[i] - t
        return self._over_square[i] + gap * (2 * self._over[i] + gap * self._reach[i])

    def exceeded(self, probability: ArrayLike) -> Array:
        place = np.searchsorted(-self._reach, -np.maximum(probability, 0))
        return np.where(place > 0, self.values[np.minimum(place, len(self.values)) - 1], 0)[()]

    def mgf_slope(self, s: float) -> float:
        if s == 0:
            return self.mean
        with np.errstate(over="ignore"):
            return float(self.weights @ np.expm1(s * self.values) / s)

    def atoms(self) -> tuple[Array, Array]:
        return self.values, self.weights

    def up_to(self, top: float) -> "Discrete":
        """The law of a claim known to be at most `top`. As part of another law, it may be all zero."""
        part, kept = object.__new__(Discrete), self.values <= top
        part.counts, part._notes = self.counts[kept], []
        part._tabulate(self.values[kept], self.weights[kept])
        return part

    def with_tail(self, above: float) -> ClaimLaw:
        """This law up to `above`, and a generalised Pareto tail fitted to the values beyond."""
        threshold = checked("tail_above", above, signed=True)
        if threshold < 0:
            raise InputError(f"cannot be negative, and is {threshold:g}.", "tail_above")
        body = self.up_to(threshold) if self.values[0] <= threshold else None
        return Spliced(self, self.counts, threshold, body)

    def describe(self) -> str:
        count, largest = len(self.values), figure(self.largest, 6)
        if count == 1:
            return f"every claim is {largest}; {self._mean_in_words()}"
        least = figure(self.values[0], 6)
        return f"discrete on {count:,} values from {least} to {largest}; {self._mean_in_words()}"

    def warnings(self) -> list[str]:
        return list(self._notes)


class Sample(Discrete):
    """Observed losses, each as likely as the next.

    Zero and missing amounts are left out and reported: the law is that of a claim with a payment.
    `origin` says where the losses came from, `left_out` counts other rows by kind, and `notes` are
    the reader's warnings.
    """

    def __init__(
        self,
        losses: ArrayLike,
        *,
        origin: Mapping[str, Any] | None = None,
        left_out: Mapping[str, int] | None = None,
        notes: tuple[str, ...] = (),
    ) -> None:
        listed = amounts("", losses, gaps=True)
        paid = listed[listed >= 1e-100]
        if not len(paid):
            raise InputError("holds no loss above zero.")
        super().__init__(values=paid)
        self.count, self.origin = len(paid), dict(origin or {})
        missing = int(np.isnan(listed).sum())
        kinds = {**(left_out or {}), "zero": len(listed) - len(paid) - missing, "missing": missing}
        self.left_out = {kind: count for kind, count in kinds.items() if count}
        self._notes = [*self._frequency_notes(), *notes]

    def _frequency_notes(self) -> list[str]:
        zero, missing = self.left_out.get("zero", 0), self.left_out.get("missing", 0)
        notes = []
        if zero:
            notes.append(
                f"Left out: {_rows('zero', zero)}. The frequency must therefore count only claims with a "
                f"payment. If yours counts those settled at zero too, multiply it by "
                f"{self.count / (self.count + zero):.6g} ({self.count:,} of {self.count + zero:,})."
            )
        if missing:
            notes.append(
                f"Left out: {_rows('missing', missing)}. The frequency is used as given. If it counts those "
                f"rows, they are taken to be claims like the rest; if they cost nothing, multiply it by "
                f"{(self.count + zero) / (self.count + zero + missing):.6g}."
            )
        return notes

    def describe(self) -> str:
        source = ""
        if "file" in self.origin:
            sheet = f", sheet {self.origin['sheet']!r}" if "sheet" in self.origin else ""
            source = f" from {self.origin['file']}{sheet}, column {self.origin['column']!r}"
        left_out = ", ".join(_rows(kind, count) for kind, count in self.left_out.items())
        return (
            f"{self.count:,} loss{'es' * (self.count != 1)}{source}; {self._mean_in_words()}, "
            f"largest {figure(self.largest, 6)}" + (f"; left out: {left_out}" if left_out else "")
        )

    def facts(self) -> dict[str, Any]:
        read = {"count": self.count, "largest": self.largest, "left_out": dict(self.left_out)}
        return {**super().facts(), **read, **self.origin}

    def tail_warnings(self, cap: float = math.inf) -> list[str]:
        # Ruin is driven by the second moment of what the insurer keeps, so ask who supplies it.
        top = np.repeat(self.values[-3:], np.minimum(self.counts[-3:], 3).astype(int))[-3:]
        if cap <= top[0] and len(top) < self.count:
            return []
        kept = float(self.limited_square(cap))
        share = float(np.sum(np.minimum(top, cap) ** 2)) / self.count / kept if kept else 0.0
        if share < 0.2:
            return []
        return [
            f"The answer leans on the largest losses: the top {len(top)} of {self.count:,} supply "
            f"{share:.0%} of the second moment, and no claim above {figure(self.largest)} is thought "
            "possible. Set claims.tail_above to fit a tail beyond the data, and compare."
        ]


def _rows(kind: str, count: int) -> str:
    return f"{count:,} {kind} {'amount' if kind in ('zero', 'missing') else 'row'}{'s' * (count != 1)}"
