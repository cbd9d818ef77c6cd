"""The law of a period's total claims, A = Z₁ + … + Z_N, by the fast Fourier transform."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ruinopt.discretize.dynamics import Array, Kernel
from ruinopt.discretize.extrapolation import extrapolate
from ruinopt.discretize.renewal.lattice import Lattice, TooFine

NOISE = 1e-11  # what the transform leaves in a probability, for up to a thousand claims a period
LEAST_ATOM = 1e-16  # a lighter one is left out
_MOST_NODES = 2**21  # of one lattice
_DEVIATIONS = 8.0  # the lower tail is sub-Gaussian, so it has under 1e-13 this far out
_FIRST_NODES = 256, 2**15  # the least and the most of the coarsest lattice
_LONGEST_TABLE = 2**12  # amounts that are kept of the coarsest lattice
_SELDOM = 0.05  # claims a period: those beyond such a size are left out of the total's spread
_LOG_NO_ATOMS = -30.0  # with less chance that a period has none of a hundredth of the claims, no atom shows
_TIE = 1e-12  # amounts this close, relatively, are equal


@dataclass(frozen=True)
class ClaimCount:
    """Poisson, with a gamma factor on its `mean` whose coefficient of variation is `cv`."""

    mean: float
    cv: float = 0.0

    def log_pgf(self, z: Any) -> Any:
        """ln E zᴺ: λ(z − 1), or −ln(1 − ν²λ(z − 1))/ν² for the negative binomial."""
        poisson = self.mean * (z - 1)
        return -special.log1p(-(self.cv**2) * poisson) / self.cv**2 if self.cv else poisson

    def factor(self, chance: Any) -> Any:
        """The quantile of the gamma factor at each `chance`."""
        return special.gammaincinv(self.cv**-2, chance) * self.cv**2 if self.cv else np.ones(np.shape(chance))

    @property
    def most(self) -> int:
        """A count that is all but never passed: some 40 standard deviations above the mean."""
        return math.ceil(self.mean * (1 + 40 * self.cv * max(self.cv, 1)) + 40 * self.mean**0.5) + 9

    def chances(self, counts: Array) -> Array:
        """P(N = count)."""
        logs = special.xlogy(counts, self.mean) - special.gammaln(counts + 1) + self.log_pgf(0.0)
        if self.cv:
            rising = np.r_[0, np.cumsum(np.log1p(self.cv**2 * np.arange(counts.max())))]
            logs += rising[counts.astype(int)] - counts * math.log1p(self.cv**2 * self.mean)
        return np.exp(logs)

    def given(self, seen: int, share: float) -> "ClaimCount":
        """The count of the other claims, given that `seen` fell in a class with this `share` of all claims.

        By Bayes' rule the gamma factor's shape 1/ν² gains `seen`, and its rate 1/ν² gains λ·`share`.
        """
        learnt = 1 + self.cv**2 * seen
        return ClaimCount(
            self.mean * (1 - share) * learnt / (1 + self.cv**2 * self.mean * share), self.cv / learnt**0.5
        )


class Compound:
    """The total of a `count` of claims. A subclass adds amounts that depend on the claims together."""

    span: float | None = None  # of which every total is a multiple, if that is known
    spacing: float | None = None  # of the heaviest atoms, if claims are whole
    exact = False  # whether `atoms` is the whole law

    def __init__(self, kernel: Kernel, count: ClaimCount) -> None:
        self.kernel, self.count = kernel, count
        self._totals: dict[int, Total] = {}

    @cached_property
    def mean(self) -> float:
        return self.count.mean * float(self.kernel.mean)

    @property
    def heavy_tailed(self) -> bool:
        return float(self.kernel.mgf_limit) == 0

    @property
    def replicates(self) -> Sequence["Compound"]:
        """If the law rests on a sample, the same law from each independent part of that sample."""
        return ()

    @property
    def sizing(self) -> Kernel:
        """A claim that is positive whenever one adds to the total, and of the size that it adds."""
        return self.kernel

    @cached_property
    def _extent(self) -> tuple[float, float, float]:
        """A typical positive claim, the total's spread, and an amount that it all but surely exceeds."""
        claims, cv = self.count.mean, self.count.cv
        positive = float(self.sizing.survival(0.0))
        typical = float(self.sizing.mean) / positive
        # Moments are limited, at a size that a claim seldom passes in a period, as they may be infinite.
        sizes = typical * 2.0 ** np.arange(40)
        seldom = self.sizing.survival(sizes) * max(claims, 1 / positive) < _SELDOM
        cap = float(sizes[seldom.argmax()])
        mean, square = _limited_moments(self.sizing, cap)
        spread = max(math.hypot(math.sqrt(claims * square), cv * claims * mean), typical)
        if self.sizing is not self.kernel:
            mean, square = _limited_moments(self.kernel, cap)
        few = claims * float(self.count.factor(1e-14))
        return typical, spread, max(few * mean - _DEVIATIONS * math.sqrt(few * (square + mean**2 / 4)), 0.0)

    @property
    def spread(self) -> float:
        """The standard deviation, apart from rare claims, and at least a typical claim."""
        return self._extent[1] if self.mean > 0 else 0.0

    def lattice(self, halvings: int, widenings: int) -> Lattice:
        """With no widening it holds the bulk of the law. Each widening stretches it fourfold."""
        typical, spread, least = self._extent
        width = min(self.mean, least + 4 * _DEVIATIONS * spread) + _DEVIATIONS * spread - least
        nodes = int(np.clip(4 * width / typical, *_FIRST_NODES)) << halvings
        if nodes > _MOST_NODES:
            raise TooFine
        width *= 4.0**widenings
        if widenings:  # a coarse lattice widens the lower tail
            least = max(least - width / 4, 0.0)
        return Lattice(width / nodes, int(least / width * nodes), nodes)

    @cached_property
    def _claim_atoms(self) -> tuple[float, float, float]:
        """P(Z = 0), and the likeliest other atom of Z with its probability."""
        nothing = 1 - float(self.sizing.survival(0.0))
        many = self.count.log_pgf(1 - float(self.sizing.survival(0.0)) / 100) < _LOG_NO_ATOMS
        size = None if many or self.sizing is not self.kernel else self.kernel.likeliest_kink()
        if not size:
            return nothing, 0.0, 0.0
        return nothing, size, -float(np.diff(self.kernel.survival(size * np.array([1 - _TIE, 1 + _TIE])))[0])

    @cached_property
    def atoms(self) -> tuple[Array, Array]:
        """The totals of periods whose every claim is zero or the likeliest atom, and their probabilities."""
        if self.mean <= 0:
            return np.zeros(1), np.ones(1)
        nothing, size, chance = self._claim_atoms
        only = math.exp(self.count.log_pgf(nothing + chance))
        others = max(1 - nothing - chance, 0.0)
        rate = self.count.given(0, others).mean * chance / max(1 - others, 1e-300)
        at_the_atom = ClaimCount(rate, self.count.cv)
        counts = np.arange(at_the_atom.most + 1.0)
        chances = only * at_the_atom.chances(counts)
        return size * counts[chances > LEAST_ATOM], chances[chances > LEAST_ATOM]

    def transform(self, lattice: Lattice, halvings: int) -> Any:
        """The transform of the total's masses on the lattice, with `lattice.start` moved to the origin."""
        claim = lattice.of_claim(self.kernel.stop_loss, float(self.kernel.largest))
        return np.exp(self.count.log_pgf(claim) + lattice.log_shift)

    def survival_without_atoms(self, halvings: int, widenings: int) -> tuple[Array, Array]:
        """Amounts midway between nodes, and the probability beyond each that is not in the `atoms`."""
        lattice, (nothing, size, chance) = self.lattice(halvings, widenings), self._claim_atoms
        transform, exact = self.transform(lattice, halvings), float(self.atoms[1].sum())
        if exact:
            plain = nothing + (lattice.of_points(np.array([size]), np.array([chance]))[0] if chance else 0)
            transform = transform - np.exp(self.count.log_pgf(plain) + lattice.log_shift)
        amounts = lattice.step * (lattice.start + 0.5 + np.arange(lattice.nodes))
        # A lattice this long is much finer than the law is, and a policy keeps hundreds of them.
        kept = slice(None, None, 1 + (lattice.nodes >> halvings) // _LONGEST_TABLE)
        return amounts[kept], 1 - exact - np.cumsum(lattice.masses(transform))[kept]

    def total(self, halvings: int) -> "Total":
        """The law, on lattices whose step is halved so many times."""
        if halvings not in self._totals:
            self._totals[halvings] = Total(self, halvings)
        return self._totals[halvings]

    def layer_mean(self, low: float, high: float) -> float:
        """E min((A − low)₊, high − low), extrapolated from three lattices."""
        if low >= high or low == math.inf:
            return 0.0
        ends, found = np.array([low, high if high < math.inf else 0.0]), []
        for halvings in range(3):
            try:
                below, above = self.total(halvings).limited_mean(ends)
            except TooFine:
                if halvings < 2:
                    raise
                break
            found.append(np.array((above if high < math.inf else self.mean) - below))
        return float(np.clip(extrapolate(found)[0], 0, self.mean))


@dataclass(frozen=True)
class Outline:
    """What is known of a total A with aggregate terms before its law is worked out.

    `kernel` is the kept claim Z, `whole` is Z plus the claim's losses in those layers, and `mean` is E A.
    """

    kernel: Kernel
    whole: Kernel
    count: ClaimCount
    mean: float
    heavy_tailed: bool


class Dependent(Compound):
    """A total with aggregate terms, which is no sum of independent claims. A subclass works out its law."""

    def __init__(self, outline: Outline) -> None:
        super().__init__(outline.kernel, outline.count)
        self.outline, self.mean = outline, outline.mean

    @property
    def sizing(self) -> Kernel:
        return self.outline.whole

    @property
    def heavy_tailed(self) -> bool:
        return self.outline.heavy_tailed


def _limited_moments(kernel: Kernel, cap: float) -> tuple[float, float]:
    """E min(Z, cap) and E min(Z, cap)²."""
    ends = np.array([0.0, cap])
    first, second = kernel.stop_loss(ends), kernel.second_stop_loss(ends)
    mean = float(first[0] - first[1])
    return mean, max(2 * float(second[0] - second[1] - cap * first[1]), mean**2)


class Total:
    """P(A > t), as exact atoms and a piecewise linear part. Wider lattices are added as t needs them."""

    def __init__(self, claims: Compound, halvings: int) -> None:
        self._claims, self._halvings, self._widenings = claims, halvings, 0
        self._sizes, chances = claims.atoms
        self._beyond_atoms = np.r_[np.cumsum(chances[::-1])[::-1], 0.0]
        self._below_atoms = np.r_[0.0, np.cumsum(chances * self._sizes)]
        self._noise = NOISE * (1 + claims.count.mean / 1e3)
        self._set(np.zeros(1), np.array([max(1 - chances.sum(), 0.0)]))

    def _set(self, amounts: Array, survival: Array) -> None:
        self._amounts, self._survival = amounts, survival
        self._areas = np.r_[0.0, np.cumsum(np.diff(amounts) * (survival[1:] + survival[:-1]) / 2)]
        self._ended = survival[-1] < self._noise
        if self._ended:
            survival[-1] = 0.0

    def _extend_to(self, amounts: Array) -> None:
        furthest = np.max(amounts, initial=0.0, where=amounts < np.inf)
        while not self._ended and self._amounts[-1] < furthest:
            more, survival = self._claims.survival_without_atoms(self._halvings, self._widenings)
            self._widenings += 1
            above_noise = np.r_[True, np.minimum.accumulate(survival)[:-1] >= self._noise]
            new = (more > self._amounts[-1]) & above_noise
            new[np.argmax(more > self._amounts[-1])] = True
            self._set(np.r_[self._amounts, more[new]], np.r_[self._survival, np.maximum(survival[new], 0)])

    def survival(self, t: ArrayLike) -> Array:
        """P(A > t), for any t."""
        t = np.asarray(t, dtype=float)
        self._extend_to(t)
        atoms = self._beyond_atoms[self._sizes.searchsorted(t, "right")]
        return np.interp(t, self._amounts, self._survival, right=0.0) + atoms

    def limited_mean(self, t: ArrayLike) -> Array:
        """E min(A, t), for any finite t."""
        t = np.asarray(t, dtype=float)
        self._extend_to(t)
        cell = np.maximum(self._amounts.searchsorted(t, "right") - 1, 0)
        here = np.interp(t, self._amounts, self._survival)
        smooth = self._areas[cell] + (t - self._amounts[cell]) * (self._survival[cell] + here) / 2
        if not len(self._sizes):
            return smooth
        passed = self._sizes.searchsorted(t, "right")
        return smooth + self._below_atoms[passed] + t * self._beyond_atoms[passed]
