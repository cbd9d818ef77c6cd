"""The keys that say how a claims file is read, and their checks."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, Literal

from ruinopt.inputs.claims.dates import ORDERS, YEARS
from ruinopt.inputs.claims.header import Wanted
from ruinopt.models.errors import InputError, suggest
from ruinopt.models.laws.censored import BOTH_KEYS
from ruinopt.models.laws.keys import checked
from ruinopt.models.table import plain_key

MODEL_KEYS = ("tail_above", "fit", "reported_above")  # what is made of the losses once they are read

_FOUND_FROM_THE_FILE = ("encoding", "sep", "separator", "delimiter", "thousands", "header", "skiprows")
_DECIMALS = {".": ".", "point": ".", "dot": ".", ",": ",", "comma": ","}
_NEEDS = {"inflation": "date", "date_order": "date", "revalue_to": "inflation"}


@dataclass(frozen=True)
class FileKeys:
    """The keys of a `[claims]` table with a file. A column is a heading, or a position from 1."""

    column: Wanted | None
    sheet: str | None
    decimal: str | None
    weights: Wanted | Literal[False] | None  # False says that no column holds weights
    where: tuple[tuple[str, tuple[str, ...]], ...]  # each heading, with the values to keep
    date: Wanted | None
    date_order: str | None
    observed: tuple[int, int] | None
    inflation: float | None
    revalue_to: int | None
    censored: Wanted | None
    capped_at: str | float | None

    @classmethod
    def checked(cls, options: Mapping[str, Any]) -> "FileKeys":
        known = ["file", *(field.name for field in fields(cls)), *MODEL_KEYS]
        for key in options:
            if key == "law":
                raise InputError(
                    "has both `file` and `law`, and each gives the claims. Keep one, or use `fit`."
                )
            if key not in known:
                found = key in _FOUND_FROM_THE_FILE
                hint = "It is found from the file itself: remove it." if found else suggest(key, known)
                raise InputError(f"is not a key of a claims file. {hint}", key)
        given = {key: value for key, value in options.items() if value is not None}
        for key, needed in _NEEDS.items():
            if key in given and needed not in given:
                raise InputError(f"needs `{needed}`. Add that, or remove this.", key)
        if "censored" in given and "capped_at" in given:
            raise InputError(BOTH_KEYS)
        read = {key: _CHECKS[key](key, value) for key, value in given.items() if key in _CHECKS}
        absent: dict[str, Any] = {**dict.fromkeys(_CHECKS), "where": ()}
        return cls(**(absent | read))

    @property
    def further(self) -> dict[Wanted, str]:
        """The columns to read beside the losses, each with a key that asks for it."""
        limits = self.capped_at if isinstance(self.capped_at, str) else None
        named = {"weights": self.weights, "date": self.date, "censored": self.censored, "capped_at": limits}
        filters: dict[Wanted, str] = {heading: "where" for heading, _ in self.where}
        return filters | {wanted: key for key, wanted in named.items() if wanted}


def _name(key: str, name: Any) -> str:
    if isinstance(name, bool) or not isinstance(name, str | int) or not str(name).strip():
        raise InputError(
            f"must be the name of one {'sheet' if key == 'sheet' else 'column'}, not {name!r:.60}.", key
        )
    return str(name)


def _column(key: str, given: Any) -> Wanted:
    if not isinstance(given, Integral) or isinstance(given, bool):
        return _name(key, given)
    if int(given) < 0:
        raise InputError(f"is a position counted from 1, and cannot be {given}.", key)
    return int(given) or "0"  # no position, but pandas gives that name to a column without one


def _decimal(key: str, given: Any) -> str:
    if plain_key(given) not in _DECIMALS:
        raise InputError(f'must be "." or ",", not {given!r:.60}.', key)
    return _DECIMALS[plain_key(given)]


def _order(key: str, given: Any) -> str:
    if plain_key(given) not in ORDERS:
        raise InputError(f"cannot be {given!r:.60}. Choose from: {', '.join(ORDERS)}.", key)
    return plain_key(given)


def _where(key: str, given: Any) -> tuple[tuple[str, tuple[str, ...]], ...]:
    if not isinstance(given, Mapping):
        raise InputError(f'must be a table such as {{ Type = "Cyclone" }}, not {given!r:.60}.', key)
    found = []
    for heading, wanted in given.items():
        wanted = wanted.tolist() if hasattr(wanted, "tolist") else wanted
        values = sorted(wanted, key=str) if isinstance(wanted, set) else wanted
        values = values if isinstance(values, list | tuple | range) else [values]
        if not values or any(each is None or isinstance(each, Mapping | list | tuple) for each in values):
            raise InputError(
                f"must be a value to keep, or a list of them, not {wanted!r:.60}.", f"{key}.{heading}"
            )
        found.append((_name(key, heading), tuple(map(str, values))))
    return tuple(found)


def _year(key: str, given: Any) -> int:
    if isinstance(given, bool) or not isinstance(given, Real) or given not in YEARS:
        raise InputError(f"must be a year of four digits, not {given!r:.60}.", key)
    return int(float(given))


def _observed(key: str, given: Any) -> tuple[int, int]:
    if not isinstance(given, list | tuple) or len(given) != 2:
        raise InputError(f"must be the first and last year, as in [1980, 1990], not {given!r:.60}.", key)
    first, last = (_year(key, year) for year in given)
    if first > last:
        raise InputError(f"the range is reversed. Write [{last}, {first}].", key)
    return first, last


def _inflation(key: str, given: Any) -> float:
    rate = checked(key, given, signed=True)
    if not -1 < rate < 1:
        raise InputError(
            f"must be a fraction a year, from −1 to 1. For {rate:g}%, write {rate / 100:g}.", key
        )
    return rate


_CHECKS: dict[str, Any] = {
    "column": _column,
    "sheet": _name,
    "decimal": _decimal,
    "weights": lambda key, given: False if given is False else _column(key, given),
    "where": _where,
    "date": _column,
    "date_order": _order,
    "observed": _observed,
    "inflation": _inflation,
    "revalue_to": _year,
    "censored": _column,
    "capped_at": lambda key, given: _name(key, given) if isinstance(given, str) else checked(key, given),
}
