"""Losses of which some are known only to reach an amount, such as a policy limit."""

from typing import Any

import numpy as np

from ruinopt.models.errors import InputError
from ruinopt.models.laws.base import Array
from ruinopt.models.laws.keys import amounts, checked, weights_for
from ruinopt.models.laws.observations import Flags
from ruinopt.models.laws.sample import Sample

BOTH_KEYS = "has both `censored` and `capped_at`, and each says which losses reached a limit. Keep one."


def reaching(losses: Array, limits: Array | float) -> tuple[Flags, list[str]]:
    """Whether each loss reached its limit, which may be NaN or 0 for none, and warnings."""
    limited = np.where(np.greater(limits, 0), limits, np.inf)
    notes = []
    if over := int((losses > limited * (1 + 1e-9)).sum()):
        notes.append(
            f"{over:,} of the losses exceed claims.capped_at. They were taken as censored at their own "
            "amounts: check that the limit applies to them, and its unit."
        )
    return losses >= limited * (1 - 1e-9), notes


def from_values(values: Any, weights: Any, censored: Any, capped_at: Any) -> Sample:
    """The `values` of a table, with a flag for each in `censored`, or else one limit or a limit each."""
    if censored is not None and capped_at is not None:
        raise InputError(BOTH_KEYS)
    losses, key = amounts("values", values), "capped_at" if censored is None else "censored"
    given = capped_at if censored is None else censored
    if censored is None and not hasattr(given, "__len__"):
        given = np.full(len(losses), checked(key, given))
    elif censored is not None and isinstance(given, list | tuple):
        given = [float(flag) if isinstance(flag, bool | np.bool_) else flag for flag in given]
    elif getattr(getattr(given, "dtype", None), "kind", "") == "b":
        given = np.asarray(given, dtype=float)
    column = amounts(key, given, gaps=censored is None)
    if len(column) != len(losses):
        raise InputError(f"has {len(column):,} entries for {len(losses):,} values. Give one each.", key)
    if censored is not None and not np.isin(column, (0, 1)).all():
        raise InputError("must be true or false for each value. For limits, use `capped_at`.", key)
    flags, notes = reaching(losses, column) if censored is None else (column > 0, [])
    return Sample(losses, weights=weights_for(len(losses), weights, "values"), censored=flags, notes=notes)


def from_censored(given: Any) -> Sample:
    """The law of a `scipy.stats.CensoredData`, which has no public way to its values."""
    exact, right = given._uncensored, given._right
    if given.num_censored() > len(right):
        raise InputError(
            "has losses that are censored on the left or to an interval. Only right censoring is read: "
            "fit a law with SciPy, and give that."
        )
    if not len(given):
        raise InputError("holds no loss above zero.")
    flags = np.arange(len(given)) >= len(exact)
    return Sample(np.append(exact, right), censored=flags if len(right) else None)
