"""All that is settled before a solver runs: the tolerance, the cells, and the march's policy on them."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ruinopt.discretize.curve import RuinCurve
from ruinopt.discretize.dynamics import Array
from ruinopt.discretize.grid import geometric
from ruinopt.discretize.layout import MOST_CELLS, USUAL_CELLS, TooStiff
from ruinopt.discretize.march import March, NothingAdmitted
from ruinopt.discretize.menu import Menu
from ruinopt.discretize.mesh import Accuracy, Mesh, RulesOn, adapt
from ruinopt.discretize.policy import CONSTANT_TOLERANCE, Policy
from ruinopt.discretize.space import Rules
from ruinopt.models.contracts.book import Book
from ruinopt.models.errors import InputError
from ruinopt.models.ruin.constraints import OnLevel, RuinCap
from ruinopt.models.ruin.keys import RuinKeys
from ruinopt.models.ruin.measure import Measure
from ruinopt.models.watch import checkpoint, one_thread

_MOST_LINKED_CELLS = 400  # linked cells cost their number cubed
_NEGLIGIBLE_RUIN = 1e-5  # the cells reach at least as far as this ψ

Adapt = Callable[[Any, Accuracy, RulesOn], Mesh]


@dataclass(frozen=True)
class Specification:
    """A problem with all that is settled before a solver runs."""

    measure: Measure
    baseline: dict[str, Array]  # the most profitable levels
    baseline_curve: RuinCurve
    mesh: Mesh | None  # None if there is nothing to choose
    reported: Array  # the surpluses in the result
    objective_surplus: float
    began: float

    @property
    def problem(self) -> RuinKeys:
        return self.measure.problem

    @cached_property
    def tolerance(self) -> float:
        return self.measure.tolerance

    @property
    def book(self) -> Book:
        return self.problem.book

    @property
    def edges(self) -> Array:
        far = max(float(self.reported.max()), self.book.scale)
        return self.mesh.march.edges if self.mesh else geometric(far / 100, far, 1.2)

    @property
    def baseline_policy(self) -> Policy:
        return Policy(
            self.edges, {name: np.full(len(self.edges) - 1, level) for name, level in self.baseline.items()}
        )

    def on(self, grid: March) -> "Specification":
        """This specification on the cells of another march."""
        assert self.mesh
        return replace(self, mesh=replace(self.mesh, march=grid))


def specify(problem: RuinKeys, extensible: bool = False) -> Specification:
    """For ruin at any time. An `extensible` program leaves room for rows that link its cells."""
    if not problem.book.axes:
        return evaluated_at(Measure(problem), {})
    return specify_on(Measure(problem), Menu(problem.book, checkpoint), adapt, extensible)


def specify_on(measure: Measure, menu: Menu, adapt: Adapt, extensible: bool) -> Specification:
    """The specification of a problem, given the menu and the way to adapt cells for its equation."""
    began, problem = time.perf_counter(), measure.problem
    with one_thread():
        mesh = _mesh(problem, menu, adapt, _accuracy(problem, measure.tolerance, extensible))
    baseline = menu.levels(menu.most_profitable[0])
    curve = measure.curve(problem.book, baseline, CONSTANT_TOLERANCE)
    return Specification(measure, baseline, curve, mesh, *surpluses(problem, mesh.curve), began)


def evaluated_at(measure: Measure, levels: dict[str, Array]) -> Specification:
    """The specification of a problem with nothing to choose: no cells, and these levels as its baseline."""
    began, curve = time.perf_counter(), measure.curve(measure.problem.book, levels, measure.tolerance)
    return Specification(measure, levels, curve, None, *surpluses(measure.problem, curve), began)


def surpluses(problem: RuinKeys, curve: RuinCurve) -> tuple[Array, float]:
    """The surpluses to report, and the one at which ψ is minimised: by default the middle one."""
    reported = np.array(problem.surplus or _round_surpluses(curve, problem.book.scale))
    ahead = np.sort(reported[reported > 0])
    middle = float(ahead[(len(ahead) - 1) // 2]) if len(ahead) else 0.0
    return reported, middle if problem.objective_surplus is None else problem.objective_surplus


def _accuracy(problem: RuinKeys, tolerance: float, extensible: bool) -> Accuracy:
    constraints = problem.constraints
    capped = [each.surplus for each in constraints if isinstance(each, RuinCap)]
    linked = problem.objective not in ("ruin", "capital") or any(
        isinstance(each, OnLevel) for each in constraints
    )
    linked = linked or (extensible and problem.method.startswith("nlp"))
    return Accuracy(
        tolerance,
        wanted=np.maximum(np.r_[problem.surplus or (), problem.objective_surplus or 0.0, capped], 0),
        pins=np.array([edge for each in constraints for edge in getattr(each, "edges", ())], dtype=float),
        smallest=min(_NEGLIGIBLE_RUIN, (problem.target_ruin or 1) / 10),
        most_cells=_MOST_LINKED_CELLS
        if linked
        else max(MOST_CELLS >> (problem.most_free_in_a_line - 1), USUAL_CELLS),
        cells=problem.settings.cells,
        narrow_steps=not (extensible or linked or constraints or problem.settings.cells),
        breaks_links=lambda policy: not (capped or extensible) and _breaks_links(problem, policy),
    )


def _breaks_links(problem: RuinKeys, policy: Policy) -> bool:
    if not (links := [each for each in problem.constraints if isinstance(each, OnLevel)]):
        return False
    from ruinopt.models.ruin.model import RuinModel

    program = RuinModel(problem, policy.edges, links, problem.objective_surplus or 0.0)
    program.set_levels(policy.levels)
    return not program.holds()


def _mesh(problem: RuinKeys, menu: Menu, adapt: Adapt, accuracy: Accuracy) -> Mesh:
    """The cells under the rules for single cells. If those admit nothing, the clash is found later."""
    candidates = [each for each in problem.constraints if not isinstance(each, OnLevel | RuinCap)]

    def rules_on(edges: Array) -> Rules | None:
        if not candidates:
            return None
        from ruinopt.models.ruin.model import RuinModel
        from ruinopt.models.ruin.rows import sort_rows

        return sort_rows(RuinModel(problem, edges, candidates, problem.objective_surplus or 0.0)).rules

    try:
        try:
            return adapt(menu, accuracy, rules_on)
        except NothingAdmitted:
            return adapt(menu, accuracy, lambda _: None)
    except TooStiff:
        reason = (
            "every level in this range loses money so fast at a small surplus that no grid can follow. "
            "Widen the range, raise the premium, or hold the lever at one level."
        )
        raise InputError(reason, next(iter(menu.axes))) from None


def _round_surpluses(curve: RuinCurve, scale: float) -> list[float]:
    """Round numbers up to about where ψ is half a percent."""
    far = curve.capital(0.005, digits=1)
    far = min(far, 1e6 * scale) if 0 < far < math.inf else 100 * scale
    unit = 10.0 ** math.floor(math.log10(far))
    far = unit * min((1, 2, 5, 10), key=lambda step: abs(math.log(step * unit / far)))
    return [float(f"{far * share:.6g}") for share in (0, 0.05, 0.1, 0.2, 0.5, 1)]
