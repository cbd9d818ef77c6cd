"""A trust-region method for the continuous levels (Conn, Scheinberg and Vicente, 2009, chapter 10).

The solver optimises the program on a quadratic model of the figures, near the best treaty so far. Its
point is kept only if it is better under the true figures.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock

from ruinopt.discretize.dynamics import Array
from ruinopt.models.results.result import SolverFacts
from ruinopt.models.ruin.constant.equations import ROUNDING_OF_RUIN, LocalFigures
from ruinopt.models.ruin.constant.figures import Evaluator, Score, Treaty, Wanted
from ruinopt.models.ruin.constant.goal import Goal
from ruinopt.models.ruin.constant.model import ConstantModel
from ruinopt.models.ruin.constant.quadratic import interpolate
from ruinopt.models.ruin.model import HOLDS
from ruinopt.models.ruin.outcome import gave_up
from ruinopt.models.watch import seconds_left
from ruinopt.solvers.base import Run, Solver
from ruinopt.solvers.bridge import Bridge, Solved
from ruinopt.solvers.elastic import deactivated
from ruinopt.solvers.nonlinear import Effort, Point
from ruinopt.solvers.tolerances import ACTIVE, FEASIBLE, NEAR, STATIONARY

# Lengths are in the coordinates of the axes, where 0.01 is about 1% of a level.
_FIRST_RADIUS = 0.4  # about the spacing of the search for a start
_STENCIL = 0.01  # narrower ones feel the error of ψ, so they serve only to close in on a kink
_REACH = 8  # a model is trusted this many of its stencil's widths away
_LEAST_RADIUS = 1e-6  # which ends a descent at a kink
_NEGLIGIBLE = 1e-7  # a relative gain that ends the descent
_NOISE = 2e-6  # a relative gain that the error of ψ can hide
_MOST_STEPS = 80
_CORRECTIONS = 4  # of one step, for the true figures to obey the rows; each gains about three digits


@dataclass(frozen=True)
class LocalOptimum:
    """`remaining` is the relative gain that the last model promised. Without `converged`, steps ran out."""

    treaty: Treaty
    score: Score
    remaining: float = 0.0
    converged: bool = True


class TrustRegion:
    """Steps are judged by the figures `checked`, and models are made of the cheaper ones `modelled`."""

    def __init__(
        self,
        program: ConstantModel,
        evaluator: Evaluator,
        modelled: Wanted,
        checked: Wanted,
        solver: Solver,
        facts: SolverFacts,
    ) -> None:
        self.program, self.evaluator, self.modelled, self.checked = program, evaluator, modelled, checked
        self.solver, self.facts, self.options = solver, facts, evaluator.measure.problem.settings.options
        limits = program.limits()
        self.axes = {
            name: axis
            for name, axis in program.axes.items()
            if not axis.discrete and limits[name][0] < min(limits[name][1], axis.top)
        }
        self.limits = {name: limits[name] for name in self.axes}
        self.low, self.high = (
            self._coordinates({name: ends[side] for name, ends in self.limits.items()}) for side in (0, 1)
        )
        self.outputs = program.used_outputs()
        self.local = LocalFigures(list(self.axes.values()), list(self.outputs), program.book.scale)
        self._fitted: tuple[Treaty, float] | None = None  # the centre and the stencil of `local`

    def score(self, goal: Goal, treaty: Treaty) -> Score:
        return goal.score(treaty, self.evaluator.figures(treaty, self.checked))

    def minimise(self, goal: Goal, start: Treaty) -> LocalOptimum:
        """The best treaty from this start. Its score has a violation if none nearby obeys the rows."""
        if self.score(goal, start).violation:
            feasibility = goal.for_feasibility()
            with deactivated(goal.soft):
                start = self._descend(feasibility, start).treaty
            if (score := self.score(goal, start)).violation:
                return LocalOptimum(start, score)
        return self._descend(goal, start)

    def linearised(self, goal: Goal, treaty: Treaty) -> Solved | None:
        """The program at a treaty, for its stationarity and prices. None if a figure is infinite there."""
        if not np.isfinite(self._true(treaty)).all():
            return None
        if not self._fits(treaty, _STENCIL):
            self._fit(treaty, _STENCIL)
        self._anchor(treaty)
        self.score(goal, treaty)
        with self._program(goal, goal.size(), treaty, np.inf) as bridge:
            solved = bridge.check(Point(Run("optimal"), bridge.start))
            _ = solved.duals, solved.stationarity
        self.score(goal, treaty)
        return solved

    def _descend(self, goal: Goal, best: Treaty) -> LocalOptimum:
        """Step until a model on the narrow stencil promises no gain.

        After a better step the radius is about twice its length, and after a worse one a quarter.
        """
        score, radius, promised = self.score(goal, best), _FIRST_RADIUS, 0.0
        for _ in range(_MOST_STEPS):
            self.score(goal, best)
            size = goal.size()
            done = score.objective <= goal.enough + HOLDS / 2 or size < 10 * ROUNDING_OF_RUIN
            if done or not np.isfinite(self._true(best)).all():
                return LocalOptimum(best, score)
            stencil = max(radius / _REACH, min(radius, _STENCIL))
            if not self._fits(best, stencil):
                self._fit(best, stencil)
            trial, reached, promised, failure = self._step(goal, size, best, radius)
            moved = float(
                np.abs(self._coordinates(trial.levels) - self._coordinates(best.levels)).max(initial=0)
            )
            if better := reached[:2] < score[:2]:
                best, score = trial, reached
            if failure and not better and (failure.claim == "limit" or radius < _STENCIL):
                raise gave_up(self.solver.name, failure)
            if not failure and promised < (_NEGLIGIBLE if better else _NOISE):
                if stencil <= _STENCIL or not self.axes:
                    break
                radius = _REACH * _STENCIL
            elif better:
                radius = min(max(2 * moved, min(radius, _REACH * _STENCIL)), 2 * _FIRST_RADIUS)
            elif (radius := (radius if failure else min(moved, radius)) / 4) < _LEAST_RADIUS:
                break
        else:
            return LocalOptimum(best, score, promised, converged=False)
        return LocalOptimum(*self._tidied(goal, best, score, size), max(promised, 0.0))

    def _step(
        self, goal: Goal, size: float, centre: Treaty, radius: float
    ) -> tuple[Treaty, Score, float, Run | None]:
        """The solver's treaty, its true score, the relative gain in the model, and the run if unsound."""
        trial, before, promised = centre, self.score(goal, centre).objective, []
        for _ in range(_CORRECTIONS):
            self._anchor(trial)
            with self._program(goal, size, centre, radius) as bridge:
                solved = bridge.solve(self.solver, options=self.options, seconds=seconds_left())
                sound = solved.violation <= FEASIBLE and solved.stationarity <= max(
                    NEAR * radius, STATIONARY / 100
                )
            self._tally(solved)
            sense = 1 if goal.soft else int(self.program.objective.sense)
            promised.append((before - sense * solved.objective) / size)
            levels = {name: self.program.variables[name][0].value for name in self.axes}
            trial = self._treaty(centre, self._coordinates(levels), ACTIVE / 10)
            trial = Treaty(trial.levels, self.program.own_values())
            reached = self.score(goal, trial)
            if not (reached.violation and sound and np.isfinite(self._true(trial)).all()):
                break
        return trial, reached, promised[0], None if sound else solved.run

    def _tidied(self, goal: Goal, best: Treaty, score: Score, size: float) -> tuple[Treaty, Score]:
        """A solver stops short of a bound, and anywhere on a plateau. So try the ends of each range."""
        for name, axis in self.axes.items():
            low, high = self.limits[name]
            here = axis.coordinate(best.levels[name])
            near = [end for end in (low, high) if abs(axis.coordinate(end) - here) < _STENCIL]
            for level in dict.fromkeys([min(max(axis.neutral, low), high), *near]):
                found = self.score(goal, tried := best.at({name: level}))
                if not found.violation and found.objective <= score.objective + size * _NEGLIGIBLE / 10:
                    best, score = tried, found
                    break
        return best, score

    @contextmanager
    def _program(self, goal: Goal, size: float, centre: Treaty, radius: float) -> Iterator[Bridge]:
        """The model with its figures from the quadratic, and its levels within `radius` of the centre's."""
        program, model, point = self.program, self.program.model, self._coordinates(centre.levels)
        reach = np.where(self.local.quadratic.known, radius, 0.0)
        ends = [self._treaty(centre, point + side * reach).levels for side in (-1, 1)]
        moving, within = [program.variables[name][0] for name in self.axes], ComponentMap()
        for var, (name, axis) in zip(moving, self.axes.items(), strict=True):
            within[var] = tuple(min(end[name], axis.top) for end in ends)
            model.scaling_factor[var] = 1 / (var.value + axis.shift)
        held = [var for name in program.axes if name not in self.axes for var in program.variables[name]]
        held = [var for var in (*held, *(() if moving else self.outputs.values())) if not var.fixed]
        try:
            for var in held:
                var.fixed = True
            if moving and self.outputs:
                model.equations = ExternalGreyBoxBlock()
                model.equations.set_external_model(
                    self.local, inputs=moving, outputs=[*self.outputs.values()]
                )
            with goal.pursued(size):
                yield Bridge(model, effort=Effort(warm=True), within=within)
        finally:
            model.del_component("equations")
            for var in held:
                var.fixed = False

    def _fit(self, treaty: Treaty, stencil: float) -> None:
        """Make the quadratic model about this treaty, on a stencil of this width."""

        def modelled(point: Array) -> Array:
            return self.local.modelled(self.evaluator.figures(self._treaty(treaty, point), self.modelled))

        centre = self._coordinates(treaty.levels)
        self.local.quadratic = interpolate(modelled, centre, self.low, self.high, stencil)
        self._fitted = treaty, stencil

    def _fits(self, treaty: Treaty, stencil: float) -> bool:
        """Whether the present model was made near enough, on a stencil of this width."""
        if self._fitted is None or self._fitted[1] != stencil:
            return False
        same = all(
            self._fitted[0].levels[name] == each
            for name, each in treaty.levels.items()
            if name not in self.axes
        )
        return same and bool(
            (np.abs(self._coordinates(treaty.levels) - self.local.quadratic.centre) <= stencil).all()
        )

    def _anchor(self, treaty: Treaty) -> None:
        """Make the model exact at this treaty."""
        self.local.quadratic = self.local.quadratic.through(
            self._coordinates(treaty.levels), self._true(treaty)
        )

    def _true(self, treaty: Treaty) -> Array:
        return self.local.modelled(self.evaluator.figures(treaty, self.checked))

    def _coordinates(self, levels: dict[str, float]) -> Array:
        return np.array([axis.coordinate(levels[name]) for name, axis in self.axes.items()], dtype=float)

    def _treaty(self, like: Treaty, point: Array, snap: float = 0.0) -> Treaty:
        """The treaty `like`, with its continuous levels at these coordinates or at a limit within `snap`."""
        levels, before = {}, self._coordinates(like.levels)
        for place, (name, axis) in enumerate(self.axes.items()):
            if point[place] <= self.low[place] + snap or point[place] >= self.high[place] - snap:
                levels[name] = self.limits[name][int(point[place] > self.low[place] + snap)]
            elif point[place] != before[place]:
                levels[name] = float(axis.level(point[place]))
        return like.at(levels)

    def _tally(self, solved: Solved) -> None:
        self.facts.iterations += solved.run.iterations
        self.facts.seconds += solved.run.seconds
        self.facts.variables, self.facts.constraints = solved.variables, solved.constraints
