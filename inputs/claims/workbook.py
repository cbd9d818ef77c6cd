"""Claims in a workbook: which sheet and column hold them."""

import warnings
from collections.abc import Iterator, Sequence
from itertools import islice, zip_longest

from ruinopt.inputs.claims.cells import Row, cell_at, filled, is_numeric
from ruinopt.inputs.claims.column import Column, blocks_of, gather
from ruinopt.inputs.claims.header import (
    TOP_ROWS,
    Layout,
    Wanted,
    doubt_title,
    find_header,
    heading_or_position,
    headings,
    layout_at,
    layout_under,
    listed,
    matching,
    no_such_column,
    numbers_above,
    place_of,
)
from ruinopt.inputs.claims.sheets import Sheets, is_open_xml, sheets_of, without_values
from ruinopt.models.errors import InputError


def workbook_column(
    data: bytes, wanted: Wanted | None, sheet: str | None, others: Sequence[Wanted]
) -> Column:
    """The `wanted` column of a workbook, and `others` of the same rows."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which do not touch the values
            with sheets_of(data) as sheets:
                return _column(data, _named(sheets, sheet), wanted, others)
    except (InputError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        # Damage can fail anywhere in a library, and a panic in Rust is no Exception.
        raise InputError(
            f"is damaged, has a password, or is not a workbook ({error!s:.80}). "
            "Save it again as a plain .xlsx or CSV file."
        ) from error


def _named(sheets: Sheets, sheet: str | None) -> Sheets:
    if sheet is None:
        return sheets
    titles = list(sheets)
    if len(places := matching(sheet, titles)) != 1:
        raise InputError(f"has no sheet {sheet!r:.60}. Its sheets are {listed(titles)}.", "sheet")
    return {titles[places[0]]: sheets[titles[places[0]]]}


def _column(data: bytes, sheets: Sheets, wanted: Wanted | None, others: Sequence[Wanted]) -> Column:
    tops = {title: list(islice(rows(), TOP_ROWS)) for title, rows in sheets.items()}
    tops = {title: top for title, top in tops.items() if any(map(filled, top))}
    if not tops:
        raise InputError("is empty where the losses should be.")
    title, layout, notes = _by_position(tops, wanted) if isinstance(wanted, int) else _by_name(tops, wanted)
    notes += numbers_above(layout, wanted) + (doubt_title(layout) if wanted is None else [])
    unusable = without_values(data, title, [layout.place, *(place_of(other, layout) for other in others)])
    rows = _patched(unusable, sheets[title](), len(layout.heading))
    column = gather(blocks_of(islice(rows, layout.start, None)), layout, others)
    if not is_open_xml(data) and ("" in column.cells or column.left_out["blank"] > len(layout.above)):
        notes.append(
            "has empty cells among the losses. In this format an error such as #REF! is read as empty too: "
            "check them, or save the file as xlsx."
        )
    column.notes += notes
    column.origin = {"sheet": title}
    return column


def _by_position(tops: dict[str, list[Row]], position: int) -> tuple[str, Layout, list[str]]:
    """The one sheet with numbers in the column at `position`."""
    titles = [title for title, top in tops.items() if any(is_numeric(cell_at(r, position - 1)) for r in top)]
    if len(titles) > 1:
        raise InputError(
            f"has numbers in column {position} on the sheets {listed(titles)}. Set `sheet` to one.", "sheet"
        )
    if not titles:
        return _by_name(tops, str(position))  # such as a year
    return titles[0], *heading_or_position(layout_at(tops[titles[0]], position), position)


def _by_name(tops: dict[str, list[Row]], name: str | None) -> tuple[str, Layout, list[str]]:
    title, name = _choose(tops, name)
    header = None if name is None else find_header(tops[title], name)
    return title, layout_under(tops[title], header) if header else Layout([], [], 0), []


def _choose(tops: dict[str, list[Row]], name: str | None) -> tuple[str, str | None]:
    """The one sheet with the losses, and the name of their column: None if it is a bare list."""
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
            for row in tops[title][header.row + 1 :]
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


def _patched(cells: dict[tuple[int, int], str], rows: Iterator[Row], width: int) -> Iterator[Row]:
    """The rows with these `cells` put in, and each at least `width` long unless it is blank."""
    places, last = {place for _, place in cells}, max((row for row, _ in cells), default=0)
    for number, (row, _) in enumerate(zip_longest(rows, range(last)), 1):
        row = row or []
        for place in places:
            if (number, place) in cells:
                row += [""] * (place + 1 - len(row))
                row[place] = cells[number, place]
        yield row and row + [""] * (width - len(row))
