"""Optimal dividends. The values are recomputed from closed forms, and none is quoted from a paper."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ruinopt.analysis.verify.row import Row
from ruinopt.analysis.verify.solved import solved
from ruinopt.models.closed_forms.dividends import Dividends, ErlangBook
from ruinopt.models.closed_forms.erlang import Part
from ruinopt.models.dividends.keys import TOLERANCE
from ruinopt.models.dividends.problem import DividendsProblem

PAPER = "Optimal dividends"
_EDGE = 0.01  # an edge is good to about a cell, which is this share of it or less


def _case(title: str, book: ErlangBook, exact: Dividends | None, at: float, **keys: Any) -> Iterator[Row]:
    assert exact
    result = solved(
        DividendsProblem,
        claims={"law": "gamma", "shape": book.parts[0].shape, "scale": 1 / book.parts[0].rate},
        portfolio={"frequency": book.frequency, "premium": book.income},
        discount=book.discount,
        surplus=[at],
        **keys,
    )
    right, ours = float(exact.values(np.array([at]))[0]), result.curve["dividends"][0]
    yield Row.number(PAPER, f"{title}: V({at:g}), recomputed", ours, within=TOLERANCE * right, right=right)
    for place, edge in enumerate(exact.bands):
        name = f"{'ba'[place % 2]}{(place + 1) // 2}"
        found = result.bands[place] if len(result.bands) == len(exact.bands) else None
        yield Row.number(PAPER, f"{title}: edge {name}, recomputed", found, within=_EDGE * edge, right=edge)


def _heavy_tail() -> Iterator[Row]:
    claims = {"law": "lomax", "shape": 2.5, "scale": 1.5}
    result = solved(
        DividendsProblem, claims=claims, portfolio={"premium": 1.5}, discount=0.05, surplus=[0, 2]
    )
    gap = result.closed_form.difference if result.closed_form else None
    within = TOLERANCE * result.curve["dividends"][0]
    yield Row.number(PAPER, "Lomax claims: V less w/w′(b0), recomputed", gap, within=within, right=0)


def rows() -> Iterator[Row]:
    book = ErlangBook((Part(1.0, 1, 1.0),), frequency=1.0, income=1.5, discount=0.05)
    yield from _case("Exponential claims", book, book.best_bands(), 2)
    yield from _case("A rate of at most 0.4", book, book.best_threshold(0.4), 2, max_rate=0.4)
    for title, forced in (("Forced injections", True), ("Optional injections", False)):
        yield from _case(
            title, book, book.best_bands(1.5, forced), 2, injections={"cost": 1.5, "forced": forced}
        )
    cap = {"kind": "discounted_ruin", "surplus": 5, "at_most": 0.1}
    yield from _case("Discounted ruin of 0.1", book, book.capped_barrier(5, 0.1), 5, constraints=[cap])
    yield from _heavy_tail()
    book = ErlangBook((Part(1.0, 2, 1.0),), frequency=10.0, income=21.4, discount=0.1)
    yield from _case("Azcue and Muler's bands", book, book.best_bands(), 5)
