"""A ruin result beside the closed form that applies to it."""

import numpy as np

from ruinopt.discretize.kernel import Array
from ruinopt.models.closed_forms.form import ClosedForm
from ruinopt.models.closed_forms.ruin import matching
from ruinopt.models.closed_forms.safe_level import near_safe_level
from ruinopt.models.results.result import Comparison
from ruinopt.models.ruin.book import REINSURANCE, TERMS, Book
from ruinopt.models.ruin.groundwork import Groundwork
from ruinopt.models.ruin.outcome import Outcome
from ruinopt.models.words import figure

Compared = tuple[ClosedForm | None, Comparison | None, list[str]]


def compare(ground: Groundwork, outcome: Outcome, ruin: Array, safe: float | None) -> Compared:
    """The form, its largest difference from the reported ψ, and anything more that it says in words."""
    book = ground.book
    if outcome.bound or any(price.price for price in outcome.prices):
        return None, None, []
    if safe and book.free == ("quota_share",) == tuple(book.levers):
        return _below_safe_level(book, outcome, safe)
    form = _matching(book)
    if form is None:
        return None, None, []
    solvent = ground.reported >= 0
    differences = np.abs(form.ruin(ground.reported[solvent]) - ruin[solvent])
    if np.isnan(differences).all():
        return None, None, []
    switch = getattr(form, "switch", None)
    remark = [f"Ragulina's closed form switches at {figure(switch, 6)}."] if switch else []
    return form, Comparison(form.name, float(np.nanmax(differences))), remark


def _matching(book: Book) -> ClosedForm | None:
    if "prevention" in book.free:
        return None
    business, spend = book.business({}), book.spans["prevention"].low
    varying = any(name in book.free for name in TERMS)
    if varying and spend:
        return None
    return matching(
        book.law,
        frequency=float(business.rate),
        premium=None if varying else float(business.premium) - spend,
        loading=None if spend else book.portfolio.loading,
        interest=book.portfolio.interest,
        levers={name: book.spans[name] for name in book.levers if name != "prevention"},
        reinsurer_loadings={name: book.levers[name].loading for name in REINSURANCE if name in book.levers},
    )


def _below_safe_level(book: Book, outcome: Outcome, safe: float) -> Compared:
    """The form gives ψ only up to a factor, which is taken from our ψ 2% below the safe level."""
    limit = near_safe_level(
        book.law,
        frequency=book.portfolio.frequency,
        reinsurer_loading=book.levers["quota_share"].loading,
        interest=book.portfolio.interest,
    )
    if limit is None:
        return None, None, []
    kappa, gamma = limit
    short = safe * np.array([0.02, 0.01, 0.005, 0.0])
    ruin = outcome.curve.ruin(safe - short)[0]
    difference = float(np.abs(ruin - ruin[0] * (short / short[0]) ** gamma).max())
    remark = (
        f"Just below it, the closed form keeps the share {figure(kappa, 4)}·(u* − x), "
        f"and ψ falls as (u* − x)^{figure(gamma, 4)}."
    )
    return None, Comparison("Ma, Bai and Liu: just below the safe level", difference), [remark]
