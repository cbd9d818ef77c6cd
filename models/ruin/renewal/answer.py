"""From the policy that a search found to its status, prices and bounds."""

import math

from ruinopt.models.pricing import prices
from ruinopt.models.ruin.outcome import Outcome, gave_up
from ruinopt.models.ruin.prices import unpriced
from ruinopt.models.ruin.renewal.runs import NEARNESS, Checked
from ruinopt.models.ruin.renewal.search import Found, Search
from ruinopt.models.watch import checkpoint
from ruinopt.models.words import figure
from ruinopt.solvers.audit import relative_slacks
from ruinopt.solvers.bridge import Solved, fill_duals
from ruinopt.solvers.tolerances import STATIONARY

_SMALL_GAP = 1e-3  # relative: a profit this near its bound is the global optimum


def answer(search: Search, everywhere: bool) -> Outcome:
    """The outcome of a search. The model is left at it, with ψ in every cell if wanted `everywhere`."""
    found = search.best()
    outcome = _separable_outcome(search, found) if found.separable else _linked_outcome(search, found)
    search.runs.restore(found.point, everywhere)
    return outcome


def _outcome(search: Search, found: Found) -> Outcome:
    point, facts = found.point, search.runs.facts
    policies = search.layout.policies(point.levels)
    outcome = Outcome(
        "locally_optimal", policies[0], point.curve, facts, policies=policies, warnings=list(search.notes)
    )
    facts.start, facts.source = found.start, found.source or facts.name
    if found.solved:
        facts.stationarity = search.runs.stationarity(found.solved)
    if found.began and found.began.holds and search.uses_solver:
        facts.gain = _value(search, found.began) - _value(search, point)
    if not search.program.has_our_objective or search.for_profit:
        outcome.values["objective"] = outcome.objective = point.objective
    if search.problem.settings.solver and not search.uses_solver:
        outcome.warnings.append("No level has a range, so no solver was called.")
    return outcome


def _value(search: Search, point: Checked) -> float:
    """The objective, signed to be minimised."""
    if search.for_capital:
        return point.curve.capital(search.problem.target_ruin or 1)
    return int(search.program.objective.sense) * point.objective


def _price(search: Search, outcome: Outcome, solved: Solved | None) -> None:
    outcome.prices = prices(search.program.model, solved) if solved else unpriced(search.program)
    if solved:
        fill_duals(search.program.model, solved)


def _separable_outcome(search: Search, found: Found) -> Outcome:
    """For the policy with the least ψ at every surplus, which is the global optimum but for its cells."""
    outcome, layout, starts = _outcome(search, found), search.layout, search.starts
    wanted, bound = layout.wanted, layout.bound(starts.admitted)
    # The induction's policy shares its menu with the bound, so their gap is what the cells cost.
    judged = found.began if found.began and found.began.holds and not search.cold else found.point
    gaps = judged.curve.ruin(wanted)[0] - bound.ruin(wanted)[0]
    outcome.loss, outcome.narrowed = max(float(gaps.max()), 0.0), any(starts.rules)
    outcome.status = "certain_ruin" if outcome.curve.certain else "optimal"
    if search.cold and outcome.loss > search.runs.tolerance:
        outcome.status, outcome.loss, outcome.bound = "locally_optimal", 0.0, bound
    safest, levels = layout.safe(starts.admitted)
    if levels[0] < math.inf and outcome.curve.ruin(levels[:1])[0][0] == 0:
        outcome.values["safe_level"] = float(levels[0])
    if (worst := float(layout.menu.worst_losses[safest])) < 0 and levels[0] == 0:
        outcome.warnings.append(
            f"The price of the cover allows a sure profit of {figure(-worst, 4)} a period."
        )
    search.runs.restore(found.point)
    binds = search.uses_solver and (relative_slacks(starts.in_cells) < NEARNESS).any()
    if binds and search.for_capital:
        search.aim_at_capital(found.point)
    _price(search, outcome, search.runs.linearised() if binds else None)
    return outcome


def _linked_outcome(search: Search, found: Found) -> Outcome:
    """For a local optimum, which is called optimal only if it comes near a bound."""
    outcome, point, at = _outcome(search, found), found.point, [search.layout.objective_surplus]
    _price(search, outcome, found.solved)
    outcome.bound = search.layout.bound(search.starts.admitted)
    if search.program.minimises_ruin and not search.for_capital:
        gap = float(point.curve.ruin(at)[0][0] - outcome.bound.ruin(at)[0][0])
        outcome.status = "optimal" if gap <= search.runs.tolerance / 2 else outcome.status
    if search.for_profit:
        checkpoint("Bounding the profit")
        bound = max(search.starts.profit_bound(), point.objective)
        gap = bound - point.objective
        outcome.values |= {"objective_surplus": at[0], "profit_bound": bound, "profit_gap": gap}
        outcome.status = "optimal" if gap <= _SMALL_GAP * abs(bound) else outcome.status
        outcome.sentences.append(
            f"From a surplus of {figure(at[0])}, the expected profit until ruin or the horizon is "
            f"{figure(point.objective, 5)}. No policy that meets the caps on ψ expects more than "
            f"{figure(bound, 5)}."
        )
    if point.curve.certain and search.program.minimises_ruin:
        outcome.status = "certain_ruin"
    elif outcome.status != "optimal" and found.solved and (outcome.facts.stationarity or 0) > STATIONARY:
        if found.solved.run.claim == "limit" and search.runs.options:
            raise gave_up(search.runs.solver.name, found.solved.run)
        outcome.status = "inaccurate"
        outcome.warnings.append(
            "The policy obeys the rows, but fails our test of optimality. Narrow the ranges."
        )
    return outcome
