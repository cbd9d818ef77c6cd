"""Layers with an aggregate deductible or reinstatements, and the law of the net claims that they leave.

With B the period's loss in a layer of width L, the deductible D, and k reinstatements at the rate f:

    recovery C = min((B − D)₊, (k + 1)·L)        bought F = f·min((B − D)₊, k·L)/L

The insurer bears B − C, and pays F times the first premium.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from operator import add

import numpy as np

from ruinopt.discretize.dynamics import Array, Kernel
from ruinopt.discretize.mixture import MixedKernel
from ruinopt.discretize.renewal.aggregate import ClaimCount, Compound
from ruinopt.discretize.renewal.joint import Joint, OneSum, Outline, Sample, Sampled
from ruinopt.models.contracts.lever import Cession
from ruinopt.models.contracts.loss import Loss
from ruinopt.models.errors import InputError

MOST_LARGE_CLAIMS = 500  # expected in a period, among those that are sampled
_PARTS = 8  # independent scrambles of the Sobol points, whose spread gives the sampling error
_MOST_POINTS, _MOST_DRAWS = 2**14, 2**19  # in one part: periods, and claims
_SEED = 0


@dataclass(frozen=True)
class AggregateLayer:
    """A layer at given levels, for one period. Its amounts are those of the share that is placed."""

    cession: Cession
    count: ClaimCount  # of the claims of its line
    period: float

    @cached_property
    def _share(self) -> float:
        return float(self.cession.cover.share_bought(**self.cession.levels))

    @cached_property
    def width(self) -> float:
        return self._share * float(self.cession.cover.width(**self.cession.levels))

    @property
    def deductible(self) -> float:
        return self._share * self.cession.cover.aggregate_deductible

    def _limit(self, free: int) -> float:
        reinstatements = self.cession.cover.reinstatements
        return (
            math.inf
            if reinstatements is None or self.width == math.inf
            else (reinstatements + free) * self.width
        )

    @property
    def _rate(self) -> float:
        """First premiums for each unit reinstated."""
        return self.cession.cover.reinstatement_rate / self.width

    @cached_property
    def part(self) -> Loss:
        """What a claim adds to B. With no limit, more than the deductible makes no difference."""
        return self.cession.ceded if self.width < math.inf else self.cession.ceded.layer(0.0, self.deductible)

    @cached_property
    def alone(self) -> Compound:
        return Compound(self.part, self.count)

    @cached_property
    def borne(self) -> float:
        """E(B − C)."""
        beyond = self.alone.layer_mean(self.deductible + self._limit(1), math.inf)
        return self.alone.layer_mean(0.0, self.deductible) + beyond

    @property
    def recovery(self) -> float:
        """E C."""
        return max(self.count.mean * float(self.cession.ceded.mean) - self.borne, 0.0)

    @cached_property
    def bought(self) -> float:
        """E F."""
        return self._rate and self._rate * self.alone.layer_mean(
            self.deductible, self.deductible + self._limit(0)
        )

    @cached_property
    def deposit(self) -> float:
        """The first premium: a quote, or (1 + loading)·E C/(1 + E F)."""
        price = self.cession.cover.pricing
        if price is None:
            return self.period * float(self.cession.premium)
        return (1 + price.loading) * self.recovery / (1 + self.bought)

    def cost(self, loss: Array, kept: float, premium: float) -> Array:
        """kept·(B − C) + premium·F, for each B."""
        excess = np.maximum(loss - self.deductible, 0)
        borne, bought = (
            loss - np.minimum(excess, self._limit(1)),
            np.minimum(excess, self._limit(0)) if self._rate else 0,
        )
        return kept * borne + premium * self._rate * bought


@dataclass(frozen=True)
class Charge:
    """A layer as the insurer feels it: it keeps the share `kept` of B − C, and pays `premium` for each F."""

    layer: AggregateLayer
    kept: float
    premium: float

    @property
    def mean(self) -> float:
        return self.kept * self.layer.borne + self.premium * self.layer.bought

    def __call__(self, loss: Array) -> Array:
        return self.layer.cost(loss, self.kept, self.premium)


@dataclass(frozen=True)
class NetLine:
    """A line's expected claims in a period, what it keeps of each, and its layers with aggregate terms."""

    claims: float
    retained: Loss
    charges: Sequence[Charge]

    @cached_property
    def parts(self) -> Loss:
        return reduce(add, (charge.layer.part for charge in self.charges), 0 * self.retained)

    @cached_property
    def threshold(self) -> float:
        """Larger claims reach one of those layers."""
        return min((float(piece.start) for piece in self.parts.pieces), default=math.inf)

    @cached_property
    def large(self) -> float:
        """The expected number of such claims."""
        return self.claims * float(self.retained.law.survival(self.threshold))

    def small_stop_loss(self, t: Array) -> Array:
        """λ·E[(Z − t)₊; the claim reaches none of those layers]."""
        if not self.charges:
            return self.claims * self.retained.stop_loss(t)
        top = self.retained(self.threshold)
        return self.claims * self.retained.layer(0.0, top).stop_loss(t) - self.large * np.maximum(top - t, 0)


