"""The ways in which one amount is written: its marks, its sign and its currency."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np

from ruinopt.inputs.claims.cells import shown
from ruinopt.inputs.encoding import readings

MISSING = {"", "na", "n/a", "n.a.", "#n/a", "#nv", "<na>", "nan", "null", "none", "\\n", ".", "-", "–", "—"}

SPACES = " \xa0\u2002\u2003\u2004\u2005\u2006\u2007\u2008\u2009\u200a\u202f\u205f\u3000"
APOSTROPHES = "'’‘´`ʼ′"
_MINUS = "-−–—"
_CODES = (
    "EUR USD GBP CHF DKK SEK NOK ISK PLN CZK HUF RON BGN HRK RSD BAM MKD UAH RUB TRY JPY CNY HKD SGD INR KRW "
    "AUD NZD CAD MXN BRL ARS CLP COP ZAR ILS AED SAR DEM FRF NLG BEF ATS ITL ESP"
)
# Each way to write a currency, with the currencies it may stand for.
CURRENCIES = {code.lower(): {code} for code in _CODES.split()} | {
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
_CORE = re.compile(rf"(?:(?<![^\W\d])[.,])?[09](?:[09.,{SPACES}{APOSTROPHES}]*[09])?(?:[.,]?[eE][-+]?[09]+)?")


def _grammar(decimal: str, other: str) -> re.Pattern[str]:
    """The shapes of a number with this `decimal` mark. The `other` mark may group its digits."""
    groups = (rf"9[09]{{0,2}}(?:[{marks}][09]{{3}})+" for marks in (other, SPACES, APOSTROPHES))
    lakhs = "|9[09]?(?:,[09]{2})+,[09]{3}" if other == "," else ""
    return re.compile(rf"(?:[09]*|{'|'.join(groups)}{lakhs})(?:[{decimal}][09]*)?(?:[eE][-+]?[09]+)?")


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


class Form(NamedTuple):
    """How all cells of one shape, such as "€ 9.999,99", are to be read."""

    digits: slice
    decimals: str  # the decimal marks under which it is a number
    marks: str  # the points and commas among its digits
    negative: bool
    currency: str


def shapes_of(texts: list[str]) -> list[str]:
    """Each text with 9 for every digit but a leading zero. A million cells have only a few dozen shapes."""
    joined = "\x00".join(texts)
    if joined.count("\x00") >= len(texts):
        joined = "\x00".join([text.replace("\x00", "?") for text in texts])
    codes = np.frombuffer(bytearray(joined.encode(errors="replace")), np.uint8)
    digit = (codes >= ord("0")) & (codes <= ord("9"))
    leading_zero = (codes == ord("0")) & ~np.roll(digit, 1)
    leading_zero[:1] = codes[:1] == ord("0")
    codes += (digit & ~leading_zero) * (ord("9") - codes)
    return codes.tobytes().decode().split("\x00")


def is_amount(text: str) -> bool:
    return form_of(shapes_of([text])[0]) is not None


def form_of(shape: str) -> Form | None:
    """How to read a shape from `shapes_of`, or None if it is no amount."""
    core = _CORE.search(shape) if len(shape) < 400 else None
    if core is None:
        return None
    before, after = shown(shape[: core.start()]), shown(shape[core.end() :])
    decimals = "".join(mark for mark, grammar in _GRAMMARS.items() if grammar.fullmatch(core[0]))
    if whole := re.match(rf"([.,])(?:[{_MINUS}]{{1,2}})?", after):  # "1.204,-" has no cents
        decimals, after = decimals.replace(".,".replace(whole[1], ""), ""), after[whole.end() :]
    if before == '="' and after == '"':  # how exports stop a spreadsheet from reformatting
        before = after = ""
    around = before.removeprefix("'") + " " + after
    bracketed = "(" in before and ")" in after
    negative = bracketed or any(sign in around for sign in _MINUS)
    word = around.translate(dict.fromkeys(map(ord, _MINUS + "+" + "()" * bracketed), " ")).strip()
    currency = currency_of(word)
    if not decimals or currency is None:
        return None
    return Form(
        slice(*core.span()), decimals, "".join(mark for mark in ".," if mark in core[0]), negative, currency
    )


def currency_of(word: str) -> str | None:
    """The currency that `word` names, "" for no word, and None for any other text."""
    if not word:
        return ""
    for reading in (word, *sorted(readings(word))):
        name = reading.lower().removesuffix(".")
        if name in CURRENCIES:
            return name
    return word if len(word) == 1 and unicodedata.category(word) == "Sc" else None


def is_nil(shape: str) -> bool:
    """Accounting formats show no amount as "€ -"."""
    text = shown(shape)
    word = text.strip(_MINUS + " ")
    return word != text and currency_of(word) is not None
