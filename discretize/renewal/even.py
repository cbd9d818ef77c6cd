"""The recursion under constant levels on even cells, where a period is one convolution.

A total with many atoms gives ψ many jumps. Only very narrow cells follow them, which a dense step cannot
afford. If the claims and the income are multiples of the cells' width, ψ is constant in each, and exact.
"""

import math

import numpy as np
from scipy import fft, linalg

from ruinopt.discretize.dynamics import Array, Checkpoint
from ruinopt.discretize.renewal.step import Period, safe_levels, stationary

_TIE = 1e-9  # of a cell: a surplus this close below its edge is on it


class EvenRecursion:
    """The means of ψ and of the expected profit until ruin over `count` cells of this `width`.

    The last cell stands for all surpluses above it. `halvings` are those of the claims' lattice, or None if
    the cells are exact. Only then can `periods` be None, for ever.
    """

    def __init__(
        self,
        period: Period,
        periods: int | None,
        growth: float,
        checkpoint: Checkpoint,
        width: float,
        count: int,
        halvings: int | None,
    ) -> None:
        self._growth, self._width, self._checkpoint = growth, width, checkpoint
        self._safe = safe_levels(period.worst_loss, growth, periods)
        self._exact = halvings is None
        self._unit = period.unit if period.claims.exact and not self._exact else None
        # How far the cells smear a jump of ψ. Each period adds a variance of under one cell squared.
        self._blur = 2 * width * math.sqrt(periods or 1)
        self._middles = width * (np.arange(-1, count) + 0.5)  # one below zero, to interpolate at zero
        # The surplus falls by m cells, for m from −rise on, with masses that keep the mean.
        rise = max(math.ceil(period.income / width), 0) + 2
        amounts = period.income + width * np.arange(-rise, count + 1)
        if halvings is None:
            beyond = period.survival(amounts[:-1] + width / 2, 0)
        else:
            beyond = np.diff(period.limited_mean(amounts, halvings)) / width
        self._masses, self._rise = -np.diff(beyond, prepend=1.0), rise
        self._first = np.array([beyond[rise - 1 :], np.full(count + 1, period.profit)])
        if periods is None:
            moves = linalg.toeplitz(
                self._masses[rise:], np.r_[self._masses[rise::-1], np.zeros(count)][:count]
            )
            ruin = stationary(np.c_[beyond[rise:], moves])
            self._by_periods_left = [np.array([np.r_[1.0, ruin], np.zeros(count + 1)])]
        else:
            self._by_periods_left = self._recursion(periods)

    def _recursion(self, periods: int) -> list[Array]:
        """For 1, 2, … periods: both values at the middles, of a surplus that includes its interest."""
        rise, count = self._rise, len(self._middles) - 1
        length = fft.next_fast_len(2 * (count + rise), real=True)
        transform, found = fft.rfft(self._masses, length), [self._first]
        for _ in range(periods - 1):
            self._checkpoint()
            later = self._at(self._width * (np.arange(count + rise) + 0.5), found[-1])
            moved = fft.irfft(fft.rfft(later, length) * transform, length)
            found.append(self._first + moved[:, rise - 1 : rise + count])
        return found

    def _at(self, surplus: Array, values: Array) -> Array:
        if self._exact:
            return values[:, 1 + np.minimum(surplus / self._width + _TIE, len(self._middles) - 2).astype(int)]
        return np.array([np.interp(self._growth * surplus, self._middles, each) for each in values])

    def _from_above(self, surplus: Array, values: Array) -> Array:
        """Where whole claims can leave exactly zero, ψ jumps. Its value there is its limit from above."""
        found = self._at(surplus, values)
        if self._unit:
            units = self._growth * surplus / self._unit
            tied = np.abs(units - np.round(units)) < _TIE
            near, far = (self._at(surplus[tied] + each * self._blur, values) for each in (1, 2))
            found[:, tied] = 2 * near - far
        return found

    def at(self, surplus: Array, time: int = 0) -> Array:
        """ψ and the profit from the start of this period on, of shape (surpluses, 2)."""
        found = self._from_above(surplus, self._by_periods_left[-1 - time]).T
        found[surplus >= self._safe[-1 - time], 0] = 0.0  # a cell would smear this jump
        return found

    def by_time(self, surplus: Array, periods: int) -> Array:
        """The probability of ruin by the end of each period, of shape (periods, surpluses)."""
        return np.array([self._from_above(surplus, each[:1])[0] for each in self._recursion(periods)])
