"""The least mass of one cell for several independent lines, at a cost that only adds up over them."""

import numpy as np

from ruinopt.discretize.cells import rows
from ruinopt.discretize.dynamics import Array, Generator, Levels
from ruinopt.discretize.search import Search


def best_by_lines(
    whole: Search, close: Array, edges: Array, slopes: Array, masses: Array, cell: int
) -> tuple[Array, float]:
    """The least of Σ inflowₗ/Σ pivotₗ, by Dinkelbach's method, or infinity if the surplus cannot rise there.

    For a trial mass m each line minimises inflowₗ − m·pivotₗ by itself, and their ratio is the next trial.
    `whole` is the search that this stands in for, and `close` says how closely to locate each control.
    """
    cells, trial = np.array([cell]), _extrapolated_mass(edges, masses, cell)
    seeds, scan, found, seen = whole.seeds, whole.scan, whole.seeds[:1].repeat(3, axis=0), list[Array]()

    def score(generator: Generator, _: Levels) -> Array:
        row = rows(generator, edges, cells, slopes=slopes)
        excess = -(row[..., :1] + row[..., 1:-1] @ masses[:cell, None] + trial * row[..., -1:])
        income = generator.income + generator.interest * edges[cell] + 0 * excess
        seen.append(np.concatenate([excess, row[..., -1:], income], axis=-1).reshape(-1, 3))
        return excess

    for _ in range(8):
        totals = np.zeros(3)
        for line, own in whole.space.lines:
            seen.clear()
            if line.axes:
                starts = whole.starts[:, own]
                search = Search(
                    line,
                    score,
                    seeds[:, own],
                    surplus=whole.surplus,
                    scan=scan,
                    starts=starts,
                    close=close[own].min(),
                )
                best, least = search.best()
                found[:, own] = best[np.minimum(np.arange(len(found)), len(best) - 1)]
            else:
                least = score(line.generator({}), {}).item()
            terms = np.concatenate(seen)
            totals += terms[np.nanargmin(np.abs(terms[:, 0] - least))]
        excess, pivot, income = totals
        if not (pivot > 0 and income > 0):
            return found, np.inf
        trial += excess / pivot
        # The mass errs by the square of the trial's error, so one of first order in the cells is enough.
        if abs(excess) <= 3 / len(edges) * pivot * trial:
            break
        seeds, scan = found.copy(), scan and bool(abs(excess) > 0.1 * pivot * trial)
    return found, max(trial, 0.0)


def _extrapolated_mass(edges: Array, masses: Array, cell: int) -> float:
    """On the exponential trend of φ′ through the two cells before."""
    near = edges[max(cell - 2, 0) : cell + 2]
    widths, (*_, earlier, last) = (
        np.diff(near),
        [0.0, 0.0, *(masses[max(cell - 2, 0) : cell] / np.diff(near)[:-1])],
    )
    trend = (
        (last / earlier) ** min(widths[1:].sum() / widths[:-1].sum(), 2) if min(earlier, last) > 0 else 1.0
    )
    return float(last * min(trend, 2.0) * widths[-1])
