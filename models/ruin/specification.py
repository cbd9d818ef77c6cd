"""All that is settled before a solver runs: the tolerance, the cells, and the march's policy on them."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from ruinopt.discretize.curve import RuinCurve
from ruinopt.discretize.dynamics import Array
from ruinopt.discretize.fixed import fixed_curve
from ruinopt.discretize.grid import geometric
from ruinopt.discretize.march import March, NothingAdmitted
from ruinopt.discretize.menu import Menu, Rules
from ruinopt.discretize.mesh import MOST_CELLS, Accuracy, Mesh, TooStiff, adapt
from ruinopt.discretize.policy import CONSTANT_TOLERANCE, Policy
from ruinopt.models.contracts.book import Book
from ruinopt.models.contracts.reinsurance import Reinsurance
from ruinopt.models.errors import InputError
from ruinopt.models.ruin.constraints import OnLevel, RuinCap
from ruinopt.models.ruin.keys import RuinKeys
from ruinopt.models.watch import checkpoint, one_thread

_SMOOTH, _ROUGH = 2e-5, 5e-4  # default tolerances of an optimised ψ, where the scheme has order two and one
_MOST_LINKED_CELLS = 400  # linked cells cost their number cubed
_NEGLIGIBLE_RUIN = 1e-5  # the cells reach at least as far as this ψ


@dataclass(frozen=True)
class Specification:
    """`mesh` is None if there is nothing to choose. The `baseline` holds the most profitable levels."""

    problem: RuinKeys
    tolerance: float
    baseline: dict[str, Array]
    baseline_curve: RuinCurve
    mesh: Mesh | None
    reported: Array  # the surpluses in the result
    objective_surplus: float
    began: float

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
        """The same on other cells."""
        assert self.mesh
        return replace(self, mesh=replace(self.mesh, march=grid))


def specify(problem: RuinKeys, extensible: bool = False) -> Specification:
    """An `extensible` program leaves room for rows that link its cells."""
    began, book = time.perf_counter(), problem.book
    tolerance = problem.settings.tolerance or _default_tolerance(book)
    baseline, mesh = {}, None
    if book.axes:
        menu = Menu(book, checkpoint)
        baseline = menu.levels(menu.most_profitable[0])
        with one_thread():
            mesh = _mesh(problem, menu, _accuracy(problem, tolerance, extensible))
    curve = fixed_curve(book.at(baseline), CONSTANT_TOLERANCE if book.axes else tolerance, checkpoint)
    reported = np.array(problem.surplus or _round_surpluses(mesh.curve if mesh else curve, book.scale))
    ahead = np.sort(reported[reported > 0])
    middle = float(ahead[(len(ahead) - 1) // 2]) if len(ahead) else 0.0
    start = middle if problem.objective_surplus is None else problem.objective_surplus
    return Specification(problem, tolerance, baseline, curve, mesh, reported, start, began)


def _default_tolerance(book: Book) -> float:
    """An atom of the retained claim that moves through the grid makes the scheme first order."""
    if not book.axes:
        return CONSTANT_TOLERANCE
    cover_leaves_atoms = np.isfinite(book.retained(book.typical, among=Reinsurance).first_plateau)
    return _ROUGH if book.has_atoms or cover_leaves_atoms else _SMOOTH


def _accuracy(problem: RuinKeys, tolerance: float, extensible: bool) -> Accuracy:
    constraints = problem.constraints
    capped = [each.surplus for each in constraints if isinstance(each, RuinCap)]
    linked = problem.objective != "ruin" or any(isinstance(each, OnLevel) for each in constraints)
    linked = linked or (extensible and problem.method.startswith("nlp"))
    return Accuracy(
        tolerance,
        wanted=np.maximum(np.r_[problem.surplus or (), problem.objective_surplus or 0.0, capped], 0),
        pins=np.array([edge for each in constraints for edge in getattr(each, "edges", ())], dtype=float),
        smallest=min(_NEGLIGIBLE_RUIN, (problem.target_ruin or 1) / 10),
        most_cells=_MOST_LINKED_CELLS if linked else MOST_CELLS >> (len(problem.book.axes) - 1),
        cells=problem.settings.cells,
    )


def _mesh(problem: RuinKeys, menu: Menu, accuracy: Accuracy) -> Mesh:
    """Under the constraints' rules for single cells. If those admit nothing, the clash is found later."""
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
