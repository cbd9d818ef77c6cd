"""The premium problem as a Pyomo model."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo

from ruinopt.models.errors import InputError
from ruinopt.models.laws.base import Array
from ruinopt.models.premium import methods
from ruinopt.models.premium.conic import why_not_conic
from ruinopt.models.premium.constraints import MarketShare, PremiumCap
from ruinopt.models.premium.demand import HIGHEST, LOWEST, Demand
from ruinopt.models.premium.keys import PremiumKeys
from ruinopt.models.results.result import Result
from ruinopt.models.static.edits import allowed_range
from ruinopt.models.static.grey_box import GreyBox
from ruinopt.models.static.program import StaticProgram
from ruinopt.models.static.search import Search

_LONGEST_SERIES = 12  # terms of an Erlang tail. More would overflow at the highest position
_DIFFERENCE_STEP = 1e-7  # relative: a forward difference is best near the root of the rounding error


class PremiumProgram(StaticProgram):
    """`model` has `premium`, `deductible`, `share`, `portfolio_size`, `drift`, `variance` and `ratio`.

    With sub-markets, the premium and the deductible of each are in `model.offers[name]`.
    """

    problem: PremiumKeys

    def __init__(self, problem: PremiumKeys) -> None:
        self.problem = problem
        model = _pose(problem.demands(), problem.market.liability, problem.objective)
        deductibles = [offer.deductible for offer in model.offers.values()]
        super().__init__(model, deductibles, problem.constraints, known=(MarketShare, PremiumCap))

    def algebraic(self) -> tuple[Any, str]:
        """The model for export, and what its objective means."""
        for demand in self.problem.demands():
            if reason := _why_not_algebraic(demand):
                raise InputError(f"This program cannot be written to a file, because {reason}.")
        with self._reviewed() as edits:
            return methods.for_export(self.problem, self.model, edits)

    def _why_not_conic(self) -> str | None:
        return why_not_conic(self.problem.demands())

    def _optimise(self, search: Search) -> Result:
        return methods.solve(self.problem, search)


def _why_not_algebraic(demand: Demand) -> str | None:
    """Why this market needs a grey box, if it does."""
    if not demand.deductibles.fixed:
        return "the claims' moments above a free deductible are computed numerically"
    if demand.random == "both":
        return "the share that buys is an integral when frequency and risk aversion are both random"
    if demand.random != "neither" and (demand.shape % 1 or demand.shape > _LONGEST_SERIES):
        return f"the share that buys is a special function unless the shape is whole, up to {_LONGEST_SERIES}"
    return None


def _pose(demands: Sequence[Demand], liability: float, objective: str) -> Any:
    """With n buyers in each sub-market, drift = Σ n·margin − liability, and variance = Σ n·variance.

    Every named quantity is in the user's units.
    """
    model = pyo.ConcreteModel("premium")
    model.offers = pyo.Block([demand.name for demand in demands])
    offers = list(model.offers.values())
    for offer, demand in zip(offers, demands, strict=True):
        _pose_offer(offer, demand)
    if len(offers) == 1:
        model.premium = pyo.Expression(expr=offers[0].premium)
        model.deductible = pyo.Expression(expr=offers[0].deductible)
        model.average_frequency = pyo.Expression(expr=offers[0].average_frequency)

    def total(each: str | None, shift: Any = 0.0) -> Any:
        return sum(
            demand.customers * pyo.exp(offer.log_share - shift) * (getattr(offer, each) if each else 1)
            for offer, demand in zip(offers, demands, strict=True)
        )

    model.portfolio_size = pyo.Expression(expr=total(None))
    model.share = pyo.Expression(expr=model.portfolio_size / sum(demand.customers for demand in demands))
    model.drift = pyo.Expression(expr=total("margin") - liability)
    model.margin = pyo.Expression(expr=total("margin"))
    model.variance = pyo.Expression(expr=total("variance"))
    # The best margin may be far below the liability's rounding error, so the drift is maximised without
    # the liability. Where the margin would even underflow, every share is raised by exp(−shift).
    model.shift = pyo.Param(initialize=0.0, mutable=True)
    margin = total("margin", model.shift)
    if liability:
        ratio = model.drift / model.variance
    elif len(offers) == 1:  # the number of buyers cancels
        ratio = offers[0].margin / offers[0].variance
    else:
        ratio = margin / total("variance", model.shift)
    model.ratio = pyo.Expression(expr=ratio)
    model.objective = pyo.Objective(expr=model.ratio if objective == "ruin" else margin, sense=pyo.maximize)
    model.most_drift = pyo.Objective(expr=margin, sense=pyo.maximize)
    model.most_drift.deactivate()
    # Leads a solver back from premiums at which the drift is flat.
    model.most_buyers = pyo.Objective(expr=sum(offer.log_share for offer in offers), sense=pyo.maximize)
    model.most_buyers.deactivate()
    return model


def _pose_offer(offer: Any, demand: Demand) -> None:
    """One sub-market's block. For each buyer, margin = premium − ᾱ·m1 and variance = ᾱ·m2."""
    low, high = demand.deductibles
    offer.position = pyo.Var(bounds=(LOWEST**demand.power, HIGHEST**demand.power), initialize=1.0)
    offer.discount = pyo.Var(bounds=(0, 1), initialize=0.0)
    if demand.random == "neither":
        offer.position.fix(LOWEST)
    if not demand.has_floor:
        offer.discount.fix(0.0)
    if low == high:
        offer.deductible = pyo.Expression(expr=low)
    else:
        offer.deductible = pyo.Var(bounds=(low, high), initialize=low)

    m1, m2, log_share, selection = (_as_grey_box if _why_not_algebraic(demand) else _as_expressions)(
        offer, demand
    )
    position = offer.position if demand.power == 1 else offer.position ** (1 / demand.power)
    frequency, aversion = demand.marginal(position)
    full = demand.premium(position, m1, m2)
    # In a thin market the premium and the expected claims nearly cancel, so the margin avoids both.
    markup = (
        full - frequency * m1 if demand.random == "both" else aversion * demand.loading(frequency, m1, m2)
    )
    at_zero = (
        0.0 if demand.has_floor else demand.premium((LOWEST**demand.power) ** (1 / demand.power), m1, m2)
    )
    offer.log_share = pyo.Expression(expr=log_share)
    offer.average_frequency = pyo.Expression(expr=frequency + selection)
    offer.premium = pyo.Expression(expr=(full - at_zero) * (1 - offer.discount))
    offer.margin = pyo.Expression(expr=markup - selection * m1 - offer.discount * full)
    offer.variance = pyo.Expression(expr=offer.average_frequency * m2)


