"""Claims in an xlsx workbook."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from typing import Any

from ruinopt.inputs.claims.column import Column, gather
from ruinopt.inputs.claims.header import (
    TOP_ROWS,
    Cell,
    Row,
    filled,
    find_header,
    headings,
    is_numeric,
    listed,
    matching,
    no_such_column,
)
from ruinopt.models import limits
from ruinopt.models.errors import InputError


def workbook_column(data: bytes, name: str | None, sheet: str | None) -> Column:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(part.file_size for part in archive.infolist())
        if size > limits.CLAIMS_FILE_BYTES:
            raise InputError(f"unpacks to {size:,} bytes, and the limit is {limits.CLAIMS_FILE_BYTES:,}.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which do not touch the values
            return _column(data, name, sheet)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # a damaged archive can fail anywhere in zipfile, zlib, XML or openpyxl
        raise InputError(
            f"is damaged, or is not an xlsx workbook ({error!s:.80}). Save it again as xlsx or CSV."
        ) from error


def _open(data: bytes, *, formulas: bool = False) -> Any:
    from openpyxl import load_workbook

    return closing(load_workbook(io.BytesIO(data), read_only=True, data_only=not formulas, keep_links=False))


def _column(data: bytes, name: str | None, sheet: str | None) -> Column:
    with _open(data) as book:
        pages = {page.title: page for page in book.worksheets}
        if sheet is not None:
            places = matching(sheet, list(pages))
            if len(places) != 1:
                raise InputError(
                    f"has no sheet {sheet!r:.60}. Its sheets are {listed(list(pages))}.", "sheet"
                )
            title = list(pages)[places[0]]
            pages = {title: pages[title]}
        tops = {title: list(islice(_rows(page), TOP_ROWS)) for title, page in pages.items()}
        title, name = _choose({title: top for title, top in tops.items() if any(map(filled, top))}, name)
        header = None if name is None else find_header(tops[title], name)
        empty: set[int] = set()
        column = gather(_rows(pages[title], header.places[0] if header else 0, empty), header)
        if empty and (formulas := _formulas(data, title, column.place, empty)):
            column = gather(_with(formulas, column.place, _rows(pages[title])), header)
    column.origin = {"sheet": title}
    if header is None:
        column.notes.append("has no header, so its first row was read as a loss.")
    return column


def _choose(tops: dict[str, list[Row]], name: str | None) -> tuple[str, str | None]:
    """The one sheet with the losses, and the name of their column: None if it is a bare list."""
    if not tops:
        raise InputError("is empty where the losses should be.")
    if name is None and len(tops) == 1:
        [(title, top)] = tops.items()
        names = headings(top)
        if len(names) == 1:
            return title, names[0]
        if not names and all(not filled(row[1:]) for row in top):
            return title, None
        raise no_such_column(None, names)
    found = {title: header for title, top in tops.items() if name and (header := find_header(top, name))}
    # A cover sheet may mention the name, but has no amounts under it.
    likely = [
        title
        for title, header in found.items()
        if any(
            is_numeric(cell)
            for row in tops[title][1 - header.earliness :]
            for cell in row[header.places[0] : header.places[0] + 1]
        )
    ] or list(found)
    if len(likely) == 1:
        return likely[0], name
    if len(tops) == 1:
        raise no_such_column(name, headings(*tops.values()))
    if likely:
        raise InputError(
            f"has a column {name!r} on the sheets {listed(likely)}. Set `sheet` to one.", "sheet"
        )
    contents = "; ".join(
        f"sheet {title!r} has {listed(headings(top)) or 'no header'}" for title, top in tops.items()
    )
    fault = "needs `column`, to say where the losses are" if name is None else f"has no column {name!r:.60}"
    raise InputError(f"{fault}: {contents:.1000}.", "column")


def _rows(page: Any, place: int = 0, empty: set[int] | None = None) -> Iterator[Row]:
    """The rows from the first on. Those whose cell at `place` exists without a value are noted in `empty`."""
    page.reset_dimensions()  # some programs state too small a size, and rows beyond it would be lost
    for number, cells in enumerate(page.iter_rows(), 1):
        if empty is not None and place < len(cells):
            cell = cells[place]
            if cell.value is None and cell.data_type == "n" and hasattr(cell, "row"):
                empty.add(number)
        row = [_cell(cell.value) for cell in cells]
        yield row if row.count("") < len(row) else []


def _cell(value: Any) -> Cell:
    if type(value) in (int, float):
        return float(value)
    # Spelt out, so that a date or a time can never pass for an amount.
    return "" if value is None else str(value)


def _formulas(data: bytes, title: str, place: int, rows: set[int]) -> dict[int, str]:
    """Formulas that were saved without their result. They must not pass for missing amounts."""
    with _open(data, formulas=True) as book:
        page = book[title]
        page.reset_dimensions()
        cells = page.iter_rows(min_col=place + 1, max_col=place + 1, max_row=max(rows), values_only=True)
        return {
            number: str(getattr(value, "text", value))
            for number, (value,) in enumerate(cells, 1)
            if number in rows and value is not None
        }


def _with(formulas: dict[int, str], place: int, rows: Iterator[Row]) -> Iterator[Row]:
    for number, row in enumerate(rows, 1):
        if number in formulas:
            row += [""] * (place + 1 - len(row))
            row[place] = formulas[number]
        yield row
