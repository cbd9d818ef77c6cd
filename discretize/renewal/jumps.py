"""Where ψ jumps, if a period's total has atoms.

ψ jumps at zero. If a period later it jumps by h at y, and the total is a with the chance p, then now it jumps
by p·h at (y + a − c)/growth. Whole claims often leave the surplus exactly on such a jump. A grid with no
double node there takes the mean of its two sides, however fine it is.
"""

import math
from collections.abc import Mapping

import numpy as np

from ruinopt.discretize.dynamics import Array, Cells
from ruinopt.discretize.grid import apart
from ruinopt.discretize.renewal.step import Period

_LEAST_JUMP = 1e-7  # far below any default tolerance
_MOST_PERIODS = 50  # through which jumps are followed
_DIGITS = 13  # of a place, so that a whole number comes out as one


def jumps_of_ruin(
    options: Mapping[int, Period],
    periods: int | None,
    growth: float,
    most: int,
    policy: tuple[Array, Cells] | None = None,
) -> Array:
    """The places of the `most` highest jumps of ψ, highest first, in the last so many `periods` or for ever.

    A `policy` has its cells' lower edges, and their options by period. Without one, any option may be taken.
    """
    if not (tie := max((each.tie for each in options.values()), default=0.0)):
        return np.zeros(0)
    atoms = {number: _highest(np.array(each.atoms), 2 * most) for number, each in options.items()}
    found = [np.zeros((2, 0))]  # by the periods left: a row of places and one of heights
    for left in range(1, 1 + min(most if periods is None else periods, most, _MOST_PERIODS)):
        (places, heights), earlier = np.c_[[0.0, 1.0], found[-1]], found[:1]
        choices = policy[1][-min(left, len(policy[1]))] if policy else np.array(list(options))
        for number in options.keys() & choices.tolist():
            sizes, chances = atoms[number]
            starts = (places[:, None] + sizes - options[number].income).ravel() / growth
            kept = starts > tie
            if policy:
                kept &= choices[policy[0].searchsorted(starts + tie, "right") - 1] == number
            jumps = np.array([starts, np.outer(heights, chances).ravel()])
            earlier.append(_merged(np.add, jumps[:, kept], tie))
        found.append(_highest(_merged(np.maximum, np.hstack(earlier), tie), most))
        if not (policy or found[-1].size):
            break
    places = _highest(_merged(np.maximum, np.hstack(found), tie), most)[0]
    return places.round(_DIGITS - math.ceil(math.log10(places.max(initial=tie))))


def with_places(edges: Array, places: Array, scale: float) -> Array:
    """The `edges` as they are, with those `places` that differ from all of them by more than rounding."""
    places = apart(places, scale)
    known = np.isclose(places[:, None], edges, rtol=1e-9, atol=0).any(axis=1)
    return np.union1d(edges, places[~known])


def _merged(join: np.ufunc, jumps: Array, tie: float) -> Array:
    """A row of places and one of heights, with places within a `tie` made one and their heights joined."""
    places, heights = jumps[:, np.argsort(jumps[0], kind="stable")]
    [firsts] = np.nonzero(np.diff(places, prepend=-np.inf) > tie)
    return np.array([places[firsts], join.reduceat(heights, firsts)])


def _highest(jumps: Array, most: int) -> Array:
    """Of a row of places and one of heights, up to `most` columns, highest first."""
    return jumps[:, np.argsort(-jumps[1], kind="stable")[: min(most, (jumps[1] > _LEAST_JUMP).sum())]]
