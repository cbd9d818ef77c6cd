"""The result of a premium problem, recomputed from the offers."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ruinopt.models.closed_forms.thogersen import RandomAversion, RandomFrequency, pooled_premiums
from ruinopt.models.premium.charts import charts
from ruinopt.models.premium.constraints import Limits, MarketShare
from ruinopt.models.premium.keys import PremiumKeys
from ruinopt.models.premium.offer import Business, Offer
from ruinopt.models.premium.resampling import with_interval
from ruinopt.models.results.result import Comparison, Price, Result, Status
from ruinopt.models.static.spread import surplus_spread
from ruinopt.models.table import plain_key
from ruinopt.models.words import figure, meant_as_percent

_AGREEMENT = 1e-8  # with a closed form, relative: ten times what a solver may leave


def unprofitable(problem: PremiumKeys, *, edited: bool) -> Result:
    """The result when it is best to have no customers, which no finite premium achieves."""
    market, remedy = problem.market, "Add a `premium` or `market_share` constraint"
    if edited:
        cause = "The constraints leave no offer that earns more than its expected claims"
    elif any(demand.loaded for demand in problem.demands()):
        cause = "Customers pay too little above their expected claims"
    else:
        zero = {
            "market.risk_aversion": not any(demand.risk_aversion.mean for demand in problem.demands()),
            "market.interest": not market.interest and market.price_rule != "expected_value",
        }
        keys = " and ".join(key for key in zero if zero[key])
        cause = f"With {keys} = 0 nobody pays more than their expected claims"
        remedy += f", or raise {keys}"
    return Result(
        problem=problem.name,
        status="unbounded",
        message=f"{cause}, so no premium is profitable and ruin is certain. The loss only shrinks as the "
        f"premium grows without end. {remedy}.",
    )


def no_cover() -> Result:
    return Result(
        problem="premium",
        status="unbounded",
        message="No offer within the constraints is profitable, and the loss only shrinks as the deductible "
        "grows until nothing is insured. Relax the constraints, or lower the top of deductible.amount.",
    )


def no_least_ruin(most_drift: Business) -> Result:
    return Result(
        problem="premium",
        status="unbounded",
        values={"premium_max_drift": most_drift.average("premium")},
        message="With market.liability = 0 there is no best premium: ruin keeps falling as the premium grows "
        "and the portfolio shrinks. Give a liability, a `premium` or `market_share` constraint, or "
        'objective = "drift".',
    )


def result(
    problem: PremiumKeys,
    business: Business,
    most_drift: Business,
    *,
    limits: Limits | None,
    own_objective: float | None,
    error: float,
    prices: list[Price],
) -> Result:
    """The result. `limits` is None for an edited model, and `own_objective` is the value of a user's own."""
    by_ratio = problem.objective == "ruin" and business.profitable and own_objective is None
    objective = business.ratio if by_ratio else business.drift if own_objective is None else own_objective
    values = _values(problem, business, most_drift, by_ratio) | {"objective": objective}
    status: Status = "locally_optimal"
    comparison = None
    if limits is not None and (closed := _closed_form(business, limits, by_ratio)):
        name, premium, exact = closed
        comparison = Comparison(name, abs(objective - exact))
        values["closed_form_premium"] = premium
        error = max(error, comparison.difference)
        agrees = comparison.difference <= _AGREEMENT * (abs(exact) + (0 if by_ratio else business.liability))
        if agrees and all(offer.demand.deductibles.fixed for offer in business.offers):
            status = "optimal"
    answer = Result(
        problem=problem.name,
        status=status if business.profitable else "certain_ruin",
        values=values,
        curve=_curve(problem, business),
        error=max(error, 1e-14 * abs(objective)),
        closed_form=comparison,
        constraints=_with_steep_share(prices, problem, business),
        warnings=_warnings(problem, business),
        summary=_summary(problem, business, most_drift, own_objective is not None),
        charts=partial(charts, business, by_ratio),
    )
    return with_interval(answer, problem, business)


