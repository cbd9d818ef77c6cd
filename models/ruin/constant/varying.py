"""A constant treaty for ruin at any time, beside the policies that vary with the surplus."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from ruinopt.discretize.curve import RuinCurve
from ruinopt.discretize.policy import Policy
from ruinopt.models.contracts.layers import Tower
from ruinopt.models.errors import InputError
from ruinopt.models.results.result import Price, Result, SolverFacts
from ruinopt.models.ruin.constant.answer import Varying, answer
from ruinopt.models.ruin.constant.plan import Plan
from ruinopt.models.ruin.constraints import CededPremium, OnSlopes, RuinCap
from ruinopt.models.ruin.direct import needs_model
from ruinopt.models.ruin.keys import RuinKeys
from ruinopt.models.ruin.measure import Measure
from ruinopt.models.ruin.outcome import NoAnswer, Outcome
from ruinopt.models.ruin.specification import Specification
from ruinopt.models.watch import one_thread
from ruinopt.solvers.registry import choose

_PROBES = np.r_[0, np.geomspace(1e-3, 1e7, 21)]  # edges, in typical claims, on which users' rows are tried
_BINDING = 1e-5  # relative slack


def solve_beside_varying(measure: Measure, specify: Callable[[RuinKeys], Specification]) -> Result:
    """The march bounds ψ and prices `constant`, unless a tower or choices would make it the longer part."""
    problem, book, marched = measure.problem, measure.problem.book, None
    towers = any(isinstance(lever, Tower) for lever in book.levers.values())
    listed = any(axis.discrete for axis in book.axes.values())
    if problem.objective in ("ruin", "profit") and not (listed or (towers and len(book.axes) > 1)):
        with suppress(InputError):  # the march cannot follow some ranges that a constant level can
            marched = specify(problem)
    if not (marched and marched.mesh):
        return answer(Plan.of(measure))
    plan = Plan(marched.measure, marched.reported, marched.objective_surplus, marched.began)
    return answer(plan, varying=Varying(_bound(marched), marched.edges, partial(_slope_prices, marched)))


def rows_ignore_the_surplus(problem: RuinKeys) -> bool:
    """Whether the user's constraints say the same of every cell and link none, apart from caps on ψ."""
    own = [each for each in problem.rows_for_a_constant if type(each) not in (CededPremium, RuinCap)]
    if not own:
        return True
    from ruinopt.models.ruin.model import RuinModel
    from ruinopt.models.ruin.rows import sort_rows

    try:
        posed = RuinModel(problem.replace(objective="ruin"), problem.book.scale * _PROBES, own, 0.0)
    except LookupError:  # they name a cell
        return False
    rows = sort_rows(posed)
    at_given_surpluses = all("ruin_factor" in str(row.body) for row in rows.caps)
    stepped = any(getattr(each, "edges", ()) for each in own)
    return at_given_surpluses and not (rows.links or stepped) and len(set(rows.rules)) == 1


def _bound(specification: Specification) -> RuinCurve:
    """The least ψ of any policy, as the same method and solver give it without the links."""
    assert specification.mesh
    if needs_model(specification):
        from ruinopt.models.ruin.modelled import pose
        from ruinopt.models.ruin.rows import sort_rows
        from ruinopt.models.ruin.runs import Runs
        from ruinopt.models.ruin.separable import solve_separable
        from ruinopt.solvers.elastic import deactivated

        posed, solver = pose(specification), choose(specification.problem.settings.solver, ["nonlinear"])[0]
        rows = sort_rows(posed)
        with one_thread(), suppress(NoAnswer), deactivated([*rows.caps, *rows.links]):
            if rows.rules == list(specification.mesh.march.rules):
                unlinked = solve_separable(
                    Runs(specification, posed, solver, SolverFacts("", "")), cold=False
                )
                if unlinked.status == "optimal":
                    return unlinked.curve
    return specification.mesh.curve


def _slope_prices(specification: Specification, outcome: Outcome) -> list[Price]:
    """From the multipliers of the program with a level for each cell, at the constant treaty."""
    if outcome.curve.certain or not any(
        isinstance(each, OnSlopes) for each in specification.problem.constraints
    ):
        return []
    from ruinopt.models.pricing import prices
    from ruinopt.models.ruin.modelled import pose
    from ruinopt.models.ruin.runs import FINE, Iterate, Runs

    posed, levels = pose(specification), outcome.policy.at(0)
    runs = Runs(specification, posed, choose(None, ["nonlinear"])[0], SolverFacts("", ""))
    policy = Policy(posed.edges, {name: np.full(len(posed.surplus), each) for name, each in levels.items()})
    runs.check(Iterate(runs.menu.coordinates(policy.levels)), (policy, outcome.curve), FINE.spacing)
    return prices(posed.model, runs.linearised(_BINDING))
