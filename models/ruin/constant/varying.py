"""A constant treaty for ruin at any time, beside the policies that vary with the surplus."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from ruinopt.discretize.policy import Policy
from ruinopt.models.contracts.layers import Tower
from ruinopt.models.errors import InputError
from ruinopt.models.results.result import Price, Result, SolverFacts
from ruinopt.models.ruin.constant.answer import Varying, answer
from ruinopt.models.ruin.constant.plan import Plan
from ruinopt.models.ruin.constant.probe import rows_read_the_capital
from ruinopt.models.ruin.constraints import OnSlopes
from ruinopt.models.ruin.keys import RuinKeys
from ruinopt.models.ruin.measure import Measure
from ruinopt.models.ruin.outcome import Outcome
from ruinopt.models.ruin.specification import Specification
from ruinopt.solvers.registry import choose

_BINDING = 1e-5  # relative slack


def solve_beside_varying(measure: Measure, specify: Callable[[RuinKeys], Specification]) -> Result:
    """The best constant treaty, with a bound on ψ and the price of `constant` from the march.

    Those are left out where a tower or choices would make the march the longer part.
    """
    problem, book, marched = measure.problem, measure.problem.book, None
    towers = any(isinstance(lever, Tower) for lever in book.levers.values())
    listed = any(axis.discrete for axis in book.axes.values())
    slow = listed or (towers and len(book.axes) > 1)
    if problem.objective in ("ruin", "profit") and not (slow or rows_read_the_capital(problem)):
        with suppress(InputError):  # the march cannot follow some ranges that a constant level can
            marched = specify(problem)
    if not (marched and marched.mesh):
        return answer(Plan.of(measure))
    plan = Plan(marched.measure, marched.reported, marched.objective_surplus, marched.began)
    return answer(plan, varying=Varying(marched.mesh.curve, marched.edges, partial(_slope_prices, marched)))


def _slope_prices(specification: Specification, outcome: Outcome) -> list[Price]:
    """The prices of rules on slopes: the multipliers of the program with cells, at the constant treaty."""
    if outcome.curve.certain or not any(
        isinstance(each, OnSlopes) for each in specification.problem.constraints
    ):
        return []
    from ruinopt.models.pricing import prices
    from ruinopt.models.ruin.modelled import pose
    from ruinopt.models.ruin.runs import FINE, Iterate, Runs

    program, levels = pose(specification), outcome.policy.at(0)
    runs = Runs(specification, program, choose(None, ["nonlinear"])[0], SolverFacts("", ""))
    policy = Policy(
        program.edges, {name: np.full(len(program.surplus), each) for name, each in levels.items()}
    )
    runs.check(Iterate(runs.menu.coordinates(policy.levels)), (policy, outcome.curve), FINE.spacing)
    return prices(program.model, runs.linearised(_BINDING))
