"""Finding the header row, and the column of losses in it."""

import re
import unicodedata
from collections.abc import Sequence
from difflib import get_close_matches
from itertools import pairwise
from typing import NamedTuple

from ruinopt.inputs.claims.cells import Cell, Row, cell_at, filled, is_numeric, shown
from ruinopt.inputs.claims.formats import MISSING, currency_of, is_amount
from ruinopt.inputs.encoding import readings
from ruinopt.models.errors import InputError

Wanted = str | int  # a column's heading, or its position from 1

TOP_ROWS = 200  # the header is looked for among these
_YEAR = re.compile(r"(19|20)\d\d")
_NO_AMOUNT = {*MISSING, "inf", "-inf", "infinity"}  # words that stand where amounts do
_BETWEEN_NUMBERS = re.compile(r"[\s;|,\[\]\"]+")


class Layout(NamedTuple):
    """Where the losses stand in a table."""

    above: list[Row]  # the rows before the header, or before the first loss if there is none
    heading: Row  # empty if there is no header
    place: int  # of the losses in a row, from 0

    @property
    def start(self) -> int:
        """The number of rows before the first loss."""
        return len(self.above) + bool(self.heading)

    @property
    def name(self) -> str:
        return shown(cell_at(self.heading, self.place))


class Header(NamedTuple):
    """A row that holds the wanted name."""

    row: int  # from 0
    places: tuple[int, ...]  # of the columns with that name
    number_below: bool
    words: int  # its cells that are not numbers


def _folded(text: str) -> str:
    plain = unicodedata.normalize("NFKC", shown(text)).casefold()
    return " ".join(plain.replace("_", " ").replace("-", " ").split())


def matching(wanted: str, names: Sequence[Cell]) -> tuple[int, ...]:
    """The places of `wanted`: exactly; else in any case and spacing; else through another code page."""
    texts = [name if isinstance(name, str) else shown(name) for name in names]
    seen, folded = shown(wanted), _folded(wanted)
    if wanted.isascii() and folded.partition(" ")[0] not in _folded(" ".join(texts)):
        return ()  # nearly all rows are data, which one look at the whole row rules out
    if exact := [place for place, text in enumerate(texts) if shown(text) == seen]:
        return tuple(exact)
    found = [place for place, text in enumerate(texts) if _folded(text) == folded]
    if not found and not wanted.isascii():
        meant = set(map(_folded, readings(wanted)))
        found = [
            place
            for place, text in enumerate(texts)
            if len(text.strip()) == len(wanted.strip())
            and (_folded(text) in meant or folded in map(_folded, readings(text)))
        ]
    return tuple(found)


def find_header(top: list[Row], name: str) -> Header | None:
    """The row that heads column `name`. A title, or a total row, may hold the same word."""
    found = []
    for above, row in enumerate(top):
        if (places := matching(name, row)) and _may_head(row) and not _is_data(top[:above], row, places[0]):
            column = (cell for later in top[above + 1 :] for cell in later[places[0] : places[0] + 1])
            below = next((cell for cell in column if len(shown(cell)) > 3 or is_numeric(cell)), "")
            words = sum(not is_numeric(text) for text in filled(row))
            found.append(Header(above, places, is_numeric(below), words))
    if not found:
        return None
    best = max(found, key=lambda one: (one.number_below, one.words))
    # Two rows that put the name in the same column head the same losses: start from the first.
    return next(one for one in found if one.places == best.places and one.words >= best.words)


def _is_data(above: list[Row], row: Row, place: int) -> bool:
    """Whether a row with numbers in it stands under an earlier header and its data, as a total does."""
    if not any(map(_is_figure, filled(row[:place] + row[place + 1 :]))):
        return False
    figures = [any(map(_is_figure, filled(earlier))) for earlier in above]
    return any(
        len(filled(earlier)) >= len(filled(row)) and not figures[number] and any(figures[number:])
        for number, earlier in enumerate(above)
    )


def _is_figure(text: str) -> bool:
    """Stricter than `is_numeric`: "Q1" is a word here, though "EUR 1" is not."""
    return (is_numeric(text) and not text[0].isalpha()) or is_amount(text)


def only_numbers(row: Row) -> bool:
    """Whether a row holds numbers and no word, however many of them share a cell."""
    if any(map(currency_of, filled(row))):  # alone in its cell, "EUR" is a heading
        return False
    parts = (part for text in filled(row) for part in _BETWEEN_NUMBERS.split(text))
    telling = {part for part in parts if part.lower() not in MISSING and currency_of(part) is None}
    return bool(telling) and all(map(_is_figure, telling))


def _may_head(row: Row) -> bool:
    """Numbers alone head columns only as years, or as pandas numbers the columns that have no name."""
    texts = filled(row)
    numbered = texts == [str(place) for place in range(len(texts))]
    return not only_numbers(row) or numbered or all(map(_YEAR.fullmatch, texts))


def _heading_row(top: list[Row]) -> int | None:
    """The likeliest header: the fullest row of words, the last one before any data."""
    best, most = None, 0
    for number, row in enumerate(top):
        texts = filled(row)
        no_words = only_numbers(row) or all(text.lower() in _NO_AMOUNT for text in texts)
        numbers = len(texts) if no_words else sum(map(_is_figure, texts))
        if numbers and best is not None and len(texts) <= most:
            break
        if len(texts) > numbers and (len(texts) > most or (len(texts) == most and not numbers)):
            best, most = number, len(texts)
    return best


