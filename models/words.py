"""Numbers and lists as an actuary would say them."""

import math
from collections.abc import Sequence


def figure(value: float, digits: int = 3) -> str:
    """At least `digits` significant digits, and no exponent for everyday sums: 12.8, 243, 1,204,000."""
    if not math.isfinite(value):
        return "infinite" if math.isinf(value) else "undefined"
    if 10 ** (digits - 1) <= abs(value) < 1e15:
        return f"{value:,.0f}"
    return f"{value:.{digits}g}"


def listed(parts: Sequence[str], last: str = "and") -> str:
    """As in "a, b and c"."""
    return f" {last} ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def meant_as_percent(key: str, rate: float, unusual: float = 1.0) -> list[str]:
    """A warning for a rate of `unusual` or more, which is possible but more likely meant as a percentage."""
    return [f"{key} = {rate:g} means {rate:.0%}. For {rate:g}%, write {rate / 100:g}."] * (rate >= unusual)


def level_title(name: str) -> str:
    """A level's name as a heading. One with a dot holds a user's words, so it stays as it was typed."""
    return name if "." in name else name.replace("_", " ").capitalize()
