"""Users' text stays text: in a terminal, a picture and a spreadsheet."""

import csv
import io
import math
import re
from collections.abc import Iterable
from numbers import Integral, Real

# Control characters, line separators, overrides of the writing direction, and what no encoding can hold.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
_FORMULA = re.compile(r"['\s]*[=+\-@＝＋－＠]")


def printable(text: object) -> str:
    """One line, with every control character spelt out."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], str(text))


def csv_cell(value: object) -> str:
    """A number in full, or text that a spreadsheet will not take for a formula."""
    if value is None:
        return ""
    if not isinstance(value, float) and isinstance(value, Integral):  # the abstract classes are slow to test
        return str(value)
    if isinstance(value, float | Real):
        return "" if math.isnan(value) else repr(float(value))
    text = printable(value)
    return f"'{text}" if _FORMULA.match(text) else text


def csv_text(cell: str) -> str:
    """The text that `csv_cell` was given."""
    return cell.removeprefix("'") if _FORMULA.match(cell) else cell


def csv_lines(rows: Iterable[Iterable[object]]) -> str:
    lines = io.StringIO()
    csv.writer(lines, lineterminator="\n").writerows([csv_cell(value) for value in row] for row in rows)
    return lines.getvalue()
