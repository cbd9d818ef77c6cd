"""Claims that are known only by their number in each band of sizes."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ruinopt.models.errors import InputError
from ruinopt.models.laws.base import Array, ClaimLaw, pointwise
from ruinopt.models.laws.keys import amounts, refuse_unknown
from ruinopt.models.laws.mixture import Mixed
from ruinopt.models.laws.observations import are_counts
from ruinopt.models.laws.shifted import Uniform
from ruinopt.models.words import figure

MOST_BANDS = 200  # each costs as much as a law of its own


class Banded(Mixed):
    """`counts[i]` claims spread evenly between `edges[i]` and `edges[i + 1]`."""

    def __init__(
        self, *, edges: ArrayLike | None = None, counts: ArrayLike | None = None, **other: Any
    ) -> None:
        refuse_unknown(other, "the banded law", ("edges", "counts"))
        for key, given in (("edges", edges), ("counts", counts)):
            if given is None:
                raise InputError("is missing. The banded law takes `edges`, and `counts` between them.", key)
        if isinstance(edges, list | tuple) and any(isinstance(e, float) and e == math.inf for e in edges):
            raise InputError(
                'cannot be infinite. For an open top band, use a mixture with a "pareto" law.', "edges"
            )
        self.edges, self.counts = amounts("edges", edges), amounts("counts", counts)
        if len(self.edges) != len(self.counts) + 1:
            reason = f"lists {len(self.counts):,} counts for {len(self.edges):,} edges. Give one fewer."
            raise InputError(reason, "counts")
        if len(self.counts) > MOST_BANDS:
            raise InputError(f"has more than {MOST_BANDS} bands. Merge some.", "counts")
        if not (np.diff(self.edges) > 1e-100).all() or 0 < self.edges[0] < 1e-100:
            raise InputError("must rise from each edge to the next. Sort them, and list each once.", "edges")
        if not self.counts.any():
            raise InputError("are all zero. Make at least one positive.", "counts")
        filled = np.flatnonzero(self.counts)
        bands = [Uniform(low=self.edges[band], high=self.edges[band + 1]) for band in filled]
        super().__init__(bands, self.counts[filled])

    @pointwise
    def exceeded(self, probability: Array) -> Array:
        beyond = np.append(np.cumsum(self.counts[::-1])[::-1], 0)
        wanted = probability * beyond[0]
        band = np.clip(np.searchsorted(-beyond, -wanted) - 1, 0, len(self.counts) - 1)
        part = (beyond[band] - wanted) / self.counts[band]
        return np.where(probability < 1, self.edges[band] + part * np.diff(self.edges)[band], 0)

    @property
    def from_data(self) -> bool:
        return are_counts(self.counts)

    def resampled(self, rng: np.random.Generator) -> ClaimLaw:
        if not self.from_data:
            return self
        total = self.counts.sum()
        return Banded(edges=self.edges, counts=rng.multinomial(int(total), self.counts / total))

    def describe(self) -> str:
        count, (low, high) = len(self.counts), (figure(edge, 6) for edge in self.edges[[0, -1]])
        bands = f"{count} band{'s' * (count != 1)} from {low} to {high}"
        return f"{bands}, even within each; {self._mean_in_words()}"

    def facts(self) -> dict[str, Any]:
        return ClaimLaw.facts(self)