def net_claims(lines: Sequence[NetLine], cv: float) -> Compound:
    """The law of what all lines keep of a period's claims, with their reinstatement premiums."""
    count = ClaimCount(sum(line.claims for line in lines), cv)
    kept = _mixed(lines, [line.retained for line in lines])
    charges = [charge for line in lines for charge in line.charges]
    if not any(charge.mean > 0 for charge in charges):
        return Compound(kept, count)
    mean = count.mean * float(kept.mean) + sum(charge.mean for charge in charges)
    whole = _mixed(lines, [line.retained + line.parts for line in lines])
    outline = Outline(kept, whole, count, mean, float(kept.mgf_limit) == 0)
    if len(charges) > 1:
        return Sampled(outline, _sample(lines, count))
    layer = charges[0].layer
    return Joint(
        outline, OneSum(partial(_joint_claim, lines), layer.alone, float(layer.part.largest), charges[0])
    )


def _mixed(lines: Sequence[NetLine], kernels: Sequence[Kernel]) -> Kernel:
    claims = np.array([line.claims for line in lines])
    return kernels[0] if len(lines) == 1 else MixedKernel(list(claims / claims.sum()), kernels)


def _joint_claim(
    lines: Sequence[NetLine], kept_nodes: Array, part_nodes: Array
) -> tuple[Array, Array, Array]:
    """Both parts are linear between two crossings of a node, so the claims there go to their mean."""
    found, claims = [], sum(line.claims for line in lines)
    for line in lines:
        law, both = line.retained.law, ((line.retained, kept_nodes), (line.parts, part_nodes))
        crossings = [
            np.ravel(piece.claim_at(np.r_[nodes, np.inf])) for loss, nodes in both for piece in loss.pieces
        ]
        edges = np.unique(np.concatenate([[0.0], *crossings]))
        edges = edges[edges < np.inf]
        survival = law.survival(edges)
        chances = -np.diff(survival)
        excess = np.diff(law.limited_mean(edges)) - np.diff(edges) * survival[1:]
        means = np.clip(
            edges[:-1] + excess / np.maximum(chances, 1e-300), np.nextafter(edges[:-1], np.inf), edges[1:]
        )
        sizes, chances = np.r_[0.0, means, 2 * edges[-1] + 1], np.r_[1 - survival[0], chances, survival[-1]]
        kept = line.retained(sizes)
        if line.retained.largest > kept_nodes[-1]:
            chances[kept > kept_nodes[-1]] = chances[-1] = 0.0  # beyond the range
        found.append((kept, line.parts(sizes), chances * line.claims / claims))
    kept, part, chances = (np.concatenate(each) for each in zip(*found, strict=True))
    return kept, part, chances


def _sample(lines: Sequence[NetLine], count: ClaimCount) -> Sample:
    """The k-th largest claim of a line is exceeded with the chance Γₖ/λ, for a Poisson process Γ.

    So the first coordinates of a Sobol point give the largest claims, which matter most.
    """
    from scipy.stats import qmc

    layered = [line for line in lines if line.charges]
    large = sum(line.large for line in layered)
    most = max(line.large for line in layered) * float(count.factor(1 - 1e-6))
    if most > MOST_LARGE_CLAIMS:
        reason = (
            f"has aggregate terms on several layers, which up to {most:,.0f} claims of a period reach. "
            f"The limit is {MOST_LARGE_CLAIMS}. Keep such terms on one layer, or only on the higher ones."
        )
        raise InputError(reason, "layers")
    depth = math.ceil(most + 6 * most**0.5 + 6)
    points = min(_MOST_POINTS, 2 ** int(math.log2(_MOST_DRAWS / depth)))
    amounts, counts = np.zeros((_PARTS, points)), np.zeros((_PARTS, points), int)
    for part, rng in enumerate(np.random.default_rng(_SEED).spawn(_PARTS)):
        uniform = qmc.Sobol(1 + depth * len(layered), seed=rng).random(points)
        factor, uniform = np.maximum(count.factor(uniform[:, :1]), 1e-300), uniform[:, 1:]
        for place, line in enumerate(layered):
            arrivals = np.cumsum(-np.log1p(-uniform[:, place :: len(layered)]), axis=1) / factor
            period, rank = np.nonzero(arrivals < line.large)
            sizes = line.retained.law.exceeded(np.maximum(arrivals[period, rank] / line.claims, 1e-300))
            amounts[part] += np.bincount(period, line.retained(sizes), points)
            for charge in line.charges:
                amounts[part] += charge(np.bincount(period, charge.layer.part(sizes), points).astype(float))
            counts[part] += np.bincount(period, minlength=points)
    return Sample(amounts, counts, large / count.mean, partial(_small_stop_loss, lines))


def _small_stop_loss(lines: Sequence[NetLine], t: Array) -> Array:
    return reduce(add, (line.small_stop_loss(t) for line in lines)) / sum(line.claims for line in lines)
