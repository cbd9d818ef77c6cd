"""A ruin result beside the closed form that applies to it."""

import numpy as np

from ruinopt.discretize.dynamics import Array
from ruinopt.models.closed_forms.form import ClosedForm
from ruinopt.models.closed_forms.ruin import matching
from ruinopt.models.closed_forms.safe_level import near_safe_level
from ruinopt.models.contracts.book import Book
from ruinopt.models.contracts.prices import ExpectedValue
from ruinopt.models.contracts.reinsurance import Reinsurance
from ruinopt.models.contracts.terms import Term
from ruinopt.models.results.result import Comparison
from ruinopt.models.ruin.outcome import Outcome
from ruinopt.models.ruin.specification import Specification
from ruinopt.models.words import figure

Compared = tuple[ClosedForm | None, Comparison | None, list[str]]


def compare(specification: Specification, outcome: Outcome, ruin: Array, safe: float | None) -> Compared:
    """The form, its largest difference from the reported ψ, and anything more that it says in words."""
    book = specification.book
    if outcome.bound or outcome.narrowed or not _as_in_the_papers(book):
        return None, None, []
    if safe and tuple(book.axes) == ("quota_share",) == tuple(book.levers):
        return _below_safe_level(book, outcome, safe)
    form = _matching(book)
    if form is None:
        return None, None, []
    solvent = specification.reported >= 0
    differences = np.abs(form.ruin(specification.reported[solvent]) - ruin[solvent])
    if np.isnan(differences).all():
        return None, None, []
    switch = getattr(form, "switch", None)
    remark = [f"Ragulina's closed form switches at {figure(switch, 6)}."] if switch else []
    return form, Comparison(form.name, float(np.nanmax(differences))), remark


def _as_in_the_papers(book: Book) -> bool:
    """Whether every lever is one of ours, and every cover is priced by its expected value."""
    ours = all(
        type(each).__module__.startswith("ruinopt.") for each in (book.portfolio, *book.levers.values())
    )
    return ours and len(_loadings(book)) == sum(
        isinstance(each, Reinsurance) for each in book.levers.values()
    )


def _loadings(book: Book) -> dict[str, float]:
    prices = {kind: lever.pricing for kind, lever in book.levers.items() if isinstance(lever, Reinsurance)}
    return {kind: price.loading for kind, price in prices.items() if type(price) is ExpectedValue}


def _matching(book: Book) -> ClosedForm | None:
    if "prevention" in book.axes:
        return None
    business, spend = book.at({}), float(book.position({}).spend)
    varying = any(isinstance(book.levels[name].lever, Term) for name in book.axes)
    if varying and spend:
        return None
    return matching(
        book.law,
        frequency=float(business.rate),
        premium=None if varying else float(business.premium) - spend,
        loading=None if spend else book.portfolio.loading,
        interest=book.portfolio.interest,
        levers={name: book.spans[name] for name in book.levers if name != "prevention"},
        reinsurer_loadings=_loadings(book),
    )


def _below_safe_level(book: Book, outcome: Outcome, safe: float) -> Compared:
    """The form gives ψ only up to a factor, which is taken from our ψ 2% below the safe level."""
    limit = near_safe_level(
        book.law,
        frequency=book.portfolio.frequency,
        reinsurer_loading=_loadings(book)["quota_share"],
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
