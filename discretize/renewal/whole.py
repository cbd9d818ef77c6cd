"""Claims that are all multiples of one span, such as whole amounts. Their total is all atoms, and exact.

A lattice that smeared those atoms would count half of one where the surplus ends at exactly zero.
"""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cached_property

import numpy as np
from scipy import fft, special

from ruinopt.discretize.dynamics import Array, Cells, Kernel
from ruinopt.discretize.renewal.aggregate import LEAST_ATOM, ClaimCount, Compound, Dependent

_MOST_SPANS = 2**19  # up to the largest total. With more, an atom is too light to matter
_MOST_JOINT = 2**21  # entries of the joint law of several sums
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


def _bound(count: ClaimCount, places: Array, chances: Array, side: int) -> float:
    """Chernoff's bound on the sum of the claims' `places`, from above for `side` 1 and from below for −1."""
    exponents = 8 / max(places.max(), 1) / 2.0 ** np.arange(16)
    with np.errstate(invalid="ignore", divide="ignore"):  # past the pole of a negative binomial it is NaN
        logs = count.log_pgf(np.exp(special.logsumexp(np.outer(side * exponents, places), axis=1, b=chances)))
    return side * float(np.fmin.reduce((logs - _LOG_BEYOND) / exponents))


class OnSpan(Compound):
    """The total of claims that are `span`·k with the chance `masses[k]`, below `span`·`length`."""

    span: float
    exact = True

    def __init__(self, kernel: Kernel, count: ClaimCount, span: float, masses: Array, length: int) -> None:
        super().__init__(kernel, count)
        self.span, self.spacing, self._masses, self._length = span, span, masses, length

    @classmethod
    def of(cls, kernel: Kernel, count: ClaimCount, sizes: Array, chances: Array) -> "OnSpan | None":
        """The total for a `kernel` that takes just these `sizes`, or None if no span serves."""
        if not (span := common_span(sizes)):
            return None
        places = np.round(sizes / span)
        length = _bound(count, places, chances, 1)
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


class OnSpans(Dependent):
    """A = ΣZ + g₁(B₁) + g₂(B₂) + …, where each sum has its own span. The g need not keep to any.

    The joint law of the sums comes from a transform with an axis for each.
    """

    exact = True

    def __init__(self, claims: Dependent, places: Cells, chances: Array, terms: Sequence[Array]) -> None:
        """A claim's `places` are (sums, sizes). `terms` has what a sum adds at each node of its axis."""
        super().__init__(claims.outline)
        self.spacing = claims.spacing
        claim = np.zeros([len(each) for each in terms])
        np.add.at(claim, tuple(places), chances)
        joint = fft.irfftn(np.exp(self.count.log_pgf(fft.rfftn(claim))), claim.shape)
        nodes = np.nonzero(joint > LEAST_ATOM)
        totals = np.sum([term[at] for term, at in zip(terms, nodes, strict=True)], axis=0)
        order = np.argsort(totals)
        # Totals that differ only by rounding are one atom.
        [firsts] = np.nonzero(np.diff(totals[order], prepend=-np.inf) > _ROUNDING * totals.max())
        sizes, masses = totals[order[firsts]], np.add.reduceat(joint[nodes][order], firsts)
        self.atoms, self.span = (sizes, masses / masses.sum()), common_span(sizes)


def on_spans(
    claims: Dependent, amounts: Array, chances: Array, added: Sequence[Callable[[Array], Array]]
) -> Dependent:
    """The exact law if it can be had, or else these `claims`, with the `spacing` of their atoms.

    `amounts` has the shape (sums, sizes): Z, then the claim's part of each B. `added` has each g.
    """
    spans = [common_span(row) if row.any() else 0.0 for row in amounts]
    claims.spacing = spans[0] if spans[0] != 0 else max(span or 0.0 for span in spans)
    if None in spans:
        return claims
    units = np.array([span or 1.0 for span in spans])
    places = np.round(amounts / units[:, None])
    lows = np.fmax([np.floor(_bound(claims.count, row, chances, -1)) for row in places], 0)
    highs = np.array([_bound(claims.count, row, chances, 1) if row.any() else 0 for row in places])
    if not np.prod(highs - lows + 1) < _MOST_JOINT:
        return claims
    lengths = [fft.next_fast_len(math.ceil(each) + 1, real=True) for each in highs - lows]
    # An axis is periodic, so each node stands for the one sum between the bounds that falls on it.
    sums = [
        unit * (low + (np.arange(length) - low) % length)
        for unit, low, length in zip(units, lows, lengths, strict=True)
    ]
    terms = [sums[0], *(g(each) for g, each in zip(added, sums[1:], strict=True))]
    return OnSpans(claims, places.astype(int) % np.c_[lengths], chances, terms)
