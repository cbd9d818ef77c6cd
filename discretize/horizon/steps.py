"""ψ(u, T) by steps back from T, with the claims on a lattice that keeps their mean.

Discounted to time zero, the surplus earns no interest, its income by t is c·a(t) for the annuity
a(t) = (1 − exp(−rt))/r, and a claim at t is Z·exp(−rt). Steps are even in a(t). The order is two.
"""

import math
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import pairwise, starmap
from operator import add

import numpy as np
from numpy.typing import NDArray
from scipy.fft import irfft, next_fast_len, rfft

from ruinopt.discretize.dynamics import Array, Checkpoint, Generator
from ruinopt.discretize.fixed import ROUNDING

Complex = NDArray[np.complex128]

_DAMPING = 20.0  # of an FFT of twice the length: exp(−20) wraps around, and rounding grows by exp(10)
_LONGEST_RUN = 64  # steps between two look-ups of the claim law
_SHRUNK = 0.8  # every step drops a node, and the FFT is shortened when this share is left
_SLIDING = 3e-4  # an atom's chance times its speed in cells a step, above which its sweep is followed
_WIDEST_SWEEP = 0.2  # r times the length of a step. Longer ones come when the discount has left nothing
_NEGLIGIBLE_SWEEP = 1e-3  # the same, where it moves ψ by about 1e-8
# Cells for each step of `within_cells`, and the most of a cell that such a step earns.
_SLOW_PACE, _OUTPACED_PACE = (64, 1 / 16), (8, 1 / 2)
_OUTPACED = 16  # claims by T, and times the income that they cost, from which the second pace holds
_OVERHEAD = 500  # a convolution takes as long as if it had this many more nodes
_LOOK_UP = 3  # the transform of a step's claims takes about as long as this many convolutions
_WHOLE = 1e-7  # what is left of a step below this share is rounding error


def annuity(interest: float, time: float) -> float:
    """a(t), the present value of an income of 1 up to t."""
    return -math.expm1(-interest * time) / interest if interest else time


