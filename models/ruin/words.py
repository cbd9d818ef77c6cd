"""A policy in an actuary's words."""

import math

import numpy as np

from ruinopt.discretize.dynamics import Array
from ruinopt.models.contracts.lever import Wording
from ruinopt.models.words import figure, level_title

_FEW_STEPS = 8  # a policy with more is described by its trend
_ALIKE = 0.005  # levels this near to each other read the same to three digits
_SETTLED = 0.1  # a level that moves more than this over the last half of the cells tends to nothing
_ROUNDING = 1e-15  # of a probability


def probability_in_words(value: float, error: float) -> str:
    """To four digits, or as many as stand above the error."""
    error = max(error, _ROUNDING)
    if value < error:
        return (
            "0" if error == _ROUNDING and not value else f"below {10.0 ** math.ceil(math.log10(2 * error)):g}"
        )
    return figure(value, min(max(math.floor(math.log10(value)) - math.ceil(math.log10(error)) + 1, 1), 4))


def policy_in_words(name: str, wording: Wording, edges: Array, levels: Array, ruin: Array) -> str:
    """One level against the surplus, in a sentence. What happens where `ruin` is negligible goes unsaid."""
    with np.errstate(invalid="ignore"):
        same = (levels[1:] == levels[:-1]) | (
            np.abs(np.diff(levels)) < 1e-4 * np.minimum(levels[1:], levels[:-1])
        )
    starts = np.r_[0, 1 + np.flatnonzero(~same)]
    title = level_title(name)
    if math.isclose(levels.min(), levels.max(), rel_tol=_ALIKE):
        starts = starts[:1]
    if len(starts) <= _FEW_STEPS and math.isclose(levels[starts[-1]], levels[-1], rel_tol=_ALIKE):
        breaks = [at for at in starts[1:] if not math.isclose(levels[at - 1], levels[at], rel_tol=_ALIKE)]
        steps = [
            f"{_level(wording, levels[at - 1])} up to a surplus of {figure(edges[at])}, then "
            for at in breaks
        ]
        return (
            f"{title}: {''.join(steps)}{_level(wording, levels[-1])}{'' if steps else ' at every surplus'}."
        )

    parts, at = [], int(starts[1])
    if at > 2:
        parts.append(f"{_level(wording, levels[0])} up to a surplus of {figure(edges[at])}")
    else:
        at = 0
    follows = np.abs(levels[at:] - edges[at:-1]) <= 0.01 * edges[at:-1]
    if len(follows) > 3 and follows[1:4].all():
        at += 1 + int(np.argmin(follows[1:]))
        parts.append(f"{wording.indefinite} equal to the surplus up to {figure(edges[at])}")
    parts.append(_trend(wording, edges[at:], levels[at:], ruin[at:], from_start=not parts))
    return f"{title}: {', then '.join(parts)}."


def _trend(wording: Wording, edges: Array, levels: Array, ruin: Array, from_start: bool) -> str:
    """Where a level that keeps changing is heading. `ruin` is ψ in each cell."""
    noun = wording.indefinite + (f" that starts at {figure(levels[0])} and" if from_start else " that")
    if levels[-1] == 0 and (wording.neutral != 0 or levels.any()):
        return (
            f"{noun} falls to 0 at a surplus of {figure(edges[1 + np.flatnonzero(levels).max(initial=-1)])}"
        )
    if math.isinf(levels[-1]):
        return f"{noun} varies, and {wording.nothing or 'is unlimited'} in the end"
    seen = levels[ruin > 1e-3]
    halfway = levels[max(int(edges.searchsorted(edges[-2] / 2)) - 1, 0)]
    if (
        len(seen)
        and max(halfway, seen[-1]) < math.inf
        and not math.isclose(halfway, levels[-1], rel_tol=_SETTLED)
    ):
        way = "rising" if levels[-1] > halfway else "falling"
        surplus = figure(edges[len(seen) - 1])
        return f"{noun} is {figure(seen[-1])} at a surplus of {surplus}, and goes on {way}"
    swings = (
        np.abs(np.diff(np.minimum(seen, 10 * levels[-1]))).sum() > 4 * np.ptp(np.r_[seen, levels[-1]]) > 0
    )
    return f"{noun}{' swings with the sizes of the claims and' * bool(swings)} tends to {figure(levels[-1])}"


def _level(wording: Wording, level: float) -> str:
    return wording.nothing if level == wording.neutral else f"{wording.indefinite} of {figure(level)}"
