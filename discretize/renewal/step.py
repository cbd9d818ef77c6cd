"""One period's step, x → growth·x + c − A, and the grids of surplus on which it is repeated.

A function f of the surplus is linear between nodes x₀ ≤ x₁ ≤ …, and jumps where a node is listed twice. Then

    E[f(y − A); A ≤ y] = Σⱼ (Sⱼ − Sⱼ₋₁)·fⱼ,   with Sⱼ the mean of P(A > y − x) over x from xⱼ to xⱼ₊₁.

The weights are never negative, so the scheme is monotone, and its order is two.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, special

from ruinopt.discretize.dynamics import Array, Cells
from ruinopt.discretize.renewal.aggregate import NOISE, Compound
from ruinopt.discretize.renewal.whole import common_span

_TIE = 1e-11  # of the amounts in a period: a surplus this close to zero is zero, which is not ruin
_BLOCK = 2**16  # entries of a step at a time, so that the temporaries stay in the cache
_STILL = 1e-12  # a chance of leaving a node that is only rounding
# An adjustment coefficient is sought among falling rates, on amounts up to where the total's law ends.
_RATES, _RATE_RATIO, _AMOUNTS, _DOUBLINGS = 40, 0.85, 2000, 12
_BESIDE = 1e-7  # of a surplus: how far below a jump its lower side is taken, to be well clear of a tie
HEAVY_ATOM = 1e-4  # smearing an atom moves ψ by up to half its chance, so lighter ones are left to the grid


@dataclass(frozen=True)
class Period:
    """A period's `income` and `claims`. A stop loss takes `limit` xs `attachment` of their total."""

    claims: Compound
    income: float
    attachment: float = math.inf
    limit: float = math.inf

    @cached_property
    def mean(self) -> float:
        """E A, of what is paid."""
        return self.claims.mean - self.claims.layer_mean(self.attachment, self.attachment + self.limit)

    @property
    def profit(self) -> float:
        return self.income - self.mean

    @property
    def worst_loss(self) -> float:
        """The most by which the surplus can fall, before interest. It is negative for a sure profit."""
        return self.largest - self.income

    @property
    def largest(self) -> float:
        """The most that can be paid."""
        return 0.0 if self.claims.mean <= 0 else self.attachment if self.limit == math.inf else math.inf

    @property
    def heavy_tailed(self) -> bool:
        return self.largest == math.inf and self.claims.heavy_tailed

    @property
    def tie(self) -> float:
        """The difference within which two amounts are equal."""
        return _TIE * (abs(self.income) + self.claims.mean)

    @cached_property
    def unit(self) -> float | None:
        """For whole claims, an amount of which the income and the heaviest atoms are multiples."""
        spacing = self.claims.spacing
        return common_span(np.array([spacing, self.income])) if spacing else None

    @cached_property
    def atoms(self) -> tuple[Array, Array]:
        """The amounts paid that have a known chance of their own, and those chances."""
        sizes, chances = self.claims.atoms
        if self.attachment == math.inf:
            return sizes, chances
        below, above = sizes < self.attachment - self.tie, sizes > self.attachment + self.limit + self.tie
        at_attachment = -np.diff(
            self.survival(np.array([self.attachment - 2 * self.tie, self.attachment]), 0)
        )
        paid = np.r_[sizes[below], self.attachment, sizes[above] - self.limit]
        return paid, np.r_[chances[below], at_attachment, chances[above]]

    @property
    def has_heavy_atoms(self) -> bool:
        """Whether the law is all atoms, and some are too heavy for a grid to smear."""
        return self.claims.exact and bool(self.claims.atoms[1].max() > HEAVY_ATOM)

    def replicate(self, number: int) -> "Period":
        """The period with its law from one independent part of the sample, if the law rests on a sample."""
        return replace(self, claims=self.claims.replicates[number]) if self.claims.replicates else self

    def survival(self, t: Array, halvings: int) -> Array:
        """P(A > t)."""
        t = t + self.tie
        return self.claims.total(halvings).survival(np.where(t < self.attachment, t, t + self.limit))

    def limited_mean(self, t: Array, halvings: int) -> Array:
        """E min(A, t)."""
        limited = self.claims.total(halvings).limited_mean
        below = limited(np.minimum(t, self.attachment))
        if self.attachment + self.limit == math.inf:
            return below
        return (
            below
            + limited(np.maximum(t, self.attachment) + self.limit)
            - limited(self.attachment + self.limit)
        )

    def adjustment_coefficient(self) -> float:
        """Roughly, the R > 0 with E exp(R·(A − c)) = 1, so that ψ(x) ≤ exp(−Rx). It is 0 if there is none."""
        spread = self.claims.spread
        if self.profit <= 0 or self.heavy_tailed or not spread:
            return 0.0
        ends = self.mean + spread * 2.0 ** np.arange(_DOUBLINGS)
        amounts = np.linspace(0, ends[np.argmin(self.survival(ends, 0))], _AMOUNTS)
        masses = -np.diff(np.diff(self.limited_mean(amounts, 0)) / amounts[1], prepend=1.0, append=0.0)
        # Skewness puts R below that of a normal total.
        rates = 2 * self.profit / spread**2 * _RATE_RATIO ** np.arange(_RATES)
        losses = np.outer(rates, amounts[masses > NOISE] - self.income)
        safe = special.logsumexp(losses, axis=1, b=masses[masses > NOISE]) <= 0
        return float(rates[safe].max(initial=0.0))

    def step(self, grown: Array, nodes: Array, halvings: int) -> Array:
        """From each of these surpluses, interest included: the chance of ruin, then each node's weight.

        The shape is (surpluses, 1 + nodes). The last node stands for all surpluses above it.
        """
        room = (grown + self.income)[:, None] - nodes
        widths = np.diff(nodes)
        jumps = np.flatnonzero(widths == 0)
        below = np.ones((len(grown), len(nodes) + 1))
        below[:, 0] = self.survival(room[:, 0], halvings)
        below[:, 1:-1] = -np.diff(self.limited_mean(room, halvings)) / np.where(widths > 0, widths, 1.0)
        below[:, 1 + jumps] = self.survival(room[:, jumps], halvings)
        return np.diff(below, prepend=0.0)


