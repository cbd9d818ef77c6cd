"""Laws on an even lattice of amounts, to and from their discrete Fourier transforms.

The masses are padded with zeros and damped (exponential tilting), so that little wraps round the transform.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft

from ruinopt.discretize.dynamics import Array

_DAMPING = 20.0  # what wraps round the transform shrinks by e to this power
_PADDING = 3  # lengths of the range, so that undoing the damping magnifies rounding by only e^(20/3)


class TooFine(Exception):
    """A lattice or a grid would pass its limit of memory."""


@dataclass(frozen=True)
class Lattice:
    """The amounts (start + k)·step for k < nodes. Transforms are damped, and periodic in `length` nodes."""

    step: float
    start: int
    nodes: int

    @cached_property
    def length(self) -> int:
        """The nodes of a transform, padding included."""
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
        """A lattice over the same padded range, so that its transforms have the same frequencies."""
        step = self.step * self.length / Lattice(1.0, 0, nodes).length
        return Lattice(step, int(self.start * self.step / step), nodes)

    def of_claim(self, stop_loss: Callable[[Any], Array], largest: float = math.inf) -> Any:
        """The transform of masses that keep the mean of Z, from E(Z − t)₊. Claims out of range are lost."""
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
        """The probability at each node, from a transform with `start` moved to the origin."""
        damped = fft.irfft(transform, self.length)[: self.nodes]
        return damped * np.exp(self.damping * np.arange(self.nodes))
