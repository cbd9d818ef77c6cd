"""Better controls for many cells at once: a scan along each control, and then a compass search."""

from collections.abc import Callable

import numpy as np

from ruinopt.discretize.dynamics import Array
from ruinopt.discretize.space import ControlSpace

Gain = Callable[[Array], Array]  # from coordinates (trials, cells, controls) to a number (trials, cells)

_SCAN = 24  # points across an axis
_LEAST_STEP = 0.01  # of a coordinate; the loss from missing a smooth maximum by a tenth of it is about 1e-6
_SHRINK, _STEPS = 0.4, 4  # each step is this share of the last, which leaves little between them unreached


def improved(space: ControlSpace, gain: Gain, around: Array, tie: Array, scan: bool) -> Array:
    """Coordinates of shape (cells, controls) whose gain is at least that of the present ones.

    `around` has the shape (3, cells, controls): the present coordinates, and those of the cells on either
    side. Gains within `tie` are equal, and then a control rests where it does least.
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
            consider(along(control, space.neutral, points))
        consider(along(control, best, points))
        if not axis.discrete:
            spacing = axis.length / _SCAN
            change = np.abs(around[1:, :, control] - best[:, control]).max(axis=0)
            step = np.minimum(np.maximum(change, _LEAST_STEP), spacing / 2)
            for _ in range(_STEPS + scan):
                consider(along(control, best, best[:, control] + np.array([-step, step])))
                step = step * _SHRINK
        consider(along(control, best, space.neutral[None, None, control]), tie)
    return best
