"""From a policy and its curve to the result that the user reads."""

import math
from functools import partial
from typing import Any

import numpy as np

from ruinopt.discretize.curve import RuinCurve, Step
from ruinopt.discretize.dynamics import Array
from ruinopt.discretize.fixed import FixedCurve, fixed_curve
from ruinopt.discretize.grid import middles
from ruinopt.discretize.lundberg import adjustment_coefficient
from ruinopt.discretize.policy import CONSTANT_TOLERANCE, Policy, safe_level
from ruinopt.models.contracts.book import Book
from ruinopt.models.contracts.reinsurance import Reinsurance
from ruinopt.models.contracts.terms import Term
from ruinopt.models.results.result import Result
from ruinopt.models.ruin.charts import Curves, ruin_charts
from ruinopt.models.ruin.comparison import compare
from ruinopt.models.ruin.outcome import Outcome
from ruinopt.models.ruin.specification import Specification
from ruinopt.models.ruin.words import policy_in_words
from ruinopt.models.watch import checkpoint
from ruinopt.models.words import figure

_BESIDE = 1e-5  # for the ψ shown beside a fixed contract's, which would otherwise double its cost


def report(specification: Specification, outcome: Outcome) -> Result:
    book, surplus, curve = specification.book, specification.reported, outcome.curve
    count = len(outcome.policy.edges) - 1
    held = {name: np.full(count, span.low) for name, span in book.spans.items()}
    policy = Policy(outcome.policy.edges, held | outcome.policy.levels)
    ruin, error = _ruin_and_error(specification, outcome)
    without = _without_levers(book)

    result = Result(
        "ruin",
        outcome.status,
        specification.problem.method if outcome.facts.name != "numpy" else "march",
        outcome.facts,
    )
    result.error, result.constraints = error, outcome.prices
    result.curve = {"surplus": surplus.tolist(), "ruin": ruin.tolist()}
    bound = np.minimum(outcome.bound.ruin(surplus)[0], ruin) if outcome.bound else ruin
    result.curve["ruin_bound"] = bound.tolist()
    if without:
        result.curve["ruin_without"] = without.ruin(surplus)[0].tolist()
    result.curve |= {name: level.tolist() for name, level in policy.at(policy.cell(surplus)).items()}
    result.policy = {"surplus": middles(policy.edges).tolist()}
    result.policy |= {name: level.tolist() for name, level in policy.levels.items()}
    result.policy_edges = policy.edges.tolist()
    result.values = _values(specification, outcome, policy, without)

    form, result.closed_form, remark = compare(specification, outcome, ruin, result.values["safe_level"])
    result.summary = [*_summary(specification, outcome, policy, result.values), *remark]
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
    result.charts = partial(ruin_charts, curves)
    return result


def _ruin_and_error(specification: Specification, outcome: Outcome) -> tuple[Array, float]:
    curve, cells = outcome.curve, specification.problem.settings.cells
    ruin, errors = curve.ruin(specification.reported)
    if isinstance(curve, FixedCurve) and not specification.mesh:
        outcome.facts.variables = cells or curve.finest
        if cells:
            plain = np.clip(np.nan_to_num(curve.on_cells(specification.reported, cells), nan=1.0), 0, 1)
            ruin, errors = plain, errors + np.abs(plain - ruin)
    return ruin, float(errors.max()) + outcome.loss


def _compared_levers(book: Book) -> set[str]:
    """What was optimised, or else every lever that the premium does not depend on."""
    priced = book.portfolio.loading is not None
    held = {kind for kind, lever in book.levers.items() if priced or not isinstance(lever, Term)}
    return {book.levels[name].lever.kind for name in book.axes} or held


def _without_levers(book: Book) -> RuinCurve | None:
    dropped = _compared_levers(book)
    bare = book.without(dropped)
    if not dropped or (math.isinf(book.law.mean) and np.isinf(bare.retained({}, among=Term).largest)):
        return None
    return fixed_curve(bare.at({}), CONSTANT_TOLERANCE if book.axes else _BESIDE, checkpoint)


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
        if book.portfolio.interest or isinstance(curve, Step)
        else adjustment_coefficient(book.at(last)).item()
    )
    values = {
        "capital": _finite(curve.capital(target)) if target else None,
        "capital_without": _finite(without.capital(target)) if target and without else None,
        "profit": float(book.at(last).drift) if policy.constant else None,
        "safe_level": _finite(safe),
        "adjustment_coefficient": _finite(root) or None,
    }
    if outcome.prices or problem.objective == "profit" or outcome.objective is not None:
        at = specification.objective_surplus
        own = values["profit"] if problem.objective == "profit" else float(curve.ruin([at])[0][0])
        values["objective"] = own if outcome.objective is None else outcome.objective
        values["objective_surplus"] = at if problem.objective == "ruin" else None
    return values


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _summary(
    specification: Specification, outcome: Outcome, policy: Policy, values: dict[str, Any]
) -> list[str]:
    problem, book, curve = specification.problem, specification.book, outcome.curve
    if outcome.status == "certain_ruin":
        at_best = " at best" * bool(book.axes)
        income = figure(float(book.at(policy.at(-1)).drift), 4)
        return [f"Ruin is certain: the expected net income is{at_best} {income} per unit of time."]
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
    what = (
        "cover"
        if all(isinstance(book.levers[kind], Reinsurance) for kind in _compared_levers(book))
        else "the levers"
    )
    saved = f"{figure(abs(without - capital))} {'saved' if without >= capital else 'more'}"
    return f"{sentence}, against {figure(without)} without {what}: {saved}."


def _warnings(
    specification: Specification, outcome: Outcome, policy: Policy, values: dict[str, Any]
) -> list[str]:
    problem, last = specification.problem, policy.at(-1)
    warnings = [
        *problem.portfolio.warnings(),
        *(each for lever in problem.levers.values() for each in lever.warnings()),
    ]
    if values["safe_level"] == 0:
        return [
            *warnings,
            "All risk is ceded and ruin is impossible, because the reinsurer charges no more than the "
            "premium brings in. Check the loadings: a reinsurer's is usually the higher.",
        ]
    if outcome.bound and problem.objective == "ruin" and problem.objective_surplus is None:
        warnings.append(
            "With constraints that link surplus levels, the best policy depends on where the surplus starts. "
            f"We took {figure(specification.objective_surplus)}. Set objective_surplus to choose."
        )
    if outcome.status == "certain_ruin":
        return warnings
    cap = max((float(ramp.end) for ramp in specification.book.retained(last).ramps), default=0.0)
    return [*warnings, *problem.claims.leaning(cap)]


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
