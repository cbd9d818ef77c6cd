"""The sheets of a workbook as rows: through openpyxl, or through calamine for what openpyxl cannot open."""

import io
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from typing import Any
from xml.etree import ElementTree

from ruinopt.inputs.claims.archives import ZIP
from ruinopt.inputs.claims.cells import Cell, Row
from ruinopt.models.errors import InputError

Sheets = dict[str, Callable[[], Iterator[Row]]]  # by title; each call starts again from the first row

_MOST_CELLS = 100_000_000  # calamine holds the whole rectangle, at 32 bytes a cell


@contextmanager
def sheets_of(data: bytes) -> Iterator[Sheets]:
    from openpyxl import load_workbook

    with ExitStack() as stack:
        sheets: Sheets = {}
        # It fails on .xls, .xlsb, .ods and some programs' styles, and finds no sheet in Strict Open XML.
        with suppress(Exception):
            book = load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
            stack.enter_context(closing(book))
            sheets = {page.title: partial(_openpyxl_rows, page) for page in book.worksheets}
        yield sheets or _calamine_sheets(data)


def _openpyxl_rows(page: Any) -> Iterator[Row]:
    page.reset_dimensions()  # some programs state too small a size, and rows beyond it would be lost
    return (_row(values, None) for values in page.iter_rows(values_only=True))


def _calamine_sheets(data: bytes) -> Sheets:
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    book = CalamineWorkbook.from_filelike(io.BytesIO(data))

    def rows(title: str) -> Iterator[Row]:
        used = [place for place, cell in _xml_cells(_sheet_xml(data, title)) if len(cell)]
        if max((row for row, _ in used), default=0) * max((n for _, n in used), default=0) > _MOST_CELLS:
            raise InputError(f"has cells too far apart on sheet {title!r}. Save the losses alone, as CSV.")
        table = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
        return (_row(values, "") for values in table)

    titles = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    return {title: partial(rows, title) for title in titles}


def _row(values: Any, empty: Any) -> Row:
    """Up to the last value. Formatting alone can stretch a row over 16,384 columns."""
    row: Row = []
    left = len(values) - values.count(empty)
    for value in values:
        if not left:
            break
        left -= value != empty
        row.append(_cell(value))
    return row if row.count("") < len(row) else []


def _cell(value: Any) -> Cell:
    if type(value) in (int, float):
        return float(value)
    # Spelt out, so that a date or a time can never pass for an amount.
    return "" if value is None else str(value)


def without_values(data: bytes, title: str, places: Iterable[int]) -> dict[tuple[int, int], str]:
    """Errors, and formulas saved without their result, by row from 1 and place from 0.

    The libraries give these as empty cells or as 0, and they must not pass for amounts. A program that cannot
    calculate, such as XlsxWriter, stores 0 and asks for the workbook to be calculated when it is opened.
    """
    xml, wanted, found = _sheet_xml(data, title), set(places), {}
    if not re.search(rb"""<(\w+:)?f[ >]| t=["']e["']""", xml):
        return {}
    uncalculated = re.search(rb"""fullCalcOnLoad=["'](1|true)""", _part(data, "workbook.xml"))
    for (row, column), cell in _xml_cells(xml):
        if column - 1 in wanted:
            formula, value, kind = cell.find("{*}f"), cell.findtext("{*}v"), cell.get("t", "n")
            if kind == "e" and value:
                found[row, column - 1] = value
            elif formula is not None and kind == "n" and (not value or (uncalculated and float(value) == 0)):
                found[row, column - 1] = f"={formula.text or ''}"
    return found


def is_open_xml(data: bytes) -> bool:
    """Whether `without_values` can look into this workbook."""
    return bool(_part(data, "workbook.xml"))


def _part(data: bytes, name: str) -> bytes:
    """The part of a zipped workbook whose path ends in `name`; nothing if there is none."""
    if not data.startswith(ZIP):
        return b""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return next(
            (archive.read(path) for path in archive.namelist() if f"/{path}".endswith(f"/{name}")), b""
        )


def _sheet_xml(data: bytes, title: str) -> bytes:
    if not is_open_xml(data):
        return b""
    sheets = ElementTree.fromstring(_part(data, "workbook.xml")).iterfind(".//{*}sheet")
    sheet = next(each for each in sheets if each.get("name") == title)
    link = next(value for key, value in sheet.items() if key.endswith("}id"))
    links = ElementTree.fromstring(_part(data, "workbook.xml.rels"))
    return _part(data, next(each.attrib["Target"] for each in links if each.get("Id") == link).lstrip("./"))


def _xml_cells(xml: bytes) -> Iterator[tuple[tuple[int, int], ElementTree.Element]]:
    """Each cell with its row and column, from 1. One without a reference follows the one before."""
    from openpyxl.utils.cell import coordinate_to_tuple

    row = 0
    for _, element in ElementTree.iterparse(io.BytesIO(xml)) if xml else ():
        if element.tag.endswith("}row"):
            row, column = int(element.get("r", row + 1)), 0
            for cell in element.iterfind("{*}c"):
                column = coordinate_to_tuple(cell.get("r"))[1] if cell.get("r") else column + 1
                yield (row, column), cell
            element.clear()
