"""All that the schemes know of an insurer: the generator of its surplus, for each value of the controls.

Controls are arrays that broadcast against each other, so that one call serves a whole menu. Every term
of the generator then has their shape, and broadcasts against the argument t of the kernel's functions.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Cells = NDArray[np.intp]
Levels = Mapping[str, Any]  # a number or an array for each control, by name


class Checkpoint(Protocol):
    """Called between steps of long work, with what comes next. It may raise to stop the work."""

    def __call__(self, doing: str = "") -> None: ...


class Kernel(Protocol):
    """The law of the jump Z ≥ 0 by which a claim lowers the surplus."""

    @property
    def mean(self) -> Array: ...

    @property
    def largest(self) -> Array:
        """A bound on Z, which may be infinite."""

    @property
    def mgf_limit(self) -> Array:
        """E exp(sZ) is finite for s below this."""

    def survival(self, t: ArrayLike) -> Array:
        """P(Z > t)."""

    def stop_loss(self, t: ArrayLike) -> Array:
        """π(t) = E (Z − t)₊."""

    def second_stop_loss(self, t: ArrayLike) -> Array:
        """π₂(t), whose slope is −π(t). It is E (Z − t)₊²/2, up to a constant if the tail is heavy."""

    def stop_loss_moments(self, t: Array) -> Array:
        """For one value of the controls and a flat array, π(t) and π₂(t) as two rows."""

    def second_stop_loss_and_integral(self, t: Array) -> tuple[Array, Array]:
        """π₂(t), and a function that has it as its slope."""

    def reach(self, rarity: float) -> Array:
        """The largest Z, apart from a share `rarity` of the claims."""

    def likeliest_kink(self) -> float | None:
        """For one value of the controls, the size at which P(Z > t) is least smooth."""


@dataclass(frozen=True)
class Generator:
    """The surplus x grows at `income` + `interest`·x, and falls by Z at the Poisson `rate`.

    `premium` is the income before costs, against which a net income is judged to be rounding error.
    """

    kernel: Kernel
    rate: Array
    income: Array
    interest: float
    premium: Array

    @cached_property
    def drift(self) -> Array:
        """The expected net income before interest, c − λ·E Z."""
        return self.income - self.rate * self.kernel.mean


@dataclass(frozen=True)
class Axis:
    """The range of one control, with the coordinate ln((level + shift)/(low + shift)).

    One step in that coordinate suits the whole range. Above `top` the level makes no difference, so the
    range is cut there, and that end stands for `high`. The control does least at `neutral`, and the
    generator jumps at the `breakpoints`.
    """

    low: float
    top: float
    high: float
    shift: float
    neutral: float
    breakpoints: tuple[float, ...] = ()
    discrete: ClassVar[bool] = False

    @cached_property
    def length(self) -> float:
        return float(self.coordinate(self.top))

    @property
    def typical(self) -> Array:
        """A level in the middle, but no more than some 50 times the `shift`, which is a small level."""
        return self.level(min(self.length / 2, 4.0))

    def coordinate(self, level: Any) -> Array:
        within = np.minimum(np.maximum(level, self.low), self.top)
        return np.log1p((within - self.low) / (self.low + self.shift))

    def level(self, coordinate: Any) -> Array:
        inside = self.low + (self.low + self.shift) * np.expm1(coordinate)
        return np.where(coordinate < self.length, np.minimum(inside, self.top), self.high)


@dataclass(frozen=True)
class ChoiceAxis(Axis):
    """A control that takes only the values in `breakpoints`, which lie evenly along its coordinate."""

    discrete: ClassVar[bool] = True
    step: ClassVar[float] = 0.5  # wide enough for a spline's knots to stay with one value

    @cached_property
    def _borders(self) -> Array:
        finite = np.minimum(self.breakpoints, self.top)
        return (finite[:-1] + finite[1:]) / 2

    def coordinate(self, level: Any) -> Array:
        return self.step * self._borders.searchsorted(level)

    def level(self, coordinate: Any) -> Array:
        return np.take(self.breakpoints, np.rint(coordinate / self.step).astype(int), mode="clip")


class Dynamics(Protocol):
    """A surplus process with controls."""

    @property
    def axes(self) -> Mapping[str, Axis]: ...

    @property
    def scale(self) -> float:
        """A typical claim, as the unit of money."""

    @property
    def interest(self) -> float: ...

    @property
    def has_atoms(self) -> bool:
        """Whether claims have sizes with a probability of their own, before any control."""

    @property
    def light_tailed(self) -> bool: ...

    @property
    def lines(self) -> Sequence["Dynamics"]:
        """Independent parts, each with controls of its own. Their claims and incomes add up to the whole."""

    def at(self, levels: Levels) -> Generator: ...

    def tabulated_at(self, levels: Levels) -> Generator:
        """The generator `at` these levels, with a kernel that is quicker, and good to about eight digits."""

    def atom_sizes(self, levels: Levels, least_chance: float = 0.0) -> Array:
        """The values of Z that matter most among those with a probability of their own.

        The levels have a last axis of length one, along which the sizes are listed.
        """


GeneratorOfCells = Callable[[Cells], Generator]  # under a policy, for a column of cells
