"""From the search for a constant treaty to its result. A plain list of choices does without Pyomo."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ruinopt.discretize.curve import RuinCurve
from ruinopt.discretize.dynamics import Array
from ruinopt.discretize.policy import Policy
from ruinopt.models.constraint import Constraint
from ruinopt.models.errors import InputError
from ruinopt.models.results.result import Price, Result
from ruinopt.models.ruin.constant.alternatives import alternatives
from ruinopt.models.ruin.constant.figures import Evaluator, Score, Treaty, Wanted
from ruinopt.models.ruin.constant.plan import Found, Plan
from ruinopt.models.ruin.constant.starts import combinations
from ruinopt.models.ruin.constraints import Constant, OnSlopes, RuinCap, Slope
from ruinopt.models.ruin.outcome import NoAnswer, Outcome
from ruinopt.models.ruin.report import report
from ruinopt.models.ruin.specification import Specification
from ruinopt.models.watch import one_thread
from ruinopt.models.words import figure, listed
from ruinopt.solvers.registry import choose

if TYPE_CHECKING:
    from ruinopt.models.ruin.constant.model import ConstantModel
    from ruinopt.models.ruin.constant.search import Search


@dataclass(frozen=True)
class Varying:
    """What is known of the policies that may vary with the surplus.

    `bound` is the least ψ of any on the cells with these `edges`, and
    `slope_prices` prices the constraints on slopes at an answer.
    """

    bound: RuinCurve
    edges: Array
    slope_prices: Callable[[Outcome], list[Price]]


def answer(
    plan: Plan,
    program: "ConstantModel | None" = None,
    given: dict[str, float] | None = None,
    varying: Varying | None = None,
) -> Result:
    """The result. `program` is a model that the user has had in hand, and `given` their starting levels."""
    evaluator = Evaluator(plan.measure)
    try:
        with one_thread():
            found = _search(plan, evaluator, program, given, varying)
            curve = evaluator.curve(found.treaty, found.wanted)[0]
            specification = Specification(
                plan.measure,
                found.treaty.arrays,
                curve,
                None,
                plan.surplus,
                plan.objective_surplus,
                plan.began,
            )
            outcome = _outcome(plan, specification, found, varying)
            if any(axis.discrete for axis in plan.problem.book.axes.values()):
                outcome.alternatives = alternatives(evaluator, found.compared, plan.objective_surplus)
    except NoAnswer as fault:
        return Result("ruin", fault.status, plan.problem.method, message=fault.message)
    if plan.problem.settings.cells and plan.measure.ultimate and not varying:
        outcome.warnings.append("solve.cells played no part: a constant treaty is found without cells.")
    return report(specification, outcome)


def _search(
    plan: Plan,
    evaluator: Evaluator,
    program: "ConstantModel | None",
    given: dict[str, float] | None,
    varying: Varying | None,
    advise: bool = True,
) -> Found:
    """The best treaty. Without one it raises `NoAnswer`, which says what clashes if asked to `advise`."""
    problem, axes = plan.problem, plan.problem.book.axes
    ranges = [name for name, axis in axes.items() if not axis.discrete]
    if not problem.method.startswith("nlp") and (ranges or problem.method == "lp"):
        reason = f"{problem.method} cannot express a constant treaty. Choose nlp, or leave it out."
        raise InputError(reason, "solve.method")
    if not (program or ranges or problem.rows_for_a_constant):

        def score(treaty: Treaty, wanted: Wanted) -> Score:
            figures = evaluator.figures(treaty, wanted)
            return Score(
                0.0, problem.sense * problem.objective_of(figures, plan.objective_surplus), -figures["profit"]
            )

        treaties = combinations(axes, {name: (axis.low, axis.high) for name, axis in axes.items()})
        found = plan.among(treaties, score, ())
        assert found
        return found
    from ruinopt.models.ruin.constant.model import ConstantModel
    from ruinopt.models.ruin.constant.search import Search

    def solves(constraints: Sequence[Constraint]) -> bool:
        if program:  # its rows were checked at the treaty that the advice rests on
            return True
        other = replace(plan, measure=replace(plan.measure, problem=problem.with_constraints(constraints)))
        try:
            return bool(_search(other, evaluator, None, None, None, advise=False))
        except NoAnswer:
            return False

    search = Search(plan, evaluator, program or ConstantModel(problem, plan.objective_surplus), given)
    if found := search.best():
        return found
    raise NoAnswer("infeasible", _clash_in_words(search, varying, solves) if advise else "")


def _clash_in_words(
    search: "Search", varying: Varying | None, solves: Callable[[Sequence[Constraint]], bool]
) -> str:
    constraints, clash = search.plan.problem.constraints, search.clash()
    caps = [each for each in constraints if isinstance(each, RuinCap) and each.label in clash]
    names = list(clash)
    if caps and varying and all(varying.bound.ruin([cap.surplus])[0][0] <= cap.at_most for cap in caps):
        holding = [each.label for each in constraints if isinstance(each, Constant)]
        names[:0] = holding or [f"constant {name}" for name in search.program.axes]
    alone = "with any constant levels" if search.program.axes else "with these levers"
    how = "together" if len(names) > 1 else alone
    advice = [sentence for name in clash for sentence in search.advice(name, solves)]
    return " ".join([f"{listed([*map(repr, names)])} cannot hold {how}.", *advice])


def _outcome(plan: Plan, specification: Specification, found: Found, varying: Varying | None) -> Outcome:
    problem, curve, at = plan.problem, specification.baseline_curve, [plan.objective_surplus]
    edges = varying.edges if varying else specification.edges
    policy = Policy(
        edges, {name: np.full(len(edges) - 1, each) for name, each in found.treaty.levels.items()}
    )
    outcome = Outcome(found.status, policy, curve, found.facts, warnings=found.warnings)
    outcome.objective = found.objective
    outcome.held_constant = outcome.narrowed = bool(problem.book.axes)
    if found.facts.name == "numpy":
        found.facts.seconds = time.perf_counter() - plan.began
        outcome.status = outcome.status if problem.book.axes else "evaluated"
        if problem.settings.solver:
            choose(problem.settings.solver, ["nonlinear"])
            outcome.warnings.append("No level has a range, so no solver was called.")
    if problem.objective == "ruin":
        ruin, error = (float(each[0]) for each in curve.ruin(at))
        if problem.book.axes and error and ruin <= error:
            outcome.warnings.append(
                f"From a surplus of {figure(at[0])}, ψ is too small to tell treaties apart, so others may be "
                "safer. Lower objective_surplus, or minimise the capital."
            )
        outcome.loss = found.remaining * ruin
        least = float(varying.bound.ruin(at)[0][0]) if varying else 0.0
        allowed = plan.measure.tolerance / 2 if varying else 0.0
        if outcome.status == "locally_optimal" and ruin - least <= allowed:
            outcome.status = "optimal"
    if curve.certain and (problem.objective != "profit" or not varying or varying.bound.certain):
        outcome.status = "certain_ruin"
    outcome.bound = varying.bound if varying else None
    outcome.prices = _prices(plan, found, outcome, varying)
    return outcome


def _prices(plan: Plan, found: Found, outcome: Outcome, varying: Varying | None) -> list[Price]:
    """The prices of the problem's constraints in their order, and then of the rows that the user added."""
    problem = plan.problem
    paid = {
        price.name: price for price in (*(varying.slope_prices(outcome) if varying else ()), *found.prices)
    }
    unknown = problem.levels_may_vary and not (varying and varying.bound.certain)
    ours = [paid.pop(each.label, None) or _unpriced(each, unknown) for each in problem.constraints]
    own = {price.name for price in found.prices}
    return [*filter(None, ours), *(price for name, price in paid.items() if name in own)]


def _unpriced(constraint: Constraint, unknown: bool) -> Price | None:
    """A constraint on slopes has no row here. Its price is `unknown`, unless to vary could gain nothing."""
    if not isinstance(constraint, OnSlopes):
        return None
    if isinstance(constraint, Slope) and constraint.at_most:
        return Price(constraint.label, False, constraint.at_most, 0.0)
    return Price(constraint.label, True, 0.0, math.nan if unknown else 0.0)
