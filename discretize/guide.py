"""What the best policy on a coarser grid says about each cell of a finer one."""

from dataclasses import dataclass

import numpy as np

from ruinopt.discretize.cells import density_slopes
from ruinopt.discretize.dynamics import Array, Mask
from ruinopt.discretize.grid import middles
from ruinopt.discretize.march import JUMP, SLIDE_MARGIN, March
from ruinopt.discretize.menu import Menu
from ruinopt.discretize.scores import CLOSE

_DETAILED = 50  # cells in a grid that can be trusted not to have missed a short change of level
_ROUGHLY = 8 * CLOSE  # how closely a guide's own controls are located: its wide cells bias them by more
_CLOSEST = 2e-5
_NEIGHBOURS = np.array([0, 1, -1, 2])


@dataclass(frozen=True)
class Guide:
    start: Array  # the coordinates from which policy iteration starts
    slopes: Array  # of φ′
    ruin: Array  # at the lower edges
    hints: Array  # coordinates worth trying, of shape (cells, hints, controls)
    close: Array  # how closely to locate each control in each cell
    kinked: Mask  # an atom may be worth keeping equal to the surplus
    plateau: Mask  # the controls sat at the same ends of their ranges all around, so there is nothing to find
    detailed: bool  # the coarser grid has seen every basin
    rough: bool  # the finer grid will only guide another

    @classmethod
    def of(cls, menu: Menu, edges: Array, coarser: March | None, rough: bool = False) -> "Guide":
        """With no coarser grid, it is the most profitable controls that are to be improved."""
        count, surplus = len(edges) - 1, middles(edges)
        close = np.full((count, len(menu.axes)), _ROUGHLY if rough else CLOSE)
        kinked, plateau = np.ones(count, bool), np.zeros(count, bool)
        if coarser is None:
            hints = np.tile([menu.most_profitable[0], menu.neutral], (count, 1, 1))
            return cls(
                hints[:, 0], np.zeros(count), np.ones(count), hints, close, kinked, plateau, False, rough
            )

        near = np.clip(coarser.policy.cell(surplus)[:, None] + _NEIGHBOURS, 0, len(coarser.masses) - 1)
        if len(menu.axes) > 1:  # a basin of several controls is easily found late
            near = np.c_[near, coarser.policy.cell((1 + SLIDE_MARGIN) * surplus)]
        hints, detailed = coarser.coordinates[near], len(coarser.masses) >= _DETAILED
        if not rough:  # a control that slides along a kink must be located to a small part of the cell
            narrow = np.clip(0.1 * np.diff(edges) / edges[1:], _CLOSEST, CLOSE)
            close = np.where(coarser.sliding[near].any(axis=1), narrow[:, None], CLOSE)
        if detailed and not menu.dynamics.has_atoms:
            plateau[1:] = ((hints == hints[:, :1]) & ((hints == 0) | (hints == menu.lengths))).all(
                axis=(1, 2)
            )[1:]
            gaps = np.abs(
                menu.dynamics.atom_sizes(menu.levels(hints[:, :, None])) / surplus[:, None, None] - 1
            )
            kinked = (gaps < 2 * SLIDE_MARGIN).any(axis=(1, 2)) | (np.ptp(hints, axis=1).max(axis=1) > JUMP)
        ruin = np.exp(np.interp(edges[:-1], coarser.edges, np.log(coarser.ruin + 1e-300)))
        slopes = density_slopes(coarser.edges, coarser.masses, edges)
        return cls(
            _interpolated(coarser, surplus), slopes, ruin, hints, close, kinked, plateau, detailed, rough
        )


def _interpolated(coarser: March, surplus: Array) -> Array:
    """Each control linearly between the middles of the cells, except across a jump of it."""
    known, steps = middles(coarser.edges), np.diff(coarser.coordinates, axis=0)
    owner, below = coarser.policy.cell(surplus), np.clip(known.searchsorted(surplus) - 1, 0, len(steps) - 1)
    trends = np.where((np.abs(steps) < JUMP) & ~coarser.menu.discrete, steps / np.diff(known)[:, None], 0.0)
    moved = coarser.coordinates[owner] + trends[below] * (surplus - known[owner])[:, None]
    return np.clip(moved, 0, coarser.menu.lengths)
