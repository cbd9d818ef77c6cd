"""What the best policy on a coarser grid says about each cell of a finer one."""

from dataclasses import dataclass

import numpy as np

from ruinopt.discretize.cells import density_slopes
from ruinopt.discretize.dynamics import Array, Mask
from ruinopt.discretize.grid import gentler_slopes, middles
from ruinopt.discretize.march import CONVERGED, NEARLY, SLIDE_MARGIN, March
from ruinopt.discretize.menu import Menu
from ruinopt.discretize.scores import CLOSE

_DETAILED = 50  # cells in a grid that can be trusted not to have missed a short change of level
_FINE = 120  # cells in a grid whose guide has not even missed a short slide
_ROUGHLY = 8 * CLOSE  # how closely a guide's own controls are located: its wide cells bias them by more
_CLOSEST = 2e-5  # nearer than this, scores differ by no more than the table of the law errs
_UNSEEN = 1e-7  # in ψ: what a cell may lose without being searched for it
_NEIGHBOURS = np.array([0, 1, -1, 2])  # of the coarser cell, whose controls are hints


@dataclass(frozen=True)
class Guide:
    """Where policy iteration starts in each cell, and how widely and closely it has to search there."""

    start: Array  # the coordinates from which policy iteration starts
    slopes: Array  # of φ′
    ruin: Array  # at the lower edges
    hints: Array  # coordinates worth trying, of shape (cells, hints, controls)
    close: Array  # how closely to locate each control in each cell
    plateau: Mask  # the controls sat at the same ends of their ranges all around, so there is nothing to find
    scan: bool  # whether the coarser grid may have missed a basin
    wide: Mask  # whether it may have missed a kink or an end
    enough: float  # a step of policy iteration after which it stops

    @classmethod
    def of(cls, menu: Menu, edges: Array, coarser: March | None, rough: bool = False) -> "Guide":
        """From a coarser march, or else from the most profitable controls. A `rough` grid only guides."""
        count, surplus = len(edges) - 1, middles(edges)
        close = np.full((count, len(menu.axes)), _ROUGHLY if rough else CLOSE)
        plateau = np.zeros(count, bool)
        enough = NEARLY if rough else CONVERGED
        if coarser is None:
            hints = np.tile([menu.most_profitable[0], menu.neutral], (count, 1, 1))
            return cls(
                hints[:, 0], np.zeros(count), np.ones(count), hints, close, plateau, True, ~plateau, enough
            )

        near = np.clip(coarser.policy.cell(surplus)[:, None] + _NEIGHBOURS, 0, len(coarser.masses) - 1)
        if len(menu.axes) > 1:  # a basin of several controls is easily found late
            near = np.c_[near, coarser.policy.cell((1 + SLIDE_MARGIN) * surplus)]
        hints, detailed = coarser.coordinates[near], len(coarser.masses) >= _DETAILED
        if not rough:  # a control that slides along a kink must be located to a small part of the cell
            narrow = np.clip(0.1 * np.diff(edges) / edges[1:], _CLOSEST, CLOSE)
            close = np.where(coarser.sliding[near].any(axis=1), narrow[:, None], CLOSE)
        # A slide may show only in narrow cells, so the kinks are tried if there are atoms or a hint of one.
        hidden = coarser.hidden_losses[near].max(axis=1) > _UNSEEN
        wide = hidden | menu.dynamics.has_atoms | (count <= _FINE)
        if detailed and not menu.dynamics.has_atoms:
            plateau[1:] = ((hints == hints[:, :1]) & ((hints == 0) | (hints == menu.lengths))).all(
                axis=(1, 2)
            )[1:]
        plateau &= ~hidden
        if not rough:  # it is no use to converge far beyond what the cells themselves lose
            enough = min(enough + coarser.losses.sum() / 4, NEARLY)
        ruin = np.exp(np.interp(edges[:-1], coarser.edges, np.log(coarser.ruin + 1e-300)))
        slopes = density_slopes(coarser.edges, coarser.masses, edges)
        return cls(
            _interpolated(coarser, surplus), slopes, ruin, hints, close, plateau, not detailed, wide, enough
        )


def _interpolated(coarser: March, surplus: Array) -> Array:
    """Each control on its trend within the coarser cell, with its jumps where they have been located."""
    known, coordinates, each = middles(coarser.edges), coarser.coordinates, np.arange(len(coarser.menu.axes))
    trends = gentler_slopes(known, coordinates.T).T * ~coarser.menu.discrete
    borders = np.tile(coarser.edges[1:-1], (len(each), 1))
    borders[coarser.jumps.controls, coarser.jumps.cells] = coarser.jumps.surplus
    owners = np.stack([row.searchsorted(surplus) for row in borders], axis=1)
    moved = coordinates[owners, each] + trends[owners, each] * (surplus[:, None] - known[owners])
    return np.clip(moved, 0, coarser.menu.lengths)
