"""The HJB equation with a Brownian term, integrated over cells.

With half the variance D and the further drift b, the equation of `cells.rows` gains D·g′ + b·g on its left.
So a cell passes on two numbers: its mass, and g = φ′ at its upper edge. Within the cell D·g′ + P·g = F/h is
solved exactly, for the pivot P and the inflow F of its row. This is exponential fitting: it stays stable
however small D is, and at D = 0 it is the row itself.

The first cell is so narrow that whatever φ gains in it counts as φ(0) = 1. One normalisation then serves
whether or not the surplus diffuses at zero, where the true φ(0) is 0.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ruinopt.discretize.cells import BLOCK, first_reached, rescale
from ruinopt.discretize.cells import rows as rows_of_jumps
from ruinopt.discretize.dynamics import Array, Cells, Generator, Levels, Mask
from ruinopt.discretize.fixed import ROUNDING
from ruinopt.discretize.lundberg import adjustment_coefficient
from ruinopt.discretize.space import ControlSpace

FIRST_CELL = 1e-6  # its width in typical claims, which bounds the error of counting it as a point
FURTHEST = 1e13  # typical claims: beyond this, a claim is lost in the rounding of the surplus
_STEEPEST = 3.0  # the growth of ln g across a cell through which the surplus cannot rise
_NEAR_ZERO = 1e3  # first cells: below this, a difference of a tabulated stop loss is mostly rounding
_SERIES = 0.05  # below this Péclet number, the series of the weight is the more accurate


@dataclass(frozen=True)
class Diffusion:
    """An exposure A adds (drift·A)·dt + (volatility·A)·dW to the surplus x, and `noise`·dW′ comes on top.

    A is the level of `control`, times x if it is `proportional`. Where no such level is given, it is `held`.
    """

    noise: float = 0.0
    control: str = ""
    held: float = 0.0
    proportional: bool = False
    drift: float = 0.0
    volatility: float = 0.0

    def level(self, levels: Levels) -> Array:
        """The amount or the fraction among these levels."""
        return np.asarray(levels.get(self.control, self.held), dtype=float)

    def diffusivity(self, level: Array, surplus: Array | float) -> Array:
        """D = (σ²A² + β²)/2."""
        exposure = level * surplus if self.proportional else level
        return ((self.volatility * exposure) ** 2 + self.noise**2) / 2

    def in_cells(self, level: Array, edges: Array, cells: Cells) -> tuple[Array, Array]:
        """The further drift and D, at the middle of each cell.

        In the unbounded cell a proportional exposure makes g a power of x. These terms then give its
        integral, X·g(X)/(γ − 1) with γ = 2(r + κf)/(σf)².
        """
        if not self.proportional:
            return self.drift * level, self.diffusivity(level, 0.0)
        left, unbounded = edges[cells], cells == len(edges) - 2
        middle = (left + edges[cells + 1]) / 2
        growth = self.drift * level - unbounded * (self.volatility * level) ** 2 / 2
        return growth * middle, self.diffusivity(level, np.where(unbounded, np.sqrt(left * middle), middle))

    def escapes(self, generator: Generator, level: float) -> bool:
        """Whether a large surplus has a chance of never being ruined, if these controls are held."""
        if self.proportional and level * (self.volatility + self.drift):
            growth, drag = generator.interest + self.drift * level, (self.volatility * level) ** 2 / 2
            harmless = generator.kernel.mean <= 0 <= generator.income and not self.noise
            return bool(growth > drag * (1 + 1e-12) or harmless)
        if generator.interest or generator.drift + self.drift * level > 3 * ROUNDING * generator.premium:
            return True
        return bool(
            generator.kernel.mean <= 0 <= generator.income and not self.diffusivity(np.array(level), 1)
        )

    def adjustment_coefficient(self, generator: Generator, level: Array, rarity: float = 1e-200) -> Array:
        """The root R of λ·(E e^{RZ} − 1) + D·R² = (c + κA)·R, for an exposure that is not proportional."""
        richer = Generator(
            generator.kernel, generator.rate, generator.income + self.drift * level, 0.0, generator.premium
        )
        return adjustment_coefficient(richer, rarity, self.diffusivity(level, 0.0))


def rows(
    generator: Generator, edges: Array, cells: Cells, first: int = 0, slopes: Array | None = None
) -> Array:
    """As `cells.rows`, but near zero the coefficient of φ(0) is −λ·h·S at the middle of the cell.

    That coefficient sets g there, and the Brownian term carries an error in g a long way.
    """
    found = rows_of_jumps(generator, edges, cells, first, slopes)
    left, right = edges[cells], edges[cells + 1]
    if (near := right < _NEAR_ZERO * edges[1]).any():
        outflow = generator.rate * (right - left) * generator.kernel.survival((left + right) / 2)
        found[..., :1] = np.where(near, -outflow, found[..., :1])
    return found


class Passage(NamedTuple):
    """A cell's two equations, for its mass m, the inflow F, and the values g and g⁺ at its two edges:

    pivot·m = F + carry·g        g⁺ = onward·m − back·g + source
    """

    pivot: Array
    carry: Array
    onward: Array
    back: Array
    source: Array

    def through(self, inflow: Array, entering: Array | float) -> tuple[Array, Array]:
        """m and g⁺, for the inflow F and the value g that is `entering`."""
        mass = (inflow + self.carry * entering) / self.pivot
        return mass, np.maximum(self.onward * mass - self.back * entering + self.source, 0)


def stalls(pivot: Array, diffusivity: Array, edges: Array, cells: Cells) -> Mask:
    """Whether the surplus has next to no chance of rising through a cell."""
    bounded = cells < len(edges) - 2
    return np.asarray(-pivot * (edges[cells + 1] - edges[cells]) >= _STEEPEST * diffusivity * bounded)


def passage(pivot: Array, diffusivity: Array, edges: Array, cells: Cells, slopes: Array) -> Passage:
    """The exact solution of D·g′ + P·g = (F/h)·(1 + s·(x − middle)), where s is the relative slope of g.

    With z = P·h/D and s = 0 it is P·m + D·(g⁺ − g) = F and m/h = w·g + (1 − w)·g⁺, for w = 1/z − 1/(eᶻ − 1).
    Without the slope, a choice of D in a wide cell would profit from the error of the scheme.
    Where the surplus stalls, D is raised until φ only grows steeply, which says nearly the same.
    """
    width, bounded = edges[cells + 1] - edges[cells], cells < len(edges) - 2
    advection, rise = pivot * width, slopes[cells] * width
    fitted = np.maximum(diffusivity, np.maximum(advection * (-1 / _STEEPEST), advection * 1e-30) + 1e-200)
    peclet = advection / fitted
    small = np.abs(peclet) < _SERIES
    square, safe = peclet * peclet, np.where(small, 1.0, peclet)
    bernoulli = safe / np.expm1(np.minimum(safe, 700))  # z/(eᶻ − 1), kept from overflow
    # (1/2 − w)/z, which for a small z comes from its series.
    skew = np.where(
        small, 1 / 12 - square * (1 / 720 - square / 30240), (0.5 - (1 - bernoulli) / safe) / safe
    )
    upwinding = peclet * skew  # 1/2 − w
    bernoulli = np.where(small, 1 - peclet * (0.5 - upwinding), bernoulli)
    onward = bounded * (1 + rise * upwinding) / (width * (0.5 + upwinding - rise * skew))
    back = bounded * (width * onward - bernoulli) / (peclet + bernoulli)
    carry = np.where(bounded, fitted, diffusivity) * (1 + back)
    return Passage(pivot + fitted * onward, carry, onward, back, (cells == 0) * bernoulli / width)


class Solved(NamedTuple):
    """The masses, and g at the cells' lower edges. The last mass is infinite if ruin is certain."""

    masses: Array
    entering: Array
    fed: float  # the share of the last mass that comes from claims, and not from the Brownian term


