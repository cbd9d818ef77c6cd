"""The tables of a treaty: its covers, the alternatives, the levels by period and the dividend bands."""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

from ruinopt.models.results.page import Section, heading, probability, shown
from ruinopt.models.results.record import Record

_MOST_ALTERNATIVES = 32  # on a page; the JSON has them all
_MOST_PERIODS = 24
_LEVEL_HEADINGS = {"excess_of_loss": "retention", "quota_share": "share kept"}
_UNLIMITED = {
    "excess_of_loss": "no cover",
    "retention": "no cover",
    "stop_loss": "no cover",
    "limit": "no limit",
}


def level_heading(name: str) -> str:
    """A name with a dot holds a user's words, so it stays as it was typed."""
    return name if "." in name else _LEVEL_HEADINGS.get(name) or heading(name)


def level_entry(name: str, level: float, digits: int = 5) -> str:
    if math.isinf(level):
        return _UNLIMITED.get(name.rpartition(".")[2], "unlimited")
    return shown(level, 4 if name in _LEVEL_HEADINGS else digits)


def money_note(result: Record, rates: str = "") -> str:
    """The units, as a note under a table. `rates` begins a sentence on what is per unit of time."""
    money, time = result.report.get("money"), result.report.get("time", "unit of time")
    return " ".join(filter(None, [money and f"Amounts are in {money}.", rates and f"{rates} per {time}."]))


def is_chosen(result: Record, alternative: Mapping[str, Any]) -> bool:
    """Whether this alternative has the levels of the answer."""
    return all(
        math.isclose(result.policy[name][0], level, rel_tol=1e-9)
        for name, level in alternative["levels"].items()
    )


def covers_section(result: Record) -> Section:
    amounts = ("premium", "expected_recoveries")
    rows = [
        [
            each["name"] if "." in each["name"] or each["form"] == "layer" else heading(each["name"]),
            each["terms"],
            f"{100 * each['share']:.3g}%" if each["bought"] else "no",
            *(shown(each[name] if each["bought"] else None) for name in amounts),
        ]
        for each in result.covers
    ]
    only_in_all = any(each["bought"] and each["premium"] is None for each in result.covers)
    if len(rows) > 1 or only_in_all:
        totals = (result.values.get(name) for name in ("ceded_premium", "expected_recoveries"))
        rows.append(["in all", "", "", *map(shown, totals)])
    note = money_note(result, "Premiums and recoveries are")
    note += " With terms on a period's claims, they are known only in all." * only_in_all
    return Section("Reinsurance", rows, ["cover", "terms", "bought", *map(heading, amounts)], note, (0, 1))


def alternatives_section(result: Record) -> Section:
    """The treaties that were compared, by rising risk. A long list keeps the chosen and efficient ones."""
    if not (every := result.alternatives):
        return Section("", [])
    by_capital = any(each["capital"] is not None for each in every)

    def risk(each: Mapping[str, Any]) -> float:
        return (math.inf if each["capital"] is None else each["capital"]) if by_capital else each["ruin"]

    ranked = sorted(every, key=lambda each: (not is_chosen(result, each), not each["efficient"], risk(each)))
    rows = []
    for each in sorted(ranked[:_MOST_ALTERNATIVES], key=risk):
        marks = {
            "chosen": is_chosen(result, each),
            "efficient": each["efficient"],
            "ruled out": not each["feasible"],
        }
        rows.append(
            [
                *(level_entry(name, level, 4) for name, level in each["levels"].items()),
                shown(each["profit"]),
                shown(each["capital"]) if by_capital else probability(each["ruin"]),
                ", ".join(mark for mark, holds in marks.items() if holds),
            ]
        )
    headers = [*map(level_heading, every[0]["levels"]), "profit", "capital" if by_capital else "ψ", ""]
    notes = [
        f"Efficient: no other has as much profit for less {'capital' if by_capital else 'risk of ruin'}.",
        "A dash: no capital is enough."
        * any(by_capital and each["capital"] is None for each in ranked[: len(rows)]),
        "Ruled out: it breaks a constraint." * any(not each["feasible"] for each in ranked[: len(rows)]),
        f"These are {len(rows)} of the {len(every):,} in the JSON." * (len(rows) < len(every)),
    ]
    return Section("Alternatives", rows, headers, " ".join(filter(None, notes)), (len(headers) - 1,))


def periods_section(result: Record) -> Section:
    """The levels that vary, in each period, at the reported surpluses."""
    periods, surpluses = result.policies, result.curve.get("surplus", [])
    names = [name for name in [*result.policy][1:] if len({v for each in periods for v in each[name]}) > 1]
    if len(periods) < 2 or not names:
        return Section("", [])

    def level(period: Mapping[str, list[float]], name: str, surplus: float) -> float:
        middles = period["surplus"]
        if len(result.policy_edges) == len(middles) + 1:
            return period[name][sum(edge <= surplus for edge in result.policy_edges[1:-1])]
        return period[name][min(range(len(middles)), key=lambda cell: abs(middles[cell] - surplus))]

    rows = [
        [str(number), level_heading(name), *(level_entry(name, level(period, name, at)) for at in surpluses)]
        for number, period in enumerate(periods[:_MOST_PERIODS], 1)
        for name in names
    ]
    note = "A column is the surplus at the start of the period."
    note += f" These are the first {_MOST_PERIODS} periods." * (len(periods) > _MOST_PERIODS)
    return Section("By period", rows, ["period", "level", *(shown(at, 7) for at in surpluses)], note, (1,))


def bands_section(result: Record) -> Section:
    if not result.bands:
        return Section("", [])
    rows = [
        [
            shown(low, 6),
            shown(high, 6) if high < math.inf else "and above",
            "pay dividends" if place % 2 else "pay nothing",
        ]
        for place, (low, high) in enumerate(pairwise([0.0, *result.bands, math.inf]))
        if low < high
    ]
    return Section("Dividend bands", rows, ["from a surplus of", "to", ""], words=(2,))
