"""The objective against the premium."""

import numpy as np

from ruinopt.models.premium.demand import LOWEST
from ruinopt.models.premium.offer import Business, Offer
from ruinopt.models.results.chart import Chart, Series

_MOST_SUBMARKETS = 4


def charts(business: Business, by_ratio: bool) -> list[Chart]:
    """The objective against each premium of the largest few sub-markets, with the other premiums held."""
    found = []
    served = [offer for offer in business.offers if not offer.priced_out]
    for chosen in sorted(served, key=lambda offer: -offer.log_size)[:_MOST_SUBMARKETS]:
        others = [offer for offer in business.offers if offer is not chosen]
        offers = _around(chosen)
        premiums = [offer.premium for offer in offers]
        trials = [Business([offer, *others], business.liability) for offer in offers]
        label = f"Premium in sub-market {chosen.demand.name}" if others else "Premium"
        if by_ratio:
            # Far below zero the ratio would flatten the part that matters.
            ratios = [trial.ratio if trial.ratio > -business.ratio / 4 else np.nan for trial in trials]
            best = Series("chosen", [chosen.premium], [business.ratio], "point")
            series = [Series("drift / variance", premiums, ratios), best]
            found.append(Chart("Safety against the premium", label, "Drift / variance", series))
        if not (by_ratio and others):
            best = Series("chosen", [chosen.premium], [business.drift], "point")
            series = [Series("drift", premiums, [trial.drift for trial in trials]), best]
            found.append(Chart("Drift against the premium", label, "Drift of the reserve", series))
    return found


def _around(chosen: Offer) -> list[Offer]:
    """Offers on both sides of the chosen premium, as far as the buyers change by a few factors of e."""
    demand, deductible = chosen.demand, chosen.deductible
    offers = []
    if chosen.discount > 0 or demand.random == "neither":
        offers += [Offer.at(demand, LOWEST, deductible, float(cut)) for cut in np.linspace(1, 0, 21)]
    if demand.random != "neither":
        thinning = abs(demand.with_slopes(max(chosen.position, 1.0), deductible)[1][2, 0])
        low = max(chosen.position - 2 / thinning, 0.0) if chosen.margin > 0 and chosen.size < 1 else 0.0
        high = max(chosen.position, 1.0) + 4 / thinning
        offers += [Offer.at(demand, float(position), deductible) for position in np.linspace(low, high, 201)]
    return offers