def solve_cells(
    space: ControlSpace,
    diffusion: Diffusion,
    levels_of: Callable[[Cells], Levels],
    edges: Array,
    slopes: Array,
    reach: Array | float = math.inf,
) -> Solved:
    """Solve the cells in turn, each under its own levels. A claim in a cell is at most its `reach`."""
    count = len(edges) - 1
    state, firsts = np.zeros((2, count + 1)), first_reached(edges, edges[:-1], np.asarray(reach))
    masses, entering = state
    for start in range(0, count, BLOCK):
        space.checkpoint()
        cells = np.arange(start, min(start + BLOCK, count))
        first, column = int(firsts[cells].min()), cells[:, None]
        levels = levels_of(column)
        block = rows(space.generator(levels), edges, column, first, slopes)
        past, present = np.split(block, [1 + start - first], axis=1)
        drift, diffusivity = diffusion.in_cells(diffusion.level(levels), edges, column)
        terms = passage(present.diagonal()[:, None] + drift, diffusivity, edges, column, slopes)
        known = (past @ np.r_[1.0, masses[first:start]]).tolist()
        for place, (pivot, carry, onward, back, source) in enumerate(np.hstack(terms).tolist()):
            cell = start + place
            inflow = max(-known[place] - present[place, :place] @ masses[start:cell], 0.0)
            total = inflow + carry * entering[cell]
            masses[cell] = total / pivot if pivot > 0 else math.inf
            if cell < count - 1:
                entering[cell + 1] = max(onward * masses[cell] - back * entering[cell] + source, 0.0)
        if cells[-1] < count - 1:
            rescale(state, masses[cells].max())
    return Solved(masses[:-1], entering[:-1], inflow / total if total else 0.0)
