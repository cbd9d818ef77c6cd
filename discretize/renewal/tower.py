"""Totals with aggregate terms on any layers of a tower, by counting the claims that end in each band of size.

A claim that ends above a layer exhausts it. So with k claims that end in a layer of width L and m above it,
its loss is B = m·L + S, where S sums the k. Given the counts, the bands are independent, and the transform
of what the n largest claims add to the total follows from the top down, with p the band's share of them:

    V(n) = Σₖ C(n, k)·pᵏ·(1 − p)ⁿ⁻ᵏ·T(k, n − k)·V_above(n − k)

T(k, m) is the transform of what the band adds. Lines are joined by the same sum.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, lru_cache, partial
from typing import Any

import numpy as np
from scipy import fft, special

from ruinopt.discretize.dynamics import Array, Cells
from ruinopt.discretize.renewal.aggregate import ClaimCount, Compound, Dependent, Outline
from ruinopt.discretize.renewal.lattice import Lattice, TooFine

_NEGLIGIBLE = 1e-15  # the chance of a pair of counts that is left out
_TRIMMED = 1e-14  # of each tail of a sum's law
_DECAYED = 1e-13  # a frequency is left out where the transform of the small claims has fallen below this
_SHORTEST_RUN = 8  # of counts that share their frequencies
_MOST_ENTRIES = 2**23  # counts times frequencies, or the nodes of one sum
_CELLS_A_CLAIM, _MOST_CELLS = 8, 2**11  # across a mean claim's part of a layer, and across the layer
_SMOOTH = 8  # claims whose sum has next to no mass at zero
_SCRAMBLES = 8  # of the Sobol points. Their spread gives the sampling error
_POINTS = 2**17  # of a scramble, for a pair of counts that is sure to occur
_FEWEST_POINTS = 16  # for the unlikeliest pairs, which still shape the far tail
_BINS = 2**13  # in which a sample is kept. They are far narrower than its error
_SEED = 0

# For some counts k in a band and one count m above it: transforms of shape (k, frequencies).
Transforms = Callable[[Cells, int], Any]


@dataclass(frozen=True)
class Window:
    """The lowest `frequencies` of a `lattice`. A `coarse` one with the same period has them too."""

    lattice: Lattice
    halvings: int
    frequencies: int

    @cached_property
    def coarse(self) -> Lattice:
        """A lattice with a node for each frequency. A step is under a quarter of small claims' spread."""
        nodes = 1 << (self.frequencies.bit_length() + self.halvings)
        return self.lattice.with_nodes(nodes) if nodes < self.lattice.nodes else self.lattice

    def of_points(self, amounts: Array, chances: Any = 1.0) -> Any:
        return self.coarse.of_points(amounts, chances)[0, : self.frequencies]


@dataclass(frozen=True)
class Gap:
    """A band outside the layers: its expected number of `claims`, and E(Z − t)₊ for one of them."""

    claims: float
    stop_loss: Callable[[Array], Array]

    def transforms(self, window: Window) -> Transforms:
        claim = window.lattice.of_claim(self.stop_loss)[: window.frequencies]
        powers = [np.ones_like(claim)]

        def of_counts(counts: Cells, _: int) -> Any:
            while len(powers) <= counts[-1]:
                powers.append(powers[-1] * claim)
            return np.array([powers[count] for count in counts.tolist()])

        return of_counts


