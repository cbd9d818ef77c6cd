"""Amounts from text. The number format is decided from the whole column, never cell by cell."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import cast

import numpy as np

from ruinopt.inputs.claims.cells import shown
from ruinopt.inputs.claims.column import Column
from ruinopt.inputs.claims.formats import CURRENCIES, MISSING, Form, form_of, is_nil, shapes_of
from ruinopt.models.errors import InputError
from ruinopt.models.laws.base import Array

SMALLEST, LARGEST = 1e-100, 1e100  # the range of a claim law's amounts, below which a loss counts as zero

_BLOCK = 8192  # cells handled as one string
_POINT = bytes.maketrans(b",", b".")
_NAMES = {".": "point", ",": "comma"}
_ASK = 'Set decimal = "," if 1,204 is a little over one, or decimal = "." if it is over a thousand.'
_NET = "Net each recovery against its claim, or remove the row."
_TOO_FEW = 20  # cells like 1,204 for each one that settles the decimal mark: with more, ask


def read_amounts(column: Column, decimal: str | None, *, if_negative: str = _NET) -> Array:
    """The amount of each cell; NaN where it is missing. `if_negative` is the remedy for one below zero."""
    cells = column.cells
    texts = cast(list[str], cells)
    places: Sequence[int] = range(len(cells))
    if float in set(map(type, cells)):
        places = [place for place, cell in enumerate(cells) if type(cell) is str]
        texts = [texts[place] for place in places]
    blocks = [slice(start, start + _BLOCK) for start in range(0, len(texts), _BLOCK)]
    counts: Counter[str] = Counter()  # in order of appearance, so the first fault is the one reported
    for block in blocks:
        counts.update(shapes_of(texts[block]))

    def quote(shape: str) -> str:
        block = next(block for block in blocks if shape in shapes_of(texts[block]))
        return column.quote(places[block.start + shapes_of(texts[block]).index(shape)])

    forms: dict[str, Form] = {}
    for shape in counts:
        if form := form_of(shape):
            forms[shape] = form
        elif shown(shape).lower() not in MISSING and not is_nil(shape):
            raise _not_an_amount(quote(shape), shown(shape), column)
    _one_currency(forms, quote, column)
    decimal = _decimal(forms, counts, quote, column, decimal)
    parse = _filtered if _can_filter(counts, forms) else partial(_sliced, forms)
    parsed = np.concatenate([[], *(parse(texts[block], decimal) for block in blocks)])

    amounts = parsed
    if len(texts) < len(cells):
        amounts = np.array([np.nan if type(cell) is str else cell for cell in cells])
        amounts[places] = parsed
    if forms:
        column.origin["decimal"] = decimal
        if len(places) < len(cells):
            column.notes.append(
                f"stores some amounts as numbers and others as text, such as {quote(next(iter(forms)))}. "
                "Both were read. This often follows an import with the wrong decimal mark: check the numbers."
            )
    _check_range(amounts, column, if_negative)
    return amounts


def _sliced(forms: dict[str, Form], texts: list[str], decimal: str) -> Array:
    """The amounts, each cut out of its text where its form says."""
    found = [forms.get(shape) for shape in shapes_of(texts)]
    digits = [text[form.digits] if form else "" for text, form in zip(texts, found, strict=True)]
    return _filtered(digits, decimal) * [-1 if form and form.negative else 1 for form in found]


def _can_filter(shapes: Iterable[str], forms: dict[str, Form]) -> bool:
    """Whether nothing around the digits could pass for part of a number, as in "EUR", "kr." or "(5)"."""

    def around(shape: str) -> str:
        digits = forms[shape].digits if shape in forms else slice(0, 0)
        return shape[: digits.start] + shape[digits.stop :]

    signed = any(form.negative for form in forms.values())
    return not signed and not any(re.search("[.,eE+-]", around(shape)) for shape in shapes)


def _filtered(texts: list[str], decimal: str) -> Array:
    """The amounts, by deleting all that is no part of a number. Several times quicker than slicing."""
    noise = bytes(set(range(256)) - set(f"0123456789eE+-{decimal}\x00".encode()))
    digits = "\x00".join(texts).encode(errors="replace").translate(_POINT, noise).split(b"\x00")
    if not all(digits):
        digits = [each or b"nan" for each in digits]
    return np.fromiter(map(float, digits), float, len(digits))


def _not_an_amount(quoted: str, text: str, column: Column) -> InputError:
    if text.startswith("="):
        remedy = "a formula without its result. Open the file in a spreadsheet and save it again."
    else:
        remedy = "not an amount. Correct it, or empty the cell."
    return InputError(f"has {quoted} of column {column.name!r}, which is {remedy}")


def _one_currency(forms: dict[str, Form], quote: Callable[[str], str], column: Column) -> None:
    seen: dict[str, str] = {}
    for shape, form in forms.items():
        if form.currency and form.currency not in seen:
            meanings = CURRENCIES.get(form.currency, {form.currency})
            for currency, earlier in seen.items():
                if not meanings & CURRENCIES.get(currency, {currency}):
                    raise InputError(
                        f"mixes currencies in column {column.name!r}: {quote(earlier)} and {quote(shape)}. "
                        "Convert the losses to one."
                    )
            seen[form.currency] = shape


def _decimal(
    forms: dict[str, Form],
    counts: Counter[str],
    quote: Callable[[str], str],
    column: Column,
    given: str | None,
) -> str:
    """The decimal mark of the column."""
    needs = {mark: [shape for shape, form in forms.items() if form.decimals == mark] for mark in ".,"}
    either = [shape for shape, form in forms.items() if len(form.decimals) == 2 and form.marks]
    if given:
        if against := needs[".,".replace(given, "")]:
            raise InputError(
                f"has {quote(against[0])}, which is not a number with a decimal {_NAMES[given]}. "
                "Correct the cell, or change `decimal`.",
                "decimal",
            )
        return given
    if needs["."] and needs[","]:
        raise InputError(
            f"mixes number formats in column {column.name!r}: {quote(needs['.'][0])} needs a decimal "
            f"point, and {quote(needs[','][0])} a decimal comma. Write them all one way."
        )
    if needs["."] or needs[","]:
        mark = "." if needs["."] else ","
        # One mistyped cell must not multiply all the others by a thousand unnoticed.
        grouped = [shape for shape in either if forms[shape].marks != mark]
        proof = sum(counts[shape] for shape in needs[mark])
        doubtful = sum(counts[shape] for shape in grouped)
        if doubtful > proof and all(forms[shape].marks == mark for shape in needs[mark]):
            evidence = f"has {quote(needs[mark][0])}, which needs a decimal {_NAMES[mark]}"
            if doubtful > _TOO_FEW * proof:
                raise InputError(
                    f"{evidence}, but too few such cells to settle {quote(grouped[0])}. {_ASK}", "decimal"
                )
            column.notes.append(
                f"{evidence}, so {quote(grouped[0])} was read as thousands. Set `decimal` to confirm."
            )
        return mark
    if not either:
        return "."
    # Where commas separate the cells and every amount has three places after a point, they are decimals.
    if column.origin.get("separator") == "," and all(
        f.marks == "." and not f.currency for f in forms.values()
    ):
        column.notes.append(
            f"has three digits after the point in every amount, as in {quote(either[0])}. They were read as "
            'decimals. Set decimal = "." to confirm, or decimal = "," if the points mark thousands.'
        )
        return "."
    mark = _NAMES[forms[either[0]].marks]
    raise InputError(
        f"has {quote(either[0])}, where the {mark} could mark decimals or thousands, and no other cell of "
        f"column {column.name!r} settles it. {_ASK}",
        "decimal",
    )


def _check_range(amounts: Array, column: Column, if_negative: str) -> None:
    if (negative := amounts < 0).any():
        others = f" So are {negative.sum() - 1:,} more." if negative.sum() > 1 else ""
        raise InputError(
            f"has {column.quote(int(negative.argmax()))} of column {column.name!r}, which is negative."
            f"{others} {if_negative}"
        )
    if (huge := amounts > LARGEST).any():
        raise InputError(
            f"has {column.quote(int(huge.argmax()))}, which is too large to be a loss. Correct it."
        )
