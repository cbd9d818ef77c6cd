"""The law of what all lines keep of a period's claims: which scheme serves, and what it needs to know."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from operator import add

import numpy as np

from ruinopt.discretize.dynamics import Array, Kernel
from ruinopt.discretize.mixture import MixedKernel
from ruinopt.discretize.renewal.aggregate import ClaimCount, Compound, Dependent, Outline
from ruinopt.discretize.renewal.joint import Joint, OneSum
from ruinopt.discretize.renewal.tower import Band, Gap, Layer, Overlap, Towers, binomial
from ruinopt.discretize.renewal.whole import OnSpan, on_spans
from ruinopt.models.contracts.aggregate_layers import Charge, may_have_span
from ruinopt.models.contracts.loss import Loss
from ruinopt.models.contracts.pieces import Jump, Ramp
from ruinopt.models.errors import InputError

MOST_LARGE_CLAIMS = 500  # of a line in a period, among those that reach a layer with aggregate terms
_BUSY = 1e-6  # that limit is on a period whose frequency is passed this seldom
_QUICKER_TO_COUNT = 30  # with more of those claims, one layer is quicker by a transform in two dimensions
_NO_CLAIMS = 1e-11  # a band that expects fewer is empty
_TIE = 1e-11  # amounts this close, relatively, are equal


@dataclass(frozen=True)
class NetLine:
    """A line's expected claims in a period, what it keeps of each, and its layers with aggregate terms."""

    claims: float
    retained: Loss
    charges: Sequence[Charge]

    @cached_property
    def parts(self) -> Loss:
        """What a claim adds to the losses of all those layers together."""
        return reduce(add, (charge.layer.part for charge in self.charges), 0 * self.retained)

    @cached_property
    def threshold(self) -> float:
        """Larger claims reach one of those layers."""
        return min((_extent(charge)[0] for charge in self.charges), default=math.inf)

    def beyond(self, size: float) -> float:
        """The expected number of larger claims."""
        if size == math.inf:
            return 0.0
        return self.claims * (1.0 if size < 0 else float(self.retained.law.survival(size)))

    def stop_loss(self, loss: Loss, low: float, high: float, t: Array) -> Array:
        """λ·E[(loss − t)₊; the claim lies above `low`, up to `high`]."""

        def above(size: float) -> Array:
            if size == math.inf:
                return np.zeros(np.shape(t))
            least = float(loss(max(size, 0.0)))
            return self.claims * loss.stop_loss(np.maximum(t, least)) + self.beyond(size) * np.maximum(
                least - t, 0
            )

        return above(low) - above(high)

    def bands(self, cv: float) -> list[Band]:
        """The bands of the claims beyond the threshold, from the top down. Layers that overlap share one."""
        groups: list[tuple[float, float, list[Charge]]] = []
        for charge in sorted(self.charges, key=_extent):
            low, high = _extent(charge)
            if groups and low < groups[-1][1]:
                low, before, others = groups.pop()
                groups.append((low, max(before, high), [*others, charge]))
            else:
                groups.append((low, high, [charge]))
        found, top = list[Band](), math.inf
        for low, high, charges in reversed(groups):
            if (claims := self.beyond(high) - self.beyond(top)) > _NO_CLAIMS:
                found.append(Gap(claims, partial(_per_claim, [(self, self.retained, high, top)], claims)))
            found.append(self._layers(low, high, charges, cv))
            top = low
        return found

    def _layers(self, low: float, high: float, charges: Sequence[Charge], cv: float) -> Band:
        """These layers' band: a `Layer` if their parts of a claim are in proportion, or an `Overlap`."""
        claims, above = self.beyond(low) - self.beyond(high), self.beyond(high)
        claims *= claims > _NO_CLAIMS
        parts, widths = (
            [each.layer.part for each in charges],
            [float(each.layer.part.largest) for each in charges],
        )
        corners = [end for loss in (self.retained, *parts) for piece in loss.pieces for end in _ends(piece)]
        sizes = np.clip(
            np.r_[corners, np.nextafter(corners, np.inf)],
            np.nextafter(low, np.inf),
            max(high, np.nextafter(low, np.inf)),
        )
        sizes, used = np.sort(sizes), parts[0](np.sort(sizes))
        kept = self.retained(sizes)
        slope = float((kept[-1] - kept[0]) / (used[-1] - used[0])) if used[-1] > used[0] else 0.0
        base = float(kept[0] - slope * used[0])
        off_line = [kept - base - slope * used]
        off_line += [
            part(sizes) - used * width / widths[0] for part, width in zip(parts, widths, strict=True)
        ]
        if not claims or np.abs(off_line).max() <= _TIE * (kept[-1] + high):
            scaled = [(charge, width / widths[0]) for charge, width in zip(charges, widths, strict=True)]
            return Layer(
                claims,
                partial(_per_claim, [(self, parts[0], low, high)], claims),
                widths[0],
                base,
                slope,
                lambda loss: reduce(add, (charge(ratio * loss) for charge, ratio in scaled)),
                max(charge.layer.last_kink / ratio for charge, ratio in scaled),
            )

        def added(ranks: Array, exhausting: int) -> Array:
            sizes = self.retained.law.exceeded((above + ranks * claims) / self.claims)
            losses = (
                part(sizes).sum(axis=1) + exhausting * width
                for part, width in zip(parts, widths, strict=True)
            )
            return self.retained(sizes).sum(axis=1) + sum(
                charge(loss) for charge, loss in zip(charges, losses, strict=True)
            )

        def chance(count: int, exhausting: int) -> float:
            total = ClaimCount(claims + above, cv).chances(np.array([count + exhausting + 0.0]))[0]
            return float(total * binomial(count, exhausting, claims, above))

        return Overlap(claims, added, chance)