@dataclass(frozen=True)
class Steps:
    """ψ(·, T) on even cells under one generator, by steps back from the `horizon`."""

    generator: Generator
    horizon: float
    checkpoint: Checkpoint
    ceiling: float = math.inf  # a surplus from which ruin is negligible, so that it needs no cells

    @property
    def earned(self) -> float:
        """The present value of the income up to the horizon."""
        income = float(self.generator.income)
        is_rounding = abs(income) <= ROUNDING * self.generator.premium
        return 0.0 if is_rounding else income * annuity(self.generator.interest, self.horizon)

    @cached_property
    def _pace(self) -> tuple[int, float]:
        """Many claims need many steps, however slight the income.

        A step credits half its income to its claims. If it holds many, the last is at its end: order one.
        """
        rate, kernel, income = self.generator.rate, self.generator.kernel, self.generator.income
        many = rate * kernel.survival(0.0) * self.horizon > _OUTPACED
        return _OUTPACED_PACE if many and 0 < _OUTPACED * income < rate * kernel.mean else _SLOW_PACE

    def is_slow(self, reach: float) -> bool:
        """Whether `within_cells` serves the surpluses up to `reach` better than `cell_by_cell`."""
        cells, most = self._pace
        return self.earned * cells < most * reach

    def cell_by_cell(self, width: float, count: int) -> Array:
        """ψ at the edges of `count` cells, by steps that each earn one cell (De Vylder and Goovaerts 1988).

        With the masses aₗ of a step's claims, φₖ(j) = Σ_{l≤j} aₗ·φₖ₊₁(j + 1 − l). A total of j + 1 leaves
        zero at the step's end, which is ruin just before it. With no interest this is exact for claims on
        the lattice.
        """
        span = self.earned / width
        steps = math.floor(span + _WHOLE)
        survival = np.ones(1 + self._cells(width, count, steps))
        if (rest := span - steps) > _WHOLE:
            survival = self._short_step(width, len(survival), steps / span, rest)
        else:
            span = steps
        if not steps:
            return 1 - survival
        step, lattice = steps - 1, _Lattice(self.generator, width, len(survival))

        def claims_of(step: int) -> Complex:
            self.checkpoint()
            duration, discount = self._between(step / span, (step + 1) / span)
            return lattice.total(duration * self._above(lattice.edges, discount, self._sweep(duration)))

        def earning(survival: Array, left: int) -> Array:
            """φ one cell up, at the nodes that the steps `left` can still reach."""
            return survival[1:] if len(survival) > count + left + 1 else np.append(survival[1:], 1.0)

        # The law of a step's claims changes slowly, so within a run it is a mixture of those at the ends.
        later = claims_of(step)
        while step > 0:
            if len(survival) < _SHRUNK * lattice.count:
                lattice = _Lattice(self.generator, width, len(survival))
                later = claims_of(step)
            run = min(self._run(step * width, width), step)
            earlier = claims_of(step - run)
            change = (earlier - later) / run
            for left in range(step, step - run, -1):
                survival = lattice.convolved(earning(survival, left), later)
                later += change
            step, later = step - run, earlier
        return 1 - lattice.convolved(earning(survival, 0), later)

    def within_cells(self, width: float, count: int) -> tuple[Array, float]:
        """For an income that earns less than a cell a step: ψ in the middles of cells, and a shift of them.

        Each step's claims come at its middle, and its income moves φ along a parabola (Beam and Warming).
        With no positive income the surplus only falls, so ψ = P(A > u + c·a(T)) for the discounted total A.
        """
        steps, runs = self._slow_steps(count)
        move, survival = self.earned / (steps * width), np.ones(count + 2 * steps + 4)
        lattice = _Lattice(self.generator, width, len(survival))
        spans = list(pairwise(np.linspace(0, steps, runs + 1).round().astype(int).tolist()))

        def exposure(start: int, stop: int) -> Array:
            self.checkpoint()
            duration, discount = self._between(start / steps, stop / steps)
            return duration * self._above_throughout(lattice.edges, discount, self._sweep(duration))

        if move <= 0:
            claims = lattice.total(reduce(add, starmap(exposure, spans)))
            return 1 - lattice.convolved(survival, claims), 0.0
        for start, stop in reversed(spans):
            claims = lattice.total(exposure(start, stop) / (stop - start))
            for _ in range(start, stop):
                rises = np.diff(survival)
                survival = survival[:-2] + move * (rises[:-1] + (move - 1) / 2 * np.diff(rises))
                survival = lattice.convolved(survival, claims)
        return 1 - survival, move * width / 2

    def work(self, width: float, count: int, slow: bool) -> float:
        """The nodes that `cell_by_cell` convolves over all its steps, or `within_cells` if `slow`."""
        if slow:
            moves, runs = self._slow_steps(count)
            return (moves * (self.earned > 0) + _LOOK_UP * runs) * count
        steps = self.earned / width
        return (
            (1 + _LOOK_UP / self._run(0.0, width))
            * steps
            * (self._cells(width, count, steps / 2) + _OVERHEAD)
        )

    def _cells(self, width: float, count: int, steps: float) -> int:
        """Each step to come needs one more, up to the ceiling."""
        return math.ceil(min(count + steps, max(count, self.ceiling / width)))

    def _slow_steps(self, count: int) -> tuple[int, int]:
        """Steps in proportion to the cells, for extrapolation, and the runs of them that share a discount."""
        steps = max(count // self._pace[0], 1)
        return steps, min(steps, 1 + math.floor(self.generator.interest * self.horizon / _NEGLIGIBLE_SWEEP))

    @cached_property
    def _atom_slides(self) -> bool:
        """Whether discounting moves an atom so fast that holding it still for a step costs an order."""
        kernel, generator = self.generator.kernel, self.generator
        size = kernel.likeliest_kink() or 0.0
        chance = kernel.survival(size * (1 - 1e-12)) - kernel.survival(size * (1 + 1e-12))
        return bool(chance * size * generator.interest > _SLIDING * max(float(generator.income), 0.0))

    def _sweep(self, duration: float) -> float:
        """The share by which the discount falls in a step, if that has to be followed."""
        sweep = self.generator.interest * duration
        return sweep if self._atom_slides and sweep < _WIDEST_SWEEP else 0.0

    def _run(self, earned: float, width: float) -> int:
        """The steps in a run. Mixing over n of them errs by (n·r·E Z/c)² times as much as the lattice."""
        generator = self.generator
        if not generator.interest:
            return _LONGEST_RUN
        if self._atom_slides:
            return 1
        perpetuity = float(generator.income) / generator.interest
        claims = min(perpetuity / float(generator.kernel.mean), float(generator.rate) / generator.interest)
        # Steps grow long as the income that is still to come runs out.
        return int(np.clip(min(claims / 2, (perpetuity - earned) / width / 8), 1, _LONGEST_RUN))

    def _short_step(self, width: float, count: int, start: float, share: float) -> Array:
        """φ before a last step that earns a `share` of a cell, and so sees P(Z > t) over that share alone."""
        duration, discount = self._between(start, 1.0)
        lattice, stop_loss = _Lattice(self.generator, width, count), self.generator.kernel.stop_loss
        above = self._above(lattice.edges, discount)
        starts, part = lattice.edges[:-1] / discount, share * width / discount
        unseen = (stop_loss(starts) - stop_loss(starts + part)) / part - above
        survival = lattice.convolved(np.ones(count), lattice.total(duration * above))
        return survival * np.exp(-float(self.generator.rate) * duration * unseen)

    def _between(self, start: float, stop: float) -> tuple[float, float]:
        """The time between two shares of a(T), and the mean discount factor over it."""
        interest = self.generator.interest
        whole = annuity(interest, self.horizon)
        if not interest:
            return (stop - start) * whole, 1.0
        began, ended = (
            -math.log1p(-interest * whole * share) / interest if share < 1 else self.horizon
            for share in (start, stop)
        )
        return ended - began, (stop - start) * whole / (ended - began)

    def _above(self, edges: Array, discount: float, sweep: float = 0.0) -> Array:
        """The mean of P(discount·Z > t) over each cell, while the discount falls by the share `sweep`."""
        stop_loss, sizes = self.generator.kernel.stop_loss, edges / discount
        if not sweep:
            return -np.diff(stop_loss(sizes)) / sizes[1]
        low, high = sizes[:-1] * math.exp(-sweep / 2), sizes[1:] * math.exp(sweep / 2)
        return (stop_loss(low) - stop_loss(high)) / (high - low)

    def _above_throughout(self, edges: Array, discount: float, sweep: float) -> Array:
        """The same where the surplus stays in its cell, so that all of the cell meets every discount."""
        kernel, sizes = self.generator.kernel, edges / discount
        stop_loss, swept = kernel.stop_loss(sizes), sizes * sweep
        if (far := swept > sizes[1] / 4).any():
            low, high = (kernel.second_stop_loss(sizes[far] + side * swept[far]) for side in (-0.5, 0.5))
            stop_loss[far] = (low - high) / swept[far]
        return -np.diff(stop_loss) / sizes[1]


class _Lattice:
    """Compound Poisson masses on `count` nodes, by an FFT padded and damped against wrapping around."""

    def __init__(self, generator: Generator, width: float, count: int) -> None:
        self._rate, self.count = float(generator.rate), count
        self.edges = np.linspace(0, width * count, count + 1)
        self._size = size = next_fast_len(2 * count + 2, real=True)
        self._damping = np.exp(-_DAMPING / size * np.arange(count))
        self._difference = np.expm1(-(_DAMPING + 2j * math.pi * np.arange(size // 2 + 1)) / size)

    def total(self, exposure: Array) -> Complex:
        """The transform of the total over a time. `exposure` is that time × each cell's mean P(Z > t)."""
        # The masses' transform less 1 is (z − 1) times that of their tails, which loses no digits near z = 1.
        exponent = self._difference * rfft(exposure * self._damping, self._size)
        return np.exp(self._rate * exponent)

    def convolved(self, values: Array, claims: Complex) -> Array:
        damping = self._damping[: len(values)]
        return irfft(rfft(values * damping, self._size) * claims, self._size)[: len(values)] / damping
