"""What separates the cells of a text file. Commas and spaces also stand inside numbers."""

import re
from collections import Counter
from itertools import pairwise

from ruinopt.inputs.claims.cells import Row, filled, shown
from ruinopt.inputs.claims.formats import currency_of, is_amount
from ruinopt.inputs.claims.header import (
    Layout,
    Wanted,
    doubt_title,
    find_header,
    heading_or_position,
    headings,
    layout_at,
    layout_under,
    listed,
    no_such_column,
    only_numbers,
)
from ruinopt.models.errors import InputError

SPACE = " "  # a run of spaces is one separator
# Rarest in ordinary text first: a comma may also stand in a heading or a number, and a space anywhere.
SEPARATORS = ("\t", ";", "|", ",", SPACE)
_NO_COINCIDENCE = 5  # amounts whose leading digits count up by one

Tops = dict[str, list[Row]]  # the first rows of a file, as each separator splits them
Found = tuple[str, Layout, list[str]]  # the separator, the layout under it, and warnings


def text_layout(tops: Tops, wanted: Wanted | None, decimal: str | None) -> Found:
    """The separator and the place of the losses, found together from the first rows."""
    if wanted is None:
        separator, layout, notes = _only_column(tops, decimal)
        notes += doubt_title(layout)
    elif isinstance(wanted, int):
        separator, layout, notes = _by_position(tops, wanted, decimal)
    else:
        separator, layout, notes = _by_name(tops, wanted)
    if len(layout.heading) <= 1 and decimal is None:
        notes += _doubt_row_numbers(_first_cells(tops[separator], layout))
    return separator, layout, notes


def _first_cells(top: list[Row], layout: Layout) -> list[str]:
    return [str(row[0]).strip() for row in top[layout.start :] if filled(row)]


def _marked(tops: Tops) -> Tops:
    """Without the space, which is tried last, unless the file declares it."""
    return {separator: top for separator, top in tops.items() if separator != SPACE} or tops


def _names(tops: Tops) -> list[str]:
    """The headings under the separator that gives most. Among equals, it leaves no separator in a name."""
    found = map(headings, _marked(tops).values())
    return max(found, key=lambda names: (len(names), -len("".join(names))))


def _usual_width(rows: list[Row]) -> int:
    """The commonest number of cells in the rows that hold a digit. Spaces at the end make no cell."""
    used = [row for row in rows if re.search(r"\d", "".join(map(str, row)))]
    widths = Counter(max(place for place, cell in enumerate(row) if shown(cell)) + 1 for row in used)
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _by_name(tops: Tops, name: str) -> Found:
    """The right separator is the one that uncovers the name."""
    found = {mark: header for mark, top in _marked(tops).items() if (header := find_header(top, name))}

    def merit(separator: str) -> tuple[bool, bool, int]:
        header = found[separator]
        split = len(tops[separator][header.row]) > 1
        return split and header.number_below, split, header.words

    if found:
        separator = max(found, key=merit)
        return separator, layout_under(tops[separator], found[separator]), []
    names = _names(tops)
    if len(names) <= 1 and SPACE in tops and (header := find_header(tops[SPACE], name)):
        layout = layout_under(tops[SPACE], header)
        if _usual_width(tops[SPACE][layout.start :]) > 1:
            return SPACE, layout, []
    raise no_such_column(name, names)


def _by_position(tops: Tops, position: int, decimal: str | None) -> Found:
    whole = next(iter(tops.values()))
    for separator, top in tops.items():
        layout = layout_at(top, position)
        width = max(_usual_width(top[layout.start :]), len(layout.heading) * (separator != SPACE))
        if width < max(position, 2):
            continue
        # Only a header can show that 1,204 or 1 204 is two cells, and spaces stand in any heading.
        unsplit = [filled(row) for row in whole[layout.start :] if filled(row)]
        one_number = 2 * sum(len(row) == 1 and is_amount(row[0]) for row in unsplit) > len(unsplit)
        if position == 1 and one_number and (separator == SPACE or len(layout.heading) < 2):
            break
        return separator, *heading_or_position(layout, position)
    if position == 1:
        return _only_column(tops, decimal)
    try:
        return _by_name(tops, str(position))  # such as a year
    except InputError:
        names = _names(tops)
        its = f" Its columns are {listed(names)}." if names else ""
        raise InputError(f"has fewer than {position:,} columns.{its}", "column") from None


def _only_column(tops: Tops, decimal: str | None) -> Found:
    """The one column of a file for which none was named."""
    names = _names(tops)
    if len(names) > 1:
        raise no_such_column(None, names)
    separator, layout, notes = _by_name(tops, names[0]) if names else _bare_list(tops, decimal)
    if len(layout.heading) <= 1 and decimal is None:
        notes += _doubt_spaces(layout.name, _first_cells(tops[separator], layout))
    return separator, layout, notes


def _bare_list(tops: Tops, decimal: str | None) -> Found:
    """A file with one loss on each line, and no header."""
    separator, top = next(iter(tops.items()))
    for number, row in enumerate(top, 1):
        cells = re.split("[\t;|]" if decimal == "," else "[\t;|,]", "\t".join(filled(row)))
        if len(cells) > 1:
            raise InputError(
                f"has no header, and {len(cells):,} cells in row {number}. Put one loss on each line, or set "
                "`column` to the position of the losses, as in column = 2. "
                'For decimal commas, set decimal = ",".',
                "column",
            )
    if not any(map(only_numbers, top)):
        raise no_such_column(None, [])
    return separator, Layout([], [], 0), []


def _doubt_spaces(name: str, cells: list[str]) -> list[str]:
    """Under "Year Loss", 72 520 is two cells. Under "Claim amount" it is one. No rule tells which."""
    words = [word for word in re.sub(r"[(\[].*?[)\]]", "", name).split() if currency_of(word) is None]
    parts = [cell.split(SPACE) for cell in cells]
    widths = [len(list(filter(None, row))) for row in parts if all(map(is_amount, filter(None, row)))]
    spaced = [cell for cell in cells if re.search(r"\d +\d", cell)]
    if len(words) == 1 or 2 * len(spaced) <= len(cells):
        return []
    fact = f"has {spaced[0]!r:.60}, where a space may separate two columns or mark thousands."
    same = len(set(widths)) == 1 and widths[0] > 1 and (len(words) == widths[0] or not name)
    if same or not all(map(is_amount, spaced)):
        one = f"column = {name!r:.60}" if name else "`decimal`"
        several = f"one of {listed(name.split())}" if name else "a position, as in column = 2"
        raise InputError(
            f"{fact} For columns, set `column` to {several}. For thousands, set {one}.", "column"
        )
    return [f"{fact} It was read as thousands. Set `decimal` to confirm, or save the columns as CSV."]


def _doubt_row_numbers(cells: list[str]) -> list[str]:
    """R and pandas can write row numbers without a heading, and 1,520 or 1 520 then passes for one amount."""
    split = [found for cell in cells if (found := re.fullmatch(r"(\d{1,9})[, ] *(\d.*)", cell))]
    counting = all(int(b[1]) - int(a[1]) == 1 for a, b in pairwise(split))
    if len(cells) < 3 or len(split) < len(cells) or not counting or len({found[2] for found in split}) == 1:
        return []
    fact = f"has {listed(cells[:3])}, which seem to begin with a row number."
    remedy = "Give that column a heading, or set `decimal` if each is one amount."
    if len(cells) >= _NO_COINCIDENCE or not all(map(is_amount, cells)) or split[0][1] == "0":
        raise InputError(f"{fact} {remedy}", "decimal")
    return [f"{fact} Each was read as one amount. {remedy}"]
