"""A contract's payment, integrated afresh from the claim law, so that no integral is the solver's."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ruinopt.models.contracts.integrals import ClaimIntegrals
from ruinopt.models.contracts.loss import Loss
from ruinopt.models.contracts.pieces import Ramp
from ruinopt.models.laws.base import Array, ClaimLaw


@dataclass(frozen=True)
class Rise:
    """A payment Z goes from `low` to `low + height` as the claim Y goes from `start` to `start + height·run`.

    `run` is the inverse of the slope, and 0 for a jump. Terms are numbers, or arrays by cell.
    """

    law: ClaimLaw
    start: Any
    run: Any
    low: Any
    height: Any

    @cached_property
    def jumps(self) -> bool:
        return not np.any(self.run)

    def part_of(self, amount: ArrayLike) -> Array:
        """How much of the rise lies below this amount."""
        return np.clip(amount - self.low, 0, self.height)

    def area(self, part: Any) -> Array:
        """∫ P(Z > t) dt over the lowest `part` of the rise, where P(Z > low + s) = P(Y > start + s·run)."""
        if self.jumps:
            return self.law.survival(self.start) * part
        ends = self.law.limited_mean(self.start + part * self.run), self.law.limited_mean(self.start)
        return np.maximum(ends[0] - ends[1], 0) / self.run

    @cached_property
    def mean(self) -> Array:
        return self.area(self.height)

    @property
    def second_moment(self) -> Array:
        """∫ 2t·P(Z > t) dt over the rise."""
        if self.jumps:
            return self.mean * (2 * self.low + self.height)
        end = self.start + self.height * self.run
        squares = self.law.limited_square(end) - self.law.limited_square(self.start)
        return np.maximum(squares / self.run**2 + 2 * (self.low - self.start / self.run) * self.mean, 0)


class Payment(Loss):
    """A `Loss` that keeps only its shape. Levers and prices that are given one get these moments."""

    @classmethod
    def whole_claim(cls, law: ClaimLaw) -> "Payment":
        return cls(ClaimIntegrals(law))

    @cached_property
    def rises(self) -> list[Rise]:
        """In ascending order. A cell that lacks one has it with no height."""
        rises: list[Rise] = []
        reached: Any = 0.0
        for piece in self.pieces:
            if isinstance(piece, Ramp):
                run, height = 1 / piece.slope, piece.slope * (piece.end - piece.start)
            else:
                run, height = 0.0, piece.height
            start, low = (np.where(height > 0, term, 0.0) for term in (piece.start, reached))
            rises.append(Rise(self.law, start, run, low, height))
            reached = reached + height
        return rises

    @cached_property
    def mean(self) -> Array:
        return sum((rise.mean for rise in self.rises), np.zeros(()))

    @cached_property
    def second_moment(self) -> Array:
        return sum((rise.second_moment for rise in self.rises), np.zeros(()))

    def limited_mean(self, t: ArrayLike) -> Array:
        """E min(Z, t)."""
        return sum((rise.area(rise.part_of(t)) for rise in self.rises), np.zeros(np.shape(t)))

    def stop_loss(self, t: ArrayLike) -> Array:
        return np.maximum(self.mean - self.limited_mean(t), 0)

    def survival(self, t: ArrayLike) -> Array:
        chance = np.zeros(np.shape(t))
        for rise in self.rises:
            within = (t >= rise.low) & (t < rise.low + rise.height)
            chance = chance + within * self.law.survival(rise.start + rise.part_of(t) * rise.run)
        return chance
