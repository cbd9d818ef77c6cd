"""Intervals for ψ and the capital, from resamples of the losses under the same premium, prices and policy."""

import math
from itertools import compress

import numpy as np

from ruinopt.discretize.dynamics import Array
from ruinopt.models.laws import ClaimLaw
from ruinopt.models.laws.limited import Limited
from ruinopt.models.results.result import Result
from ruinopt.models.ruin.measure import Measure
from ruinopt.models.ruin.outcome import Outcome
from ruinopt.models.uncertainty import add_ruin_interval, span_in_words
from ruinopt.models.words import figure

_TOLERANCE = 1e-3  # of ψ in one resample: far below the spread between resamples
_PART_OF_TARGET = 0.1  # or this share of `target_ruin`. Extrapolation makes the true error far smaller
_CAPITAL_DIGITS = 4  # significant ones, in each resample
_FAR = 1e6  # a law with no mean is cut at this multiple of the largest surplus or the typical claim
_KEPT = 1e-12  # the insurer keeps the tail if its share of a far claim is above this rounding error


def add_intervals(result: Result, measure: Measure, outcome: Outcome) -> None:
    """Complete a result as its problem's `[uncertainty]` asks, if it has one."""
    problem = measure.problem
    if problem.uncertainty is None:
        return
    book, target, surplus = problem.book, problem.target_ruin, np.array(result.curve["surplus"])
    tolerance = min(_TOLERANCE, _PART_OF_TARGET * (target or 1))
    capital = result.values.get("capital")
    probes = np.append(surplus, [capital] if capital else [])
    far = _FAR * max(book.scale, probes.max())

    def figures(laws: list[ClaimLaw]) -> Array:
        """ψ at each surplus, then the capital."""
        # A tail fitted to a resample may have no mean. Cut far beyond any surplus, it ruins just as often.
        no_mean = [math.isinf(law.mean) for law in laws]
        resampled = book.with_claims(
            [Limited(law, far) if cut else law for law, cut in zip(laws, no_mean, strict=True)]
        )
        kept = (line.retained(outcome.policy.at(-1)) for line in compress(resampled.lines, no_mean))
        if measure.needs_a_profit and any(
            np.diff(loss(np.array([far / 2, far]))).item() > _KEPT * far for loss in kept
        ):
            return np.append(np.ones(len(surplus)), math.inf)
        curve = measure.curve_under(resampled, outcome, probes, tolerance)
        return np.append(curve.ruin(surplus)[0], curve.capital(target, _CAPITAL_DIGITS) if target else 0)

    ramps = (line.retained(outcome.policy.at(-1)).ramps for line in book.lines)
    caps = [max((float(ramp.end) for ramp in each), default=0.0) for each in ramps]
    found = problem.uncertainty.intervals([line.law for line in book.lines], figures, caps)
    result.warnings += found.warnings
    if found.ends is None:
        return
    (*ruin_low, low), (*ruin_high, high) = (end.tolist() for end in found.ends)
    add_ruin_interval(result, problem.uncertainty, ruin_low, ruin_high, in_summary=not target)
    if target:
        finite = [end if math.isfinite(end) else None for end in (low, high)]
        result.values["capital_low"], result.values["capital_high"] = finite
        sentence = (
            f"Resampling the losses puts {'that' if capital is not None else 'the'} capital "
            f"{span_in_words(low, high)} ({problem.uncertainty.in_words}), with the premium, prices and "
            "policy held."
        )
        stated = (
            place
            for place, said in enumerate(result.summary, 1)
            if "capital" in said and (capital is None or figure(capital) in said)
        )
        result.summary.insert(next(stated, len(result.summary)), sentence)
