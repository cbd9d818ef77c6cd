"""A function as a polynomial on each of many panels, refined until it is right to rounding."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from ruinopt.models.laws.base import Array

Function = Callable[[Array], Array]

_DEGREE = 12
_TOLERANCE = 1e-12
_MOST_PANELS = 20_000  # a function that needs more is noise, which its errors then show
_EPSILON = float(np.finfo(float).eps)

NODES = chebyshev.chebpts2(_DEGREE + 1)  # on [−1, 1], with both ends, so that no kink hides at an edge
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(NODES, _DEGREE)).T
_TO_POWERS = np.array(
    [np.pad(chebyshev.cheb2poly(row), (0, _DEGREE - n)) for n, row in enumerate(np.eye(_DEGREE + 1))]
)


class Panels(NamedTuple):
    """Adjoining intervals, each with the values of a polynomial and an estimate of its error."""

    left: Array
    right: Array
    values: Array  # a row for each panel, at its nodes
    errors: Array

    @property
    def widths(self) -> Array:
        return self.right - self.left


def resolve(function: Function, edges: Array, start: float, narrowest: float) -> Panels:
    """Halve the panels between `edges` until each polynomial matches `function` in relative terms.

    The function is that of a claim of `start` plus its argument, which limits how finely it can be read.
    """
    left, right = edges[:-1], edges[1:]
    before, count = np.full(len(left), np.inf), 0
    done: list[Panels] = []
    while len(left):
        width = right - left
        values = function(np.minimum(left[:, None] + width[:, None] * (1 + NODES) / 2, right[:, None]))
        errors = np.abs(values @ _TO_CHEBYSHEV[:, -2:]).max(axis=1)
        least, most = values.min(axis=1), values.max(axis=1)
        grain = _EPSILON * (start + right)
        noise = (
            4 * grain * ((most - least) / width) + 4 * _EPSILON * is_complement(values).all(axis=1) + 1e-290
        )
        good = (
            (errors <= _TOLERANCE * least + noise) | (width <= 16 * grain + narrowest) | ~np.isfinite(errors)
        )
        if done:
            # A kink lies in one half. If neither half improves, the function itself is that noisy.
            stuck = (errors > before / 8) & (errors < 1e-8 * most)
            good |= stuck & np.roll(stuck, len(stuck) // 2)
        count += len(left)
        good |= count > _MOST_PANELS
        done.append(Panels(left[good], right[good], values[good], errors[good]))
        left, right, middle = left[~good], right[~good], (left + width / 2)[~good]
        left, right, before = np.append(left, middle), np.append(middle, right), np.tile(errors[~good], 2)
    return joined(done)


def is_complement(values: Array) -> Array:
    """Whether each value could be 1 − cdf, and so has only absolute accuracy."""
    return (values <= 1) & (1 - (1 - values) == values)


def joined(parts: list[Panels]) -> Panels:
    whole = [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]
    order = np.argsort(whole[0])
    return Panels(*(array[order] for array in whole))


def averages(values: Array, edge: int, weight: Function = np.ones_like) -> Array:
    """At each node x, the mean over u in [0, 1] of weight(u)·f(e + u·(x − e)), for the `edge` e = ±1.

    Integrals from an edge are these times the distance from it, and so stay accurate close to it.
    """
    points, sizes = legendre.leggauss(_DEGREE)
    u = (1 + points) / 2
    basis = chebyshev.chebvander(edge + np.outer(NODES - edge, u), _DEGREE)
    return values @ _TO_CHEBYSHEV @ np.einsum("q,nqk->kn", sizes * weight(u) / 2, basis)


def coefficients(values: Array) -> Array:
    """A row for each power, from the highest down, with an entry for each panel."""
    return np.ascontiguousarray((values @ _TO_CHEBYSHEV @ _TO_POWERS).T[::-1])


def evaluate(powers: Array, panel: Array, x: Array) -> Array:
    """Each `panel`'s polynomial at its x in [−1, 1], by Horner's rule on the `coefficients`."""
    found = powers[0].take(panel)
    for row in powers[1:]:
        found *= x
        found += row.take(panel)
    return found