def _values(problem: PremiumKeys, business: Business, most_drift: Business, by_ratio: bool) -> dict[str, Any]:
    """With sub-markets, the premium, deductible and frequency are averages over the buyers."""
    first, alone = business.offers[0], len(business.offers) == 1
    premium = business.average("premium")
    values = {
        "premium": premium,
        "deductible": business.average("deductible"),
        "portfolio_size": business.size,
        "market_share": business.share,
        "average_frequency": business.average("average_frequency"),
        "drift": business.drift,
        "variance": business.variance,
        "ratio": business.ratio,
        "premium_max_drift": most_drift.average("premium"),
        "premium_min_ruin": premium if by_ratio else None,
        "max_drift": most_drift.drift,
    }
    if alone:
        demand = first.demand
        average = demand.frequency.mean, demand.risk_aversion.mean
        values["reservation_price"] = float(demand.price(*average, *demand.moments(first.deductible)))
    for offer in business.offers if problem.submarkets else ():
        name = plain_key(offer.demand.name)
        values[f"{name}.premium"] = math.inf if _closed(offer) else offer.premium
        values[f"{name}.deductible"] = offer.deductible
        values[f"{name}.portfolio_size"] = offer.size
    return values


def _with_steep_share(prices: list[Price], problem: PremiumKeys, business: Business) -> list[Price]:
    """The prices, with infinity for a `market_share` of 1 where the customers' gamma shape is above 1.

    The share then has no slope in the premium at first, so a little less of it buys a far higher premium.
    """
    whole = {
        each.label for each in problem.constraints if isinstance(each, MarketShare) and each.at_least == 1
    }
    steep = any(offer.demand.random != "neither" and offer.demand.shape > 1 for offer in business.offers)
    return [replace(each, price=math.inf) if steep and each.name in whole else each for each in prices]


def _closed(offer: Offer) -> bool:
    """Whether this sub-market is left unserved."""
    return offer.priced_out and offer.size == 0


def _curve(problem: PremiumKeys, business: Business) -> dict[str, list[float]]:
    decay = 2 * business.ratio if business.profitable else 0.0
    if problem.surplus:
        surplus = np.array(problem.surplus)
    else:
        surplus = surplus_spread(1 / decay if decay else business.liability or problem.claims.mean)
    log_ruin = -decay * surplus + 0.0
    times = surplus / -business.drift if business.drift < 0 else np.full(len(surplus), np.inf)
    return {
        "surplus": surplus.tolist(),
        "ruin": np.exp(log_ruin).tolist(),
        "log_ruin": log_ruin.tolist(),
        "expected_time_to_ruin": times.tolist(),
    }


def _formula(offer: Offer) -> RandomFrequency | RandomAversion | None:
    demand = offer.demand
    m1, m2 = (float(moment) for moment in demand.moments(offer.deductible))
    frequency, aversion = demand.frequency.mean, demand.risk_aversion.mean
    if demand.shape != 1:
        return None
    if demand.random == "frequency" and demand.rule != "standard_deviation":
        return RandomFrequency(demand.customers, 1 / frequency, aversion * demand.loading(1, m1, m2), m1, m2)
    if demand.random == "risk_aversion":
        return RandomAversion(
            demand.customers, frequency, aversion * demand.loading(frequency, m1, m2), m1, m2
        )
    return None


