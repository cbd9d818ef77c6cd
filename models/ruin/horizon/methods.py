"""The way from the keys to a checked answer: the limits of a horizon, then the best constant levels."""

from ruinopt.discretize.horizon.steps import annuity
from ruinopt.models.errors import InputError
from ruinopt.models.problem import Program
from ruinopt.models.results.result import Result
from ruinopt.models.ruin.constant.methods import build_constant, solve_constant
from ruinopt.models.ruin.horizon.measure import HorizonMeasure
from ruinopt.models.ruin.keys import RuinKeys

MOST_CLAIMS = 1e10  # expected by the horizon: beyond, rounding shows in the root of Lundberg's equation
MOST_CLAIMS_WITH_INTEREST = 1_000  # the same, discounted: the cost of steps grows as its square
LEAST_TARGET = 1e-7  # the noise of the transforms is a few percent of this ψ


def solve(problem: RuinKeys) -> Result:
    return solve_constant(_measure(problem))


def build(problem: RuinKeys) -> Program:
    return build_constant(_measure(problem))


def _measure(problem: RuinKeys) -> HorizonMeasure:
    measure, book = HorizonMeasure(problem), problem.book
    business = book.at({})  # the lowest levels let most claims through
    paying = float(business.rate if book.axes else business.rate * business.kernel.survival(0.0))
    claims = paying * annuity(book.interest, measure.horizon)
    if book.interest and claims > MOST_CLAIMS_WITH_INTEREST:
        reason = (
            f"holds {claims:,.0f} expected claims, discounted, and with interest the limit is "
            f"{MOST_CLAIMS_WITH_INTEREST:,}. Add `period` to check ruin at the end of each period, or leave "
            "out the interest or the horizon."
        )
        raise InputError(reason, "horizon")
    if claims > MOST_CLAIMS:
        reason = f"holds more than {MOST_CLAIMS:g} expected claims. Leave it out, for ruin at any time."
        raise InputError(reason, "horizon")
    if problem.target_ruin and problem.target_ruin < LEAST_TARGET:
        reason = f"must be at least {LEAST_TARGET:g} with a horizon. Raise it, or leave out the horizon."
        raise InputError(reason, "target_ruin")
    return measure
