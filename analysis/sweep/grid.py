"""The cases of a sweep."""

import json
import math
import re
from collections.abc import Iterable, Mapping, Sized
from numbers import Real
from typing import Any

from ruinopt.inputs.scenario import parse_value
from ruinopt.models import limits
from ruinopt.models.errors import InputError
from ruinopt.models.table import plain_key

Case = dict[str, Any]

_TOKENS = re.compile(r""""(?:[^"\\]|\\.)*"|(?<!\w)'[^']*'|.""", re.DOTALL)


class Grid:
    """Every combination of the values of some keys. The last key changes fastest."""

    def __init__(self, vary: Mapping[str, Any]) -> None:
        if not isinstance(vary, Mapping) or not vary:
            raise InputError(
                'must map each key to its values, as in {"portfolio.loading": [0.1, 0.2]}.', "vary"
            )
        self.values: dict[str, list[Any]] = {}
        self.size = 1
        for given, values in vary.items():
            key = ".".join(plain_key(part) for part in str(given).split("."))
            if key in self.values:
                raise InputError("is varied twice. List all its values once.", key)
            try:
                self.values[key] = _values(values, limits.SWEEP_CASES // self.size)
            except InputError as error:
                raise error.under(key) from None
            self.size *= len(self.values[key])

    def case(self, number: int) -> Case:
        case = {}
        for key, values in reversed(self.values.items()):
            number, place = divmod(number, len(values))
            case[key] = values[place]
        return dict(reversed(case.items()))


def identity(value: Any) -> str:
    """Equal for values that mean the same, such as 1 and 1.0."""
    if isinstance(value, Real) and not isinstance(value, bool):
        return repr(float(value))
    if isinstance(value, Mapping):
        return (
            "{" + ",".join(sorted(f"{plain_key(key)}={identity(part)}" for key, part in value.items())) + "}"
        )
    if isinstance(value, list | tuple):
        return "[" + ",".join(map(identity, value)) + "]"
    if isinstance(value, str | bool):
        return json.dumps(value)
    raise InputError(f"can take numbers, text, lists and tables, not {value!r:.60}.")


def as_typed(value: Any) -> Any:
    """A value for one cell. Lists and tables are written as in a scenario."""

    def toml(part: Any) -> str:
        if isinstance(part, Mapping):
            return "{" + ", ".join(f"{key} = {toml(entry)}" for key, entry in part.items()) + "}"
        if isinstance(part, list | tuple):
            return "[" + ", ".join(map(toml, part)) + "]"
        return json.dumps(part, ensure_ascii=False) if isinstance(part, str | bool) else str(part)

    return toml(value) if isinstance(value, Mapping | list | tuple) else value


def _values(given: Any, most: int) -> list[Any]:
    if isinstance(given, str):
        given = _parsed(given, most)
    elif isinstance(given, Mapping) or not isinstance(given, Iterable):
        given = [given]
    if isinstance(given, Sized):
        _check_count(len(given), most)
    found: dict[str, Any] = {}
    for count, value in enumerate(given, 1):
        _check_count(count, most)
        value = value.tolist() if hasattr(value, "tolist") else value
        found.setdefault(identity(value), value)
    if not found:
        raise InputError("has no values. Write KEY=a,b,c or KEY=low:high:count.")
    return list(found.values())


def _check_count(count: float, most: int) -> None:
    if count > most:
        raise InputError(f"makes the sweep larger than {limits.SWEEP_CASES:,} cases. Use fewer values.")


def _parsed(text: str, most: int) -> list[Any]:
    parts, depth = [""], 0
    for token in _TOKENS.findall(text):
        depth += (token in ("[", "{")) - (token in ("]", "}"))
        if token == "," and not depth:
            parts.append("")
        else:
            parts[-1] += token
    values: list[Any] = []
    for part in filter(None, map(str.strip, parts)):
        is_range = ":" in part and re.match(r"[-+]?(\.?\d|inf|nan)|:", part)
        values += _spaced(part, most - len(values)) if is_range else [parse_value(part)]
    return values


def _spaced(text: str, most: int) -> list[float]:
    try:
        low, high, count = (float(part) for part in text.split(":"))
    except ValueError:
        raise InputError(f"{text!r:.60} is not low:high:count, as in 0.1:0.5:9.") from None
    if not math.isfinite(high - low):
        raise InputError(f"{text!r:.60} needs finite ends. List inf by itself, as in 1:10:4,inf.")
    if not (count >= 1 and count % 1 == 0) or (count == 1 and low != high):
        raise InputError(f"{text!r:.60} must end in the number of values, from 2 up, and not in a step.")
    _check_count(count, most)
    # Rounded, so that 0.1:0.5:5 holds the very 0.3 that a user would type.
    digits = 13 - math.floor(math.log10(max(abs(low), abs(high)) or 1))
    inner = [
        round(low + (high - low) * step / (count - 1), digits) + 0.0 for step in range(1, int(count) - 1)
    ]
    values = [low, *inner, high]
    return [int(value) for value in values] if all(v % 1 == 0 and abs(v) < 1e15 for v in values) else values