def _closed_form(business: Business, limits: Limits, by_ratio: bool) -> tuple[str, float, float] | None:
    """The name, premium and objective of the closed form that applies, if one does."""
    offers, liability = business.offers, business.liability
    formulas = [_formula(offer) for offer in offers]
    if len(offers) == 1 and offers[0].demand.random == "neither":
        demand, deductible = offers[0].demand, offers[0].deductible
        m1, m2 = (float(moment) for moment in demand.moments(deductible))
        name, frequency = "the reservation price of identical customers", demand.frequency.mean
        premiums = [min(demand.price(frequency, demand.risk_aversion.mean, m1, m2), limits.cap)]
        pairs = [(demand.customers * (premiums[0] - frequency * m1), demand.customers * frequency * m2)]
    elif len(offers) == 1 and (formula := formulas[0]):
        name = f"random {offers[0].demand.random.replace('_', ' ')} (Thøgersen)"
        free = formula.min_ruin(liability) if by_ratio else formula.max_drift()
        premiums = [min(free, limits.cap, formula.at_share(limits.least_share))]
        pairs = [formula.business(premiums[0])]
    else:
        markets = [formula for formula in formulas if isinstance(formula, RandomFrequency)]
        if len(markets) < len(offers):
            return None
        name = "sub-markets of random frequency with one reserve"
        premiums = pooled_premiums(markets, liability) if by_ratio else [each.max_drift() for each in markets]
        pairs = [market.business(premium) for market, premium in zip(markets, premiums, strict=True)]
        sizes = [
            m.customers * math.exp(-m.rate * p / m.unit_price) for m, p in zip(markets, premiums, strict=True)
        ]
        too_few = sum(sizes) < limits.least_share * sum(market.customers for market in markets)
        if max(premiums) > limits.cap or too_few or not sum(sizes):
            return None
        premiums = [sum(n * p for n, p in zip(sizes, premiums, strict=True) if n) / sum(sizes)]
    margin, variance = (sum(column) for column in zip(*pairs, strict=True))
    if by_ratio and not variance:
        return None
    if not all(offer.demand.deductibles.fixed for offer in offers):
        name += ", at the chosen deductible"
    return name, premiums[0], (margin - liability) / (variance if by_ratio else 1.0)


def _summary(
    problem: PremiumKeys, business: Business, most_drift: Business, own_objective: bool
) -> list[str]:
    lines = []
    for offer in business.offers:
        demand = offer.demand
        opening = f"In sub-market {demand.name}, charge" if problem.submarkets else "Charge"
        terms = f"a deductible of {figure(offer.deductible, 4)}" if offer.deductible else "no deductible"
        if _closed(offer):
            lines.append(f"Sub-market {demand.name} is best left unserved.")
            continue
        lines.append(f"{opening} {figure(offer.premium, 5)} per unit of time, with {terms}.")
        selection = (
            f", against {figure(demand.frequency.mean)} over all customers" if demand.frequency.shape else ""
        )
        lines.append(
            f"Of {figure(demand.customers)} customers {figure(offer.size)} buy. Their claim frequency "
            f"averages {figure(offer.average_frequency)}{selection}."
        )
    drift = figure(business.drift, 4)
    if own_objective and not business.profitable:
        lines.append(f"Ruin is certain: this offer has a drift of {drift}.")
    elif not most_drift.profitable:
        lines.append(f"Ruin is certain: the largest drift is {drift}. This offer puts ruin off for longest.")
    elif problem.objective == "drift" and not own_objective:
        lines.append(f"The reserve grows by {drift} per unit of time, the most that it can.")
    else:
        lines.append(
            f"The reserve grows by {drift} per unit of time. It would grow fastest, by "
            f"{figure(most_drift.drift, 4)}, at a premium of {figure(most_drift.average('premium'), 5)}."
        )
    if business.profitable:
        lines.append(
            f"Each {figure(math.log(2) / (2 * business.ratio))} of reserve halves the probability of ruin."
        )
    return lines


def _warnings(problem: PremiumKeys, business: Business) -> list[str]:
    warnings = meant_as_percent("market.interest", problem.market.interest)
    if business.size < 1:
        warnings.append("Less than one customer buys, so a Brownian reserve is a poor model.")
    for offer in business.offers:
        law = offer.demand.claims
        prefix = "" if law is problem.claims else f"{offer.demand.name}: "
        warnings += [prefix + note for note in law.tail_warnings() if prefix + note not in warnings]
    return warnings + [
        f"A deductible has run up to {figure(offer.deductible)}, where next to nothing is insured."
        for offer in business.offers
        if offer.covers_nothing and not _closed(offer)
    ]
