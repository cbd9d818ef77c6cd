"""A dividend policy in an actuary's words."""

import numpy as np

from ruinopt.discretize.dynamics import Array
from ruinopt.models.contracts.lever import Wording
from ruinopt.models.words import figure, level_title

_ONE_LEVEL = 0.005  # levels this near read alike to three digits


def bands_in_words(bands: list[float], max_rate: float | None) -> str:
    edges = [figure(edge, 4) for edge in bands]
    waits = [f"below {edges[0]}"] * (bands[0] > 0)
    waits += [f"between {low} and {high}" for low, high in zip(edges[1::2], edges[2::2], strict=True)]
    nothing = f"Pay nothing {', or '.join(waits)}."
    if max_rate:
        rate = f"at the full rate of {figure(max_rate, 4)}"
        return f"{nothing} Elsewhere pay {rate}." if waits else f"Pay {rate} at every surplus."
    if not waits:
        return "Pay out the whole surplus at once, and then the income as it comes."
    if len(bands) == 1:
        return f"{nothing} Pay out at once all that is above that barrier."
    return f"{nothing} Elsewhere pay down at once to the next barrier: {' or '.join(edges[::2])}."


def level_in_words(name: str, wording: Wording, edges: Array, levels: Array, barrier: float) -> str:
    """What a level does up to the highest barrier."""
    levels = levels[: edges.searchsorted(barrier, "right")]

    def said(level: float) -> str:
        return wording.nothing if level == wording.neutral else f"{wording.indefinite} of {figure(level)}"

    if np.isclose(levels, levels[0], rtol=_ONE_LEVEL, atol=0).all():
        return f"{level_title(name)}: {said(levels[0])} at every surplus."
    turns = [
        cell
        for cell in (int(levels.argmin()), int(levels.argmax()))
        if levels[cell] not in (levels[0], levels[-1])
    ]
    steps = [f"{said(levels[cell])} at {figure(edges[cell])}" for cell in [0, *sorted(turns)]]
    return f"{level_title(name)}: {', '.join(steps)}, and {said(levels[-1])} at {figure(barrier)}."
