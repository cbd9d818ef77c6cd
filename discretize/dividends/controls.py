"""Better controls for many cells at once: a scan along each control, and then a compass search."""

from collections.abc import Callable

import numpy as np

from ruinopt.discretize.dynamics import Array
from ruinopt.discretize.space import ControlSpace

Gain = Callable[[Array], Array]  # from coordinates (trials, cells, controls) to a number (trials, cells)

_SCAN = 24  # points across an axis
_LIKELY = 0.05  # the chance of an atom whose kink is looked at
_LEAST_STEP = 0.01  # of a coordinate; the loss from missing a smooth maximum by a tenth of it is about 1e-6
_SHRINK, _STEPS = 0.4, 4  # each step is this share of the last, which leaves little between them unreached
_HUGE = 1e300  # stands for an infinite size, whose differences would be undefined


def improved(space: ControlSpace, gain: Gain, around: Array, surplus: Array, tie: Array, scan: bool) -> Array:
    """Coordinates of shape (cells, controls) whose gain is at least that of the present ones.

    `around` has the shape (3, cells, controls): the present coordinates, and those of the cells on either
    side. `surplus` is each cell's lower edge. Gains within `tie` are equal, and then a control takes its
    neutral level. With `scan`, each control is also tried across its whole range.
    """
    best, most = around[0], np.full(around.shape[1], -np.inf)

    def consider(trials: Array, margin: Array | float = 0.0) -> None:
        nonlocal best, most
        gains = gain(trials)
        gains = np.where(np.isnan(gains), -np.inf, gains)
        winner = gains.argmax(axis=0), np.arange(len(best))
        better = gains[winner] > most - margin
        best, most = np.where(better[:, None], trials[winner], best), np.where(better, gains[winner], most)

    def along(control: int, through: Array, points: Array) -> Array:
        trials = np.broadcast_to(through, (len(points), *best.shape)).copy()
        trials[..., control] = np.clip(points, 0, space.lengths[control])
        return trials

    consider(around)
    for control, axis in enumerate(space.axes.values()):
        points = np.r_[axis.length - space.neutral[control], axis.coordinate(np.array(axis.breakpoints))]
        if scan and not axis.discrete:
            points = np.r_[points, np.linspace(0, axis.length, _SCAN)]
        points = np.unique(points)[:, None]
        if scan and len(space.axes) > 1:  # each control alone, so that a further one never does harm
            consider(
                along(control, space.neutral, _with_kinks(space, control, space.neutral, surplus, points))
            )
        consider(along(control, best, _with_kinks(space, control, best, surplus, points)))
        if not axis.discrete:
            spacing = axis.length / _SCAN
            change = np.abs(around[1:, :, control] - best[:, control]).max(axis=0)
            step = np.minimum(np.maximum(change, _LEAST_STEP), spacing / 2)
            for _ in range(_STEPS + scan):
                consider(along(control, best, best[:, control] + np.array([-step, step])))
                step = step * _SHRINK
        consider(along(control, best, space.neutral[None, None, control]), tie)
    return best


def _with_kinks(space: ControlSpace, control: int, through: Array, surplus: Array, points: Array) -> Array:
    """The `points`, and the coordinates at which a likely size of claim takes exactly each cell's surplus.

    The gain drops abruptly there, which no scan would find. The result has the shape (trials, cells).
    """
    name, axis = list(space.axes.items())[control]
    points = np.broadcast_to(points, (len(points), len(surplus)))
    if axis.discrete:
        return points
    levels = np.minimum(axis.level(np.linspace(0, axis.length, _SCAN)), axis.top)
    sizes = space.dynamics.atom_sizes(
        space.levels(through[..., None, :]) | {name: levels[:, None, None]}, _LIKELY
    )
    excess = np.minimum(sizes, _HUGE) - surplus[:, None] + 0 * levels[:, None, None]  # (levels, cells, atoms)
    crosses = (excess[:-1] > 0) != (excess[1:] > 0)
    at, found = crosses.argmax(axis=0), crosses.any(axis=0)
    low, high = np.take_along_axis(excess, np.array([at, at + 1]), axis=0)
    # The sizes are piecewise linear in the level.
    kinks = levels[at] + np.diff(levels)[at] * low / np.where(found, low - high, np.inf)
    kinks = np.where(found, axis.coordinate(kinks), space.neutral[control])[:, found.any(axis=0)]
    return np.concatenate([points, np.unique(kinks.T, axis=0)])
