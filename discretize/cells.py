"""The HJB equation integrated over cells of any widths.

The unknowns are the masses of φ′ in the cells, relative to φ(0) = 1. The last cell is unbounded:
its row is the closure, exact without interest, and its stated width only places its middle.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular

from ruinopt.discretize.grid import middles
from ruinopt.discretize.kernel import Array, Flow

Cells = NDArray[np.intp]
BLOCK = 48  # rows worked out together: enough to hide NumPy's overhead, few enough to stay in cache


def rows(flow: Flow, edges: Array, cells: Cells, first: int = 0, tilts: Array | None = None) -> Array:
    """Coefficients that cancel against [φ(0), the masses from cell `first` to the last of `cells`].

    `cells` and the flow's terms broadcast against each other, and have a last axis of length one.
    φ′ is level within a cell, or has the relative slope in `tilts`. Level cells suit extrapolation, but
    to choose a retention they are too coarse: it would stick to multiples of their width.
    """
    kernel, stop = flow.kernel, int(cells.max()) + 1
    left, right, behind = edges[cells], edges[cells + 1], edges[first : stop + 1]
    bounded = cells < len(edges) - 2
    widths, centre = behind[1:] - behind[:-1], (left + right) / 2

    def crossing(edge: Array) -> Array:
        gap = np.maximum(edge - behind, 0)
        if tilts is None:
            bend = kernel.bend(gap)
            crossed = bend[..., 1:] - bend[..., :-1]
        else:
            bend, area = kernel.bend_and_integral(gap)
            lean = (gap[..., :-1] - gap[..., 1:]) * (felt / 2)
            swept = (area[..., 1:] - area[..., :-1]) * felt
            crossed = bend[..., 1:] * (lean + 1) + bend[..., :-1] * (lean - 1) + swept
        if gap.max() > 1e8 * widths.min():  # far out in a heavy tail, the difference has no digits left
            point = widths * kernel.stop_loss(gap[..., 1:] + widths / 2)
            crossed = np.where(gap[..., 1:] > 1e6 * widths, point, crossed)
        return crossed

    if tilts is not None:
        centre = centre + tilts[cells] * (right - left) ** 2 / 12
        # From far away, the tilt of a narrow cell is nothing but rounding error.
        felt = tilts[first:stop] * (widths > 1e-4 * (left - behind[1:]))
    ahead = crossing(right)
    weights = ((ahead if bounded.all() else ahead * bounded) - crossing(left)) * (flow.rate / widths)
    weights = weights + (np.arange(first, stop) == cells) * (flow.drift + flow.interest * centre)
    source = flow.rate * (kernel.stop_loss(right) * bounded - kernel.stop_loss(left))
    return np.concatenate([np.broadcast_to(source, (*weights.shape[:-1], 1)), weights], axis=-1)


def with_pivots(found: Array, edges: Array, cells: Cells, first: int = 0) -> Array:
    """The rows, with every bounded cell's pivot made positive.

    Where the surplus cannot rise through a cell, φ is zero below it. A pivot that lets φ grow
    twentyfold a cell says nearly the same, and keeps the system solvable.
    """
    widths = np.diff(edges)
    own = np.arange(first - 1, int(cells.max()) + 1) == cells
    behind = np.r_[0.02 * widths[0] * (first == 0), widths[first : int(cells.max()) + 1]]
    inflow = -((found * ~own) @ behind)[..., None] / widths[cells]
    lacking = np.maximum(0.05 * inflow - (found * own).sum(axis=-1, keepdims=True), 0) * (
        cells < len(widths) - 1
    )
    return found + lacking * (2 * own - 20 * np.roll(own, -1, axis=-1)) if lacking.any() else found


def masses(
    flow_of: Callable[[Cells], Flow], edges: Array, reach: Array, pause: Callable[[], None] = lambda: None
) -> Array:
    """The masses under one control a cell, or NaN if the last makes no profit.

    Claims in a cell take at most `reach` off the surplus, which makes the system banded.
    """
    count = len(edges) - 1
    found = np.empty(count)
    for start in range(0, count, BLOCK):
        pause()
        cells = np.arange(start, min(start + BLOCK, count))
        first = max(int(edges.searchsorted((edges[cells] - reach[cells]).min())) - 1, 0)
        column = cells[:, None]
        block = with_pivots(rows(flow_of(column), edges, column, first), edges, column, first)
        past, present = np.split(block, [1 + start - first], axis=1)
        if not (present.diagonal() > 0).all():
            return np.full(count, np.nan)
        known = past @ np.r_[1.0, found[first:start]]
        found[cells] = solve_triangular(present, -known, lower=True, check_finite=False)
        if (largest := found[cells].max()) > 1e100:  # φ(0) is long since negligible
            found[: cells[-1] + 1] *= 1e30 / largest
    return found


def mass_up_to(
    flow_of: Callable[[Cells], Flow], edges: Array, found: Array, surplus: Array, bends: Array | None = None
) -> Array:
    """The mass between each surplus and the edge below it.

    It comes from the equation itself, which keeps the kinks of φ that interpolation would round off.
    For one control on even cells, `bends` may give the kernel's `bend` at the edges.
    """
    cells = np.minimum(edges.searchsorted(surplus, "right"), len(found)) - 1
    partial = np.zeros(len(surplus))
    inside = np.flatnonzero(surplus > edges[cells] * (1 + 1e-14))
    if not len(inside):
        return partial
    density = found / np.diff(edges)
    steps = np.diff(density, prepend=0)
    chunk = max(1, 100_000 // len(edges))
    for start in range(0, len(inside), chunk):
        chosen = inside[start : start + chunk]
        cell, x = cells[chosen, None], surplus[chosen, None]
        flow, left, behind = flow_of(cell), edges[cell], edges[: cell.max() + 1]
        kernel = flow.kernel
        lags = np.maximum(cell - np.arange(len(behind)), 0)
        spent = kernel.bend(np.maximum(left - behind, 0)) if bends is None else bends[lags]
        swept = kernel.bend(np.maximum(x - behind, 0)) - spent
        total = (swept @ steps[: len(behind)])[:, None] + kernel.mean * density[cell] * (x - left)
        total += np.diff(kernel.stop_loss(np.hstack([x, left])))
        income = np.maximum(flow.income + flow.interest * (left + x) / 2, 1e-100)
        partial[chosen] = np.minimum(flow.rate * total, income * np.abs(found[cell]))[:, 0] / income[:, 0]
    return partial


def tilts_from(edges: Array, found: Array, onto: Array) -> Array:
    """Relative slopes of φ′ for the cells between the edges `onto`, from the masses on another grid.

    Of the slopes on either side of a cell the gentler is taken, so a jump of φ′ tilts nothing.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        sides = np.diff(np.log(found / np.diff(edges))[:-1]) / np.diff(middles(edges)[:-1])
    sides = np.nan_to_num(np.r_[sides[0], sides, sides[-1], sides[-1]], posinf=0, neginf=0)
    slopes = np.median([sides[:-1], sides[1:], np.zeros(len(found))], axis=0)
    # A straight line with the first moment of the exponential, and never below zero.
    half = np.diff(onto) / 2
    lean = np.interp(middles(onto), middles(edges), slopes) * half
    tilts = np.clip(lean / np.sqrt(1 + 2 * lean**2 / 15), -0.8, 0.8) / half
    tilts[-1] = 0
    return tilts


def beyond(found: Array) -> Array:
    """The mass above each edge, summed from the far end so that small tails keep their digits."""
    return np.r_[np.cumsum(found[::-1])[::-1], 0.0]
