"""Totals A = ΣZ + g(B), where B is the period's sum of another part of the same claims.

The joint law of ΣZ and B comes from a transform in two dimensions. It serves for any number of claims.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft

from ruinopt.discretize.dynamics import Array, Cells
from ruinopt.discretize.renewal.aggregate import Compound, Dependent, Outline
from ruinopt.discretize.renewal.lattice import Lattice, TooFine

_MOST_ENTRIES = 2**25  # of the joint lattice, which is worked through in blocks
_BLOCK = 2**18  # entries at a time
_BEYOND = 1e-10  # the chance that B lies above its window: just above the noise of the transform
_FIRST_PARTS = 8  # cells across the most that one claim adds to B, on the coarsest lattice

# For the nodes of Z and of the claim's part of B: points (z, b), none across a node, and their chances.
JointClaim = Callable[[Any, Any], tuple[Array, Array, Array]]


@dataclass(frozen=True)
class OneSum:
    """B has the law `alone`, no claim adds more than `width` to it, and `added` is g."""

    claim: JointClaim
    alone: Compound
    width: float
    added: Callable[[Array], Array]

    @cached_property
    def window(self) -> tuple[int, int]:
        """Multiples of the width between which B lies, but for the noise of the transform."""
        total, first = self.alone.total(0), self.alone.lattice(0, 0)
        low, count = int(first.start * first.step / self.width), 8
        while (beyond := total.survival(self.width * (low + np.arange(count))))[-1] > _BEYOND:
            count *= 2
        return low, low + int(np.argmax(beyond <= _BEYOND)) + 1


class Joint(Dependent):
    """A total with aggregate terms on `one` layer."""

    def __init__(self, outline: Outline, one: OneSum) -> None:
        super().__init__(outline)
        self.sum = one

    def transform(self, lattice: Lattice, halvings: int) -> Any:
        parts, (low, high) = _FIRST_PARTS << halvings, self.sum.window
        step, rows = self.sum.width / parts, int(fft.next_fast_len((high - low) * parts))
        if rows * lattice.length > 2 * _MOST_ENTRIES:
            raise TooFine
        kept, part, chances = self.sum.claim(
            lattice.step * np.arange(lattice.nodes), step * np.arange(parts + 1)
        )
        place = np.minimum(part / step, parts)
        row = np.minimum(place.astype(int), parts - 1)
        claim = lattice.of_points(
            np.tile(kept, 2),
            np.r_[chances * (1 + row - place), chances * (place - row)],
            np.r_[row, row + 1],
            parts + 1,
        )
        # The axis of B is periodic, so each row stands for the one amount in the window that falls on it.
        sums = step * (low * parts + (np.arange(rows) - low * parts) % rows)
        below, added, above = (self.sum.added(np.maximum(sums + side * step, 0)) for side in (-1, 0, 1))
        ends = _box_ends(lattice, added, np.minimum(added - below, above - added))
        turn = np.exp(-2j * np.pi * np.arange(lattice.length) / lattice.length)
        shift, found = np.broadcast_to(lattice.log_shift, claim.shape[1]), []
        for block in np.array_split(np.arange(claim.shape[1]), 1 + claim.shape[1] * rows // _BLOCK):
            logs = self.count.log_pgf(fft.fft(claim[:, block], rows, axis=0)) + shift[block]
            joint, z = fft.ifft(np.exp(logs), axis=0), turn[block] * math.exp(-lattice.damping)
            terms = sum(
                weights @ (joint[used] * turn[node[:, None] * block % lattice.length])
                for used, node, weights in ends
            )
            found.append((terms * np.array([np.ones(len(z)), z, (1 + z) / (2 * z - 2)])).sum(axis=0))
        return np.concatenate(found)


def _box_ends(lattice: Lattice, centres: Array, widths: Array) -> list[tuple[Any, Cells, Array]]:
    """The transform of unit masses spread evenly over boxes, as terms zⁿ·(α + β·z + γ·(1 + z)/(2z − 2)).

    A row of B stands for a whole cell. As a point, it would make a comb of the law where ΣZ is not smooth.
    Each end gives the boxes that it serves, their nodes n, and the damped (α, β, γ) of shape (3, boxes).
    """
    centres = np.minimum(centres / lattice.step, lattice.start + 2 * lattice.length)
    wide = widths > lattice.step  # a narrower box is a point, split between two nodes
    widths, ends = np.where(wide, widths / lattice.step, 1.0), []
    for side, used in ((-1, slice(None)), (1, wide)):
        node, part = np.divmod(centres + side * wide * widths / 2, 1)
        box = side / widths * np.array([part - part**2 / 2, part**2 / 2, np.ones(len(part))])
        weights = np.where(wide, box, [1 - part, part, 0 * part]) * np.exp(-lattice.damping * node)
        ends.append((used, node[used].astype(int), weights[:, used]))
    return ends
