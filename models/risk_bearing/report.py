"""The checked result of a risk-bearing program, beside the closed form where there is one."""

import math
from functools import partial

import numpy as np

from ruinopt.models.laws.base import Array
from ruinopt.models.results.result import Comparison, Result, Status
from ruinopt.models.risk_bearing.charts import charts
from ruinopt.models.risk_bearing.comparison import closed_form
from ruinopt.models.risk_bearing.contract import Contract
from ruinopt.models.risk_bearing.expressions import value
from ruinopt.models.risk_bearing.formulation import Formulation
from ruinopt.models.risk_bearing.keys import TOLERANCE
from ruinopt.models.risk_bearing.optimality import Solution, violation
from ruinopt.models.risk_bearing.optimum import Optimiser
from ruinopt.models.risk_bearing.prices import prices
from ruinopt.models.words import figure

_WIDEST_GAP = 1e-4  # relative: a point further from the optimum is inaccurate; a nearer one gets a warning
_NOTHING_KEPT = 1e-7  # of E I: a smaller mean retained loss is the solver's noise
_RARE = 1e-6  # at a loss of less probability, the objective hardly feels the indemnity
_HARMLESS = 1e-9  # a violation of a scaled row that is no more than a solver's own

_OBJECTIVES = {
    "variation": "In the long run the variance of the surplus is {} times its mean, the least of any",
    "utility": "The utility is {} per unit of time, the largest of any",
    "variance": "The variance of the surplus is {} per expected claim, the least of any",
}


def answer(optimiser: Optimiser, solution: Solution, contract: Contract, error: float, remedy: str) -> Result:
    """The result of a solved program. `error` is relative to the size of the objective's terms."""
    form, paid = solution.form, solution.indemnity
    assert paid is not None
    problem, facts, p = form.keys, optimiser.facts, form.quantities.probability
    first, second = float(p @ paid), float(p @ paid**2)
    facts.variables = len(paid) + sum(variable.size for variable in form.others)
    facts.constraints = sum(relation.excess.size for relation in form.relations())
    facts.violation, facts.stationarity = solution.violation, solution.relative_gap
    facts.gain = _gain(solution)
    losses = np.array(problem.reported_losses())
    result = Result(
        problem=problem.name,
        status="optimal",
        method=optimiser.method,
        solver=facts,
        values={
            "objective": solution.objective,
            "mean_indemnity": first,
            "second_moment": second,
            "deviation_probability": _deviation(problem.deviation, problem.portfolio.frequency * second),
        },
        curve={"loss": losses.tolist(), "indemnity": np.clip(contract(losses), 0, losses).tolist()},
        error=error * solution.size,
        constraints=prices(optimiser, solution, _cleaned(solution, contract, paid)),
        warnings=_warnings(form, optimiser),
    )
    known = closed_form(form)
    if known is not None:
        result.closed_form = Comparison(
            known.name, abs(solution.objective - problem.score(*known.moments(problem.claims)))
        )
    result.charts = partial(charts, problem.claims, contract, known, losses)
    result.summary = _summary(form, contract, result.values)
    _judge(result, solution, error, remedy)
    if problem.variance_weight is not None and problem.objective != "utility":
        result.warnings.append('variance_weight has no effect unless objective = "utility".')
    if second:
        result.warnings += problem.claims.tail_warnings(
            math.inf if contract.last_slope else float(contract.paid.max())
        )
    elif problem.objective == "variation" and form.own_objective:
        result.warnings.append(
            "The problem is degenerate: nothing forces any cover, and without cover the variation is 0/0. "
            "The value 0 is its infimum. Add or tighten mean_retained or max_retained."
        )
    return result


def no_answer(form: Formulation, optimiser: Optimiser, status: Status, message: str) -> Result:
    form.clear()
    return Result(
        problem=form.keys.name,
        status=status,
        method=optimiser.method,
        solver=optimiser.facts,
        message=message,
        warnings=_warnings(form, optimiser),
    )