@dataclass(frozen=True)
class Layer:
    """A band in which a claim adds b ≤ `width` to B, and Z = `base` + `slope`·b to the total.

    `stop_loss` is that of b. B adds `added`(B) to the total, which is linear from `straight` on.
    """

    claims: float
    stop_loss: Callable[[Array], Array]
    width: float
    base: float
    slope: float
    added: Callable[[Array], Array]
    straight: float
    _sums: dict[int, "_Sums"] = field(default_factory=dict)

    def transforms(self, window: Window) -> Transforms:
        exhausting = math.ceil(self.straight / self.width)  # more claims above than this only shift the total
        exhausted = cache(partial(self._transform, window, exhausting))

        def of_counts(counts: Cells, above: int) -> Any:
            if above < exhausting:
                return np.array([self._transform(window, above, count) for count in counts.tolist()])
            found = np.array([exhausted(count) for count in counts.tolist()])
            if above > exhausting:
                found *= window.of_points(
                    np.diff(self.added(self.width * np.array([exhausting, above], float)))
                )
            return found

        return of_counts

    def _transform(self, window: Window, above: int, count: int) -> Any:
        if not count:
            return window.of_points(self.added(np.full(1, above * self.width)))
        if window.halvings not in self._sums:
            self._sums[window.halvings] = _Sums(self.stop_loss, self.width, window.halvings)
        sums, survival = self._sums[window.halvings].of(count)
        amounts = count * self.base + self.slope * sums + self.added(above * self.width + sums)
        return window.coarse.of_survival(amounts, survival)[: window.frequencies].copy()


