"""Exact changes that make a graph fit for a smooth solver: epigraphs of maxima, and domains as limits."""

from math import inf
from typing import NamedTuple

from ruinopt.solvers.functions import Function
from ruinopt.solvers.graph import Affine, Node
from ruinopt.solvers.nonlinear import Array

Interval = tuple[float, float]


class Row(NamedTuple):
    """lower ≤ form ≤ upper."""

    form: Affine
    lower: float
    upper: float


def convex_maxima(nodes: list[Node], rows: list[Row], bounds: Array) -> list[int]:
    """The nodes max(a, b) that can only gain from being smaller. `bounds` is (2, variables).

    Each may be replaced by a variable t with the rows t ≥ a and t ≥ b, its epigraph: lowering t to the
    maximum breaks no row. An objective counts as a row with a limit on the side that it pushes against.
    """
    maxima = [j for j, node in enumerate(nodes) if node.operation in ("max", "abs")]
    if not maxima:
        return []
    intervals = _Intervals(nodes, bounds)
    # For each node: 1 if something gains when it falls, and −1 if something gains when it rises.
    pressures: list[set[int]] = [set() for _ in nodes]

    def press(form: Affine, signs: set[int]) -> None:
        for term, coefficient in form.terms.items():
            if term < 0:
                pressures[~term] |= {sign if coefficient > 0 else -sign for sign in signs}

    def confine(form: Affine, lower: float, upper: float) -> None:
        if min(form.terms, default=0) < 0:
            least, most = intervals.of(form)
            press(form, {sign for sign, limited in ((1, most > upper), (-1, least < lower)) if limited})

    for row in rows:
        confine(*row)
    for (operation, a, b), signs in zip(reversed(nodes), reversed(pressures), strict=True):
        if isinstance(operation, Function):
            trend = operation.trend
            if operation.exponent is not None and intervals.of(a)[0] >= 0:
                trend = 1 if operation.exponent > 0 else -1
            trends = trend, 0
            confine(a, *operation.domain)
        elif operation == "product":
            trends = _sign(intervals.of(b)), _sign(intervals.of(a))
        else:
            trends = 1, 1
        for argument, trend in zip((a, b), trends, strict=True):
            press(argument, {sign * way for sign in signs for way in ((trend,) if trend else (1, -1))})
    return [j for j in maxima if pressures[j] == {1}]


def epigraph_rows(nodes: list[Node], auxiliary: dict[int, int]) -> list[Row]:
    """t − a ≥ 0 and t − b ≥ 0, for each node that `auxiliary` maps to the column of its t."""
    return [
        Row(Affine({column: 1.0}).add(argument, -1.0), 0.0, inf)
        for j, column in auxiliary.items()
        for argument in (nodes[j].a, nodes[j].b)
    ]


def domain_rows(nodes: list[Node], bounds: Array) -> list[Row]:
    """The argument of each root, and the like, within its closed domain, unless the bounds see to that.

    An optimum may lie at the end of such a domain, and a solver cannot stop there unless it is a limit.
    """
    rows = [Row(a, *f.domain) for f, a, _ in nodes if isinstance(f, Function) and f.closed]
    if not rows:
        return []
    intervals = _Intervals(nodes, bounds)
    ranges = [intervals.of(row.form) for row in rows]
    return [row for row, (low, high) in zip(rows, ranges, strict=True) if low < row.lower or high > row.upper]


class _Intervals:
    """Bounds on affine forms, from those on the variables. Of a node, only a lower bound is kept."""

    def __init__(self, nodes: list[Node], bounds: Array) -> None:
        self._variables = bounds.T.tolist()
        self._least: list[float] = []
        for operation, a, b in nodes:
            if isinstance(operation, Function):
                power_of_positive = operation.exponent is not None and self.of(a)[0] >= 0
                least = 0.0 if power_of_positive else operation.least
            elif operation == "product":
                least = 0.0 if _sign(self.of(a)) * _sign(self.of(b)) > 0 else -inf
            else:
                least = max(self.of(a)[0], self.of(b)[0], 0.0 if operation == "abs" else -inf)
            self._least.append(least)

    def of(self, form: Affine) -> Interval:
        least = most = form.constant
        for term, coefficient in form.terms.items():
            low, high = self._variables[term] if term >= 0 else (self._least[~term], inf)
            least += coefficient * (low if coefficient > 0 else high)
            most += coefficient * (high if coefficient > 0 else low)
        return least, most


def _sign(interval: Interval) -> int:
    return 1 if interval[0] >= 0 else -1 if interval[1] <= 0 else 0
