"""The HJB equation integrated over cells of any widths.

The unknowns are the masses of φ′ in the cells, relative to φ(0) = 1. The last cell is unbounded:
its row is the closure, exact without interest, and its stated width only places its middle.
"""

import numpy as np
from scipy.linalg import solve_triangular

from ruinopt.discretize.dynamics import Array, Cells, Checkpoint, Generator, GeneratorOfCells
from ruinopt.discretize.grid import middles

BLOCK = 48  # rows worked out together: enough to hide NumPy's overhead, few enough to stay in cache
_STALLED_GROWTH = 20  # of φ across a cell through which the surplus cannot rise
# From this many of its widths away, differences across a cell are rounding error: of the second
# stop-loss moment, and of its integral.
_POINT_LIKE, _LEVEL_LIKE = 1e6, 1e4


def rows(
    generator: Generator, edges: Array, cells: Cells, first: int | Cells = 0, slopes: Array | None = None
) -> Array:
    """The equation c(x)·g(x) = λ·[φ(0)·S(x) + ∫₀ˣ g(t)·S(x − t) dt] for g = φ′, integrated over each cell.

    With π(t) = E (Z − t)₊, the drift d(x) = c(x) − λ·E Z, and the mass mⱼ of g on cell j of width hⱼ:

        0 = d·mᵢ + λ·φ(0)·[π(xᵢ₊₁) − π(xᵢ)] + λ·Σ_{j≤i} mⱼ·[Kⱼ(xᵢ₊₁) − Kⱼ(xᵢ)]/hⱼ

    where Kⱼ(x) is ∫ π(x − t) dt over the part of cell j below x. The last cell has xᵢ₊₁ = ∞, so π = K = 0.

    `cells` and the generator's terms broadcast to a shape (..., 1). The result has the shape (..., columns):
    the coefficient of φ(0), then those of the masses from cell `first` to the last of `cells`.
    Each cell may have a `first` of its own, which gives the band of a banded system.

    g is level within a cell, or has the relative slope g′/g in `slopes`. Level cells suit extrapolation, but
    are too coarse to choose a control by: an atom of Z would stick to multiples of their width.
    """
    kernel, columns = generator.kernel, first + np.arange((cells - first).max() + 2)
    left, right, behind, columns = edges[cells], edges[cells + 1], edges[columns], columns[..., :-1]
    bounded = cells < len(edges) - 2
    widths, centre = behind[..., 1:] - behind[..., :-1], (left + right) / 2
    if slopes is not None:
        centre = centre + slopes[cells] * (right - left) ** 2 / 12
        slope = slopes[columns] * (widths * _LEVEL_LIKE > left - behind[..., 1:])

    def crossing(edge: Array) -> Array:
        """Kⱼ at an edge, for every cell j."""
        gap = np.maximum(edge - behind, 0)
        if slopes is None:
            second = kernel.second_stop_loss(gap)
            crossed = second[..., 1:] - second[..., :-1]
        else:
            second, area = kernel.second_stop_loss_and_integral(gap)
            rise = (gap[..., :-1] - gap[..., 1:]) * (slope / 2)
            swept = (area[..., 1:] - area[..., :-1]) * slope
            crossed = second[..., 1:] * (rise + 1) + second[..., :-1] * (rise - 1) + swept
        if gap.max() > 100 * _POINT_LIKE * widths.min():
            point = widths * kernel.stop_loss(gap[..., 1:] + widths / 2)
            crossed = np.where(gap[..., 1:] > _POINT_LIKE * widths, point, crossed)
        return crossed

    ahead = crossing(right)
    weights = ((ahead if bounded.all() else ahead * bounded) - crossing(left)) * (generator.rate / widths)
    weights = weights + (columns == cells) * (generator.drift + generator.interest * centre)
    ends = kernel.stop_loss(np.concatenate([left, right], axis=-1))
    found = np.empty((*weights.shape[:-1], 1 + weights.shape[-1]))
    found[..., :1], found[..., 1:] = generator.rate * (ends[..., 1:] * bounded - ends[..., :1]), weights
    return found


def inflow_and_pivot(
    generator: Generator, edges: Array, cells: Cells, slopes: Array, masses: Array
) -> tuple[Array, Array]:
    """Row i as pivot·mᵢ = inflow, given the masses before it. The cells have the shape (cells, 1, 1)."""
    reach = np.atleast_3d(generator.kernel.largest).max(axis=1, keepdims=True)
    band = (cells + 1 - np.maximum(edges.searchsorted(edges[cells] - reach) - 1, 0)).max()
    first = np.maximum(cells + 1 - band, 0)
    found, columns = rows(generator, edges, cells, first, slopes), first + np.arange(band)
    weights = np.stack([-masses[columns] * (columns < cells), columns == cells], axis=-1)[:, 0]
    terms = found[..., 1:] @ weights
    return terms[..., :1] - found[..., :1], terms[..., 1:]