def _ends(piece: Ramp | Jump) -> tuple[float, float]:
    """The claims between which a piece of a loss rises."""
    start = float(piece.start)
    return start, float(piece.end) if isinstance(piece, Ramp) else start


def _extent(charge: Charge) -> tuple[float, float]:
    """Claims above the first size reach the layer, and those above the second exhaust it."""
    pieces = charge.layer.part.pieces
    (start, _), (last, end) = _ends(pieces[0]), _ends(pieces[-1])
    return start, max(end * (1 - _TIE / 10), last)


def _per_claim(bands: Sequence[tuple[NetLine, Loss, float, float]], claims: float, t: Array) -> Array:
    """E(loss − t)₊ for one of the `claims` in these bands."""
    return reduce(add, (line.stop_loss(loss, low, high, t) for line, loss, low, high in bands)) / claims


def net_claims(lines: Sequence[NetLine], cv: float) -> Compound:
    """The law of what all lines keep of a period's claims, with their reinstatement premiums."""
    lines = [replace(line, charges=[each for each in line.charges if each.mean > 0]) for line in lines]
    count = ClaimCount(sum(line.claims for line in lines), cv)
    kept = _mixed(lines, [line.retained for line in lines])
    if not any(line.charges for line in lines):
        return _on_span(lines, kept, count) or Compound(kept, count)
    claims = _with_aggregate_terms(lines, kept, count)
    return _on_spans(lines, claims) if all(may_have_span(line.retained) for line in lines) else claims


def _with_aggregate_terms(lines: Sequence[NetLine], kept: Kernel, count: ClaimCount) -> Dependent:
    """The law by counting the claims in each band, or for one busy layer by a transform in two dimensions."""
    charges = [charge for line in lines for charge in line.charges]
    mean = count.mean * float(kept.mean) + sum(charge.mean for charge in charges)
    whole = _mixed(lines, [line.retained + line.parts for line in lines])
    outline = Outline(kept, whole, count, mean, float(kept.mgf_limit) == 0)
    large = [line.beyond(line.threshold) for line in lines]
    most = max(large) * float(count.factor(1 - _BUSY))
    if len(charges) == 1 and most > _QUICKER_TO_COUNT:
        layer = charges[0].layer
        return Joint(
            outline, OneSum(partial(_joint_claim, lines), layer.alone, float(layer.part.largest), charges[0])
        )
    if most > MOST_LARGE_CLAIMS:
        reason = (
            f"has aggregate terms on several layers, which up to {most:,.0f} claims of a period reach. "
            f"The limit is {MOST_LARGE_CLAIMS}. Keep such terms on one layer, or only on the higher ones."
        )
        raise InputError(reason, "layers")
    others, below = count.mean - sum(large), [(line, line.retained, -1.0, line.threshold) for line in lines]
    small = Gap(others, partial(_per_claim, below, others)) if others > _NO_CLAIMS * count.mean else None
    return Towers(outline, [line.bands(count.cv) for line in lines if line.charges], small)


def _on_span(lines: Sequence[NetLine], kept: Kernel, count: ClaimCount) -> Compound | None:
    """The exact law, if the claims that are kept are all multiples of one amount."""
    sizes, chances = [], []
    for line in lines:
        if not (count.mean and may_have_span(line.retained)):
            return None
        values, weights = line.retained.law.atoms()
        sizes.append(line.retained(values))
        chances.append(weights * line.claims / count.mean)
    return OnSpan.of(kept, count, np.concatenate(sizes), np.concatenate(chances))


def _on_spans(lines: Sequence[NetLine], claims: Dependent) -> Dependent:
    """The exact law for whole claims under aggregate terms, if it can be had, or else these `claims`."""
    charges = [(line, charge) for line in lines for charge in line.charges]
    amounts, chances = [], []
    for line in lines:
        sizes, weights = line.retained.law.atoms()
        parts = [charge.layer.part(sizes) if own is line else 0 * sizes for own, charge in charges]
        amounts.append(np.array([line.retained(sizes), *parts]))
        chances.append(weights * line.claims / claims.count.mean)
    return on_spans(claims, np.hstack(amounts), np.concatenate(chances), [charge for _, charge in charges])


def _mixed(lines: Sequence[NetLine], kernels: Sequence[Kernel]) -> Kernel:
    claims = np.array([line.claims for line in lines])
    return kernels[0] if len(lines) == 1 else MixedKernel(list(claims / claims.sum()), kernels)


def _joint_claim(
    lines: Sequence[NetLine], kept_nodes: Array, part_nodes: Array
) -> tuple[Array, Array, Array]:
    """Points (z, b) of what is kept of a claim and what it adds to the layer, and their chances.

    Both are linear between two crossings of a node, so the claims there go to their mean.
    """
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
