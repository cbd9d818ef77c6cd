"""How far an answer would move with another sample of losses: the percentile bootstrap."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from ruinopt.models.errors import InputError
from ruinopt.models.laws.base import Array, ClaimLaw
from ruinopt.models.results.result import Result
from ruinopt.models.table import Count, Share, Table
from ruinopt.models.watch import OutOfTime, checkpoint
from ruinopt.models.words import figure

MOST_RESAMPLES = 100_000
_FEWEST_OUTSIDE = 5  # resamples beyond each end; with fewer, the ends are mostly noise
_USUAL_TARGET = 0.01  # with no `target_ruin`, the summary quotes the interval where ψ is nearest to this
_MOST_FAILING = 0.1  # the part of the resamples that may be left out before the rest are no fair selection


@dataclass(frozen=True)
class Intervals:
    """The lower and upper ends for each figure, or None if they could not be found, and any warnings."""

    ends: tuple[Array, Array] | None
    warnings: list[str]


class Uncertainty(Table):
    """The `[uncertainty]` table."""

    resamples: Annotated[Count, Field(ge=2, le=MOST_RESAMPLES)] = 200
    level: Annotated[Share, Field(gt=0, lt=1)] = 0.9
    seed: Annotated[Count, Field(ge=0)] = 0

    def describe(self) -> str:
        return f"{self.in_words}s from {self.resamples:,} resamples of the losses, seed {self.seed}"

    @property
    def in_words(self) -> str:
        return f"{100 * self.level:.6g}% interval"

    def intervals(
        self, laws: Sequence[ClaimLaw], figures: Callable[[list[ClaimLaw]], Array], caps: Sequence[float] = ()
    ) -> Intervals:
        """The quantiles of `figures`, a flat array that may hold infinities, over resamples of the `laws`.

        `caps` has for each law the size beyond which a claim costs the insurer no more.
        Each resample has a random stream of its own, so more resamples only add to the earlier ones.
        """
        found, failed = [], 0
        try:
            for number in range(self.resamples):
                checkpoint(f"Resampling the losses: {number + 1:,} of {self.resamples:,}")
                rng = np.random.default_rng([self.seed, number])
                try:
                    resampled = [law.resampled(rng) for law in laws]
                except InputError:  # too few different losses for the fit
                    failed += 1
                    continue
                found.append(figures(resampled))
        except OutOfTime:
            reason = (
                f"The time ran out after {len(found):,} resamples, so there is no interval. Raise "
                "solve.time_limit, or lower uncertainty.resamples."
            )
            return Intervals(None, [reason])
        usable = [each for each in found if not np.isnan(each).any()]
        failed += len(found) - len(usable)
        lost = f"{failed:,} of {self.resamples:,} resamples could not be fitted or evaluated"
        if failed > _MOST_FAILING * self.resamples:
            return Intervals(None, [f"{lost}, so there is no interval. Fit to more losses."])
        warnings = [f"{lost}. They were left out, so the interval may be too narrow."] * bool(failed)
        # The k-th of B ordered resamples has the expected level k/(B + 1). No mean is taken with an infinity.
        outside = max(math.floor((len(usable) + 1) * (1 - self.level) / 2 + 1e-9), 1)
        if outside < _FEWEST_OUTSIDE:
            warnings.append(
                f"The ends of the {self.in_words} rest on very few resamples. Raise uncertainty.resamples "
                f"to {math.ceil(2 * _FEWEST_OUTSIDE / (1 - self.level) - 1e-9):,} or more."
            )
        ordered = np.sort(usable, axis=0)
        return Intervals((ordered[outside - 1], ordered[-outside]), warnings + _caveats(laws, caps))


def _caveats(laws: Sequence[ClaimLaw], caps: Sequence[float]) -> list[str]:
    """Warnings about the uncertainty that resampling cannot see."""
    caveats = []
    if not all(law.from_data for law in laws):
        caveats.append("Some of the claims are a stated law. The interval takes that law as certain.")
    if any(law.tail_warnings(cap) for law, cap in zip(laws, caps or [math.inf] * len(laws), strict=True)):
        caveats.append(
            "The interval is probably far too low at its upper end: no resample holds a loss larger than "
            "the largest seen. Fit a tail with claims.tail_above, and compare."
        )
    return caveats


def span_in_words(low: float, high: float) -> str:
    if math.isinf(low):
        return "beyond any finite amount"
    return f"from {figure(low)} {'upwards, with no finite end' if math.isinf(high) else f'to {figure(high)}'}"


def add_ruin_interval(
    result: Result, uncertainty: Uncertainty, low: list[float], high: list[float], *, in_summary: bool
) -> None:
    """Put the ends beside `curve.ruin`. The summary quotes them where ψ is nearest to a usual target."""
    columns = list(result.curve.items())
    after = list(result.curve).index("ruin") + 1
    result.curve = dict([*columns[:after], ("ruin_low", low), ("ruin_high", high), *columns[after:]])
    if in_summary:
        ruin = np.array(result.curve["ruin"])
        at = int(np.abs(np.log(np.maximum(ruin, 1e-300) / _USUAL_TARGET)).argmin())
        result.summary.append(
            f"At a surplus of {figure(result.curve['surplus'][at])}, ψ is {figure(ruin[at])}. Resampling the "
            f"losses puts it {span_in_words(low[at], high[at])} ({uncertainty.in_words})."
        )


def with_ruin_interval(
    result: Result,
    uncertainty: Uncertainty | None,
    laws: Sequence[ClaimLaw],
    ruin: Callable[[list[ClaimLaw]], Array],
) -> Result:
    """The result with an interval for ψ if one is asked for. `ruin` gives ψ at its surpluses."""
    if uncertainty is not None:
        found = uncertainty.intervals(laws, ruin)
        result.warnings += found.warnings
        if found.ends is not None:
            add_ruin_interval(
                result, uncertainty, found.ends[0].tolist(), found.ends[1].tolist(), in_summary=True
            )
    return result
