"""Where the runs of a linked program begin, and the moves between them that no gradient can make."""

from dataclasses import replace
from functools import partial

import numpy as np

from ruinopt.discretize.dynamics import Array
from ruinopt.discretize.grid import gentler_slopes, middles
from ruinopt.discretize.march import March
from ruinopt.models.ruin.rows import minimises_ruin
from ruinopt.models.ruin.runs import Iterate, Runs
from ruinopt.solvers.audit import values_and_sizes
from ruinopt.solvers.tolerances import ACTIVE

_MENDABLE = 1e-3  # a start that breaks no row by more is as good as feasible
_TYPICAL = 0.1  # levels are typical where ψ has fallen to this share of ψ(0)


def starting_points(runs: Runs, cold: bool) -> dict[str, Iterate]:
    """By name: the unlinked optimum, its typical levels held constant, and the most profitable levels."""
    march, own = runs.mesh.march, runs.here().own
    profitable = np.broadcast_to(march.menu.most_profitable[0], march.coordinates.shape)
    if cold:
        return {"cold": Iterate(profitable, own)}
    points = {"march": march.coordinates}
    if not march.certain_ruin:
        typical = min(int(np.argmax(march.ruin < _TYPICAL * march.ruin[0])), len(profitable) - 1)
        points["constant"] = np.broadcast_to(march.coordinates[typical], profitable.shape)
    if len(march.menu.axes) == 1:
        points["most profitable"] = profitable
    else:  # a further lever must not do worse than each one alone
        alone = replace(march, coordinates=profitable)
        points |= {f"{name} alone": alone.with_control_redone(k) for k, name in enumerate(march.menu.axes)}
    return {name: Iterate(coordinates, own) for name, coordinates in points.items()}


def merit(runs: Runs, point: Iterate) -> tuple[bool, float]:
    """Whether a point breaks the rows, and its objective, so that the better point sorts first."""
    runs.load(point)
    broken, objective = bool((runs.slacks() < -_MENDABLE).any()), runs.program.objective
    signed = int(objective.sense) * float(values_and_sizes([objective.expr])[0][0])
    return broken, signed if signed == signed else np.inf


def interpolated(grid: March, edges: Array) -> Array:
    """The coordinates on other cells. Each level follows its trend within a cell, and jumps stay."""
    old, new, levels = middles(grid.edges), middles(edges), {}
    owner = grid.policy.cell(new)
    for name, level in grid.policy.levels.items():
        level = np.minimum(level, grid.menu.axes[name].top)
        slopes = np.append(gentler_slopes(old, level)[:-1], 0)  # the last cell is unbounded
        levels[name] = level[owner] + slopes[owner] * (new - old[owner])
    return grid.menu.coordinates(levels)


def remarched(runs: Runs, point: Iterate) -> Iterate:
    """The point with each level that no row ties marched afresh, while the others are held."""
    for axis in np.flatnonzero(~runs.tied).tolist():
        if (grid := runs.as_march(point.coordinates)).certain_ruin:
            break
        point = replace(point, coordinates=grid.with_control_redone(axis))
    return point


def with_jumps_moved(runs: Runs, point: Iterate) -> Iterate:
    """The point with its jumps walked downhill, if that is better, and its loose levels marched afresh.

    A solver cannot move a jump, because the cell beside it would have to cross a ridge. Where rows hold
    cells equal, a jump that walks across most of them takes the rest along.
    """
    grid = runs.as_march(point.coordinates)
    if grid.certain_ruin:
        return point
    walked = np.where(runs.tied, grid.with_jumps_moved(), point.coordinates)
    if (walked != point.coordinates).any():
        runs.load(replace(point, coordinates=walked))
        runs.project()
        if np.abs((here := runs.here()).coordinates - point.coordinates).max() > ACTIVE:
            point = min(point, here, key=partial(merit, runs))
    rival = remarched(runs, point)
    # A coarse lattice rounds off the kinks that the march follows, so its objective is no judge of the two.
    if rival is point or (minimises_ruin(runs.program) and not merit(runs, rival)[0]):
        return rival
    return min(point, rival, key=partial(merit, runs))
