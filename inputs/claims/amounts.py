"""Amounts from text. The number format is decided from the whole column, never cell by cell."""

import re
import sys
import unicodedata
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ruinopt.inputs.claims.column import Column
from ruinopt.inputs.claims.header import shown
from ruinopt.inputs.encoding import readings
from ruinopt.models.errors import InputError
from ruinopt.models.laws.base import Array

MISSING = {"", "na", "n/a", "n.a.", "#n/a", "#nv", "<na>", "nan", "null", "none", "\\n", ".", "-", "–", "—"}

_SPACES = " \xa0\u2002\u2003\u2004\u2005\u2006\u2007\u2008\u2009\u200a\u202f\u205f\u3000"
_APOSTROPHES = "'’‘´`ʼ′"
_BLOCK = 8192  # cells handled as one string
_MINUS = "-−–—"
_NAMES = {".": "point", ",": "comma"}
_ASK = 'Set decimal = "," if 1,204 is a little over one, or decimal = "." if it is over a thousand.'
_CODES = (
    "EUR USD GBP CHF DKK SEK NOK ISK PLN CZK HUF RON BGN HRK RSD BAM MKD UAH RUB TRY JPY CNY HKD SGD INR KRW "
    "AUD NZD CAD MXN BRL ARS CLP COP ZAR ILS AED SAR DEM FRF NLG BEF ATS ITL ESP"
)
# Each way to write a currency, with the currencies it may stand for.
_CURRENCIES = {code.lower(): {code} for code in _CODES.split()} | {
    sign: set(codes.split())
    for signs, codes in {
        "€ euro euros": "EUR",
        "£": "GBP",
        "$": "USD CAD AUD NZD HKD SGD MXN ARS CLP COP",
        "us$": "USD",
        "c$ ca$": "CAD",
        "a$ au$": "AUD",
        "r$": "BRL",
        "¥": "JPY CNY",
        "kr": "DKK SEK NOK ISK",
        "dkr": "DKK",
        "skr": "SEK",
        "nkr": "NOK",
        "fr sfr": "CHF",
        "zł zl": "PLN",
        "kč kc": "CZK",
        "ft": "HUF",
        "lei": "RON",
        "лв": "BGN",
        "kn": "HRK",
        "₽ руб р": "RUB",
        "₴ грн": "UAH",
        "₺ tl": "TRY",
        "dm": "DEM",
    }.items()
    for sign in signs.split()
}
# Digits, with their marks and exponent. A mark before the first digit belongs to them unless it ends "kr."
_CORE = re.compile(
    rf"(?:(?<![^\W\d])[.,])?[09](?:[09.,{_SPACES}{_APOSTROPHES}]*[09])?(?:[.,]?[eE][-+]?[09]+)?"
)


def _grammar(decimal: str, other: str) -> re.Pattern[str]:
    groups = (rf"9[09]{{0,2}}(?:[{marks}][09]{{3}})+" for marks in (other, _SPACES, _APOSTROPHES))
    lakhs = "|9[09]?(?:,[09]{2})+,[09]{3}" if other == "," else ""
    return re.compile(rf"(?:[09]*|{'|'.join(groups)}{lakhs})(?:[{decimal}][09]*)?(?:[eE][-+]?[09]+)?")


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


class _Form(NamedTuple):
    """How all cells of one shape, such as "€ 9.999,99", are to be read."""

    digits: slice
    decimals: str  # the decimal marks under which it is a number
    marks: str  # the points and commas among its digits
    negative: bool
    currency: str


def read_amounts(column: Column, decimal: str | None) -> Array:
    """The amount of each cell; NaN where it is missing."""
    cells = column.cells
    places = [place for place, cell in enumerate(cells) if type(cell) is str]
    texts = [str(cells[place]) for place in places]
    shapes = _shapes(texts)
    counts = Counter(shapes)  # in order of appearance, so the first fault is the one reported

    def quote(shape: str) -> str:
        return column.quote(places[shapes.index(shape)])

    forms: dict[str, _Form] = {}
    for shape in counts:
        if form := _form(shape):
            forms[shape] = form
        elif shown(shape).lower() not in MISSING and not _nil(shape):
            raise _not_an_amount(quote(shape), shown(shape), column)
    _one_currency(forms, quote, column)
    decimal = _decimal(forms, counts, quote, column, decimal)
    parsed = _numbers(texts, shapes, forms, decimal)
    if negative := {shape for shape, form in forms.items() if form.negative}:
        parsed[[shape in negative for shape in shapes]] *= -1

    amounts = np.array([np.nan if type(cell) is str else cell for cell in cells])
    amounts[places] = parsed
    if forms:
        column.origin["decimal"] = decimal
        if len(places) < len(cells):
            column.notes.append(
                f"stores some amounts as numbers and others as text, such as {quote(next(iter(forms)))}. "
                "Both were read. This often follows an import with the wrong decimal mark: check the numbers."
            )
    _check_range(amounts, column)
    return amounts