def solver_fault(optimiser: Optimiser, solution: Solution) -> Result:
    """The result where the solver gave no usable solution, and no fault was found in the program."""
    name, run = optimiser.solver.name, solution.run
    status: Status
    if solution.indemnity is not None:
        status, optimiser.facts.violation = "inaccurate", solution.violation
        fault = f"breaks a constraint by {solution.violation:.1e}, relative"
        fault = fault if math.isfinite(solution.objective) else "gives the objective no finite value"
        message = f"{name}'s contract {fault}. Try another solver."
    elif run.claim == "limit":
        status = "limit"
        message = (
            f"{name} stopped at a limit ({run.message}). Raise it in solve.options, or try another solver."
        )
    else:
        status = "failed"
        message = (
            f"{name} gave no contract ({run.message}), though no clash among the constraints was found. "
            "Try another solver."
        )
    return no_answer(solution.form, optimiser, status, message)


def _warnings(form: Formulation, optimiser: Optimiser) -> list[str]:
    return [*optimiser.warnings, *form.keys.portfolio.warnings()]


def _gain(solution: Solution) -> float:
    """How much better the objective is than at full cover, as a convex solver takes no starting solution."""
    form, law = solution.form, solution.form.keys.claims
    if form.own_objective and law.second_moment == math.inf:
        return math.inf
    solution.hold(form.quantities.loss)
    return float(value(form.cost)) - form.sign * solution.objective


def _cleaned(solution: Solution, contract: Contract, paid: Array) -> Array:
    """The solver's indemnity, but the contract's at losses so rare that the solver left only noise.

    The contract knows only the shipped limits, so it is not used if it breaks a row that the point obeys.
    """
    loss, p = solution.quantities.loss, solution.quantities.probability
    cleaned = np.where(p < _RARE, np.clip(contract(loss), 0, loss), paid)
    if not solution.form.extended:
        return cleaned
    solution.hold(cleaned)
    return cleaned if violation(solution.scaled) <= max(solution.violation, _HARMLESS) else paid


def _deviation(epsilon: float | None, variance: float) -> float | None:
    """The limit of P(|X − E X| > ε√t), for a variance per unit of time."""
    if epsilon is None:
        return None
    return math.erfc(epsilon / math.sqrt(2 * variance)) if variance else 0.0


def _judge(result: Result, solution: Solution, error: float, remedy: str) -> None:
    """Mark the result `inaccurate` if its gap or the closed form speaks against it, or warn of its error."""
    tolerance = solution.form.keys.settings.tolerance or TOLERANCE
    allowed = max(tolerance, _WIDEST_GAP) * solution.size
    name = result.solver.name if result.solver else "the solver"
    if solution.gap == math.inf:
        result.message = (
            f"{name}'s contract could not be shown to be the best: no bound on the optimum was found."
        )
    elif solution.gap > allowed:
        result.message = (
            f"{name}'s contract may be {solution.gap:.2g} short of the optimum. Try another solver."
        )
    elif result.closed_form and result.closed_form.difference > max(allowed, 3 * error * solution.size) > 0:
        result.message = (
            f"{name}'s objective is {result.closed_form.difference:.2g} from the closed form, more than "
            "the grid explains. Try another solver."
        )
    elif error > tolerance:
        result.warnings.append(
            f"The relative error is {error:.1e}, above the tolerance of {tolerance:g}. {remedy}"
        )
    if result.message:
        result.status, result.summary = "inaccurate", []


def _summary(form: Formulation, contract: Contract, values: dict[str, float]) -> list[str]:
    problem, paid = form.keys, values["mean_indemnity"]
    goal = _OBJECTIVES[problem.objective] if form.own_objective else "The objective is {}, the best of any"
    summary = [
        contract.words(problem.claims),
        f"{goal.format(figure(values['objective'], 5))} contract that is held fixed.",
    ]
    if paid:
        kept = problem.claims.mean - paid
        rest = f", and the insured keeps {figure(kept if kept > _NOTHING_KEPT * paid else 0, 4)}"
        summary.append(
            f"On average the insurer pays {figure(paid, 4)} of a claim, for a premium of "
            f"{figure((1 + problem.loading) * paid, 4)}{rest if kept < math.inf else ''}."
        )
    if problem.deviation is not None:
        summary.append(
            "In the long run the surplus strays from its mean by more than "
            f"{figure(problem.deviation, 6)}·√t with probability {values['deviation_probability']:.4g}."
        )
    return summary
