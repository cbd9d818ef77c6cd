"""From a policy and its curve to the result that the user reads."""

import math
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np

from ruinopt.discretize.curve import Step
from ruinopt.discretize.dynamics import Array
from ruinopt.discretize.fixed import FixedCurve
from ruinopt.discretize.grid import middles
from ruinopt.discretize.lundberg import adjustment_coefficient
from ruinopt.discretize.policy import Policy, safe_level
from ruinopt.models.contracts.book import Book
from ruinopt.models.contracts.notation import covers_of
from ruinopt.models.results.chart import Chart
from ruinopt.models.results.result import Result
from ruinopt.models.ruin.baselines import Baselines
from ruinopt.models.ruin.charts import Curves, ruin_charts
from ruinopt.models.ruin.comparison import compare
from ruinopt.models.ruin.measure import Accounts
from ruinopt.models.ruin.outcome import Outcome
from ruinopt.models.ruin.resampling import add_intervals
from ruinopt.models.ruin.specification import Specification
from ruinopt.models.ruin.summary import Summary
from ruinopt.models.words import figure

_LARGE_ERROR = 1e-3  # of ψ: an answer with less is of use even if it misses a default tolerance


def report(specification: Specification, outcome: Outcome) -> Result:
    """The result of a ruin problem: its curve, values, comparisons, sentences, intervals and charts."""
    book, surplus, curve = specification.book, specification.reported, outcome.curve
    policy = _with_held_levels(book, outcome.policy)
    ruin, error = _ruin_and_error(specification, outcome)
    baselines = Baselines(specification.measure, outcome, surplus)
    without = baselines.without
    specification.measure.complete(outcome, surplus)

    result = Result("ruin", outcome.status, _method(specification, outcome), outcome.facts)
    result.error, result.constraints = error, outcome.prices
    result.curve = {"surplus": surplus.tolist(), "ruin": ruin.tolist()}
    bound = np.minimum(outcome.bound.ruin(surplus)[0], ruin) if outcome.bound else ruin
    if outcome.bound or not (outcome.held_constant and specification.problem.levels_may_vary):
        result.curve["ruin_bound"] = bound.tolist()
    result.alternatives = outcome.alternatives
    if without:
        result.curve["ruin_without"] = without.ruin(surplus)[0].tolist()
    result.curve["ruin_gross"] = (baselines.gross.ruin(surplus)[0] if baselines.covers else ruin).tolist()
    result.curve |= {name: level.tolist() for name, level in policy.at(policy.cell(surplus)).items()}
    result.policy = _policy_table(policy)
    result.policy_edges = policy.edges.tolist()
    accounts = specification.measure.accounts(book, policy.at(-1)) if policy.constant else None
    result.values = _values(specification, outcome, policy, baselines, accounts)
    if accounts and all(each.same_as(outcome.policy) for each in outcome.policies):
        result.covers = covers_of(book, policy.at(-1), accounts)

    form, result.closed_form, remark = compare(specification, outcome, ruin, result.values["safe_level"])
    result.closed_form = outcome.closed_form or result.closed_form
    result.policies = [_policy_table(_with_held_levels(book, each)) for each in outcome.policies]
    summary = Summary(specification, outcome, baselines, result)
    result.summary = [*summary.sentences(), *outcome.sentences, *remark]
    result.warnings = [
        *outcome.warnings,
        *_warnings(specification, outcome, policy, result.values),
        *summary.warnings(),
    ]
    add_intervals(result, specification.measure, outcome)
    _judge(specification, result)
    levers = {name: policy.levels[name] for name in book.axes if not result.covers}
    beside = (baselines.without_in_words, without) if without else None
    curves = Curves(
        answer=curve,
        baseline=("without cover", baselines.gross) if baselines.covers else beside,
        bound=outcome.bound,
        form=form,
        reported=float(surplus.max()),
        policy=Policy(policy.edges, levers),
        nouns={name: book.levels[name].wording.noun for name in levers},
        horizon=specification.measure.horizon_in_words,
        report=specification.problem.report.given(),
        chosen=bool(book.axes),
    )
    result.charts = partial(_all_charts, [partial(ruin_charts, curves), *outcome.charts])
    return result


def _method(specification: Specification, outcome: Outcome) -> str | None:
    """The method that ran. An evaluation over a horizon or at renewals has none to choose."""
    asked = specification.problem.method
    if outcome.facts.name != "numpy" or asked == "march":
        return asked
    return "march" if specification.measure.ultimate else None


def _with_held_levels(book: Book, policy: Policy) -> Policy:
    """The policy with every level of the book, also those that were not free."""
    held = {name: np.full(len(policy.edges) - 1, span.low) for name, span in book.spans.items()}
    return Policy(policy.edges, held | policy.levels)


def _policy_table(policy: Policy) -> dict[str, list[float]]:
    return {
        name: column.tolist() for name, column in {"surplus": middles(policy.edges), **policy.levels}.items()
    }


