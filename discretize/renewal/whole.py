"""Claims that are all multiples of one span, such as whole amounts. Their total is all atoms, and exact.

A lattice that smeared those atoms would count half of one where the surplus ends at exactly zero.
"""

import math
from fractions import Fraction
from functools import cached_property

import numpy as np
from scipy import fft, special

from ruinopt.discretize.dynamics import Array, Kernel
from ruinopt.discretize.renewal.aggregate import LEAST_ATOM, ClaimCount, Compound

_MOST_SPANS = 2**19  # up to the largest total. With more, an atom is too light to matter
_ROUNDING = 1e-14  # of the largest amount
_LOG_BEYOND = -35.0  # of the chance of a total that wraps round the transform


def common_span(amounts: Array) -> float | None:
    """The largest length of which all the amounts are multiples, unless it is too short to serve."""
    largest, parts = float(np.abs(amounts).max(initial=0.0)), 1
    if not largest:
        return None
    shares = np.abs(amounts) / largest
    while (off := np.abs(shares * parts - np.round(shares * parts)) > _ROUNDING * parts).any():
        finer = math.lcm(parts, Fraction(shares[off.argmax()]).limit_denominator(_MOST_SPANS).denominator)
        if not parts < finer <= _MOST_SPANS:
            return None
        parts = finer
    return largest / parts


class OnSpan(Compound):
    """A claim is `span`·k with the chance `masses[k]`, and the total is below `span`·`length`."""

    span: float

    def __init__(self, kernel: Kernel, count: ClaimCount, span: float, masses: Array, length: int) -> None:
        super().__init__(kernel, count)
        self.span, self._masses, self._length = span, masses, length

    @classmethod
    def of(cls, kernel: Kernel, count: ClaimCount, sizes: Array, chances: Array) -> "OnSpan | None":
        """For a `kernel` that takes just these `sizes`. None if they have no span that serves."""
        if not (span := common_span(sizes)):
            return None
        places = np.round(sizes / span)
        # Chernoff's bound, at the best of some exponents. Past the pole of a negative binomial it is NaN.
        exponents = 8 / places.max() / 2.0 ** np.arange(16)
        with np.errstate(invalid="ignore", divide="ignore"):
            logs = count.log_pgf(np.exp(special.logsumexp(np.outer(exponents, places), axis=1, b=chances)))
        length = np.fmin.reduce((logs - _LOG_BEYOND) / exponents)
        if not length < _MOST_SPANS:
            return None
        masses = np.bincount(places.astype(int), chances).astype(float)
        return cls(kernel, count, span, masses, math.ceil(length))

    @cached_property
    def atoms(self) -> tuple[Array, Array]:
        """Every total that occurs, and its probability."""
        length = fft.next_fast_len(max(self._length, len(self._masses)), real=True)
        chances = fft.irfft(np.exp(self.count.log_pgf(fft.rfft(self._masses, length))), length)
        [places] = np.nonzero(chances > LEAST_ATOM)
        return self.span * places.astype(float), chances[places] / chances[places].sum()
