"""The HJB equation integrated over cells of any widths.

The unknowns are the masses of φ′ in the cells, relative to φ(0) = 1. The last cell is unbounded:
its row is the closure, exact without interest, and its stated width only places its middle.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import pairwise
from operator import add
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrsv

from ruinopt.discretize.dynamics import Array, Cells, Checkpoint, Generator, GeneratorOfCells
from ruinopt.discretize.grid import middles, minmod, split

BLOCK = 48  # rows worked out together: enough to hide NumPy's overhead, few enough to stay in cache
_BATCH = 40_000  # look-ups in one call, for the same reason
_MOST_ROWS = 110  # in a block, half of whose square lies above the diagonal
_STALLED_GROWTH = 20  # of φ across a cell through which the surplus cannot rise
_AT_ZERO = 0.02  # φ(0) over the first cell's mass, when a row is tried on a level density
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
    return _rows_of_runs(generator, edges, cells, 1, first, slopes)[0]


class _Terms(NamedTuple):
    """Row i is rate·[source·φ(0) + Σⱼ crossedⱼ·mⱼ/hⱼ] + diagonal·mᵢ, with j in `columns`."""

    source: Array
    crossed: Array
    diagonal: Array
    columns: Cells
    widths: Array  # hⱼ


def _terms(
    generator: Generator, edges: Array, cells: Cells, length: int, first: int | Cells, slopes: Array | None
) -> _Terms:
    """The terms for the run of `length` cells that each of the `cells` begins, on a new first axis.

    The cells of a run have the same controls, so they share the look-ups at the edges between them.
    """
    kernel, diagonal = generator.kernel, generator.drift
    marks = cells + np.arange(length + 1).reshape(-1, *[1] * max(cells.ndim, diagonal.ndim))
    at, cells, last = edges[marks], marks[:-1], marks[-1]
    columns = first + np.arange((last - first).max() + 1)
    behind, columns = edges[columns], columns[..., :-1]
    gap, widths = np.maximum(at - behind, 0), behind[..., 1:] - behind[..., :-1]
    bounded = marks < len(edges) - 1 if last.max() == len(edges) - 1 else None

    def change(values: Array) -> Array:
        """Across each row's cell. All terms are zero at the infinite end of the last."""
        return values[1:] - values[:-1] if bounded is None else values[1:] * bounded[1:] - values[:-1]

    if slopes is None:
        second = change(kernel.second_stop_loss(gap))
        crossed = second[..., 1:] - second[..., :-1]
    else:
        slope = slopes[columns] * (widths * _LEVEL_LIKE > gap[:-1, ..., 1:])
        second, area = kernel.second_stop_loss_and_integral(gap)
        # The sums below take a row's own cell to lie behind its lower edge too. π₂(0) undoes that.
        diagonal = diagonal + generator.rate * slopes[cells] * second[0, ..., -1:]
        second, area, rise = change(second), change(area), widths * slope / 2
        crossed = (area[..., 1:] - area[..., :-1]) * slope
        crossed += second[..., 1:] * (rise + 1)
        crossed += second[..., :-1] * (rise - 1)
    if at.max() > 100 * _POINT_LIKE * widths.min():
        point = widths * change(kernel.stop_loss(gap[..., 1:] + widths / 2))
        crossed = np.where(gap[:-1, ..., 1:] > _POINT_LIKE * widths, point, crossed)
    if generator.interest:
        lean = 0.0 if slopes is None else slopes[cells] * (at[1:] - at[:-1]) ** 2 / 12
        diagonal = diagonal + generator.interest * ((at[:-1] + at[1:]) / 2 + lean)
    return _Terms(change(kernel.stop_loss(at)), crossed, diagonal, columns, widths)


def _rows_of_runs(
    generator: Generator, edges: Array, cells: Cells, length: int, first: int | Cells, slopes: Array | None
) -> Array:
    """`rows` for runs of cells, as in `_terms`."""
    source, crossed, diagonal, _, widths = _terms(generator, edges, cells, length, first, slopes)
    found = np.empty((*np.broadcast(diagonal, crossed).shape[:-1], 1 + crossed.shape[-1]))
    found[..., :1] = generator.rate * source
    np.multiply(crossed, generator.rate / widths, out=found[..., 1:])
    starts = np.arange(0, found.size, found.shape[-1]).reshape(*found.shape[:-1], 1)
    own = 1 + cells - first + np.arange(length).reshape(-1, *[1] * (found.ndim - 1))
    found.reshape(-1)[starts + own] += diagonal
    return found


def first_reached(edges: Array, surplus: Array, reach: Array) -> Cells:
    """The lowest cell to which a claim of at most `reach` can take each surplus."""
    return np.maximum(edges.searchsorted(surplus - reach) - 1, 0)