def _all_charts(parts: list[Callable[[], list[Chart]]]) -> list[Chart]:
    return [chart for part in parts for chart in part()]


def _ruin_and_error(specification: Specification, outcome: Outcome) -> tuple[Array, float]:
    """ψ at the reported surpluses, and its largest error. A fixed contract obeys `solve.cells` here."""
    curve, cells = outcome.curve, specification.problem.settings.cells
    ruin, errors = curve.ruin(specification.reported)
    if isinstance(curve, FixedCurve) and not (specification.mesh or outcome.held_constant):
        outcome.facts.variables = cells or curve.finest
        if cells:
            plain = np.clip(np.nan_to_num(curve.on_cells(specification.reported, cells), nan=1.0), 0, 1)
            ruin, errors = plain, errors + np.abs(plain - ruin)
    return ruin, float(errors.max()) + outcome.loss


def _values(
    specification: Specification,
    outcome: Outcome,
    policy: Policy,
    baselines: Baselines,
    accounts: Accounts | None,
) -> dict[str, Any]:
    problem, book, curve = specification.problem, specification.book, outcome.curve
    target, last, without = problem.target_ruin, policy.at(-1), baselines.without
    safe = curve.safe if isinstance(curve, Step) else math.inf
    if specification.mesh and not policy.constant:
        safe = safe_level(specification.mesh.march.menu, policy)
    root = (
        0.0
        if book.interest or isinstance(curve, Step) or not specification.measure.ultimate
        else adjustment_coefficient(book.at(last)).item()
    )
    values: dict[str, Any] = {
        "capital": _finite(curve.capital(target)) if target else None,
        "capital_without": _finite(without.capital(target)) if target and without else None,
        "capital_gross": None,
        **{part.name: accounts and getattr(accounts, part.name) for part in fields(Accounts)},
        "safe_level": _finite(safe),
        "adjustment_coefficient": _finite(root) or None,
    }
    if baselines.gross is curve:
        values["capital_gross"] = values["capital"]
    elif baselines.gross is without:
        values["capital_gross"] = values["capital_without"]
    elif target:
        values["capital_gross"] = _finite(baselines.gross.capital(target))
    if problem.cost_of_capital is not None:
        known = values["profit"] is not None and values["capital"] is not None
        values["economic_profit"] = (
            values["profit"] - problem.cost_of_capital * values["capital"] if known else None
        )
    if (
        outcome.prices
        or problem.objective != "ruin"
        or outcome.objective is not None
        or outcome.held_constant
    ):
        at = specification.objective_surplus
        own = float(curve.ruin([at])[0][0]) if problem.objective == "ruin" else values[problem.objective]
        values["objective"] = own if outcome.objective is None or own is None else outcome.objective
        values["objective_surplus"] = at if problem.objective == "ruin" else None
    return values | outcome.values


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _warnings(
    specification: Specification, outcome: Outcome, policy: Policy, values: dict[str, Any]
) -> list[str]:
    problem, last = specification.problem, policy.at(-1)
    warnings = [
        *dict.fromkeys(each for line in problem.book.lines for each in line.portfolio.warnings()),
        *(each for lever in problem.book.levers.values() for each in lever.warnings()),
    ]
    if values["safe_level"] == 0:
        return [
            *warnings,
            "All risk is ceded and ruin is impossible, because the reinsurer charges no more than the "
            "premium brings in. Check the loadings: a reinsurer's is usually the higher.",
        ]
    tied = outcome.bound or (outcome.held_constant and len(specification.reported) > 1)
    if tied and problem.objective == "ruin" and problem.objective_surplus is None:
        why = (
            "With constraints that link surplus levels" if problem.levels_may_vary else "With constant levels"
        )
        warnings.append(
            f"{why}, the best policy depends on where the surplus starts. "
            f"We took {figure(specification.objective_surplus)}. Set objective_surplus to choose."
        )
    if outcome.status == "certain_ruin":
        return warnings
    for line in problem.book.lines:
        cap = max((float(ramp.end) for ramp in line.position(last).retained.ramps), default=0.0)
        warnings += [f"{line.name}: {each}" if line.name else each for each in line.law.tail_warnings(cap)]
    return warnings


def _judge(specification: Specification, result: Result) -> None:
    """Warn of an error above the tolerance. It is `inaccurate` if the user set that, or if it is large."""
    settings, tolerance = specification.problem.settings, specification.tolerance
    assert result.error is not None
    if result.error > tolerance:
        remedy = (
            "Raise solve.cells, or leave it out." if settings.cells else "A finer grid is beyond our limits."
        )
        result.warnings.append(
            f"The error, {result.error:.1e}, is above the tolerance of {tolerance:g}. {remedy}"
        )
        if settings.tolerance or (not settings.cells and result.error > max(10 * tolerance, _LARGE_ERROR)):
            result.status, result.message = "inaccurate", result.warnings[-1]
    if result.status == "inaccurate" and not result.message:
        result.message = " ".join(result.warnings)
