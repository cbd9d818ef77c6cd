"""The part Z of a claim that the insurer bears, as the two integrals that the cell equations need."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]


class Integrals(Protocol):
    """A claim's survival function S, with `first`′ = S and `second`′ = `first`.

    If claims can go uncapped, `first` must vanish at infinity. Otherwise the constants are free.
    """

    def survival(self, y: Array) -> Array: ...

    def first(self, y: Array) -> Array: ...

    def second(self, y: Array) -> Array: ...


class Kernel:
    """Z = share · min((Y − deductible)₊, cap) if Y > franchise, and 0 otherwise.

    The four terms are arrays that broadcast against each other and against any argument t ≥ 0.
    """

    def __init__(
        self,
        claim: Integrals,
        franchise: ArrayLike = 0.0,
        deductible: ArrayLike = 0.0,
        cap: ArrayLike = np.inf,
        share: ArrayLike = 1.0,
    ) -> None:
        self._claim = claim
        self._deductible = np.asarray(deductible, dtype=float)
        self._share, self._cap = np.asarray(share, dtype=float), np.asarray(cap, dtype=float)
        if not self._share.all():  # keeping no share is a cap of zero, which needs no division
            self._cap = np.where(self._share > 0, self._cap, 0.0)
            self._share = np.where(self._share > 0, self._share, 1.0)
        # Z sees the claims from `_bottom` to `_top`. A franchise puts a flat stretch before them.
        self._bottom = np.maximum(franchise, self._deductible)
        self._top = np.maximum(self._deductible + self._cap, self._bottom)
        self._gap = self._bottom - self._deductible
        self._flat = self._share * np.minimum(self._gap, self._cap)
        self._has_flat = bool(self._gap.any())
        self._paid = claim.survival(self._bottom) if self._has_flat else np.zeros(())
        self._first_bottom = claim.first(self._bottom)
        capped = np.isfinite(self._top)
        self._has_cap = bool(capped.any())
        self._first_top = self._constant = np.zeros(())
        if self._has_cap:
            top = np.where(capped, self._top, 0.0)
            self._first_top = claim.first(top) * capped
            self._constant = self._first_top * top - claim.second(top) * capped
        self.mean = self._share * (self._first_top - self._first_bottom) + self._paid * self._flat
        self.largest = self._share * self._cap

    def whole_mean(self, cap: ArrayLike) -> Array:
        """The mean under another cap, before any share is ceded."""
        top = np.maximum(self._deductible + cap, self._bottom)
        return self._claim.first(top) - self._first_bottom + self._paid * np.minimum(self._gap, cap)

    def stop_loss(self, t: ArrayLike) -> Array:
        """E (Z − t)₊."""
        y = np.minimum(np.maximum(t / self._share + self._deductible, self._bottom), self._top)
        flat = self._paid * np.maximum(self._flat - t, 0)
        if self._has_cap and self._top.size == 1 and y.size > 100:
            first, inside = np.full(y.shape, self._first_top.item()), y < self._top.item()
            first[inside] = self._claim.first(y[inside])
            return self._share * (self._first_top - first) + flat
        return self._share * (self._first_top - self._claim.first(y)) + flat

    def bend(self, t: ArrayLike) -> Array:
        """A function with the survival function of Z as its second derivative, and slope −E (Z − t)₊.

        It is E (Z − t)₊² / 2 unless the claim is uncapped and `Integrals.second` keeps a constant.
        """
        y = t / self._share + self._deductible
        # Looked up before clipping, so that a menu of caps or franchises shares one look-up.
        value = self._layer(y)
        if not self._has_flat:
            return self._share**2 * value
        value = self._share**2 * np.where(y > self._bottom, value, self._layer(self._bottom))
        left = np.maximum(self._flat - t, 0)
        return value + left * (self._share * (self._first_top - self._first_bottom) + self._paid * left / 2)

    def bend_and_integral(self, t: Array) -> tuple[Array, Array]:
        """`bend`, and a function that has it as its slope. The claim must be a `CubicTable`."""
        share, y = self._share, t / self._share + self._deductible
        value, area = self._layer_and_integral(y)
        if not self._has_flat:
            return share**2 * value, share**3 * area
        low_value, low_area = self._layer_and_integral(self._bottom)
        above, left = y > self._bottom, np.maximum(self._flat - t, 0)
        value, area = share**2 * np.where(above, value, low_value), share**3 * np.where(above, area, low_area)
        stop_loss, flat = share * (self._first_top - self._first_bottom) * left, self._paid * left**2
        return value + stop_loss + flat / 2, area - left * (value + stop_loss / 2 + flat / 6)

    def _layer_and_integral(self, y: Array) -> tuple[Array, Array]:
        table: Any = self._claim
        value, area = table.second_and_third(y)
        if not self._has_cap:
            return value, area
        inside, within = y < self._top, np.minimum(y, self._top)
        area_top = table.second_and_third(np.where(self._top < np.inf, self._top, 0.0))[1]
        line = self._first_top * within
        area = np.where(inside, area, area_top) + within * (self._constant - line / 2)
        return (value + self._constant - line) * inside, area

    def _layer(self, y: Array) -> Array:
        # Beyond a single cap the law need not be asked.
        if self._has_cap and self._top.size == 1 and y.ndim:
            value, inside = np.zeros(y.shape), y < self._top.item()
            y = y[inside]
            value[inside] = self._claim.second(y) + self._constant.item() - self._first_top.item() * y
            return value
        value = self._claim.second(y)
        if self._has_cap:
            return np.where(y < self._top, value + self._constant - self._first_top * y, 0.0)
        return value


@dataclass(frozen=True)
class Flow:
    """What moves the surplus under some controls: claims at `rate`, and `income` + `interest` · surplus."""

    kernel: Kernel
    rate: Array
    income: Array
    interest: float

    @property
    def drift(self) -> Array:
        """Expected net income, before interest."""
        return self.income - self.rate * self.kernel.mean
