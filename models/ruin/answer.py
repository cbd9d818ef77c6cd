"""From a policy and its curve to the result that the user reads."""

import math
from functools import partial
from typing import Any

import numpy as np

from ruinopt.discretize.grid import middles
from ruinopt.discretize.kernel import Array
from ruinopt.models.results.result import Result
from ruinopt.models.ruin.book import TERMS, Book
from ruinopt.models.ruin.charts import Curves, ruin_charts
from ruinopt.models.ruin.comparison import compare
from ruinopt.models.ruin.curve import RuinCurve, Step
from ruinopt.models.ruin.fixed import TOLERANCE, FixedCurve, fixed_curve
from ruinopt.models.ruin.groundwork import Groundwork
from ruinopt.models.ruin.outcome import Outcome
from ruinopt.models.ruin.policy import Policy, safe_level
from ruinopt.models.ruin.words import policy_in_words
from ruinopt.models.words import figure

_BESIDE = 1e-5  # for the ψ shown beside a fixed contract's, which would otherwise double its cost


def report(ground: Groundwork, outcome: Outcome) -> Result:
    book, surplus, curve = ground.book, ground.reported, outcome.curve
    count = len(outcome.policy.edges) - 1
    held = {name: np.full(count, book.spans[name].low) for name in book.levers}
    policy = Policy(outcome.policy.edges, held | outcome.policy.levels)
    ruin, error = _ruin_and_error(ground, outcome)
    without = _without_levers(book)

    result = Result("ruin", outcome.status, ground.method if ground.plan else "march", outcome.facts)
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
    result.values = _values(ground, outcome, policy, without)

    form, result.closed_form, remark = compare(ground, outcome, ruin, result.values["safe_level"])
    result.summary = [*_summary(ground, outcome, policy, result.values), *remark]
    result.warnings = [*outcome.warnings, *_warnings(ground, outcome, policy, result.values)]
    _judge(ground, result)
    levers = {name: policy.levels[name] for name in book.free}
    curves = Curves(curve, without, outcome.bound, form, float(surplus.max()), Policy(policy.edges, levers))
    result.charts = partial(ruin_charts, curves)
    return result


def _ruin_and_error(ground: Groundwork, outcome: Outcome) -> tuple[Array, float]:
    curve, cells = outcome.curve, ground.problem.settings.cells
    ruin, errors = curve.ruin(ground.reported)
    if isinstance(curve, FixedCurve) and not ground.plan:
        outcome.facts.variables = cells or curve.finest
        if cells:
            plain = np.clip(np.nan_to_num(curve.on_cells(ground.reported, cells), nan=1.0), 0, 1)
            ruin, errors = plain, errors + np.abs(plain - ruin)
    return ruin, float(errors.max()) + outcome.loss


def _without_levers(book: Book) -> RuinCurve | None:
    """Without what was optimised, or else without every lever that the premium does not depend on."""
    priced = book.portfolio.loading is not None
    dropped = book.free or tuple(name for name in book.levers if priced or name not in TERMS)
    if not dropped or ("limit" in dropped and math.isinf(book.law.mean)):
        return None
    return fixed_curve(book.without(dropped), {}, TOLERANCE if book.free else _BESIDE)


def _values(
    ground: Groundwork, outcome: Outcome, policy: Policy, without: RuinCurve | None
) -> dict[str, Any]:
    problem, book, curve = ground.problem, ground.book, outcome.curve
    target, last = problem.target_ruin, policy.at(-1)
    safe = curve.safe if isinstance(curve, Step) else math.inf
    if ground.menu and not policy.constant:
        safe = safe_level(ground.menu, policy)
    root = (
        0.0
        if book.portfolio.interest or isinstance(curve, Step)
        else book.adjustment_coefficient(last).item()
    )
    values = {
        "capital": _finite(curve.capital(target)) if target else None,
        "capital_without": _finite(without.capital(target)) if target and without else None,
        "profit": float(book.business(last).drift) if policy.constant else None,
        "safe_level": _finite(safe),
        "adjustment_coefficient": _finite(root) or None,
    }
    if outcome.prices or problem.objective == "profit" or outcome.objective is not None:
        at = ground.objective_surplus
        own = values["profit"] if problem.objective == "profit" else float(curve.ruin([at])[0][0])
        values["objective"] = own if outcome.objective is None else outcome.objective
        values["objective_surplus"] = at if problem.objective == "ruin" else None
    return values


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _summary(ground: Groundwork, outcome: Outcome, policy: Policy, values: dict[str, Any]) -> list[str]:
    problem, book, curve = ground.problem, ground.book, outcome.curve
    if outcome.status == "certain_ruin":
        at_best = " at best" * bool(book.free)
        income = figure(float(book.business(policy.at(0)).drift), 4)
        return [f"Ruin is certain: the expected net income is{at_best} {income} per unit of time."]
    ruin = np.ones(len(policy.edges) - 1) if policy.constant else curve.ruin(policy.edges[:-1])[0]
    sentences = [policy_in_words(name, policy.edges, policy.levels[name], ruin) for name in book.free]
    if values["profit"] is not None:
        sentences.append(f"The expected net income is {figure(values['profit'], 5)} per unit of time.")
    if outcome.bound and problem.objective == "ruin":
        at = [ground.objective_surplus]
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
    what = "cover" if set(book.free or book.levers) <= {"excess_of_loss", "quota_share"} else "the levers"
    saved = f"{figure(abs(without - capital))} {'saved' if without >= capital else 'more'}"
    return f"{sentence}, against {figure(without)} without {what}: {saved}."


def _warnings(ground: Groundwork, outcome: Outcome, policy: Policy, values: dict[str, Any]) -> list[str]:
    problem, last = ground.problem, policy.at(-1)
    warnings = [*problem.portfolio.warnings(), *(problem.prevention.warnings() if problem.prevention else ())]
    if values["safe_level"] == 0:
        return [
            *warnings,
            "All risk is ceded and ruin is impossible, because the reinsurer charges no more than the "
            "premium brings in. Check the loadings: a reinsurer's is usually the higher.",
        ]
    if outcome.bound and problem.objective == "ruin" and problem.objective_surplus is None:
        warnings.append(
            "With constraints that link surplus levels, the best policy depends on where the surplus starts. "
            f"We took {figure(ground.objective_surplus)}. Set objective_surplus to choose."
        )
    if outcome.status == "certain_ruin":
        return warnings
    cap = min(float(last.get(name, math.inf)) for name in ("limit", "excess_of_loss"))
    return [*warnings, *problem.claims.leaning(cap)]


def _judge(ground: Groundwork, result: Result) -> None:
    settings, tolerance = ground.problem.settings, ground.tolerance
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
