"""The pictures of a constant treaty. They are drawn from the record, so a stored result has them too."""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

from ruinopt.models.results.chart import Block, Chart, Series
from ruinopt.models.results.record import Record
from ruinopt.models.results.treaty import is_chosen
from ruinopt.models.words import figure

_MOST_TOWERS = 6  # each line of business has its own
_FURTHEST = 4  # times the capital of the efficient alternatives: those beyond would crowd them together


def treaty_charts(result: Record) -> list[Chart]:
    lines = dict.fromkeys(each["line"] for each in result.covers)
    towers = [
        _tower(result, line, [each for each in result.covers if each["line"] == line]) for line in lines
    ]
    return [*[*filter(None, towers)][:_MOST_TOWERS], *filter(None, [_frontier(result)])]


def in_money(label: str, report: Mapping[str, str]) -> str:
    return f"{label} ({report['money']})" if "money" in report else label


def _tower(result: Record, line: str, covers: Sequence[Mapping[str, Any]]) -> Chart | None:
    """Who pays each stretch of a claim. The stretches are equally tall, so that a thin layer can be read."""
    layers = [each for each in covers if each["form"] == "layer" and each["terms"] != "no cover"]
    if not layers or any(each["form"] == "other" and each["bought"] for each in covers):
        return None
    ends = [
        [float(f"{end:.9g}") for end in (each["retention"], each["retention"] + each["limit"])]
        for each in layers
    ]
    most = result.policy.get(f"{line}.limit" if line else "limit", [math.inf])[0]  # that the policy pays
    edges = sorted({0.0, most, *(min(end, most) for pair in ends for end in pair)})
    ceded = sum(each["share"] for each in covers if each["form"] == "quota_share")
    blocks = []
    for row, (low, high) in enumerate(pairwise(edges)):
        left, unbought = 0.0, []
        for layer, (bottom, top) in zip(layers, ends, strict=True):
            name = layer["name"].removeprefix(f"{line}.")
            words = layer["terms"] if name == "excess_of_loss" else f"{name}: {layer['terms']}"
            if bottom <= low and high <= top and layer["bought"]:
                width = 100 * layer["share"]
                blocks.append(Block(words + f", {width:.3g}%" * (width < 100), row, left, width, "layer"))
                left += width
            elif bottom <= low and high <= top:
                unbought.append(words)
        shared = ceded * (100 - left)
        blocks.append(Block("quota share", row, left, shared, "quota_share"))
        kept = "kept" + f" ({', '.join(unbought)} not bought)" * bool(unbought)
        blocks.append(Block(kept, row, left + shared, 100 - left - shared, "kept"))
    return Chart(
        f"The tower of {line}" if line else "The tower",
        "share of the claim (%)",
        in_money("size of a claim", result.report) + ", not to scale",
        [],
        blocks=[each for each in blocks if each.width > 1e-9],
        row_edges=[figure(edge, 4) if edge < math.inf else "unlimited" for edge in edges],
    )


def _frontier(result: Record) -> Chart | None:
    """The profit of each alternative against its capital or, if none has one, against its ψ."""
    by_capital = any(each["capital"] is not None for each in result.alternatives)
    risk = "capital" if by_capital else "ruin"
    known = sorted(
        (each for each in result.alternatives if each[risk] is not None), key=lambda each: each[risk]
    )
    if len(known) < 2:
        return None
    reach = max((each[risk] for each in known if each["efficient"] or is_chosen(result, each)), default=0.0)
    near = [each for each in known if each[risk] <= (_FURTHEST * reach or math.inf)]
    groups: list[tuple[str, Any, list[dict[str, Any]]]] = [
        ("efficient", "frontier", [each for each in near if each["efficient"]]),
        ("others", "other", [each for each in near if not each["efficient"]]),
        ("ruled out by a constraint", "excluded", [each for each in near if not each["feasible"]]),
        ("chosen", "chosen", [each for each in near if is_chosen(result, each)]),
    ]
    series = [
        Series(label, [each[risk] for each in group], [each["profit"] for each in group], role)
        for label, role, group in groups
        if group
    ]
    beyond = len(result.alternatives) - len(near)
    return Chart(
        f"Profit against {'capital' if by_capital else 'ruin'}"
        + f" ({beyond:,} more lie far to the right)" * bool(beyond),
        in_money("capital", result.report) if by_capital else "probability of ruin",
        in_money(f"profit per {result.report.get('time', 'unit of time')}", result.report),
        series,
    )
