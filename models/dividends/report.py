"""From a solution to the result that the user reads."""

import math
from functools import partial

import numpy as np

from ruinopt.discretize.dividends.bands import band_edges, governing_nodes
from ruinopt.discretize.dividends.iteration import Policy
from ruinopt.discretize.dividends.solution import Solution, cap_node
from ruinopt.discretize.dynamics import Array
from ruinopt.discretize.grid import middles
from ruinopt.models.closed_forms.dividends import Dividends
from ruinopt.models.dividends.charts import Curves, dividends_charts
from ruinopt.models.dividends.comparison import closed_form, compare
from ruinopt.models.dividends.keys import DividendsKeys
from ruinopt.models.dividends.methods import Outcome
from ruinopt.models.dividends.words import bands_in_words, level_in_words
from ruinopt.models.results.record import Price, SolverFacts
from ruinopt.models.results.result import Result
from ruinopt.models.words import figure, meant_as_percent

_SAME_EDGE = 4  # cells: two policies whose edges lie this near are one policy, between the nodes
_DRAWN, _COMPARED = 241, 16  # points of the answer, and of the closed form
_HOPELESS = 10  # times the default tolerance: a larger error makes the answer inaccurate


def report(problem: DividendsKeys, outcome: Outcome) -> Result:
    solution, surplus = outcome.solution, np.array(problem.reported, dtype=float)
    if not solution.optimum.feasible:
        return cap_out_of_reach(problem, solution, outcome.facts)
    edges, edited = solution.scheme.edges, outcome.objective is not None
    bands, bold = _bands(solution)
    levels, dividends = _levels(problem, solution), _dividends(solution, surplus)
    cells = np.clip(edges.searchsorted(surplus, "right"), 1, len(edges) - 1) - 1

    result = Result(problem.name, "optimal", problem.method, outcome.facts, error=outcome.error)
    result.curve = {"surplus": surplus.tolist(), "dividends": dividends.tolist()}
    result.curve |= {name: level[cells].tolist() for name, level in levels.items()}
    result.policy = {name: column.tolist() for name, column in {"surplus": middles(edges), **levels}.items()}
    result.policy_edges, result.bands = edges.tolist(), bands.tolist()
    result.values = {"barrier": result.bands[-1]}
    result.summary = [
        bands_in_words(result.bands, problem.max_rate),
        *(
            level_in_words(name, problem.book.levels[name].wording, edges, levels[name], bands[-1])
            for name in problem.book.axes
        ),
    ]
    if problem.injections and not problem.injections.forced:
        result.values["largest_injection"] = solution.deficit
        result.summary.append(
            f"Make good a deficit of up to {figure(solution.deficit, 4)}, and no larger one."
        )
    if edited:
        result.values["objective"] = outcome.objective
    _add_cap(problem, solution, result, edited)
    result.constraints += outcome.prices
    result.warnings = [*outcome.warnings, *_warnings(problem)]
    if bold is not None:
        _add_lottery(solution, bold, result)

    form = None if edited else closed_form(problem, result.bands)
    result.closed_form = compare(form, surplus, dividends) if form else None
    _judge(problem, outcome, result)
    result.charts = partial(dividends_charts, _curves(problem, solution, result, form))
    return result


def cap_out_of_reach(problem: DividendsKeys, solution: Solution, facts: SolverFacts) -> Result:
    assert problem.cap
    least = float(solution.optimum.policy.ruin[cap_node(solution.scheme)])
    message = (
        f"The cap {problem.cap.label!r} cannot be met: even with no dividends, discounted ruin from a "
        f"surplus of {problem.cap.surplus:g} is {figure(least, 5)}. Raise at_most above that, or the surplus."
    )
    return Result(problem.name, "infeasible", problem.method, facts, message=message)


def _dividends(solution: Solution, surplus: Array) -> Array:
    """The dividends from each surplus. Below zero there are none, unless the deficit is made good."""
    below, cost = np.minimum(surplus, 0), solution.scheme.terms.injection_cost or 0.0
    return np.where(-below <= solution.deficit, solution.dividends(surplus - below) + cost * below, 0.0)


