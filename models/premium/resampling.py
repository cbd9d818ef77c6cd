"""An interval for ψ, from resamples of the losses under the same premium, deductible and buyers."""

from dataclasses import replace

import numpy as np

from ruinopt.models.laws.base import Array, ClaimLaw
from ruinopt.models.premium.keys import PremiumKeys
from ruinopt.models.premium.offer import Business, Offer
from ruinopt.models.results.result import Result
from ruinopt.models.uncertainty import with_ruin_interval


def with_interval(result: Result, problem: PremiumKeys, business: Business) -> Result:
    surplus = np.array(result.curve["surplus"])
    # Sub-markets that share their claims share each resample.
    laws = list(dict.fromkeys(offer.demand.claims for offer in business.offers))

    def ruin(resampled: list[ClaimLaw]) -> Array:
        offers = [_under(offer, resampled[laws.index(offer.demand.claims)]) for offer in business.offers]
        held = Business(offers, business.liability)
        if not held.profitable:
            return np.ones(len(surplus))
        return np.exp(-2 * held.ratio * surplus) if held.variance else (surplus == 0).astype(float)

    return with_ruin_interval(result, problem.uncertainty, laws, ruin)


def _under(offer: Offer, law: ClaimLaw) -> Offer:
    """The offer with its premium and buyers held, if their claims follow this law."""
    frequency, deductible = offer.average_frequency, offer.deductible
    margin = offer.premium - frequency * float(law.stop_loss(deductible))
    return replace(offer, margin=margin, variance=frequency * float(law.stop_loss_square(deductible)))
