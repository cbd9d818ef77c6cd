"""Phase-type claims: the time that a Markov chain takes to be absorbed."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ruinopt.models.errors import InputError
from ruinopt.models.laws.base import Array
from ruinopt.models.laws.keys import amounts, checked, computable, refuse_unknown
from ruinopt.models.laws.tabulated import Tabulated

MOST_PHASES = 200  # the work grows with their cube
_ROUNDING = 1e-9  # of a rate: a row that adds up to no more than this has no exit
_STIFFEST = 1e8  # the fastest rate times the longest mean; exp(Tt) loses about this factor of its accuracy
_TERMS = 20  # of the series for exp(x) with x ≤ 1, to rounding


def occupation(start: Array, rates: Array, times: Array) -> Array:
    """α·exp(Tt), with a row for each of the flat `times`. T has no negative entry off its diagonal.

    By uniformisation and repeated squaring, which add no negative term and so keep the far tail accurate.
    """
    fastest = float(-rates.diagonal().min())
    jump = np.eye(len(start)) + rates / fastest

    def within_a_step(rows: Array, part: Array) -> Array:
        found = rows
        for n in range(_TERMS, 0, -1):
            found = rows + part / n * (found @ jump)
        return found * np.exp(-part)

    steps, part = np.divmod(np.minimum(fastest * times, 2.0**60), 1)
    found = within_a_step(np.tile(start, (len(times), 1)), part[:, None])
    power = within_a_step(np.eye(len(start)), np.ones(1))
    while steps.any():
        steps, odd = np.divmod(steps, 2)
        found[odd > 0] = found[odd > 0] @ power
        power = power @ power
    return found


class PhaseType(Tabulated):
    """P(Y > t) = α·exp(Tt)·1, where α is `start` and T is the matrix `rates`, as a list of its rows."""

    def __init__(
        self, *, start: ArrayLike | None = None, rates: ArrayLike | None = None, **other: Any
    ) -> None:
        refuse_unknown(other, "the phase-type law", ("start", "rates"))
        for key, given in (("start", start), ("rates", rates)):
            if given is None:
                raise InputError("is missing. The phase-type law takes `start` and the matrix `rates`.", key)
        chances = amounts("start", start)
        if len(chances) > MOST_PHASES:
            raise InputError(f"has more than {MOST_PHASES} phases. Use fewer.", "start")
        if abs(chances.sum() - 1) > 1e-6:
            reason = (
                f"adds up to {chances.sum():.9g}. Give the probability of each first phase, adding up to 1."
            )
            raise InputError(reason, "start")
        matrix = _matrix(rates, len(chances))
        visited = _leading_to(chances > 0, matrix.T)
        self.start, self.rates = chances[visited] / chances.sum(), matrix[np.ix_(visited, visited)]
        leaving = -self.rates.sum(axis=1)
        if not _leading_to(leaving > -_ROUNDING * self.rates.diagonal(), self.rates).all():
            reason = "has phases that a claim can never leave. Let some row among them add up to less than 0."
            raise InputError(reason, "rates")
        means = np.linalg.solve(-self.rates, np.ones(len(self.start)))
        if not 0 < means.max() * -self.rates.diagonal().min() < _STIFFEST:
            raise InputError("has rates too far apart to compute with. Use a mixture of laws.", "rates")
        computable(4 * math.log(self.start @ means), "rates")
        self._tabulate_chain(np.maximum(leaving, 0), float(self.start @ means))
        self.mgf_limit = float(-np.linalg.eigvals(self.rates).real.max())

    def _tabulate_chain(self, exits: Array, mean: float) -> None:
        def along(column: Array, times: Array) -> Array:
            return (occupation(self.start, self.rates, times.ravel()) @ column).reshape(times.shape)

        # By Markov's inequality, fewer than a hundredth of the claims exceed the end of this grid.
        ones, grid = np.ones(len(exits)), mean * np.geomspace(1 / _STIFFEST, 101, 600)
        median, joint = np.searchsorted(-along(ones, grid), [-0.5, -0.01])
        with np.errstate(all="ignore"):
            super().__init__(
                f"phase-type with {len(exits)} phase{'s' * (len(exits) != 1)}",
                lambda times: along(ones, times),
                lambda times: along(exits, times),
                grid[[median - 1, joint]],
                0.0,
                math.inf,
            )

    def mgf_slope(self, s: float) -> float:
        if s >= self.mgf_limit:
            return math.inf
        count = len(self.start)
        slope = float(self.start @ np.linalg.solve(-self.rates - s * np.eye(count), np.ones(count)))
        return slope if slope > 0 else math.inf  # rounding may put s just past the pole


def _matrix(given: Any, count: int) -> Array:
    """The `rates` of `count` phases, checked row by row."""
    rows = given.tolist() if hasattr(given, "tolist") else given
    listed = isinstance(rows, list | tuple) and len(rows) == count
    if not listed or any(not isinstance(row, list | tuple | np.ndarray) or len(row) != count for row in rows):
        raise InputError(
            f"must list {count} rows of {count} numbers, one for each entry of `start`.", "rates"
        )
    matrix = np.array([[checked("rates", entry, signed=True) for entry in row] for row in rows])
    for place, row in enumerate(matrix):
        if row[place] >= 0 or np.delete(row, place).min(initial=0) < 0 or row.sum() > -_ROUNDING * row[place]:
            raise InputError(
                f"row {place + 1} is not one of a phase-type law. Make its diagonal entry negative, the "
                "others not, and their sum at most 0.",
                "rates",
            )
    return matrix


def _leading_to(targets: Any, rates: Array) -> Any:
    """Whether each phase is one of the `targets`, or can move to one."""
    for _ in range(len(targets)):
        targets = targets | (rates[:, targets] > 0).any(axis=1)
    return targets