class _Sums:
    """The laws of the sums of 1, 2, … parts of claims, each on a lattice that keeps its mean."""

    def __init__(self, stop_loss: Callable[[Any], Array], width: float, halvings: int) -> None:
        ends = width / 2.0 ** np.arange(40)
        mean = float(stop_loss(np.zeros(1))[0])
        reach = float(ends[stop_loss(ends) <= _TRIMMED * mean].min(initial=width))
        cells = math.ceil(min(_CELLS_A_CLAIM * reach / max(mean, _TRIMMED * reach), _MOST_CELLS)) << halvings
        self._step = reach / cells
        mean_survival = -np.diff(stop_loss(self._step * np.arange(cells + 1))) / self._step
        self._claim = -np.diff(mean_survival, prepend=1.0, append=0.0)
        self._laws = [(0, np.ones(1))]  # the first node, and the masses from there on

    def of(self, count: int) -> tuple[Array, Array]:
        """Amounts midway between nodes, and the probability beyond each."""
        while len(self._laws) <= count:
            first, masses = self._laws[-1]
            nodes = len(masses) + len(self._claim) - 1
            if nodes * len(self._laws) > _MOST_ENTRIES:
                raise TooFine
            length = fft.next_fast_len(nodes, real=True)
            masses = fft.irfft(fft.rfft(masses, length) * fft.rfft(self._claim, length), length)[:nodes]
            low, cut = (int(np.argmax(np.cumsum(each) > _TRIMMED)) for each in (masses, masses[::-1]))
            self._laws.append((first + low, masses[low : nodes - cut] / masses[low : nodes - cut].sum()))
        first, masses = self._laws[count]
        amounts = self._step * (first - 0.5 + np.arange(len(masses) + 1))
        if count >= _SMOOTH:  # the law changes over √count claims, so it needs fewer amounts
            kept = np.append(np.arange(0, len(masses), math.isqrt(count // _SMOOTH)), len(masses))
            return np.maximum(amounts[kept], 0), 1 - np.cumsum(np.append(0.0, masses))[kept]
        if not first:  # no sum is negative, and the mass at zero stays a point
            return np.r_[0.0, 0.0, amounts[1:]], 1 - np.cumsum(np.r_[0.0, masses[0], 0.0, masses[1:]])
        return amounts, 1 - np.cumsum(np.r_[0.0, masses])


@dataclass(frozen=True)
class Overlap:
    """A band of layers that overlap in part, so that no one sum tells their losses. Its claims are sampled.

    `added` takes the claims' ranks within the band, of shape (periods, k) in [0, 1], and the count above.
    `chance` gives that of the two counts, and a likelier pair gets more points.
    """

    claims: float
    added: Callable[[Array, int], Array]
    chance: Callable[[int, int], float]
    scrambles: Sequence[int] = range(_SCRAMBLES)
    _samples: dict[tuple[int, int], list[Array]] = field(default_factory=dict)

    def transforms(self, window: Window) -> Transforms:
        def of_pair(count: int, above: int) -> Any:
            amounts, chances = np.hstack([self._sample(count, above)[each] for each in self.scrambles])
            return window.of_points(amounts, chances / len(self.scrambles))

        return lambda counts, above: np.array([of_pair(count, above) for count in counts.tolist()])

    def _sample(self, count: int, above: int) -> list[Array]:
        """For each scramble, a row of amounts and one of their chances."""
        if (count, above) not in self._samples:
            # Errors fall about as 1/points, so their squares sum to least with points ∝ chance^(2/3).
            wanted = max(_POINTS * self.chance(count, above) ** (2 / 3), _FEWEST_POINTS)
            rng = np.random.default_rng([_SEED, count, above])
            ranks = (
                _ordered_ranks(count, round(math.log2(wanted)), rng) if count else np.empty((_SCRAMBLES, 0))
            )
            amounts = self.added(ranks, above).reshape(_SCRAMBLES, -1)
            self._samples[count, above] = [_binned(each) for each in amounts]
        return self._samples[count, above]


def _binned(amounts: Array) -> Array:
    """The mean and the share of the amounts in each narrow bin that holds any."""
    bins = ((amounts - amounts.min()) / (np.ptp(amounts) or 1.0) * _BINS).astype(int)
    counts, sums = np.bincount(bins), np.bincount(bins, amounts)
    return np.array([sums[counts > 0] / counts[counts > 0], counts[counts > 0] / len(amounts)])


def _ordered_ranks(count: int, log_points: int, rng: np.random.Generator) -> Array:
    """Order statistics of `count` uniforms, from digitally shifted Sobol points: (scrambles·points, count).

    The first coordinates give the largest claims, which matter most.
    """
    bits = 30
    shifts = rng.integers(2**bits, size=(_SCRAMBLES, 1, count), dtype=np.int32)
    uniform = (((_sobol(count, log_points, bits) ^ shifts) + 0.5) / 2**bits).reshape(-1, count)
    return -np.expm1(np.cumsum(np.log(uniform) / np.arange(count, 0, -1), axis=1))


@lru_cache(maxsize=64)
def _sobol(dimensions: int, log_points: int, bits: int) -> Any:
    from scipy.stats import qmc

    return (qmc.Sobol(dimensions, bits=bits, seed=_SEED).random_base2(log_points) * 2**bits).astype(np.int32)


Band = Gap | Layer | Overlap


class Towers(Dependent):
    """A total with aggregate terms on any layers.

    `lines` has the bands of each line from the top down. The `small` claims, of any line, reach none.
    """

    def __init__(self, outline: Outline, lines: Sequence[Sequence[Band]], small: Gap | None) -> None:
        super().__init__(outline)
        self._lines, self._small = lines, small

    @cached_property
    def replicates(self) -> Sequence[Compound]:
        if not any(isinstance(band, Overlap) for bands in self._lines for band in bands):
            return ()

        def on_one(band: Band, scramble: int) -> Band:
            return replace(band, scrambles=[scramble]) if isinstance(band, Overlap) else band

        return [
            Towers(
                self.outline, [[on_one(band, each) for band in bands] for bands in self._lines], self._small
            )
            for each in range(_SCRAMBLES)
        ]

    @cached_property
    def _large(self) -> ClaimCount:
        return ClaimCount(sum(band.claims for bands in self._lines for band in bands), self.count.cv)

    def transform(self, lattice: Lattice, halvings: int) -> Any:
        found = np.zeros(lattice.length // 2 + 1, complex)
        small = lattice.of_claim(self._small.stop_loss) if self._small else found + 1
        shift, chances = found + lattice.log_shift, _likely_counts(self._large)

        def log_small(seen: int, kept: int | None = None) -> Any:
            """The logarithm of the transform of the small claims' total, given so many large ones."""
            return self.count.given(seen, min(self._large.mean / self.count.mean, 1.0)).log_pgf(small[:kept])

        def needed(seen: int) -> int:
            """How many frequencies matter, in periods with at least so many large claims."""
            sizes = log_small(seen).real
            matters = chances[seen:].sum() * np.exp(sizes - sizes[0]) > _DECAYED
            return 1 + int(np.flatnonzero(matters).max(initial=0))

        for counts, kept in _runs(len(chances), needed):
            table = self._of_large_claims(Window(lattice, halvings, kept), counts.stop)[counts.start :]
            table *= chances[counts, None]
            # With a known frequency the small claims do not depend on how many are large.
            for seen, row in zip(counts, table if self.count.cv else [table.sum(axis=0)], strict=False):
                found[:kept] += row * np.exp(log_small(seen, kept) + shift[:kept])
        return found

    def _of_large_claims(self, window: Window, counts: int) -> Any:
        """V(n) for all lines together, of shape (counts, frequencies)."""
        if counts * window.frequencies > _MOST_ENTRIES:
            raise TooFine
        found = nothing = _ByCount(
            ClaimCount(0.0, self.count.cv), np.ones((counts, window.frequencies), complex)
        )
        for bands in self._lines:
            line = nothing
            for band in bands:
                line = line.joined(band.claims, band.transforms(window))
            found = line if found is nothing else found.joined(line.count.mean, line.rows)
        return found.table


def _runs(counts: int, needed: Callable[[int], int]) -> Iterator[tuple[range, int]]:
    """Runs of counts with the frequencies that each needs. The many pairs of high counts need few."""
    start, stop = 0, _SHORTEST_RUN
    while start < counts:
        kept = needed(start)
        while stop < counts and needed(stop) > kept / 4:
            stop += stop // 2
        yield range(start, min(stop, counts)), kept
        start, stop = stop, 2 * stop


@dataclass(frozen=True)
class _ByCount:
    """Row n of the `table` is the transform of what some claims add to the total, if their `count` is n."""

    count: ClaimCount
    table: Any

    def rows(self, counts: Cells, _: int) -> Any:
        return self.table[counts]

    def joined(self, claims: float, transforms: Transforms) -> "_ByCount":
        """The same once a lower band, or another line, joins with so many expected `claims`."""
        table = np.zeros_like(self.table)
        for above, counts, weights in _likely_pairs(claims, self.count):
            if within := int(counts.searchsorted(len(table) - above)):
                terms = transforms(counts[:within], above)
                terms *= self.table[above]
                terms *= weights[:within, None]
                table[above + counts[:within]] += terms
        return _ByCount(replace(self.count, mean=self.count.mean + claims), table)


def _likely_counts(count: ClaimCount) -> Array:
    """P(N = n), up to the last n that is not negligible."""
    chances = count.chances(np.arange(count.most + 1.0))
    return chances[: 1 + np.flatnonzero(chances > _NEGLIGIBLE)[-1]]


@lru_cache(maxsize=64)
def _likely_pairs(claims: float, higher: ClaimCount) -> list[tuple[int, Cells, Array]]:
    """Each count above a band, the counts in it that can go with that, and their chances given the sum."""
    totals, found = _likely_counts(replace(higher, mean=higher.mean + claims)), []
    for above in range(len(totals)):
        counts = np.arange(len(totals) - above)
        weights = binomial(counts, above, claims, higher.mean)
        if (likely := weights * totals[above:] > _NEGLIGIBLE).any():
            found.append((above, counts[likely], weights[likely]))
    return found


def binomial(count: Any, other: int, claims: float, other_claims: float) -> Any:
    """The chance that `count` + `other` claims split so, between two kinds with these expected numbers."""
    both = (claims + other_claims) or 1.0
    ways = special.gammaln(count + other + 1) - special.gammaln(count + 1) - special.gammaln(other + 1)
    return np.exp(ways + special.xlogy(count, claims / both) + special.xlogy(other, other_claims / both))
