"""What a search minimises: a score of the controls in each of some cells, and the rules that narrow them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, starmap

import numpy as np

from ruinopt.discretize.dynamics import Array, Cells, Generator, Levels
from ruinopt.discretize.space import ADMITTED, ControlSpace, Rule

# Of shape (..., 1), and infinite for levels that cannot serve. The cells have the shape (cells, 1, 1).
Score = Callable[[Generator, Levels, Cells], Array]

CLOSE = 1e-3  # how closely a coordinate is located, unless the cell is narrower still
_BATCH = 40_000  # coefficients of rows worked out together: enough to hide the overhead of a call


@dataclass(frozen=True)
class Scores:
    """A score to minimise in each of some cells.

    `surplus`, `close` and any `rules` have an entry for each of the `cells`. The score has a kink wherever an
    atom of the claim takes exactly the whole surplus. Its minimum is to be located to within `close`.

    Methods take `rows`, which are places among the cells and may repeat, and levels that broadcast to the
    shape (rows, points, 1).
    """

    space: ControlSpace
    score: Score
    cells: Cells
    surplus: Array
    close: Array
    rules: Sequence[Rule] = ()  # of one form

    @classmethod
    def single(
        cls,
        space: ControlSpace,
        score: Callable[[Generator, Levels], Array],
        rule: Rule | None = None,
        surplus: float = 0.0,
    ) -> "Scores":
        """For a score that belongs to no cell of a grid."""
        return cls(
            space,
            lambda generator, levels, _: score(generator, levels),
            np.zeros(1, dtype=int),
            np.array([surplus]),
            np.array([CLOSE]),
            [rule] if rule else [],
        )

    def values(self, rows: Cells, levels: Levels) -> Array:
        """The scores, of shape (rows, points), and infinity where the rule does not admit the levels."""
        counts = _points_in_rows(levels, len(rows))
        found = np.empty((len(rows), max(level.shape[1] for level in levels.values())))
        work = ((self.cells[rows] + 1) * counts).cumsum()
        cuts = work.searchsorted(range(0, work[-1], _BATCH), "right").tolist()
        for part in starmap(slice, pairwise(sorted({*cuts, len(rows)}))):
            self.space.checkpoint()
            count = counts[part].max()
            own = {name: level[part, :count] for name, level in levels.items()}
            generator = self.space.generator(own)
            values = self.score(generator, own, self.cells[rows[part], None, None])
            usable = values == values
            if self.rules:
                slacks = self.slacks(rows[part], own, generator)
                usable = usable & (slacks >= -ADMITTED).all(axis=-1, keepdims=True)
            found[part, :count, None] = np.where(usable, values, np.inf)
            found[part, count:] = found[part, count - 1, None]
        return found

    def slacks(self, rows: Cells, levels: Levels, generator: Generator | None = None) -> Array:
        """The slacks of the rules, along the last axis."""
        return self.rules[0].slacks(levels, generator, self._numbers[:, rows, None, None])

    def along(self, control: int, through: Array, points: Array) -> dict[str, Array]:
        """The levels at `through`, of shape (rows, controls), but with one control at `points`."""
        return {
            name: axis.level((points if place == control else through[:, place, None])[..., None])
            for place, (name, axis) in enumerate(self.space.axes.items())
        }

    @cached_property
    def _numbers(self) -> Array:
        return np.array([rule.numbers for rule in self.rules]).T


def _points_in_rows(levels: Levels, rows: int) -> Cells:
    """How many points each row has, without the repeats of its last with which it is padded."""
    counts = np.ones(rows, dtype=np.intp)
    for level in levels.values():
        differs = (level[:, :-1] != level[:, -1:])[..., 0]
        counts = np.maximum(counts, (differs * np.arange(2, level.shape[1] + 1)).max(axis=1, initial=1))
    return counts
