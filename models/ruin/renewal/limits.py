"""What is refused before any work, with the stated limits."""

import math

from ruinopt.models.contracts.period import refuse_unpriced
from ruinopt.models.errors import InputError
from ruinopt.models.ruin.keys import RuinKeys

PERIODS = 1_000
CLAIMS_IN_A_PERIOD = 10_000_000
FREQUENCY_CV = 5
GROWTH = 10  # the force of interest times the period
# For levels that are chosen at each renewal:
CHOSEN_PERIODS = 50
FREE_LEVELS = 3  # that take a range
MENU = 2_000  # combinations of `choices`
VARIABLES = 2_500  # periods × cells × free levels: the Hessian is dense
CELLS = 200


def refuse_beyond_limits(problem: RuinKeys) -> None:
    """Raise an `InputError` for a problem with a `period` that is too large or has no answer."""
    period, horizon, book = problem.period, problem.horizon, problem.book
    assert period is not None
    if horizon is not None:
        if horizon / period > PERIODS + 0.5:
            reason = (
                f"holds over {PERIODS:,} periods, which is the limit. Shorten it, or leave it out for ever."
            )
            raise InputError(reason, "horizon")
        if not math.isclose(horizon / period, round(horizon / period), rel_tol=1e-6):
            nearest = max(round(horizon / period), 1) * period
            raise InputError(f"must be a whole number of periods, such as {nearest:.10g}.", "horizon")
    if period * sum(line.portfolio.frequency for line in book.lines) > CLAIMS_IN_A_PERIOD:
        reason = (
            f"holds over {CLAIMS_IN_A_PERIOD:,} claims, which is the limit. Shorten it, or move the "
            "small claims to portfolio.fixed_costs."
        )
        raise InputError(reason, "period")
    if (cv := problem.portfolio.frequency_cv) > FREQUENCY_CV:
        reason = f"is above the limit of {FREQUENCY_CV}. For {cv:g}%, write {cv / 100:g}."
        raise InputError(reason, "portfolio.frequency_cv")
    if period * book.interest > GROWTH:
        reason = f"multiplies the surplus by over exp({GROWTH}) in a period. Lower it, or shorten the period."
        raise InputError(reason, "portfolio.interest")
    if horizon is None and problem.objective == "profit":
        raise InputError("is needed: the total profit over all time has no bound. Add it.", "horizon")
    refuse_unpriced(book)
