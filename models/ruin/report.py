"""From a policy and its curve to the result that the user reads."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ruinopt.discretize.curve import RuinCurve, Step
from ruinopt.discretize.dynamics import Array
from ruinopt.discretize.fixed import FixedCurve
from ruinopt.discretize.grid import middles
from ruinopt.discretize.lundberg import adjustment_coefficient
from ruinopt.discretize.policy import CONSTANT_TOLERANCE, Policy, safe_level
from ruinopt.models.contracts.book import Book
from ruinopt.models.contracts.terms import Term
from ruinopt.models.results.chart import Chart
from ruinopt.models.results.result import Result
from ruinopt.models.ruin.charts import Curves, ruin_charts
from ruinopt.models.ruin.comparison import compare
from ruinopt.models.ruin.measure import Measure
from ruinopt.models.ruin.outcome import Outcome
from ruinopt.models.ruin.specification import Specification
from ruinopt.models.ruin.words import policy_in_words
from ruinopt.models.words import figure

_BESIDE = 1e-5  # for the ψ shown beside a fixed contract's, which would otherwise double its cost


def report(specification: Specification, outcome: Outcome) -> Result:
    book, surplus, curve = specification.book, specification.reported, outcome.curve
    policy = Policy(outcome.policy.edges, _held(book, outcome.policy) | outcome.policy.levels)
    ruin, error = _ruin_and_error(specification, outcome)
    without = _without_levers(specification.measure)
    specification.measure.complete(outcome, surplus)

    result = Result(
        "ruin",
        outcome.status,
        specification.problem.method if outcome.facts.name != "numpy" else "march",
        outcome.facts,
    )
    result.error, result.constraints = error, outcome.prices
    result.curve = {"surplus": surplus.tolist(), "ruin": ruin.tolist()}
    bound = np.minimum(outcome.bound.ruin(surplus)[0], ruin) if outcome.bound else ruin
    if outcome.bound or not (outcome.held_constant and specification.problem.levels_may_vary):
        result.curve["ruin_bound"] = bound.tolist()
    result.alternatives = outcome.alternatives
    if without:
        result.curve["ruin_without"] = without.ruin(surplus)[0].tolist()
    result.curve |= {name: level.tolist() for name, level in policy.at(policy.cell(surplus)).items()}
    result.policy = _policy_table(policy)
    result.policy_edges = policy.edges.tolist()
    result.values = _values(specification, outcome, policy, without)

    form, result.closed_form, remark = compare(specification, outcome, ruin, result.values["safe_level"])
    result.closed_form = outcome.closed_form or result.closed_form
    result.policies = [
        _policy_table(Policy(each.edges, _held(book, each) | each.levels)) for each in outcome.policies
    ]
    result.summary = [*_summary(specification, outcome, policy, result.values), *outcome.sentences, *remark]
    result.warnings = [*outcome.warnings, *_warnings(specification, outcome, policy, result.values)]
    _judge(specification, result)
    levers = {name: policy.levels[name] for name in book.axes}
    curves = Curves(
        curve,
        without,
        outcome.bound,
        form,
        float(surplus.max()),
        Policy(policy.edges, levers),
        {name: book.levels[name].wording.noun for name in levers},
    )
    result.charts = partial(_all_charts, [partial(ruin_charts, curves), *outcome.charts])
    return result


def _held(book: Book, policy: Policy) -> dict[str, Array]:
    return {name: np.full(len(policy.edges) - 1, span.low) for name, span in book.spans.items()}


def _policy_table(policy: Policy) -> dict[str, list[float]]:
    return {
        name: column.tolist() for name, column in {"surplus": middles(policy.edges), **policy.levels}.items()
    }


def _all_charts(parts: list[Callable[[], list[Chart]]]) -> list[Chart]:
    return [chart for part in parts for chart in part()]


def _ruin_and_error(specification: Specification, outcome: Outcome) -> tuple[Array, float]:
    curve, cells = outcome.curve, specification.problem.settings.cells
    ruin, errors = curve.ruin(specification.reported)
    if isinstance(curve, FixedCurve) and not (specification.mesh or outcome.held_constant):
        outcome.facts.variables = cells or curve.finest
        if cells:
            plain = np.clip(np.nan_to_num(curve.on_cells(specification.reported, cells), nan=1.0), 0, 1)
            ruin, errors = plain, errors + np.abs(plain - ruin)
    return ruin, float(errors.max()) + outcome.loss


def _compared_levers(book: Book) -> set[str]:
    """What was optimised, or else every lever that the premium does not depend on."""
    optimised = [book.levels[name].lever for name in book.axes]
    free = {name for name, lever in book.levers.items() if any(lever is each for each in optimised)}
    unpriced = {
        line.qualified(kind)
        for line in book.lines
        for kind, lever in line.levers.items()
        if line.portfolio.loading is None and isinstance(lever, Term)
    }
    return free or set(book.levers) - unpriced


def _without_levers(measure: Measure) -> RuinCurve | None:
    book = measure.problem.book
    bare = book.without(dropped := _compared_levers(book))
    unlimited = (line for line in bare.lines if np.isinf(line.retained({}, among=Term).largest))
    if not dropped or any(math.isinf(line.law.mean) for line in unlimited):
        return None
    return measure.curve(bare, {}, CONSTANT_TOLERANCE if book.axes and measure.ultimate else _BESIDE)


def _values(
    specification: Specification, outcome: Outcome, policy: Policy, without: RuinCurve | None
) -> dict[str, Any]:
    problem, book, curve = specification.problem, specification.book, outcome.curve
    target, last = problem.target_ruin, policy.at(-1)
    safe = curve.safe if isinstance(curve, Step) else math.inf
    if specification.mesh and not policy.constant:
        safe = safe_level(specification.mesh.march.menu, policy)
    root = (
        0.0
        if book.interest or isinstance(curve, Step) or not specification.measure.ultimate
        else adjustment_coefficient(book.at(last)).item()
    )
    values = {
        "capital": _finite(curve.capital(target)) if target else None,
        "capital_without": _finite(without.capital(target)) if target and without else None,
        "profit": specification.measure.accounts(book, last).profit if policy.constant else None,
        "safe_level": _finite(safe),
        "adjustment_coefficient": _finite(root) or None,
    }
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


def _summary(
    specification: Specification, outcome: Outcome, policy: Policy, values: dict[str, Any]
) -> list[str]:
    problem, book, curve = specification.problem, specification.book, outcome.curve
    if outcome.status == "certain_ruin":
        return [specification.measure.why_ruin_is_certain(policy.at(-1))]
    ruin = np.ones(len(policy.edges) - 1) if policy.constant else curve.ruin(policy.edges[:-1])[0]
    sentences = [
        policy_in_words(name, book.levels[name].wording, policy.edges, policy.levels[name], ruin)
        for name in book.axes
    ]
    if values["profit"] is not None:
        sentences.append(f"The expected net income is {figure(values['profit'], 5)} per unit of time.")
    if outcome.bound and problem.objective == "ruin":
        at = [specification.objective_surplus]
        ours, best = (figure(float(each.ruin(at)[0][0]), 4) for each in (curve, outcome.bound))
        sentences.append(
            f"At a surplus of {figure(at[0])}, ψ is {ours}, against {best} with the cells unlinked."
        )
    if values["safe_level"]:
        sentences.append(
            f"From a surplus of {figure(values['safe_level'], 4)}, interest pays for full cover."
        )
    if problem.target_ruin:
        sentences.append(
            _capital_in_words(problem.target_ruin, values["capital"], values["capital_without"], book)
        )
    return sentences


def _capital_in_words(target: float, capital: float | None, without: float | None, book: Book) -> str:
    aim = f"a ruin probability of {100 * target:.6g}%"
    if capital is None:
        return f"No capital within reach brings {aim}."
    sentence = f"The capital for {aim} is {figure(capital)}"
    if without is None:
        return sentence + "."
    what = "cover" if all(book.levers[kind].covers for kind in _compared_levers(book)) else "the levers"
    saved = f"{figure(abs(without - capital))} {'saved' if without >= capital else 'more'}"
    return f"{sentence}, against {figure(without)} without {what}: {saved}."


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
        warnings.append(
            "With constraints that link surplus levels, the best policy depends on where the surplus starts. "
            f"We took {figure(specification.objective_surplus)}. Set objective_surplus to choose."
        )
    if outcome.status == "certain_ruin":
        return warnings
    for line in problem.book.lines:
        cap = max((float(ramp.end) for ramp in line.retained(last).ramps), default=0.0)
        warnings += [f"{line.name}: {each}" if line.name else each for each in line.law.tail_warnings(cap)]
    return warnings


def _judge(specification: Specification, result: Result) -> None:
    settings, tolerance = specification.problem.settings, specification.tolerance
    assert result.error is not None
    if result.error > tolerance:
        remedy = (
            "Raise solve.cells, or leave it out." if settings.cells else "A finer grid is beyond our limits."
        )
        result.warnings.append(
            f"The error, {result.error:.1e}, is above the tolerance of {tolerance:g}. {remedy}"
        )
        if settings.tolerance or (not settings.cells and result.error > max(10 * tolerance, 1e-3)):
            result.status, result.message = "inaccurate", result.warnings[-1]
    if result.status == "inaccurate" and not result.message:
        result.message = " ".join(result.warnings)
