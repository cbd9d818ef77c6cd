"""Pictures to judge claims by: the losses' tail against what was fitted, and their mean excess."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from ruinopt.models.laws.base import ClaimLaw, Losses
from ruinopt.models.laws.mixture import Mixed
from ruinopt.models.results.chart import Chart, Series

_POINTS = 150  # of a sample: enough to show each of its largest losses, and the shape of the rest
_FEWEST_ABOVE = 3  # losses in a mean excess; with fewer it is only noise
_LOWEST = 1e-3  # a fit is drawn down to this share of the probability of one loss
_BEYOND = 3  # a fit is drawn to this multiple of the largest loss


def with_claim_charts(own: Callable[[], list[Chart]], laws: Mapping[str, ClaimLaw]) -> list[Chart]:
    """A result's `own` charts, then two for each sample among the `laws`."""
    return [*own(), *(chart for name, law in laws.items() for chart in claim_charts(law, name))]


def claim_charts(law: ClaimLaw, name: str = "") -> Iterator[Chart]:
    """The two charts of a law that rests on losses, or of each such part of a mixture."""
    if law.data is not None and len(law.data.atoms()[0]) > _FEWEST_ABOVE + 1:
        yield from _charts(law.data, None if law is law.data else law, f"{name}: " * bool(name))
    elif law.data is None and isinstance(law, Mixed):
        for place, part in enumerate(law.components, 1):
            yield from claim_charts(part, f"{name} component {place}".strip())


def _charts(losses: Losses, fit: ClaimLaw | None, prefix: str) -> Iterator[Chart]:
    values, chances = losses.atoms()
    ranks = np.unique(np.geomspace(1, np.count_nonzero(values), _POINTS).round().astype(int))[::-1]
    sizes = values[-ranks]
    # Half of each loss's own probability counts, as in Hazen's plotting position, so that the largest shows.
    tail = [Series("losses", sizes, losses.survival(sizes) + chances[-ranks] / 2, "point")]
    thresholds = sizes[ranks > _FEWEST_ABOVE]
    excess = [
        Series("losses", thresholds, losses.stop_loss(thresholds) / losses.survival(thresholds), "point")
    ]
    if fit is not None:
        grid = np.geomspace(sizes[0], _BEYOND * sizes[-1], _POINTS)
        chance = fit.survival(grid)
        # A light tail would otherwise squeeze the losses into the top of the picture.
        tail.append(Series("fitted", grid, np.where(chance > _LOWEST * chances.min(), chance, np.nan)))
        if np.isfinite(fit.mean):
            grid = np.linspace(thresholds[0], thresholds[-1], _POINTS)
            with np.errstate(invalid="ignore", divide="ignore"):
                excess.append(Series("fitted", grid, fit.stop_loss(grid) / fit.survival(grid)))
    yield Chart(
        f"{prefix}Tail of the claims",
        "size of a claim",
        "probability of a larger claim",
        tail,
        log_y=True,
        log_x=True,
    )
    yield Chart(f"{prefix}Mean excess", "threshold", "mean excess over the threshold", excess)
