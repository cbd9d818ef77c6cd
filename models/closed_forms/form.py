"""What every closed form for the probability of ruin offers."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike

from ruinopt.models.laws.base import Array


class ClosedForm(ABC):
    """A formula for ψ, with the `name` that a result shows."""

    @property
    @abstractmethod
    def name(self) -> str: ...

    def ruin(self, surplus: ArrayLike) -> Array:
        """ψ at each surplus. NaN where it cannot be had in reasonable time."""
        points = np.asarray(surplus, dtype=float)
        ruin = np.select([points < 0, points == np.inf], [1.0, 0.0], np.nan)
        inside = (points >= 0) & (points < np.inf)
        if inside.any():
            with np.errstate(all="ignore"):
                ruin[inside] = np.clip(self._ruin(points[inside]), 0.0, 1.0)
        return ruin

    @abstractmethod
    def _ruin(self, surplus: Array) -> Array:
        """ψ at a flat array of finite surpluses, none below zero."""
