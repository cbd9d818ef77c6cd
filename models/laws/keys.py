"""Checks on the parameters of a law, with help for those who know it from another package."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ruinopt.models import limits
from ruinopt.models.errors import InputError, suggest
from ruinopt.models.laws.base import Array
from ruinopt.models.table import number, plain_key, plain_keys
from ruinopt.models.words import figure


def parameters(
    law: str,
    given: Mapping[str, Any],
    *forms: Sequence[str],
    signed: Sequence[str] = (),
    hints: Mapping[str, str] | None = None,
) -> dict[str, float]:
    """The keys of exactly one of `forms`, as numbers that are positive unless `signed`.

    `hints` explains keys that other packages use.
    """
    keys = {key: value for key, value in plain_keys(given).items() if value is not None}
    known = list(dict.fromkeys(key for form in forms for key in form))
    takes = ", or ".join(" and ".join(f"`{key}`" for key in form) for form in forms)
    for key in keys:
        if key not in known:
            hint = (hints or {}).get(key) or suggest(key, known)
            raise InputError(f"is not a key of the {law} law, which takes {takes}. {hint}", key)
    possible = [form for form in forms if keys.keys() <= set(form)]
    if not possible:
        both = " and ".join(f"`{key}`" for key in keys if not all(key in form for form in forms))
        raise InputError(f"has {both}, which do not go together. The {law} law takes {takes}.")
    if missing := [key for key in possible[0] if key not in keys]:
        raise InputError(f"is missing. The {law} law takes {takes}.", missing[0])
    return {key: checked(key, value, signed=key in signed) for key, value in keys.items()}


def refuse_unknown(other: Mapping[str, Any], law: str, known: Sequence[str]) -> None:
    """For a law whose keys are lists. `other` holds the keys that its constructor does not name."""
    if other:
        key = next(iter(other))
        raise InputError(f"is not a key of {law}. {suggest(key, known)}", key)


def checked(key: str, value: Any, *, signed: bool = False) -> float:
    """The value of a key as a number, which is positive unless `signed`."""
    try:
        found = number(value)
    except InputError as error:
        raise error.under(key) from None
    if found <= 0 and not signed:
        raise InputError(f"must be greater than 0, not {found:g}.", key)
    return found


def not_negative(key: str, value: Any) -> float:
    if (found := checked(key, value, signed=True)) < 0:
        raise InputError(f"cannot be negative, and is {found:g}.", key)
    return found


def law_name(given: Any) -> str:
    """The name of a law in the spelling of our tables."""
    return plain_key(given).replace("log_normal", "lognormal").replace("generalized", "generalised")


def amounts(key: str, given: Any, *, gaps: bool = False) -> Array:
    """A list of numbers, none negative. With `gaps`, missing ones come back as NaN."""
    if isinstance(given, str | bytes | Mapping) or not hasattr(given, "__len__") or _is_scalar(given):
        raise InputError(f"must be a list of numbers, not {given!r:.60}.", key)
    if not 0 < len(given) <= limits.CLAIM_ROWS:
        raise InputError(f"must list from 1 to {limits.CLAIM_ROWS:,} numbers, not {len(given):,}.", key)
    if getattr(given, "ndim", 1) != 1:
        raise InputError(f"must be one column of numbers, but has the shape {given.shape}. Pick one.", key)
    if getattr(getattr(given, "dtype", None), "kind", "") in ("f", "i", "u"):
        if hasattr(given, "to_numpy"):
            found = given.to_numpy(dtype=float, na_value=np.nan)
        else:
            found = np.ma.filled(np.ma.asarray(given, dtype=float), np.nan)
    else:
        found = np.array([_entry(key, place, value) for place, value in enumerate(given)])
    wrong = (found < 0) | (found > 1e100) | (np.isnan(found) & (not gaps))
    if wrong.any():
        place = int(wrong.argmax())
        rule = "cannot be negative" if found[place] < 0 else "must be a finite number below 1e100"
        raise InputError(f"entry {place + 1:,} is {found[place]:g}, but {rule}. Correct or remove it.", key)
    return np.asarray(found, dtype=float)


def _is_scalar(given: Any) -> bool:
    return getattr(given, "ndim", 1) == 0


def _entry(key: str, place: int, value: Any) -> float:
    if type(value) is float:
        return value
    if value is None or type(value).__name__ == "NAType":
        return np.nan
    if not isinstance(value, bool | np.bool_ | str | bytes) and not hasattr(value, "__len__"):
        try:
            return float(value)
        except (TypeError, ValueError, OverflowError):
            pass
    raise InputError(f"entry {place + 1:,} must be a number, not {value!r:.60}.", key)


def weights_for(count: int, given: Any, what: str) -> Array:
    """One relative weight for each of `count` things; equal if not given."""
    if given is None:
        return np.ones(count)
    weights = amounts("weights", given)
    if len(weights) != count:
        raise InputError(f"lists {len(weights):,} weights for {count:,} {what}. Give one each.", "weights")
    if not weights.any():
        raise InputError("are all zero. Make at least one positive.", "weights")
    return weights


def rescaled(weights: Array) -> list[str]:
    """A warning if weights look like probabilities and are not. Whole numbers are counts."""
    total = weights.sum()
    if abs(total - 1) < 1e-6 or not (weights % 1).any():
        return []
    return [f"The weights of the claim law add up to {figure(total, 6)}, and were rescaled to add up to 1."]


def computable(log_second_moment: float, key: str) -> None:
    """Refuse a law whose finite moments floating point cannot hold."""
    if not -500 < log_second_moment < 500:
        raise InputError("gives claims too large or too small to compute with. Check it, and the unit.", key)