def inflow_and_pivot(
    generator: Generator, reach: Array, edges: Array, cells: Cells, slopes: Array, masses: Array
) -> tuple[Array, Array]:
    """Row i as pivot·mᵢ = inflow, given the masses before it. The cells have the shape (cells, 1, 1)."""
    reach = reach.max(axis=1, keepdims=True) if reach.ndim > 1 else reach
    band = (cells + 1 - first_reached(edges, edges[cells], reach)).max()
    terms = _terms(generator, edges, cells, 1, np.maximum(cells + 1 - band, 0), slopes)
    columns, weights = terms.columns[:, 0], np.empty((len(cells), band, 2))
    weights[..., 0], weights[..., 1] = masses[columns] * (columns < cells[:, 0]), columns == cells[:, 0]
    sums = generator.rate * (terms.crossed[0] @ (weights / terms.widths[:, 0, :, None]))
    return -generator.rate * terms.source[0] - sums[..., :1], sums[..., 1:] + terms.diagonal[0]


def give_pivots(found: Array, edges: Array, cells: Cells, first: int = 0) -> None:
    """Make the pivot of every bounded cell, the coefficient of its own mass, positive, in place.

    `found` has a row for each of the `cells`. Where the surplus cannot rise through a cell, φ is zero below
    it. A pivot that lets φ grow steeply there says nearly the same, and keeps the system solvable.
    """
    each, own, behind = np.arange(len(cells)), cells + (1 - first), np.empty(found.shape[1])
    behind[0] = _AT_ZERO * edges[1] * (first == 0)
    behind[1:] = edges[first + 1 : first + len(behind)] - edges[first : first + len(behind) - 1]
    pivot = found[each, own]
    lacking = (pivot - found @ behind / behind[own]) / _STALLED_GROWTH - pivot
    if lacking.max() > 0:
        lacking = np.maximum(lacking, 0) * (cells < len(edges) - 2)
        found[each, own] += 2 * lacking
        found[each, own - 1] -= _STALLED_GROWTH * lacking


def masses(
    generator_of: GeneratorOfCells,
    edges: Array,
    reach: Array,
    checkpoint: Checkpoint,
    slopes: Array | None = None,
    parts: Sequence[int] = (1,),
) -> list[Array]:
    """The masses under one control a cell. The last is infinite if it makes no profit.

    There is an array for each number of equal `parts` into which the cells are cut, and each number divides
    the last. A row of a coarser grid is the sum of the finest grid's, so only those are worked out.
    Claims in a cell take at most `reach` off the surplus, which makes the system banded.
    """
    count, finest, start = len(edges) - 1, parts[-1], 0
    grids, found = [split(edges, each) for each in parts], [np.zeros(count * each) for each in parts]
    firsts = first_reached(edges, edges[:-1], reach)
    while start < count:
        checkpoint()
        size = _BATCH // ((start - firsts[start] + BLOCK) * finest * (finest + 1))
        stop = min(start + min(max(size, 2), _MOST_ROWS), count)
        cells, first = np.arange(start, stop)[:, None], int(firsts[start:stop].min())
        generator = generator_of(cells)
        # Each cell's parts are a run. So is the whole block, if one generator serves all its cells.
        runs, height = finest * cells[: generator.drift.size], finest * len(cells)
        block = _rows_of_runs(generator, grids[-1], runs, height // len(runs), finest * first, slopes)
        blocks = [block.swapaxes(0, 1).reshape(height, -1)]
        for finer, coarser in pairwise(parts[::-1]):
            blocks.append(_merged(blocks[-1], finer // coarser))
        may_stall = (generator.drift + generator.interest * edges[cells] <= 0).any()
        for each, grid, solved, block in zip(parts, grids, found, blocks[::-1], strict=True):
            if may_stall:
                give_pivots(block, grid, np.arange(start * each, stop * each), first * each)
            _solve(block, solved, first * each, start * each)
        start = stop
    return found


def _merged(block: Array, factor: int) -> Array:
    """The rows of cells that are each `factor` of the block's, and share their mass evenly among those."""
    summed = reduce(add, (block[part::factor] for part in range(factor)))
    shared = reduce(add, (summed[:, 1 + part :: factor] for part in range(factor))) * (1 / factor)
    return np.concatenate([summed[:, :1], shared], axis=1)


def _solve(block: Array, found: Array, first: int, start: int) -> None:
    """Fill in the masses of a block of rows, in place. From a cell with no pivot on, they are infinite."""
    if found[start] == np.inf:
        return
    positive = block.diagonal(1 + start - first) > 0
    rising = len(block) if positive.all() else int(positive.argmin())
    for low in range(0, rising, BLOCK):  # few enough rows that growing masses cannot overflow among them
        some, solved = block[low : min(low + BLOCK, rising)], start + low - first
        known = some[:, 0] + some[:, 1 : 1 + solved] @ found[first : start + low]
        fresh = dtrsv(some[:, 1 + solved : 1 + solved + len(some)].T, -known, trans=1)
        found[start + low : start + low + len(some)] = fresh
        rescale(found, fresh.max())
    if rising < len(block):
        found[start + rising :] = np.inf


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
    gentler = minmod(sides[:-1], sides[1:])
    # A straight line with the first moment of the exponential, and never below zero.
    half = np.diff(onto) / 2
    rise = np.interp(middles(onto), middles(edges), gentler) * half
    slopes = np.clip(rise / np.sqrt(1 + 2 * rise**2 / 15), -0.8, 0.8) / half
    slopes[-1] = 0
    return slopes


def beyond(found: Array) -> Array:
    """The mass above each edge, summed from the far end so that small tails keep their digits."""
    return np.append(np.cumsum(found[::-1])[::-1], 0.0)
