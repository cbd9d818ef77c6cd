"""The calendar year of each date in a column. Only years matter, so a day and a month may well be swapped."""

import calendar
import re
from collections.abc import Callable, Sequence
from datetime import date, timedelta

import numpy as np

from ruinopt.inputs.claims.cells import Cell, shown
from ruinopt.models.errors import InputError
from ruinopt.models.laws.base import Array

YEARS = range(1500, 2200)
ORDERS = ("dmy", "mdy", "ymd", "ym")  # the last is for 198001

_TIME = re.compile(r"T?\d{1,2}:\d\d(:\d\d([.,]\d+)?)?( ?[aApP]\.?[mM])? ?(Z|[A-Z]{3,4})? ?([-+]\d\d:?\d\d)?")
_ORDINAL = re.compile(r"(?<=\d)(st|nd|rd|th|er)\b", re.I)
_WORD = re.compile(r"[^\W\d_]{3,}")
_SERIALS = range(10_000, 80_000)  # a spreadsheet's day numbers, from 1927 to 2119
_SERIAL_ZERO = date(1899, 12, 30)


def years_of(
    cells: Sequence[Cell], order: str | None, latest: int | None, quote: Callable[[int], str]
) -> tuple[Array, list[str]]:
    """The year of each cell, NaN if it is no date, and warnings.

    A year of two digits is the last such one up to `latest`, or up to the present. `order` says where it
    stands among three numbers, if the column does not show that. `quote` names a cell by its place.
    """
    texts = {cell: _TIME.sub(" ", shown(cell)).strip() for cell in dict.fromkeys(cells)}
    readings = {text: _readings(text, order) for text in dict.fromkeys(texts.values())}

    def first(test: Callable[[str], bool]) -> str:
        return quote(next(place for place, cell in enumerate(cells) if test(texts[cell])))

    dated = [found for found in readings.values() if found]
    orders = [order] if order else [each for each in ORDERS if all(each in found for found in dated)]
    doubtful = {text for text, found in readings.items() if len({found.get(each) for each in orders}) > 1}
    if doubtful or not orders:
        example = first(
            doubtful.__contains__ if doubtful else lambda text: 0 < len(readings[text]) < len(ORDERS)
        )
        raise InputError(
            f"has dates such as {example}, and the column does not show which number is the year. "
            'Set date_order to "dmy", "mdy" or "ymd", or to "ym" for a year and a month.',
            "date_order",
        )
    years = {text: found.get(orders[0], np.nan) for text, found in readings.items()}
    notes = []
    if short := {text for text, year in years.items() if year < 100}:
        last = latest or date.today().year
        years |= {text: last - (last - years[text]) % 100 for text in short}
        if latest is None:
            span = " to ".join(str(end(years[text] for text in short)) for end in (min, max))
            notes.append(f"has years of two digits, which were read as {span}. Set `observed` to confirm.")
    if latest is None and any(map(_is_serial, years)):
        notes.append(
            f"has dates such as {first(_is_serial)}, which were read as a spreadsheet's days since 1900. "
            "Set `observed` to confirm."
        )
    return np.array([years[texts[cell]] for cell in cells], dtype=float), notes


def _is_serial(text: str) -> bool:
    return bool(re.fullmatch(r"\d{5}([.,]\d+)?", text, re.ASCII)) and int(text[:5]) in _SERIALS


def _readings(text: str, stated: str | None) -> dict[str, int]:
    """The year of a date under each order in which it is one. Four digits are the year wherever they are."""
    if _is_serial(text):
        return dict.fromkeys(ORDERS, (_SERIAL_ZERO + timedelta(int(text[:5]))).year)
    parts = re.findall("[0-9]+", _ORDINAL.sub("", text)) if len(text) < 60 else []
    if len(parts) == 1 and len(parts[0]) in (6, 8):
        return _run_together(parts[0])
    if re.fullmatch(r"\d{4}([.,]\d+|[-/]\d\d|[-/]\d{4})", text) and int(parts[0]) in YEARS:
        return dict.fromkeys(ORDERS, int(parts[0]))  # a decimal year, a month, or a year such as 1980/81
    full = [part for part in parts if len(part) == 4 and int(part) in YEARS]
    rest = [int(part) for part in parts if part not in full]
    if full:
        days = len(full) == 1 and all(1 <= number <= 31 for number in rest)
        has_month = len(rest) < 2 or (len(rest) == 2 and min(rest) <= 12)
        return dict.fromkeys(ORDERS, int(full[0])) if days and has_month else {}
    if any(len(part) > 2 for part in parts):
        return {}
    if len(parts) == 1 and len(parts[0]) == 2 and (_WORD.search(text) or text == parts[0]):  # Jan-80, or 80
        return dict.fromkeys(ORDERS, rest[0])
    if len(parts) == 2 and _WORD.search(text):  # 03-Jan-80, whose year is last unless stated
        found = _by_order([parts[0], "1", parts[1]])
        year = found.get("ymd" if stated == "ymd" else "dmy", found.get("ymd"))
        return {} if year is None else dict.fromkeys(ORDERS if "dmy" in found else ["ymd"], year)
    return _by_order(parts) if len(parts) == 3 else {}


def _run_together(digits: str) -> dict[str, int]:
    """As in 19800103, 03011980, 198001 or 800103."""
    if len(digits) == 8:
        last = _by_order([digits[:2], digits[2:4], digits[4:]])
        return last | _by_order([digits[:4], digits[4:6], digits[6:]])
    monthly = int(digits[:4]) in YEARS and 1 <= int(digits[4:]) <= 12
    days = _by_order([digits[:2], digits[2:4], digits[4:]])
    return days | {"ym": int(digits[:4])} if monthly else days


def _by_order(parts: list[str]) -> dict[str, int]:
    found = {}
    for order in ORDERS[:3]:
        year, month, day = (parts[order.index(letter)] for letter in "ymd")
        is_year = len(year) == 2 or int(year) in YEARS
        if is_year and 1 <= int(month) <= 12 and 1 <= int(day) <= calendar.monthrange(2000, int(month))[1]:
            found[order] = int(year)
    return found
