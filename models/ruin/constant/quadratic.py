"""A quadratic model of a few costly functions, from their values on a stencil within a box."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from ruinopt.discretize.dynamics import Array, Mask

_NARROWINGS = 6  # times that a stencil is quartered to keep clear of where a function has no value


@dataclass(frozen=True)
class Quadratic:
    """f(centre + d) = values + slopes·d + d·curvatures·d/2, for m functions of n coordinates."""

    centre: Array  # (n,)
    values: Array  # (m,)
    slopes: Array  # (m, n)
    curvatures: Array  # (m, n, n)
    known: Mask  # (n,): along the other coordinates, some function has no value however near

    def at(self, point: Array) -> tuple[Array, Array]:
        """The values and the slopes."""
        step = point - self.centre
        bent = self.curvatures @ step
        return self.values + (self.slopes + bent / 2) @ step, self.slopes + bent

    def through(self, point: Array, values: Array) -> "Quadratic":
        """Shifted to have these values at this point."""
        return replace(self, values=self.values + values - self.at(point)[0])


def interpolate(
    function: Callable[[Array], Array], centre: Array, low: Array, high: Array, spacing: float
) -> Quadratic:
    """From two more values along each coordinate, and one for each pair of them.

    A coordinate at a bound mostly stays there, so it is left out of the pairs.
    """
    values, count = function(centre), len(centre)
    slopes, curvatures = np.zeros((len(values), count)), np.zeros((len(values), count, count))
    steps, rises = np.zeros((count, count)), np.zeros((count, len(values)))
    for axis, unit in enumerate(np.eye(count)):
        below, above = centre[axis] - low[axis], high[axis] - centre[axis]
        width = min(spacing, (below + above) / 3)
        for _ in range(_NARROWINGS if width > 0 else 0):
            near = width if above >= below else -width
            far = -near if min(below, above) >= width else 2 * near
            first, second = (function(centre + step * unit) - values for step in (near, far))
            if np.isfinite([first, second]).all():
                curvatures[:, axis, axis] = 2 * (second / far - first / near) / (far - near)
                slopes[:, axis] = first / near - curvatures[:, axis, axis] * near / 2
                steps[axis], rises[axis] = near * unit, first
                break
            width /= 4
    widths = steps.diagonal()
    for one, other in combinations(np.flatnonzero((widths != 0) & (low < centre) & (centre < high)), 2):
        joint = function(centre + steps[one] + steps[other]) - values - rises[one] - rises[other]
        mixed = np.nan_to_num(joint, posinf=0, neginf=0) / (widths[one] * widths[other])
        curvatures[:, one, other] = curvatures[:, other, one] = mixed
    return Quadratic(centre, values, slopes, curvatures, widths != 0)
