"""Turn offers into starts for the solver: values, scales, and a region where the model is smooth.

The model has two kinds of kink. A discount applies only once everyone buys, and each atom of the claim law
is a kink in the deductible. A start keeps the solver to one side of each.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.core as pyo

from ruinopt.models.errors import InputError
from ruinopt.models.premium.constraints import Limits
from ruinopt.models.premium.demand import HIGHEST, LOWEST, Demand
from ruinopt.models.premium.offer import Business, Offer
from ruinopt.models.premium.scan import deductible_grid, smooth_pieces
from ruinopt.models.static.edits import allowed_range
from ruinopt.models.static.starts import Start
from ruinopt.models.table import Span

_NEGLIGIBLE = 1e-7  # a sub-market with less of the business than this cannot move the objective
_MOST_PIECES = 9  # two free deductibles, with three smooth pieces each
_SAMPLES = 96
# Equally many samples fall between each two of these. Nearly all who might buy are in the middle ones.
_SAMPLED_POSITIONS = np.log([1e-6, 0.02, 0.2, 0.7, 1.5, 3, 6, 15, 100, HIGHEST / 10])
_DISCOUNTED = 0.2  # the share of the samples that are below the premium at which everyone buys

Pieces = Sequence[tuple[float, float]]  # a range of deductibles for each sub-market


class Offers:
    """The offers of a Pyomo model, within the present bounds of its deductibles."""

    def __init__(self, model: Any, demands: Sequence[Demand], liability: float, *, edited: bool) -> None:
        self._blocks, self._liability, self._edited = list(model.offers.values()), liability, edited
        self.demands = [_within_bounds(*pair) for pair in zip(demands, self._blocks, strict=True)]
        self.whole_ranges: Pieces = [demand.deductibles for demand in self.demands]

    def business(self) -> Business:
        """The offers at the model's present point."""
        offers = [
            Offer.at(
                demand,
                block.position.value ** (1 / demand.power),
                float(pyo.value(block.deductible)),
                block.discount.value,
            )
            for demand, block in zip(self.demands, self._blocks, strict=True)
        ]
        return Business(offers, self._liability)

    def around(self, near: Business, limits: Limits) -> list[Start]:
        """One start for each smooth piece around the deductibles, or only the nearest if they are many."""
        options = [smooth_pieces(offer.demand, offer.deductible) for offer in near.offers]
        if math.prod(map(len, options)) > _MOST_PIECES:
            options = [
                [min(pieces, key=lambda ends: max(ends[0] - offer.deductible, offer.deductible - ends[1]))]
                for pieces, offer in zip(options, near.offers, strict=True)
            ]
        return [self.start(near, pieces, limits) for pieces in itertools.product(*options)]

    @cached_property
    def samples(self) -> list[Start]:
        """A Latin hypercube over every premium and deductible, in order of the first premium."""
        generator, evenly = np.random.default_rng(0), np.linspace(0, 1, _SAMPLES)
        columns = []
        for place, demand in enumerate(self.demands):
            heights = generator.permutation(evenly) if place else evenly
            deductibles = np.quantile(deductible_grid(demand), generator.permutation(evenly))
            columns.append([_sampled(demand, *pair) for pair in zip(heights, deductibles, strict=True)])
        businesses = [Business(offers, self._liability) for offers in zip(*columns, strict=True)]
        return [
            replace(self.start(each, self.whole_ranges, Limits()), source="sample") for each in businesses
        ]

    def start(self, near: Business, pieces: Pieces, limits: Limits, *, hold_idle: bool = True) -> Start:
        """A start at these offers, with each deductible kept to its piece.

        With `hold_idle`, a sub-market that cannot move the objective is fixed where it is.
        """
        start = Start("scan")
        largest = max(offer.log_size for offer in near.offers)
        for block, offer, piece in zip(self._blocks, near.offers, pieces, strict=True):
            demand = offer.demand
            discounted = demand.random == "neither" or offer.discount > 0
            everyone_buys = discounted or limits.least_share == 1 or limits.cap == 0
            # Nothing would hold the solver to a sub-market that is closed, or too small to matter.
            idle = (
                offer.priced_out or offer.covers_nothing or offer.log_size - largest < math.log(_NEGLIGIBLE)
            )
            held = idle and hold_idle and not self._edited and (len(near.offers) > 1 or offer.margin <= 0)
            position = LOWEST if everyone_buys else offer.position
            variable, whole = position**demand.power, (LOWEST**demand.power, HIGHEST**demand.power)
            start.values += [(block.position, variable), (block.discount, offer.discount)]
            start.within += [
                (block.position, (variable, variable) if everyone_buys or held else whole),
                (block.discount, (0.0, 1.0 if discounted and not held else 0.0)),
            ]
            # The scan finds any optimum next to the lowest position, but an edit may lead far from there.
            far = everyone_buys or (self._edited and position <= 2 * LOWEST)
            start.scales.append((block.position, 1.0 if far else _position_scale(offer)))
            start.cold.append((block.position, 1.0))
            if block.deductible.is_variable_type():
                start.values.append((block.deductible, offer.deductible))
                start.within.append((block.deductible, (offer.deductible,) * 2 if held else piece))
                start.scales.append((block.deductible, max(offer.deductible, demand.claims.mean / 10)))
        return start


def _position_scale(offer: Offer) -> float:
    """The step in the solver's variable that changes it, or the share that buys, by a factor of e."""
    demand, position = offer.demand, offer.position
    elasticity = abs(demand.with_slopes(position, offer.deductible)[1][2, 0]) * position / demand.power
    return position**demand.power / max(elasticity, 1.0)


def _sampled(demand: Demand, height: float, deductible: float) -> Offer:
    """The offer at this height in the range of premiums: 0 is the lowest, and 1 the highest."""
    discounted = 1.0 if demand.random == "neither" else _DISCOUNTED if demand.has_floor else 0.0
    if discounted and height <= discounted:
        return Offer.at(demand, LOWEST, deductible, 1 - height / discounted)
    heights = np.linspace(discounted, 1, len(_SAMPLED_POSITIONS))
    return Offer.at(demand, math.exp(np.interp(height, heights, _SAMPLED_POSITIONS)), deductible)


def _within_bounds(demand: Demand, block: Any) -> Demand:
    """The demand, with the range of deductibles that the user has left on the model."""
    if not block.deductible.is_variable_type():
        return demand
    low, high = allowed_range(block.deductible)
    low = max(low, 0.0)
    if not demand.insures_something(low):
        raise InputError(f"{block.deductible.name!r} of {low:g} leaves nothing to insure. Lower it.")
    high = demand.deductible.high if high == demand.deductibles.high else high
    return replace(demand, deductible=Span(low, high))
