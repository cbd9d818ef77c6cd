"""From the keys to a checked policy: by policy iteration, or from a point of the linear program."""

import time
from dataclasses import dataclass, field, replace

import numpy as np

from ruinopt.discretize.dividends.iteration import Iteration, Optimum
from ruinopt.discretize.dividends.mesh import Mesh, Refined, largest_income
from ruinopt.discretize.dividends.rows import Action, Cap, Rows, Terms
from ruinopt.discretize.dividends.solution import Solution, best_on_rows
from ruinopt.discretize.dynamics import Array
from ruinopt.discretize.menu import Menu
from ruinopt.models.dividends.constraints import DiscountedRuin
from ruinopt.models.dividends.keys import DividendsKeys
from ruinopt.models.errors import InputError
from ruinopt.models.results.record import Price, SolverFacts
from ruinopt.models.watch import checkpoint, one_thread
from ruinopt.models.words import figure

POLICY_ITERATION = "policy iteration"
_NO_GAIN = 1e-10  # relative: the rounding of the linear solves


@dataclass
class Outcome:
    """A solution, with the error of its dividends in money and as a share of them.

    `objective` is given if the user has edited the program. The values are then the solver's point.
    """

    solution: Solution
    error: float
    relative_error: float
    facts: SolverFacts
    objective: float | None = None
    prices: list[Price] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)  # checks that the solver's point failed


def mesh_for(problem: DividendsKeys) -> Mesh:
    """The search for a problem's grid. Raises `InputError` if the surplus cannot rise."""
    menu, injections, cap = Menu(problem.book, checkpoint), problem.injections, problem.cap
    most, least = (float(problem.book.at(menu.levels(largest_income(menu, sign))).income) for sign in (1, -1))
    if most <= 0:
        reason = (
            f"leaves an income of {figure(most, 4)} after costs and covers, so the surplus never rises and "
            "there is nothing to choose. Raise the premium, or lower the costs."
        )
        raise InputError(reason, "portfolio")
    if problem.max_rate and problem.max_rate >= least:
        where, remedy = (" at the dearest levels", ", narrow the levers' ranges") if menu.axes else ("", "")
        reason = (
            f"must be below the income, which is {figure(least, 6)}{where}, or the surplus would not rise "
            f"while dividends are paid. Lower it{remedy}, or leave it out."
        )
        raise InputError(reason, "max_rate")
    terms = Terms(
        problem.discount,
        problem.max_rate,
        injections.cost if injections else None,
        bool(injections and injections.forced),
        Cap(cap.surplus, cap.at_most) if cap else None,
    )
    return Mesh(menu, terms, np.maximum(problem.reported, 0.0), problem.tolerance)


def refine(problem: DividendsKeys, mesh: Mesh) -> Refined:
    with one_thread():
        return mesh.refine(problem.settings.cells)


def by_policy_iteration(problem: DividendsKeys) -> Outcome:
    """Solve with no linear program. Refuses the keys that only a linear program could obey."""
    settings = problem.settings
    own = [place for place, each in enumerate(problem.constraints) if type(each) is not DiscountedRuin]
    given = {"solve.solver": settings.solver, "solve.options": settings.options}
    for key in [*(key for key in given if given[key]), *(f"constraints.{place}" for place in own)]:
        raise InputError('is for the linear program. Remove it, or use the method "lp".', key)
    started, mesh = time.perf_counter(), mesh_for(problem)
    found = refine(problem, mesh)
    solution = found.solution
    shortfall = solution.rows.shortfalls(solution.guess.values, solution.guess.penalty)
    broken = max(float((shortfall / solution.sizes[solution.rows.node]).max()), 0.0)
    facts = SolverFacts("numpy", np.__version__, found.solves, time.perf_counter() - started)
    facts.constraints, facts.variables = solution.rows.weights.shape
    facts.violation, facts.stationarity = broken, broken + solution.unsettled
    facts.start, facts.source, facts.gain = "cold", POLICY_ITERATION, gain(solution, None, mesh.reported)
    return Outcome(solution, found.error, found.relative_error, facts)


def program_rows(solution: Solution) -> Rows:
    """The rows of the controls that the search found, and of waiting with the levers at neutral levels."""
    scheme, rows = solution.scheme, solution.rows
    if not scheme.space.axes:
        return rows
    resting = np.broadcast_to(scheme.space.neutral, solution.coordinates.shape)
    others = scheme.rows(resting, solution.deficit)
    cell = np.minimum(others.node, len(resting) - 1)
    differs = (solution.coordinates != resting).any(axis=1)[cell] & (others.node < len(resting))
    return Rows.joined([rows, others[differs & np.isin(others.action, (Action.WAIT, Action.PAY_RATE))]])


def policy_of_point(start: Solution, rows: Rows, values: Array, penalty: float) -> Solution:
    """The policy of the point's tightest rows, with its own values.

    Under a cap the point fixes only the values that the cap's surplus leads to, and lies between two
    policies. Policy iteration from the point fills in the rest, and finds the two.
    """
    iteration = Iteration(rows, checkpoint)
    with one_thread():
        if start.scheme.terms.cap:
            optimum = best_on_rows(iteration, start.scheme, start.most_income, values, penalty)
        else:
            optimum = Optimum(iteration.greedy(values, 0.0))
    return replace(start, rows=rows, optimum=optimum)


def gain(solution: Solution, start: Solution | None, surplus: Array) -> float:
    """The largest rise in the dividends from the start. A cold start pays out the surplus and stops."""
    terms = solution.scheme.terms
    cold = surplus if terms.max_rate is None else 0.0
    found = solution.dividends(surplus)
    rise = found - (start.dividends(surplus) if start else cold)
    largest = float(rise[np.abs(rise).argmax()])
    return largest if abs(largest) > _NO_GAIN * np.abs(found).max() else 0.0