def with_pivots(found: Array, edges: Array, cells: Cells, first: int = 0) -> Array:
    """The rows, with the pivot of every bounded cell, the coefficient of its own mass, made positive.

    Where the surplus cannot rise through a cell, φ is zero below it. A pivot that lets φ grow
    steeply there says nearly the same, and keeps the system solvable.
    """
    widths = np.diff(edges)
    own = np.arange(first - 1, int(cells.max()) + 1) == cells
    behind = np.r_[0.02 * widths[0] * (first == 0), widths[first : int(cells.max()) + 1]]
    inflow = -((found * ~own) @ behind)[..., None] / widths[cells]
    pivot = (found * own).sum(axis=-1, keepdims=True)
    lacking = np.maximum(inflow / _STALLED_GROWTH - pivot, 0) * (cells < len(widths) - 1)
    return (
        found + lacking * (2 * own - _STALLED_GROWTH * np.roll(own, -1, axis=-1)) if lacking.any() else found
    )


def masses(
    generator_of: GeneratorOfCells,
    edges: Array,
    reach: Array,
    checkpoint: Checkpoint,
    slopes: Array | None = None,
) -> Array:
    """The masses under one control a cell. The last is infinite if it makes no profit.

    Claims in a cell take at most `reach` off the surplus, which makes the system banded.
    """
    count = len(edges) - 1
    found = np.zeros(count)
    for start in range(0, count, BLOCK):
        checkpoint()
        cells = np.arange(start, min(start + BLOCK, count))
        first = max(int(edges.searchsorted((edges[cells] - reach[cells]).min())) - 1, 0)
        column = cells[:, None]
        block = with_pivots(rows(generator_of(column), edges, column, first, slopes), edges, column, first)
        past, present = np.split(block, [1 + start - first], axis=1)
        known, pivots = past @ np.r_[1.0, found[first:start]], present.diagonal().copy()
        np.fill_diagonal(present, np.where(rising := pivots > 0, pivots, 1.0))
        found[cells] = solve_triangular(present, -known, lower=True, check_finite=False)
        rescale(found, found[cells].max())
        if not rising.all():
            found[start + rising.argmin() :] = np.inf
            break
    return found


def rescale(masses: Array, latest: float) -> None:
    """Keep growing masses from overflow, in place. Beside such masses φ(0) = 1 is nothing either way."""
    if latest > 1e100:
        masses *= 1e30 / latest


def mass_up_to(
    generator_of: GeneratorOfCells, edges: Array, found: Array, surplus: Array, seconds: Array | None = None
) -> Array:
    """The mass between each surplus and the edge below it.

    It comes from the equation itself, which keeps the kinks of φ that interpolation would round off.
    For one control on even cells, `seconds` may give the kernel's `second_stop_loss` at the edges.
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
        generator, left, behind = generator_of(cell), edges[cell], edges[: cell.max() + 1]
        kernel = generator.kernel
        lags = np.maximum(cell - np.arange(len(behind)), 0)
        spent = kernel.second_stop_loss(np.maximum(left - behind, 0)) if seconds is None else seconds[lags]
        swept = kernel.second_stop_loss(np.maximum(x - behind, 0)) - spent
        total = (swept @ steps[: len(behind)])[:, None] + kernel.mean * density[cell] * (x - left)
        total += np.diff(kernel.stop_loss(np.hstack([x, left])))
        income = np.maximum(generator.income + generator.interest * (left + x) / 2, 1e-100)
        partial[chosen] = (
            np.minimum(generator.rate * total, income * np.abs(found[cell]))[:, 0] / income[:, 0]
        )
    return partial


def density_slopes(edges: Array, found: Array, onto: Array) -> Array:
    """Relative slopes of φ′ for the cells between the edges `onto`, from the masses on another grid.

    Of the slopes on either side of a cell the gentler is taken, so a jump of φ′ gives no slope (minmod).
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        sides = np.diff(np.log(found / np.diff(edges))[:-1]) / np.diff(middles(edges)[:-1])
    sides = np.nan_to_num(np.r_[sides[0], sides, sides[-1], sides[-1]], posinf=0, neginf=0)
    gentler = np.median([sides[:-1], sides[1:], np.zeros(len(found))], axis=0)
    # A straight line with the first moment of the exponential, and never below zero.
    half = np.diff(onto) / 2
    rise = np.interp(middles(onto), middles(edges), gentler) * half
    slopes = np.clip(rise / np.sqrt(1 + 2 * rise**2 / 15), -0.8, 0.8) / half
    slopes[-1] = 0
    return slopes


def beyond(found: Array) -> Array:
    """The mass above each edge, summed from the far end so that small tails keep their digits."""
    return np.append(np.cumsum(found[::-1])[::-1], 0.0)
