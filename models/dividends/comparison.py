"""The closed form that applies to a dividends problem, if one does."""

import numpy as np

from ruinopt.discretize.dynamics import Array
from ruinopt.models.closed_forms.dividends import MOST_PHASES, Dividends, ErlangBook
from ruinopt.models.closed_forms.erlang import erlang_parts
from ruinopt.models.closed_forms.scale_function import first_barrier
from ruinopt.models.dividends.keys import DividendsKeys
from ruinopt.models.results.record import Comparison


def closed_form(problem: DividendsKeys, bands: list[float]) -> Dividends | None:
    """The form that applies. The solver's `bands` only say how far to look, and if one barrier is all."""
    book, cap, injections, max_rate = problem.book, problem.cap, problem.injections, problem.max_rate
    if book.axes:
        return None
    generator = book.at({})
    parts = erlang_parts(book.lines[0].law) if len(book.lines) == 1 and not book.levers else None
    if not parts or (phases := sum(part.shape for part in parts)) > MOST_PHASES:
        if cap or injections or max_rate:
            return None
        far = 2 * bands[-1] + 5 * book.scale
        return first_barrier(generator, problem.discount, far, only=len(bands) == 1)
    exact = ErlangBook(parts, float(generator.rate), float(generator.income), problem.discount)
    if not cap and not max_rate:
        return exact.best_bands(injections.cost, injections.forced) if injections else exact.best_bands()
    if phases > 1 or injections:
        return None
    if cap:
        return None if max_rate else exact.capped_barrier(cap.surplus, cap.at_most)
    return exact.best_threshold(max_rate or 0.0)


def compare(form: Dividends, surplus: Array, dividends: Array) -> Comparison | None:
    """The largest difference, at the surpluses for which the form has a value."""
    gaps = np.abs(form.values(surplus[surplus >= 0]) - dividends[surplus >= 0])
    known = gaps[np.isfinite(gaps)]
    return Comparison(form.name, float(known.max())) if len(known) else None