def _bands(solution: Solution) -> tuple[Array, Array | None]:
    """The edges of the bands, and those of the other policy if the cap is met by a lottery between two."""
    optimum, edges = solution.optimum, solution.scheme.edges

    def of(policy: Policy) -> Array:
        return band_edges(edges, solution.rows.action[policy.chosen], policy.values(optimum.penalty))

    safe = of(optimum.policy)
    if optimum.bolder is None:
        return safe, None
    bold, start = of(optimum.bolder), edges[cap_node(solution.scheme)]
    alike = (
        len(bold) == len(safe)
        and np.abs(edges.searchsorted(bold) - edges.searchsorted(safe)).max() <= _SAME_EDGE
        and ((safe[1::2] <= start) == (bold[1::2] <= start)).all()  # the start is in the same band
    )
    return (safe + optimum.chance * (bold - safe), None) if alike else (safe, bold)


def _add_lottery(solution: Solution, bold: Array, result: Result) -> None:
    alone = float(solution.optimum.policy.dividends[cap_node(solution.scheme)])
    result.values["dividends_without_lottery"] = alone
    result.warnings.append(
        f"These dividends need a lottery at the start: with a chance of {solution.optimum.chance:.3g}, "
        f"follow the bands {', '.join(figure(edge, 6) for edge in bold)} instead. "
        f"The reported bands alone meet the cap, and pay {figure(alone, 5)}."
    )


def _levels(problem: DividendsKeys, solution: Solution) -> dict[str, Array]:
    """Every level, held or free, in each cell."""
    rows = solution.optimum.policy.chosen[governing_nodes(solution.action)]
    held = {name: np.full(len(rows), float(span.low)) for name, span in problem.book.spans.items()}
    return held | solution.scheme.space.levels(solution.rows.coordinates[rows])


def _add_cap(problem: DividendsKeys, solution: Solution, result: Result, edited: bool) -> None:
    if not (cap := problem.cap):
        return
    penalty = solution.optimum.penalty
    own = math.nan if edited else float(solution.optimum.policy.ruin[cap_node(solution.scheme)])
    ruin = cap.at_most if penalty else own
    result.values["discounted_ruin"] = ruin
    result.constraints.append(Price(cap.label, penalty > 0, cap.at_most - ruin, penalty))
    if penalty:
        result.summary.append(
            f"The cap binds, as would a penalty of {figure(penalty, 4)} at ruin. "
            f"The policy is the best from a surplus of {cap.surplus:g} only."
        )


def _warnings(problem: DividendsKeys) -> list[str]:
    book, cap = problem.book, problem.cap
    warnings = [
        *dict.fromkeys(each for line in book.lines for each in line.portfolio.warnings()),
        *(each for lever in book.levers.values() for each in lever.warnings()),
        *meant_as_percent("discount", problem.discount),
    ]
    if cap and problem.surplus not in (None, (cap.surplus,)):
        warnings.append(
            f"Only the surplus of {cap.surplus:g} is reported, because the best policy under {cap.label!r} "
            "holds for that one. Vary the constraint's surplus to see others."
        )
    return warnings


def _judge(problem: DividendsKeys, outcome: Outcome, result: Result) -> None:
    """Warn of an error above the tolerance, and mark the result `inaccurate` if it cannot stand."""
    settings, tolerance, faults = problem.settings, problem.tolerance, list(outcome.faults)
    if not outcome.relative_error <= tolerance:
        remedy = (
            "Raise solve.cells, or leave it out." if settings.cells else "A finer grid needs solve.cells."
        )
        result.warnings.append(
            f"The error, {outcome.relative_error:.1e} of the dividends, is above the tolerance of "
            f"{tolerance:g}. {remedy}"
        )
        if settings.tolerance or not (settings.cells or outcome.relative_error <= _HOPELESS * tolerance):
            faults.append(result.warnings[-1])
    if faults:
        result.status, result.message = "inaccurate", " ".join(faults)


def _curves(problem: DividendsKeys, solution: Solution, result: Result, form: Dividends | None) -> Curves:
    far = max(1.25 * result.bands[-1], *problem.reported, problem.book.scale)
    surplus = np.union1d(np.linspace(0, far, _DRAWN), result.bands)
    compared = np.linspace(0, far, _COMPARED) if form and not problem.cap else np.empty(0)
    return Curves(
        surplus,
        solution.dividends(surplus) - (problem.cap.at_most * solution.optimum.penalty if problem.cap else 0),
        bool(solution.optimum.penalty),
        result.bands,
        (compared, form.values(compared) if form else compared),
        solution.scheme.edges,
        {name: (problem.book.levels[name].wording.noun, result.policy[name]) for name in problem.book.axes},
    )
