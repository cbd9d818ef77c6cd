"""The covers of a constant treaty, in a broker's notation."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from ruinopt.discretize.dynamics import Levels
from ruinopt.models.contracts.book import Accounts, Book
from ruinopt.models.contracts.layers import ExcessOfLoss
from ruinopt.models.contracts.reinsurance import QuotaShare
from ruinopt.models.contracts.stop_loss import StopLoss
from ruinopt.models.words import figure

_GIVEN, _OPTIMISED = 10, 4  # digits of a level


def covers_of(book: Book, levels: Levels, accounts: Accounts) -> list[dict[str, Any]]:
    """The `covers` of a result. `levels` has the held ones too.

    Terms on a period's claims change what each cover costs and recovers. So the amounts claim by claim are
    given only if they add up to the `accounts`.
    """
    cessions = {
        (line.name, id(each.cover)): (each, recovered) for line, each, recovered in book.cessions(levels)
    }
    paid = sum(float(each.premium) for each, _ in cessions.values())
    recovered = sum(float(each) for _, each in cessions.values())
    add_up = math.isclose(paid, accounts.ceded_premium) and math.isclose(
        recovered, accounts.expected_recoveries
    )
    found = []
    for line, cover in _covers(book):
        prefix = f"{line}." if line else ""
        names = {field: prefix + cover.level_name(field) for field in cover.levels()}
        own = {field: float(levels[name]) for field, name in names.items()}
        exact = all(name not in book.axes or book.axes[name].discrete for name in names.values())
        entry = {
            "name": prefix + cover.label,
            "line": line,
            **_terms(cover, own, _GIVEN if exact else _OPTIMISED),
        }
        cession, recoveries = cessions.get((line, id(cover)), (None, 0.0))
        if cession and entry["form"] == "other":
            entry["bought"] = bool(cession.ceded.mean > 0)
        amounts = (float(cession.premium), float(recoveries)) if cession and add_up else (None, None)
        found.append(entry | dict(zip(("premium", "expected_recoveries"), amounts, strict=True)))
    return found


def _covers(book: Book) -> Iterator[tuple[str, Any]]:
    """Each with the name of its line, in the order in which they act."""
    for line, levers in [*((each.name, each.levers) for each in book.lines), ("", book.whole_account)]:
        for lever in sorted(levers.values(), key=lambda each: each.stage):
            yield from ((line, cover) for cover in lever.covers)


def _terms(cover: Any, levels: Mapping[str, float], digits: int) -> dict[str, Any]:
    """A cover's `form`, its `terms` in words, its `share`, and whether it is `bought`."""

    def rounded(amount: float) -> str:
        return figure(float(f"{amount:.{digits}g}"), digits)

    if type(cover) is QuotaShare:
        share = 1 - levels["retained"]
        return {"form": "quota_share", "terms": "quota share", "share": share, "bought": share > 0}
    if type(cover) not in (ExcessOfLoss, StopLoss):
        given = ", ".join(f"{cover.wording(key).noun} {rounded(each)}" for key, each in levels.items())
        terms = cover.kind.replace("_", " ") + f" with {given}" * bool(given)
        return {"form": "other", "terms": terms, "share": 1.0, "bought": True}
    layer, retention, share = type(cover) is ExcessOfLoss, levels["retention"], levels.get("share", 1.0)
    limit = float(cover.width(**levels) if layer else cover.limit)
    exists = retention < math.inf and limit > 0
    terms = f"{rounded(limit) if limit < math.inf else 'unlimited'} xs {rounded(retention)}"
    return {
        "form": "layer" if layer else "stop_loss",
        "terms": terms if exists else "no cover",
        "share": share if exists else 0.0,
        "bought": exists and share > 0,
        "retention": retention,
        "limit": limit,
    }


def cover_in_words(cover: Mapping[str, Any]) -> str:
    """As in "81% of 20 xs 10 (working)", or without the share if it is not bought."""
    share, words = f"{100 * cover['share']:.3g}%", cover["terms"]
    if cover["form"] == "quota_share":
        article = "an" if share[0] == "8" or share.partition(".")[0].rstrip("%") in ("11", "18") else "a"
        words = f"{article} {share} quota share" if cover["bought"] else "the quota share"
    elif words == "no cover":
        words = "the stop loss" if cover["form"] == "stop_loss" else "the excess of loss"
    elif cover["form"] == "stop_loss":
        words = f"a stop loss of {words}"
    elif cover["form"] == "other":
        words = f"the {words}"
    elif 0 < cover["share"] < 1:
        words = f"{share} of {words}"
    named = cover["form"] == "layer" and cover["name"].rpartition(".")[2] != ExcessOfLoss.kind
    label = cover["name"] if named else cover["line"]
    return f"{words} ({label})" if label else words