def _as_expressions(offer: Any, demand: Demand) -> Sequence[Any]:
    """m1, m2, ln share and selection, as Pyomo expressions.

    For a whole shape k and t = k·position, the share that buys is exp(−t)·Σ_{j<k} t^j/j!.
    """
    m1, m2 = (float(moment) for moment in demand.moments(demand.deductibles.low))
    if demand.random == "neither":
        return m1, m2, 0.0, 0.0
    shape = int(demand.shape)
    t = shape * offer.position
    terms = [1.0, *(t**power / math.factorial(power) for power in range(1, shape))]
    residual = sum((shape - power) * term for power, term in enumerate(terms)) / sum(terms)
    return (
        m1,
        m2,
        pyo.log(sum(terms)) - t,
        0.0 if demand.has_floor else demand.frequency.mean * residual / shape,
    )


def _as_grey_box(offer: Any, demand: Demand) -> Sequence[Any]:
    """m1, m2, ln share and selection, as the outputs of a grey box around `Demand.with_slopes`."""
    count = 1 if demand.deductibles.fixed else 2
    atoms = demand.claims.atoms()[0]

    def deductibles() -> tuple[float, float]:
        """The deductible's range. It is read on each call, because the user may move the bounds."""
        low, high = allowed_range(offer.deductible) if count == 2 else demand.deductibles
        return max(low, 0.0), high

    def function(point: Array) -> tuple[Array, Array]:
        variable = max(point[0], LOWEST**demand.power)
        position = variable ** (1 / demand.power)
        values, slopes = demand.with_slopes(position, float(np.clip(point[-1], *deductibles())))
        slopes[:, 0] *= position / (demand.power * variable)
        return values, slopes[:, :count]

    def steps(point: Array) -> Array:
        low, high = deductibles()
        step = min(_DIFFERENCE_STEP * max(point[-1], demand.claims.mean / 100), (high - low) / 2 or math.inf)
        blocked = point[-1] + step > high or ((atoms > point[-1]) & (atoms <= point[-1] + step)).any()
        return np.array([_DIFFERENCE_STEP * max(point[0], LOWEST), -step if blocked else step][:count])

    box = GreyBox(["m1", "m2", "log_share", "selection"], function, steps)
    return list(box.attach(offer, "buyers", [offer.position, offer.deductible][:count]).values())
