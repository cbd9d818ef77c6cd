"""The law of a period's total claims, A = Z₁ + … + Z_N, by the fast Fourier transform."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, special

from ruinopt.discretize.dynamics import Array, Kernel
from ruinopt.discretize.extrapolation import extrapolate

NOISE = 1e-11  # what the transform leaves in a probability, for up to a thousand claims a period
LEAST_ATOM = 1e-16  # a lighter one is left out
MOST_NODES = 2**21  # of one lattice
_DAMPING = 20.0  # what wraps round the transform shrinks by e to this power
_PADDING = 3  # lengths of the range, so that undoing the damping magnifies rounding by only e^(20/3)
_DEVIATIONS = 8.0  # the lower tail is sub-Gaussian, so it has under 1e-13 this far out
_FIRST_NODES = 256, 2**15  # the least and the most of the coarsest lattice
_LONGEST_TABLE = 2**12  # amounts that are kept of the coarsest lattice
_TIE = 1e-12  # amounts this close, relatively, are equal


class TooFine(Exception):
    """A lattice would pass its limit of memory."""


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
        """The quantiles of the gamma factor."""
        return special.gammaincinv(self.cv**-2, chance) * self.cv**2 if self.cv else np.ones(np.shape(chance))

    @property
    def most(self) -> int:
        """A count that is all but never passed."""
        return math.ceil(self.mean * (1 + 40 * self.cv * max(self.cv, 1)) + 40 * self.mean**0.5) + 9

    def chances(self, counts: Array) -> Array:
        """P(N = count)."""
        logs = special.xlogy(counts, self.mean) - special.gammaln(counts + 1) + self.log_pgf(0.0)
        if self.cv:
            rising = np.r_[0, np.cumsum(np.log1p(self.cv**2 * np.arange(counts.max())))]
            logs += rising[counts.astype(int)] - counts * math.log1p(self.cv**2 * self.mean)
        return np.exp(logs)

    def given(self, seen: int, share: float) -> "ClaimCount":
        """The count of the other claims, once `seen` have come from this `share` of them."""
        learnt = 1 + self.cv**2 * seen
        return ClaimCount(
            self.mean * (1 - share) * learnt / (1 + self.cv**2 * self.mean * share), self.cv / learnt**0.5
        )


@dataclass(frozen=True)
class Lattice:
    """The amounts (start + k)·step for k < nodes. Transforms are damped, and periodic in `length` nodes."""

    step: float
    start: int
    nodes: int

    @cached_property
    def length(self) -> int:
        return int(fft.next_fast_len(_PADDING * self.nodes, real=True))

    @property
    def damping(self) -> float:
        """The mass at node k is multiplied by exp(−k·damping)."""
        return _DAMPING / self.length

    @cached_property
    def log_shift(self) -> Any:
        """Added to the logarithm of a transform, it moves the node `start` to the origin."""
        turns = np.arange(self.length // 2 + 1) * self.start % self.length
        return (_DAMPING * self.start + 2j * np.pi * turns) / self.length if self.start else 0.0

    def with_nodes(self, nodes: int) -> "Lattice":
        """One with the same period, whose transforms therefore have the same frequencies and damping."""
        step = self.step * self.length / Lattice(1.0, 0, nodes).length
        return Lattice(step, int(self.start * self.step / step), nodes)

    def of_claim(self, stop_loss: Callable[[Any], Array], largest: float = math.inf) -> Any:
        """The transform of masses that keep the mean of Z. A claim beyond the range is dropped."""
        count = int(min(self.nodes, largest / self.step + 2))
        mean_survival = -np.diff(stop_loss(self.step * np.arange(count + 1.0))) / self.step
        masses = -np.diff(mean_survival, prepend=1.0)
        return fft.rfft(masses * np.exp(-self.damping * np.arange(count)), self.length)

    def of_points(self, amounts: Array, chances: Array, row: Any = 0, rows: int = 1) -> Any:
        """Transforms of shape (rows, frequencies), with each amount split between its two nodes."""
        place = np.minimum(amounts / self.step, self.start + 2 * self.length)
        node = place.astype(int)
        masses = np.zeros(rows * self.length)
        for at, share in ((node, 1 + node - place), (node + 1, place - node)):
            damped = chances * share * np.exp(-self.damping * at)
            masses += np.bincount(row * self.length + at % self.length, damped, len(masses))
        return fft.rfft(masses.reshape(rows, -1))

    def of_survival(self, amounts: Array, survival: Array) -> Any:
        """The transform of masses that keep the mean, where P(A > t) is linear between rising `amounts`."""
        place = np.maximum.accumulate(amounts) / self.step
        nodes = np.arange(int(place[0]), min(int(place[-1]) + 3, self.start + self.length + 1))
        if len(nodes) < 2:  # beyond the range
            return np.zeros(self.length // 2 + 1, complex)
        # The area under P(A > t) from the first node, at each amount and then at each node.
        parts = (place[1:] - place[:-1]) * (survival[1:] + survival[:-1]) / 2
        areas = place[0] - nodes[0] + np.concatenate([[0.0], parts.cumsum()])
        cell = place.searchsorted(later := nodes[1:], "right") - 1
        last_part = (later - place[cell]) * (survival[cell] + np.interp(later, place, survival)) / 2
        areas = np.concatenate([[-1.0, 0.0], areas[cell] + last_part])
        damped = (2 * areas[1:-1] - areas[2:] - areas[:-2]) * np.exp(-self.damping * nodes[:-1])
        return fft.rfft(np.bincount(nodes[:-1] % self.length, damped, self.length))

    def masses(self, transform: Any) -> Array:
        damped = fft.irfft(transform, self.length)[: self.nodes]
        return damped * np.exp(self.damping * np.arange(self.nodes))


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
        seldom = self.sizing.survival(sizes) * max(claims, 1 / positive) < 0.05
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
        """The first range holds the bulk of the law, and each further one is four times as wide."""
        typical, spread, least = self._extent
        width = min(self.mean, least + 4 * _DEVIATIONS * spread) + _DEVIATIONS * spread - least
        nodes = int(np.clip(4 * width / typical, *_FIRST_NODES)) << halvings
        if nodes > MOST_NODES:
            raise TooFine
        width *= 4.0**widenings
        if widenings:  # a coarse lattice widens the lower tail
            least = max(least - width / 4, 0.0)
        return Lattice(width / nodes, int(least / width * nodes), nodes)

    @cached_property
    def _plain_claims(self) -> tuple[float, float, float]:
        """P(Z = 0), and the likeliest other atom of Z with its probability."""
        nothing = 1 - float(self.sizing.survival(0.0))
        many = self.count.log_pgf(1 - float(self.sizing.survival(0.0)) / 100) < -30
        size = None if many or self.sizing is not self.kernel else self.kernel.likeliest_kink()
        if not size:
            return nothing, 0.0, 0.0
        return nothing, size, -float(np.diff(self.kernel.survival(size * np.array([1 - _TIE, 1 + _TIE])))[0])

    @cached_property
    def atoms(self) -> tuple[Array, Array]:
        """The totals of periods whose every claim is zero or the likeliest atom, and their probabilities."""
        if self.mean <= 0:
            return np.zeros(1), np.ones(1)
        nothing, size, chance = self._plain_claims
        only = math.exp(self.count.log_pgf(nothing + chance))
        others = max(1 - nothing - chance, 0.0)
        rate = self.count.given(0, others).mean * chance / max(1 - others, 1e-300)
        at_the_atom = ClaimCount(rate, self.count.cv)
        counts = np.arange(at_the_atom.most + 1.0)
        chances = only * at_the_atom.chances(counts)
        return size * counts[chances > LEAST_ATOM], chances[chances > LEAST_ATOM]

    def transform(self, lattice: Lattice, halvings: int) -> Any:
        """Of the total's masses on the lattice, with `lattice.start` moved to the origin."""
        claim = lattice.of_claim(self.kernel.stop_loss, float(self.kernel.largest))
        return np.exp(self.count.log_pgf(claim) + lattice.log_shift)

    def survival_without_atoms(self, halvings: int, widenings: int) -> tuple[Array, Array]:
        """Amounts midway between nodes, and the probability beyond each that is not in the `atoms`."""
        lattice, (nothing, size, chance) = self.lattice(halvings, widenings), self._plain_claims
        transform, exact = self.transform(lattice, halvings), float(self.atoms[1].sum())
        if exact:
            plain = nothing + (lattice.of_points(np.array([size]), np.array([chance]))[0] if chance else 0)
            transform = transform - np.exp(self.count.log_pgf(plain) + lattice.log_shift)
        amounts = lattice.step * (lattice.start + 0.5 + np.arange(lattice.nodes))
        # A lattice this long is much finer than the law is, and a policy keeps hundreds of them.
        kept = slice(None, None, 1 + (lattice.nodes >> halvings) // _LONGEST_TABLE)
        return amounts[kept], 1 - exact - np.cumsum(lattice.masses(transform))[kept]

    def total(self, halvings: int) -> "Total":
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
    """Under aggregate terms: `kernel` is Z, `whole` is Z with the claim's layer losses, and `mean` is E A."""

    kernel: Kernel
    whole: Kernel
    count: ClaimCount
    mean: float
    heavy_tailed: bool


class Dependent(Compound):
    """A total with aggregate terms, as far as it is known before its law is worked out."""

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
    """P(A > t), as exact atoms and a part that is linear between amounts. It grows as it is asked."""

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

    def _reach(self, amounts: Array) -> None:
        furthest = np.max(amounts, initial=0.0, where=amounts < np.inf)
        while not self._ended and self._amounts[-1] < furthest:
            more, survival = self._claims.survival_without_atoms(self._halvings, self._widenings)
            self._widenings += 1
            new = (more > self._amounts[-1]) & np.r_[
                True, np.minimum.accumulate(survival)[:-1] >= self._noise
            ]
            new[np.argmax(more > self._amounts[-1])] = True
            self._set(np.r_[self._amounts, more[new]], np.r_[self._survival, np.maximum(survival[new], 0)])

    def survival(self, t: ArrayLike) -> Array:
        """P(A > t), for any t."""
        t = np.asarray(t, dtype=float)
        self._reach(t)
        atoms = self._beyond_atoms[self._sizes.searchsorted(t, "right")]
        return np.interp(t, self._amounts, self._survival, right=0.0) + atoms

    def limited_mean(self, t: ArrayLike) -> Array:
        """E min(A, t), for any finite t."""
        t = np.asarray(t, dtype=float)
        self._reach(t)
        cell = np.maximum(self._amounts.searchsorted(t, "right") - 1, 0)
        here = np.interp(t, self._amounts, self._survival)
        smooth = self._areas[cell] + (t - self._amounts[cell]) * (self._survival[cell] + here) / 2
        if not len(self._sizes):
            return smooth
        passed = self._sizes.searchsorted(t, "right")
        return smooth + self._below_atoms[passed] + t * self._beyond_atoms[passed]