def _shapes(texts: list[str]) -> list[str]:
    """Each text with 9 for every digit but a leading zero. A million cells have only a few dozen shapes."""
    shapes: list[str] = []
    for start in range(0, len(texts), _BLOCK):
        joined = "\x00".join([text.replace("\x00", "?") for text in texts[start : start + _BLOCK]])
        for digit in "12345678":
            joined = joined.replace(digit, "9")
        joined = joined.replace("00", "09")
        while "90" in joined:
            joined = joined.replace("90", "99")
        shapes += map(sys.intern, joined.split("\x00"))
    return shapes


def _numbers(texts: list[str], shapes: list[str], forms: dict[str, _Form], decimal: str) -> Array:
    """The size of each amount, without its sign."""
    spans, numbers = {shape: form.digits for shape, form in forms.items()}, np.empty(len(texts))
    for start in range(0, len(texts), _BLOCK):
        block = slice(start, start + _BLOCK)
        pairs = zip(texts[block], shapes[block], strict=True)
        digits = "\n".join([text[spans[shape]] if shape in spans else "nan" for text, shape in pairs])
        for thousands in ".,".replace(decimal, "") + _SPACES + _APOSTROPHES:
            digits = digits.replace(thousands, "")
        numbers[block] = list(map(float, digits.replace(decimal, ".").split()))
    return numbers


def _form(shape: str) -> _Form | None:
    core = _CORE.search(shape) if len(shape) < 400 else None
    if core is None:
        return None
    before, after = shown(shape[: core.start()]), shown(shape[core.end() :])
    decimals = "".join(mark for mark, grammar in _GRAMMARS.items() if grammar.fullmatch(core[0]))
    if whole := re.match(rf"([.,])(?:[{_MINUS}]{{1,2}})?", after):  # "1.204,-" has no cents
        decimals, after = decimals.replace(".,".replace(whole[1], ""), ""), after[whole.end() :]
    if before == '="' and after == '"':  # how exports stop a spreadsheet from reformatting
        before = after = ""
    around = f"{before.removeprefix(chr(39))} {after}"
    bracketed = "(" in before and ")" in after
    negative = bracketed or any(sign in around for sign in _MINUS)
    word = around.translate(dict.fromkeys(map(ord, _MINUS + "+" + "()" * bracketed), " ")).strip()
    currency = _currency(word)
    if not decimals or currency is None:
        return None
    return _Form(
        slice(*core.span()), decimals, "".join(mark for mark in ".," if mark in core[0]), negative, currency
    )


def _currency(word: str) -> str | None:
    """The currency that `word` names, "" for no word, and None for any other text."""
    if not word:
        return ""
    for reading in (word, *sorted(readings(word))):
        name = reading.lower().removesuffix(".")
        if name in _CURRENCIES:
            return name
    return word if len(word) == 1 and unicodedata.category(word) == "Sc" else None


def _nil(shape: str) -> bool:
    """Accounting formats show no amount as "€ -"."""
    text = shown(shape)
    word = text.strip(_MINUS + " ")
    return word != text and _currency(word) is not None


def _not_an_amount(quoted: str, text: str, column: Column) -> InputError:
    if text.startswith("="):
        remedy = "a formula without its result. Open the file in a spreadsheet and save it again."
    else:
        remedy = "not an amount. Correct it, or empty the cell."
    return InputError(f"has {quoted} of column {column.name!r}, which is {remedy}")


def _one_currency(forms: dict[str, _Form], quote: Callable[[str], str], column: Column) -> None:
    seen: dict[str, str] = {}
    for shape, form in forms.items():
        if form.currency and form.currency not in seen:
            meanings = _CURRENCIES.get(form.currency, {form.currency})
            for currency, earlier in seen.items():
                if not meanings & _CURRENCIES.get(currency, {currency}):
                    raise InputError(
                        f"mixes currencies in column {column.name!r}: {quote(earlier)} and {quote(shape)}. "
                        "Convert the losses to one."
                    )
            seen[form.currency] = shape


def _decimal(
    forms: dict[str, _Form],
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
        if (
            all(forms[shape].marks == mark for shape in needs[mark])
            and sum(map(counts.__getitem__, grouped)) > proof
        ):
            evidence = f"has {quote(needs[mark][0])}, which needs a decimal {_NAMES[mark]}"
            if sum(map(counts.__getitem__, grouped)) > 20 * proof:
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


def _check_range(amounts: Array, column: Column) -> None:
    if (negative := amounts < 0).any():
        others = f" So are {negative.sum() - 1:,} more." if negative.sum() > 1 else ""
        raise InputError(
            f"has {column.quote(int(negative.argmax()))} of column {column.name!r}, which is negative."
            f"{others} Net each recovery against its claim, or remove the row."
        )
    if (huge := amounts > 1e100).any():
        raise InputError(
            f"has {column.quote(int(huge.argmax()))}, which is too large to be a loss. Correct it."
        )