def safe_levels(worst_loss: float, growth: float, periods: int | None) -> Array:
    """The least surplus that survives 1, 2, … `periods` periods, or all of them, losing so much in each."""
    if worst_loss <= 0:
        return np.zeros(periods or 1)
    if periods is None:
        return np.array([worst_loss / (growth - 1) if growth > 1 else math.inf])
    return worst_loss * np.cumsum(growth ** -np.arange(1.0, periods + 1))


@dataclass(frozen=True)
class Grid:
    """Nodes, with the surplus at which each is evaluated: just below it, for the lower side of a jump."""

    nodes: Array
    points: Array

    @classmethod
    def on(cls, edges: Array, jumps: Array, halvings: int = 0) -> "Grid":
        """The `jumps` are among the `edges`. Each cell is halved so many times."""
        parts = 2**halvings
        inner = (edges[:-1, None] + np.diff(edges)[:, None] * np.arange(parts) / parts).ravel()
        nodes = np.sort(np.r_[inner, edges[-1], jumps[(jumps > 0) & (jumps <= edges[-1])]])
        lower_side = np.r_[np.diff(nodes) == 0, False]
        beside = np.minimum(_BESIDE * (nodes + edges[1]), np.diff(nodes, prepend=0.0) / 2)
        return cls(nodes, nodes - lower_side * beside)


def surplus_edges(spread: float, top: float, ratio: float, pins: Array) -> Array:
    """Edges from 0 to at least `top`, with one at each pin. A cell is `ratio`·(surplus + `spread`) wide."""
    pins = np.unique(np.r_[0.0, pins[(pins > 0) & (pins < np.inf)]])
    ends = np.r_[pins, max(top, pins[-1] + ratio * (pins[-1] + spread))]
    places = np.log1p(ends / spread) / ratio
    edges = [ends[-1:]]
    for pin, low, high in zip(pins, places, places[1:], strict=False):
        between = np.linspace(low, high, max(round(high - low), 1) + 1)[1:-1]
        edges.append(np.r_[pin, spread * np.expm1(ratio * between)])
    return np.sort(np.concatenate(edges))


def steps_under(periods: Sequence[Period], choice: Cells, grown: Array, nodes: Array, halvings: int) -> Array:
    """`Period.step`, where each surplus has its own `choice` among the periods."""
    found = np.empty((len(grown), len(nodes) + 1))
    for each in np.unique(choice):
        rows = np.flatnonzero(choice == each)
        for block in np.array_split(rows, 1 + len(rows) * len(nodes) // _BLOCK):
            found[block] = periods[each].step(grown[block], nodes, halvings)
    return found


def stationary(steps: Array) -> Array:
    """ψ for ever at the nodes. It is held at 0 at the last one, since ψ = 1 solves the equations too."""
    return np.r_[linalg.lu_solve(_factors(steps), steps[:-1, 0]), 0.0]


def stationary_visits(steps: Array, start: Array) -> Array:
    """The expected visits to each node before ruin or the last node, from these weights at the `start`."""
    return np.r_[linalg.lu_solve(_factors(steps), start[:-1], trans=1), 0.0]


def _factors(steps: Array) -> tuple[Array, Cells]:
    """The LU factors of I − P, for the moves P between all nodes but the last."""
    matrix = -steps[:-1, 1:-1]
    matrix[np.diag_indices_from(matrix)] += 1
    still = np.flatnonzero(matrix.diagonal() < _STILL)  # a surplus that never moves is never ruined
    matrix[still], matrix[still, still] = 0.0, 1.0
    return linalg.lu_factor(matrix, overwrite_a=True)
