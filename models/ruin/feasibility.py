"""Starts that obey the rows: projection onto the linear ones, then an elastic program for the rest."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.modeling import unique_component_name

from ruinopt.models.ruin.model import HOLDS, bounds_of
from ruinopt.models.ruin.outcome import gave_up
from ruinopt.models.ruin.rows import is_linear, sort_rows
from ruinopt.models.ruin.runs import COARSE, FINE, MIDDLE, Ended, Goal, Iterate, Runs
from ruinopt.solvers.audit import values_and_sizes
from ruinopt.solvers.elastic import deactivated

_NEARLY = 1e-6  # a start may break a row by this share of its size
_ROOM = 0.01  # and needs no more room in it than this share
_DISTINCT = 0.05  # starts whose coordinates are all closer than this end alike
_STATIONARY = 0.01  # a run that could still shed this share of its violation has shown nothing


def feasible_starts(runs: Runs, guesses: Sequence[Iterate]) -> list[Iterate]:
    """Starts that obey the linear rows, of which the first obeys every row. Empty if they clash."""
    projected = _projected(runs, guesses)
    profitable = [start for start in projected if not _ruin_is_certain(runs, start)]
    for start in profitable:
        runs.load(start)
        if (runs.slacks() >= -HOLDS).all():
            return [start, *(other for other in profitable if other is not start)]
    found = _repaired(runs, profitable or projected) if projected else None
    if found and _ruin_is_certain(runs, found):
        with _net_profit(runs):
            found = _repaired(runs, [*profitable, found], conclusive=False) or found
    return [found, *profitable] if found else []


def least_relaxation(runs: Runs, rows: Sequence[Any], start: Iterate) -> Iterate:
    """The point at which these rows must give way by the least, in their own units, while the rest hold."""
    runs.check(start, spacing=COARSE.spacing)
    with _elastic(runs, rows, [1.0] * len(rows), None) as give:
        goal = _least(runs, give, max(abs(give.value), 1e-12))
        for stage in (COARSE, MIDDLE, FINE):
            ended = runs.run(start, stage, lambda: goal)
            start = runs.check(runs.on_bounds(ended.point)).point
        return runs.settle(ended, FINE, lambda: goal)[1].point


def _ruin_is_certain(runs: Runs, point: Iterate) -> bool:
    runs.load(point)
    return not np.isfinite(runs.masses()).all()


def _projected(runs: Runs, guesses: Sequence[Iterate]) -> list[Iterate]:
    found: list[Iterate] = []
    for guess in guesses:
        runs.load(guess)
        if not runs.project():
            return []
        point = runs.here()
        if point.own or all(
            np.abs(point.coordinates - other.coordinates).max() > _DISTINCT for other in found
        ):
            found.append(point)
    return found


def _repaired(runs: Runs, starts: Sequence[Iterate], conclusive: bool = True) -> Iterate | None:
    """A point that obeys every row, or None. To be `conclusive`, some run must end at a least violation."""
    rows = [row for row in runs.program.rows if not is_linear(runs.program, row)]
    if not rows:
        return starts[0]
    if len(rows) > len(sort_rows(runs.program).caps):
        starts = [*starts, *_projected(runs, _scattered(runs, starts[0]))]
    failures = []
    for start in starts:
        violation, ended = _least_violation(runs, rows, start)
        if violation <= _NEARLY:
            return runs.here()
        failures.append(ended)
    if conclusive and not any(
        each.solved.violation < 1e-5 and each.stationarity() < _STATIONARY for each in failures
    ):
        raise gave_up(runs.solver.name, failures[0].solved.run)
    return None


def _scattered(runs: Runs, like: Iterate) -> list[Iterate]:
    """Constant levels across their ranges, with the user's variables moved off any saddle point."""
    rng, variables = np.random.default_rng(0), [var for var, _ in like.own]
    now = np.array([value or 0.0 for _, value in like.own])
    points = []
    for share in (0.05, 0.5, 0.95):
        moved = np.clip(now + (1 + np.abs(now)) * rng.normal(size=len(now)), *bounds_of(variables))
        own = tuple(zip(variables, moved.tolist(), strict=True))
        points.append(Iterate(np.broadcast_to(share * runs.menu.lengths, like.coordinates.shape), own))
    return points


def _least_violation(runs: Runs, rows: Sequence[Any], start: Iterate) -> tuple[float, Ended]:
    """The least worst relative violation, on finer lattices for as long as its sign is in doubt."""
    runs.load(start)
    runs.slacks()  # which gives the outputs their values
    sizes = np.nan_to_num(values_and_sizes([row.body for row in rows])[1], posinf=0.0).tolist()
    units = [
        max(abs(row.lb or 0), abs(row.ub or 0)) or size or 1.0 for row, size in zip(rows, sizes, strict=True)
    ]
    with _elastic(runs, rows, units, -_ROOM) as give:
        goal = _least(runs, give, max(abs(give.value), 10 * _ROOM))
        for stage in (COARSE, MIDDLE, FINE, FINE):
            ended = runs.run(start, stage, lambda: goal)
            start = runs.check(ended.point).point
            violation = _worst(rows, units) if ended.solved.violation < 1e-5 else math.inf
            if violation <= (-_ROOM / 10 if stage is COARSE else _NEARLY) or violation > 5 * _ROOM:
                break
    return violation, ended


def _least(runs: Runs, give: Any, size: float) -> Goal:
    runs.program.model.scaling_factor[give] = 1 / size
    return Goal(give, size)


def _worst(rows: Sequence[Any], units: Sequence[float]) -> float:
    bodies = values_and_sizes([row.body for row in rows])[0]
    low, high = np.array([(row.lb, row.ub) for row in rows], dtype=float).T
    return float(np.nan_to_num(np.fmax(low - bodies, bodies - high) / units, nan=np.inf).max())


@contextmanager
def _elastic(runs: Runs, rows: Sequence[Any], units: Sequence[float], least: float | None) -> Iterator[Any]:
    """For a while, each row gives way by its unit times one new variable."""
    model, block, worst = runs.program.model, pyo.Block(), _worst(rows, units)
    model.add_component(unique_component_name(model, "elastic"), block)
    block.give = pyo.Var(
        bounds=(least, None), initialize=max(worst if worst < 1e300 else 1.0, least or -math.inf)
    )
    block.rows = pyo.ConstraintList()
    for row, unit in zip(rows, units, strict=True):
        if row.has_lb():
            block.rows.add(row.body + unit * block.give >= row.lb)
        if row.has_ub():
            block.rows.add(row.body - unit * block.give <= row.ub)
    try:
        with deactivated(rows):
            yield block.give
    finally:
        model.scaling_factor.pop(block.give, None)
        model.del_component(block)


@contextmanager
def _net_profit(runs: Runs) -> Iterator[None]:
    """ψ is flat at 1 where a large surplus does not grow, so only a row of its own can lead out of there."""
    program = runs.program
    least = 1e-3 * float(program.book.at({}).premium) - program.book.interest * program.surplus[-1]
    row = pyo.Constraint(expr=program.variables["profit"][-1] >= least)
    program.model.add_component(unique_component_name(program.model, "net_profit"), row)
    try:
        yield
    finally:
        program.model.del_component(row)
