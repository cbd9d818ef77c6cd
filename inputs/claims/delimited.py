"""Claims in text: CSV and TSV in any encoding, with any of the usual separators."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

from ruinopt.inputs.claims.column import TOO_MANY_ROWS, Column, gather
from ruinopt.inputs.claims.header import (
    TOP_ROWS,
    Header,
    Row,
    filled,
    find_header,
    headings,
    is_numeric,
    no_such_column,
)
from ruinopt.inputs.encoding import encoding_of
from ruinopt.models import limits
from ruinopt.models.errors import InputError

# Rarest in ordinary text first: a comma may also stand in a heading or a number.
_SEPARATORS = ("\t", ";", "|", ",")


class _Text:
    """Rows from the bytes, decoded as they are needed."""

    def __init__(self, data: bytes) -> None:
        if max(data.count(b"\n"), data.count(b"\r")) > limits.CLAIM_ROWS + 1:
            raise InputError(TOO_MANY_ROWS)
        try:
            self.data, self.encoding = data, encoding_of(data)
        except InputError:
            raise InputError("is neither text nor an xlsx workbook. Save it as CSV or xlsx.") from None

    def reader(self, separator: str, *, strict: bool = False) -> Any:
        lines = io.TextIOWrapper(io.BytesIO(self.data), self.encoding, errors="replace", newline="")
        return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)

    def top(self, separator: str) -> list[Row]:
        rows: list[Row] = []
        with suppress(csv.Error):  # reported with its row, if this turns out to be the separator
            rows.extend(islice(self.reader(separator), TOP_ROWS))
        return rows


def text_column(data: bytes, name: str | None, decimal: str | None) -> Column:
    text = _Text(data)
    tops = {separator: text.top(separator) for separator in _SEPARATORS}
    if not any(map(filled, tops[";"])):
        raise InputError("is empty.")
    if declared := re.fullmatch(r"sep=([^\"\r\n])", "".join(map(str, tops["|"][0])).strip(" "), re.I):
        tops = {declared[1]: text.top(declared[1])}
    separator, header = _layout(tops, name, decimal)
    heading: Row = tops[separator][-header.earliness] if header else [""]
    notes: list[str] = []
    column = gather(_aligned(text, separator, header, heading, notes), header)
    column.notes += notes
    column.origin = {"encoding": text.encoding, "separator": separator if len(heading) > 1 else None}
    if header is None:
        column.notes.append("has no header, so its first row was read as a loss.")
    return column


def _layout(tops: dict[str, list[Row]], name: str | None, decimal: str | None) -> tuple[str, Header | None]:
    """The separator and the header. They are found together: the right separator uncovers the name."""
    names = max((headings(top) for top in tops.values()), key=len)
    if name is None:
        cells = [filled(row) for row in next(iter(tops.values())) if filled(row)]
        bare = all(
            len(row) == 1 and not re.search("[;|]" if decimal == "," else "[;|,]", row[0]) for row in cells
        )
        if not names and bare and is_numeric(cells[0][0]):
            return next(iter(tops)), None
        if len(names) != 1:
            raise no_such_column(None, names)
        name = names[0]
    found = {separator: header for separator, top in tops.items() if (header := find_header(top, name))}
    if not found:
        raise no_such_column(name, names)

    def merit(separator: str) -> tuple[bool, bool, int]:
        header = found[separator]
        split = len(tops[separator][-header.earliness]) > 1
        return split and header.number_below, split, header.words

    separator = max(found, key=merit)
    return separator, found[separator]


def _aligned(
    text: _Text, separator: str, header: Header | None, heading: Row, notes: list[str]
) -> Iterator[Row]:
    """The rows, once it is clear that no stray separator or quote has moved a cell out of its column."""
    reader, width = text.reader(separator), len(heading)
    start, place = (1 - header.earliness, header.places[0]) if header else (0, 0)
    lengths: Counter[int] = Counter()
    first: dict[int, int] = {}  # the first row of each unusual length
    number, usual = 0, False
    spare = separator == "," and place + 1 < width and not filled([heading[place + 1]])
    try:
        for number, row in enumerate(reader, 1):
            if number <= start:
                pass
            elif (spare or (len(row) > width and separator == ",")) and _split(row, place):
                raise _too_long(number, len(row), len(filled(heading)), separator)
            elif len(row) == width:
                usual = usual or (row[place] != "" and row != heading)
            elif len(row) > place and row[place].strip() and not row[0].startswith("# "):
                if filled(row[width:]):
                    raise _too_long(number, len(row), width, separator)
                lengths[len(row)] += 1
                first.setdefault(len(row), number)
            elif filled(row[width:]) and not row[0].startswith("# "):
                raise _too_long(number, len(row), width, separator)
            yield row
    except csv.Error:
        raise _open_quote(number + 1) from None
    if reader.line_num > number:
        _check_quotes(text, separator, width, notes)
    # An empty cell too many is harmless if every row has it. If only some do, 1,204 may have been split.
    longest = max(lengths, default=0)
    if longest > width and separator == "," and place < width - 1 and (usual or len(lengths) > 1):
        raise _too_long(first[longest], longest, width, separator)
    named = max((place for place, cell in enumerate(heading) if filled([cell])), default=0) + 1
    if short := [length for length in lengths if length < named]:
        count, number = sum(lengths[length] for length in short), min(first[length] for length in short)
        notes.append(
            f"has fewer cells than headings in {count:,} of its rows, first in row {number}. "
            "They were read from the left: check that no amount has slipped into another column."
        )


def _split(row: list[str], place: int) -> bool:
    """Whether the amount and the cell after it could be the two halves of one number."""
    return bool(re.fullmatch(r"\D{0,4}[\d. ]+,(\d{1,3}|\d{3}\.\d+)", ",".join(row[place : place + 2])))


def _too_long(number: int, length: int, width: int, separator: str) -> InputError:
    cause = "An amount such as 1,204 may have been split at its comma. " if separator == "," else ""
    return InputError(
        f"has {length} cells in row {number}, under {width} heading{'s' * (width > 1)}. {cause}"
        f"Put quotes around cells that hold {separator!r}, or save the file as xlsx."
    )


def _open_quote(number: int) -> InputError:
    return InputError(
        f'has a quote (") in row {number} that is not closed where its cell ends. Remove or close it.'
    )


def _check_quotes(text: _Text, separator: str, width: int, notes: list[str]) -> None:
    """Some cell runs over several lines. That is allowed, but it is also how a stray quote swallows rows."""
    number, suspect = 0, 0
    try:
        for number, row in enumerate(text.reader(separator, strict=True), 1):
            # Each swallowed row brings its separators along.
            full = any(cell.count(separator) >= cell.count("\n") * (width - 1) > 0 for cell in row)
            if full and not suspect:
                suspect = number
    except csv.Error:
        raise _open_quote(number + 1) from None
    if suspect:
        notes.append(
            f"has a quoted cell in row {suspect} that seems to hold further rows. They were not read."
        )
