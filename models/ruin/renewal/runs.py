"""Runs of the nonlinear solver on a renewal model, and the check of where each one ends."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap

from ruinopt.discretize.curve import RuinCurve
from ruinopt.discretize.dynamics import Array, Mask
from ruinopt.models.results.result import SolverFacts
from ruinopt.models.ruin.model import assign, values
from ruinopt.models.ruin.renewal.equations import Equations
from ruinopt.models.ruin.renewal.model import RenewalModel
from ruinopt.models.ruin.runs import AT_THE_EDGE, tally
from ruinopt.models.watch import checkpoint, seconds_left
from ruinopt.solvers.audit import relative_slacks, values_and_sizes
from ruinopt.solvers.base import Run, Solver
from ruinopt.solvers.bridge import Bridge, Solved
from ruinopt.solvers.nonlinear import Effort, Point
from ruinopt.solvers.tolerances import FEASIBLE

_PROXIMAL = 1e-5  # holds a level that the objective hardly sees at its start, too weakly to move the others
_SMALLEST_RUIN = 1e-5  # a cell's ψ counts relatively, down to this
_RADIUS = 0.7  # of the trust region, in the coordinates: a level may about double or halve
_MOST_MOVES = 12  # of the trust region
_STATIONARY = 1e-6  # a relative gain that is not worth another move
_MOST_CHECKS = 6  # of one answer with the true law
_STRICT_CHECKS = 3  # the first so many also want binding rows tight, and levels back on their bounds
_MARGIN = 2e-6  # by which a nonlinear row is tightened, relatively, so that it holds for the true law too
NEARNESS = 1e-4  # a row with less relative slack binds
# An interior-point method stops this short of a bound, in the coordinates, and leaves one by this much if
# only the proximal term holds it there.
_AT_BOUND, _OFF_BOUND = 1e-4, 0.02


@dataclass(frozen=True)
class Checked:
    """Levels of shape (stages, cells, axes), evaluated with the true claim law."""

    levels: Array
    own: tuple[tuple[Any, float | None], ...]  # the user's variables
    curve: RuinCurve
    objective: float
    holds: bool


class Runs:
    """Runs of one solver on one renewal model, and their checks."""

    def __init__(self, program: RenewalModel, solver: Solver, facts: SolverFacts) -> None:
        self.program, self.layout, self.solver, self.facts = program, program.layout, solver, facts
        self.options: dict[str, Any] = {}
        self.tolerance = replace(self.layout.measure, problem=program.problem).tolerance
        self.attach()

    def attach(self) -> None:
        """Attach the equations, with an output for each variable that the rows or the objective mention."""
        self.equations = Equations(self.program)
        if self.layout.menu.ranged:
            self.equations.attach(self.program.model)

    def check(self, levels: Array | None = None) -> Checked:
        """Evaluate these levels, or the model's, and give the outputs their true values."""
        program, measure = self.program, self.layout.measure
        if levels is not None:
            program.set_table(levels)
        table = program.table()
        curve = measure.curve_of_policies(program.book, self.layout.policies(table), self.tolerance / 2)
        self.set_outputs(table, curve)
        objective = float(values_and_sizes([program.objective.expr])[0][0])
        own = tuple((var, var.value) for var in program.users_variables())
        return Checked(table, own, curve, objective, program.holds())

    def restore(self, point: Checked, everywhere: bool = False) -> None:
        """Put a checked point back into the model."""
        self.program.set_table(point.levels)
        for var, value in point.own:
            var.set_value(value, skip_validation=True)
        self.set_outputs(point.levels, point.curve, everywhere)

    def set_outputs(self, levels: Array, curve: RuinCurve, everywhere: bool = False) -> None:
        """Give the outputs their true values. A cell's ψ is costly, so it is only given where it is used."""
        program, layout, measure = self.program, self.layout, self.layout.measure
        terms = [layout.menu.terms_at(each) for each in levels.reshape(-1, levels.shape[-1])]
        assign(
            program.variables["ceded_premium"],
            np.array([each.ceded_premium for each in terms]) / measure.length,
        )
        assign(program.variables["profit"], np.array([each.period.profit for each in terms]) / measure.length)
        watched = {name: var for name, var in program.figures.items() if not isinstance(name, str)}
        assign(watched.values(), curve.ruin(np.r_[list(watched), layout.reported])[0][: len(watched)])
        used, first = program.mentioned(), layout.menu.named(levels[0, 0])
        if (total := program.figures.get("total_profit")) is not None and (everywhere or total in used):
            total.set_value(measure.total_profit(curve, first, layout.objective_surplus))
        for stage, cells in enumerate(np.arange(len(terms)).reshape(layout.shape)):
            wanted = [cell for cell in cells if everywhere or program.variables["ruin"][cell] in used]
            if wanted:
                ruin = measure.ruin_from(curve, first, program.surplus[wanted], stage)
                assign((program.variables["ruin"][cell] for cell in wanted), ruin)

    def calibrate(self) -> None:
        """Fit the equations to the true values that the model shows now."""
        self.equations.hold(self.program.table())
        self.equations.calibrate()

    def _size(self) -> float:
        """The size of the objective's terms, kept clear of zero so that it can scale the objective."""
        size = float(values_and_sizes([self.program.objective.expr])[1][0])
        if self.program.minimises_ruin:
            return max(size, 1e-8)
        return (
            max(size, 1e-3 * float(self.program.book.at({}).premium))
            if self.program.has_our_objective
            else size or 1.0
        )

    @contextmanager
    def _pursuing(self, separable: bool) -> Iterator[None]:
        """Scale the objective so that each cell's slope is near one. A `separable` one is every cell's ψ."""
        model, own, equations = self.program.model, self.program.objective, self.equations
        model.scaling_factor.update(
            zip(equations.inputs, (1 / (values(equations.inputs) + equations.shifts)).tolist(), strict=True)
        )
        expression, sense, scale = own.expr, int(own.sense), len(self.program.surplus) / self._size()
        if separable:
            equations.evaluate()
            worst = equations.ruin_at_nodes[:, ::2].repeat(2, axis=1)
            expression, sense, scale = 0, 1, 1.0
            equations.on_nodes = self.layout.weights / np.maximum(worst, _SMALLEST_RUIN)
        equations.proximal, equations.separable = _PROXIMAL / scale, separable
        equations.centre = equations.coordinates(values(equations.inputs))
        try:
            with self.program.pursuing(expression, sense, scale):
                yield
        finally:
            equations.on_nodes, equations.proximal = 0 * equations.on_nodes, 0.0

    def _box(self, radius: float = math.inf, frozen: Mask | bool = False) -> Any:
        """Bounds for each level: the trust region, within its axis."""
        low, high = list[float](), list[float]()
        for name, axis in self.program.axes.items():
            now = values(self.program.variables[name])
            ends = (
                axis.level(np.clip(axis.coordinate(now) + side * radius, 0, axis.length)) for side in (-1, 1)
            )
            for found, end in zip((low, high), ends, strict=True):
                found += np.where(axis.discrete | np.ravel(frozen), now, np.minimum(end, axis.top)).tolist()
        return ComponentMap(zip(self.program.controls, zip(low, high, strict=True), strict=True))

    def project(self) -> bool:
        """Move the variables as little as the linear rows allow. False if they allow no point at all."""
        self.equations.hold(self.program.table())
        assign(self.equations.outputs, self.equations.evaluate())
        with self._pursuing(False):
            return not self.program.rows or Bridge(self.program.model, within=self._box()).project()

    def run(self, separable: bool = False, frozen: Mask | bool = False, margin: float = _MARGIN) -> Solved:
        """Solve from the model's point within a trust region, which moves for as long as it is in the way."""
        equations = self.equations
        for _ in range(_MOST_MOVES):
            checkpoint("Solving")
            with self._pursuing(separable):
                effort = Effort(warm=True, patience=150)
                bridge = Bridge(self.program.model, effort=effort, within=self._box(_RADIUS, frozen))
                bridge.tighten(margin)
                attempt = bridge.attempt(self.solver, options=self.options, seconds=seconds_left())
                equations.proximal = 0.0  # it is no part of the objective, nor of any price
                solved = bridge.check(attempt, NEARNESS)
            tally(self.facts, solved)
            checkpoint()
            moved = np.abs(equations.coordinates(values(equations.inputs)) - equations.centre).max()
            stalled = solved.run.claim == "limit" and "max_iter" in self.options
            if (
                stalled
                or moved < AT_THE_EDGE * _RADIUS
                or (solved.violation <= FEASIBLE and self.stationarity(solved) < _STATIONARY)
            ):
                break
        return solved

    def stationarity(self, solved: Solved) -> float:
        """The relative gain that a unit step of the coordinates promises, to first order."""
        return solved.stationarity / len(self.program.surplus) / _RADIUS

    def settle(
        self, solved: Solved, separable: bool = False, frozen: Mask | bool = False
    ) -> tuple[Solved, Checked]:
        """Repeat a run until its rows hold for the true law too, with no more room than that needs."""
        for attempt in range(_MOST_CHECKS):
            strict = attempt < _STRICT_CHECKS
            found = self._check_on_bounds(_OFF_BOUND if strict else _AT_BOUND)
            binding = [row for row in self.program.rows if solved.binding.get(row) and not row.equality]
            tight = relative_slacks(binding).max(initial=0) < NEARNESS / 4
            if (
                (found.holds and (tight or not strict))
                or solved.violation > NEARNESS
                or attempt == _MOST_CHECKS - 1
            ):
                break
            self.calibrate()
            solved = self.run(separable, frozen, _MARGIN * 2**attempt)
        return solved, found

    def _check_on_bounds(self, drift: float) -> Checked:
        """A level that has all but reached an end of its range is put there, unless a row could tell."""
        program, menu = self.program, self.layout.menu
        table, before = program.table(), relative_slacks(program.rows)
        coordinates, lengths = (
            menu.coordinates_of(table),
            np.array([axis.length for axis in menu.axes.values()]),
        )
        ends = np.where(coordinates < lengths / 2, 0.0, lengths)
        centre = coordinates.copy()
        centre[..., menu.ranged] = self.equations.centre.reshape(len(menu.ranged), -1).T.reshape(
            *self.layout.shape, -1
        )
        near = np.where(np.abs(centre - ends) < drift, drift, _AT_BOUND)
        program.set_table(np.where(np.abs(coordinates - ends) < near, menu.levels_at(ends), table))
        harmless = (relative_slacks(program.rows) >= np.minimum(before, 0) - 1e-9).all()
        return self.check(None if harmless else table)

    def linearised(self) -> Solved:
        """The model's own objective at the present point, with the multipliers that balance it."""
        self.calibrate()
        with self._pursuing(False):
            self.equations.proximal = 0.0
            bridge = Bridge(self.program.model, within=self._box())
            return bridge.check(Point(Run("optimal"), bridge.start), NEARNESS)
