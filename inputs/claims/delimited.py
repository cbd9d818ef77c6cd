"""Claims in text: CSV and TSV in any encoding, with any of the usual separators."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

from ruinopt.inputs.claims.cells import Row, filled
from ruinopt.inputs.claims.column import TOO_MANY_ROWS, Column, blocks_of, gather
from ruinopt.inputs.claims.header import TOP_ROWS, Layout, Wanted, numbers_above
from ruinopt.inputs.claims.separators import SEPARATORS, SPACE, text_layout
from ruinopt.inputs.encoding import encoding_of
from ruinopt.models import limits
from ruinopt.models.errors import InputError


class _Text:
    """Rows from the bytes, decoded as they are needed."""

    def __init__(self, data: bytes) -> None:
        if max(data.count(b"\n"), data.count(b"\r")) > limits.CLAIM_ROWS + 1:
            raise InputError(TOO_MANY_ROWS)
        try:
            self.data, self.encoding = data, encoding_of(data)
        except InputError:
            raise InputError("is neither text nor a workbook. Save it as CSV or xlsx.") from None

    def reader(self, separator: str, *, strict: bool = False) -> Any:
        lines = io.TextIOWrapper(io.BytesIO(self.data), self.encoding, errors="replace", newline="")
        return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)

    def top(self, separator: str) -> list[Row]:
        rows: list[Row] = []
        with suppress(csv.Error):  # reported with its row, if this turns out to be the separator
            rows.extend(islice(self.reader(separator), TOP_ROWS))
        return rows


def text_column(data: bytes, wanted: Wanted | None, decimal: str | None, others: Sequence[Wanted]) -> Column:
    """The `wanted` column of a text file, and `others` of the same rows."""
    text = _Text(data)
    tops = {separator: text.top(separator) for separator in SEPARATORS}
    if not any(map(filled, tops[";"])):
        raise InputError("is empty.")
    # Excel takes a first line such as "sep=;" to name the separator.
    if declared := re.fullmatch(r"sep=([^\"\r\n])", "".join(map(str, tops["|"][0])).strip(" "), re.I):
        tops = {declared[1]: text.top(declared[1])}
    separator, layout, notes = text_layout(tops, wanted, decimal)
    notes += numbers_above(layout, wanted)
    # Without a header, the shortest row that reaches the losses shows how many columns there are.
    rows = (row for row in tops[separator][layout.start :] if len(filled(row)) > layout.place)
    heading = layout.heading or ["?"] * min(map(len, rows), default=layout.place + 1)
    column = gather(_aligned(text, separator, layout, heading, notes), layout, others)
    column.notes += notes
    column.origin = {"encoding": text.encoding, "separator": separator if len(heading) > 1 else None}
    return column


def _aligned(
    text: _Text, separator: str, layout: Layout, heading: Row, notes: list[str]
) -> Iterator[list[Row]]:
    """Blocks of rows, checked so that no stray separator or quote has moved a cell out of its column."""
    reader, width, place = text.reader(separator), len(heading), layout.place
    named = max((place for place, cell in enumerate(heading) if filled([cell])), default=0) + 1
    lengths: Counter[int] = Counter()
    first: dict[int, int] = {}  # the first row of each unusual length
    number, usual = layout.start, False
    # Under an empty heading beside the losses, the second half of 1,204 would go unnoticed.
    spare = separator == "," and place + 1 < width and not filled([heading[place + 1]])

    def check(row: Any, number: int) -> None:
        if (spare or (len(row) > width and separator == ",")) and _split(row, place):
            raise _too_long(number, len(row), len(filled(heading)), separator)
        if not row or row[0].startswith("# "):
            return
        if filled(row[width:]):
            raise _too_long(number, len(row), width, separator)
        if len(row) != width and len(row) > place and row[place].strip():
            lengths[len(row)] += 1
            first.setdefault(len(row), number)
        if separator == SPACE and 0 < len(filled(row)) < named:
            raise InputError(
                f"has fewer cells than headings in row {number}, and spaces between the cells do not show "
                "which is missing. Write NA there, or save the file as CSV."
            )

    try:
        for block in blocks_of(islice(reader, layout.start, None)):
            if spare or separator == SPACE or set(map(len, block)) != {width}:
                for later, row in enumerate(block, number + 1):
                    check(row, later)
            usual = usual or any(len(row) == width and row[place] != "" and row != heading for row in block)
            number += len(block)
            yield block
    except csv.Error:
        _check_quotes(text, separator, width, notes)  # which finds the row
        raise
    if reader.line_num > number:
        _check_quotes(text, separator, width, notes)
    # An empty cell too many is harmless if every row has it. If only some do, 1,204 may have been split.
    longest = max(lengths, default=0)
    if longest > width and separator == "," and place < width - 1 and (usual or len(lengths) > 1):
        raise _too_long(first[longest], longest, width, separator)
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
        f"has {length} cells in row {number}, in a table of {width} column{'s' * (width > 1)}. {cause}"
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
