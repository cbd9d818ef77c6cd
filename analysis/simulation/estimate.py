"""What every simulator is given, and what it returns."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Annotated

import numpy as np
from pydantic import Field

from ruinopt.models import limits
from ruinopt.models.errors import InputError
from ruinopt.models.laws.base import Array
from ruinopt.models.table import Count, Positive, Table


class Sampling(Table):
    """How many paths to follow from each surplus, with which seed, and for how long."""

    paths: Annotated[Count, Field(ge=1, le=limits.SIMULATED_PATHS)]
    seed: Annotated[int, Field(ge=0)]
    horizon: Positive | None

    def binomial_error(self, share: Array) -> Array:
        """√(p·(1 − p)/paths), but at least that of one path, since unseen ruin is not impossible."""
        return np.sqrt(np.maximum(share * (1 - share), 1 / self.paths) / self.paths)

    def refuse_too_many_claims(self, frequency: float, most: int) -> None:
        """Refuse a horizon within which one path expects more than `most` claims."""
        if (self.horizon or 0) * frequency > most:
            raise InputError(f"holds over {most:,} claims. Shorten it, or leave it out.", "horizon")


@dataclass
class Estimate:
    """The mean over the paths and its standard error, at each surplus of the result's curve."""

    mean: Array
    standard_error: Array
    bias_bound: float = 0.0  # the most that stopping paths early moves any mean
    sentences: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def levels_of(policy: Mapping[str, list[float]], names: Iterable[str]) -> dict[str, list[float]]:
    """The named columns of a result's policy. One that is missing shows that it answers another problem."""
    try:
        return {name: policy[name] for name in names}
    except KeyError as missing:
        reason = f"has no policy for {missing.args[0]}, so it does not answer this problem."
        raise InputError(reason, "result") from None