def headings(top: list[Row]) -> list[str]:
    """The likeliest names of the columns."""
    return [] if (number := _heading_row(top)) is None else filled(top[number])


def layout_under(top: list[Row], header: Header) -> Layout:
    """The layout below a header that was found by a column's name."""
    layout = Layout(top[: header.row], top[header.row], header.places[0])
    if len(header.places) > 1:
        places = " and ".join(str(place + 1) for place in header.places)
        raise InputError(f"has the name {layout.name!r} on columns {places}. Rename one.", "column")
    return layout


def layout_at(top: list[Row], position: int) -> Layout:
    """The layout of the column at `position`, from 1, with a header or without."""
    place, number = position - 1, _heading_row(top)
    first = next((n for n, row in enumerate(top) if any(map(_is_figure, filled(row)))), 0)
    for candidate in (number, first):
        if candidate is not None and _heads(top[candidate], top[candidate + 1 :], place):
            return Layout(top[:candidate], top[candidate], place)
    return Layout(top[:first], [], place)


def _heads(row: Row, below: list[Row], place: int) -> bool:
    """Whether a row is a header and not the first claim, when no name tells."""
    texts = [shown(cell) for cell in row]
    words = [n for n, text in enumerate(texts) if text.lower() not in MISSING and not _is_figure(text)]
    figures = [text for text in texts if text and _is_figure(text)]
    if place in words or not figures:
        return bool(words) and place < len(row)
    if not all(text.isdecimal() and len(text) < 5 for text in figures):
        return False
    if any(int(b) - int(a) != 1 for a, b in pairwise(figures)):
        return False
    following = next(filter(filled, below), [])
    word_over_number = any(only_numbers([cell_at(following, n)]) for n in words)
    numbered_by_pandas = texts[:2] == ["", "0"]
    years = all(map(_YEAR.fullmatch, figures))
    return numbered_by_pandas or (len(figures) > 1 and (word_over_number or years))


def numbers_above(layout: Layout, wanted: Wanted | None) -> list[str]:
    """Numbers are never a title. One row of them over a column that was asked for may be its totals."""

    def is_title(row: Row) -> bool:
        texts = filled(row)
        dated = all(_YEAR.fullmatch(text) or re.match(r"\d+([-./])\d+\1\d+(?![.\d])", text) for text in texts)
        return not only_numbers(row) or (dated and len(texts) <= 2)  # a date, or a period

    rows = [number for number, row in enumerate(layout.above, 1) if not is_title(row)]
    if not rows:
        return []
    fact = f"has numbers in row {rows[0]}, above the header in row {layout.start}."
    if wanted is None or len(rows) > 1 or len(filled(layout.above[rows[0] - 1])) > len(layout.heading):
        raise InputError(f"{fact} Move them below it if they are losses, or remove them.")
    return [f"{fact} They were not read: move them below it if they are losses."]


def doubt_title(layout: Layout) -> list[str]:
    """Of two lines of words over an unnamed column, the second may be the header or a spoilt first loss."""
    above = [cell_at(row, layout.place) for row in layout.above[-1:]]
    if not layout.heading or not filled(above) or only_numbers(above):
        return []
    return [
        f"has {layout.name!r:.60} in row {layout.start}, which was read as the header, and the row above "
        "as a title. Set `column` to the header to confirm."
    ]


class FurtherColumnError(InputError):
    """Column `wanted` cannot be found. Only the caller knows which key asked for it."""

    wanted: Wanted


def place_of(wanted: Wanted, layout: Layout) -> int:
    """The place of a further column of the same table."""
    places = (wanted - 1,) if isinstance(wanted, int) else matching(wanted, layout.heading)
    if len(places) == 1 and not 0 < len(layout.heading) <= places[0]:
        return places[0]
    if len(places) > 1:
        error = FurtherColumnError(f"has several columns named {wanted!r:.60}. Rename one.")
    elif layout.heading:
        error = FurtherColumnError(no_such_column(str(wanted), filled(layout.heading)).reason)
    else:
        error = FurtherColumnError("has no header row. Add one, or give the column's position from 1.")
    error.wanted = wanted
    raise error


def heading_or_position(layout: Layout, position: int) -> tuple[Layout, list[str]]:
    """A whole number that is also a heading means that heading, with a warning."""
    places = matching(str(position), layout.heading)
    if len(places) != 1 or places[0] == layout.place or only_numbers(layout.heading):
        return layout, []
    return layout._replace(place=places[0]), [
        f'has a column headed "{position}", which was read. Write column = "{position}" to confirm, or '
        f"name the heading {layout.name!r} for the column at that position."
    ]


def listed(names: Sequence[str]) -> str:
    """Names in quotes for a message, cut short if they are long or many."""
    more = f" and {len(names) - 60:,} more" if len(names) > 60 else ""
    return ", ".join(f"{name!r:.60}" for name in names[:60]) + more


def no_such_column(name: str | None, names: list[str]) -> InputError:
    if not names:
        return InputError(
            "has no header row. Add one that names the column of losses, or set `column` to its position, "
            "as in column = 2.",
            "column",
        )
    if name is None:
        return InputError(
            f"has the columns {listed(names)}. Set `column` to the one with the losses.", "column"
        )
    by_fold = {_folded(heading): heading for heading in names}
    close = get_close_matches(_folded(name), by_fold, n=1)
    hint = f" Did you mean {by_fold[close[0]]!r}?" if close else ""
    return InputError(f"has no column {name!r:.60}. Its columns are {listed(names)}.{hint}", "column")
