"""The checked result of any problem."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any, Self, get_args

from ruinopt.models.errors import InputError
from ruinopt.models.results.chart import Chart, Series
from ruinopt.models.results.layout import result_page
from ruinopt.models.results.page import Page, heading
from ruinopt.models.results.record import ANSWERED, Comparison, Price, Record, SolverFacts, Status
from ruinopt.models.results.treaty_charts import treaty_charts
from ruinopt.models.results.view import View

FORMAT = 1  # of the JSON
_BESIDE_RUIN = ("ruin_without", "ruin_gross", "ruin_bound", "ruin_low", "ruin_high")


@dataclass
class Result(Record, View):
    """An answer, recomputed from the solver's point. Infinite or undefined numbers are `null` in JSON."""

    # Deferred, because a smooth curve costs more than the answer. Must pickle: use functools.partial.
    charts: Callable[[], list[Chart]] | None = field(default=None, repr=False, compare=False)

    @property
    def answered(self) -> bool:
        return self.status in ANSWERED

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        parts = {name: part for name, part in vars(self).items() if name != "charts"}
        return {"format": FORMAT, **strict(parts)}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        """The result that `to_dict` gave. Its charts hold the reported points only."""
        if (
            not isinstance(stored, Mapping)
            or stored.get("status") not in get_args(Status)
            or "method" not in stored
        ):
            raise InputError("This is not a result. Store one with `ruinopt run --out FILE.json`.")
        if stored.get("format", FORMAT) != FORMAT:
            raise InputError(f"is {stored['format']!r:.20}, and we read {FORMAT}. Upgrade ruinopt.", "format")
        try:
            result = cls(**{k: part for k, part in _known(cls, stored).items() if k != "charts"})
            levels = [*result.policy][1:]  # after the surplus
            result.curve, result.policy = _columns(result.curve, levels), _columns(result.policy, levels)
            result.policies = [_columns(each, levels) for each in result.policies]
            result.policy_edges, result.bands = (
                [math.inf if edge is None else edge for edge in edges]
                for edges in (result.policy_edges, result.bands)
            )
            result.covers = [_unlimited(each, ("retention", "limit")) for each in result.covers]
            result.alternatives = [
                {**each, "levels": _unlimited(each["levels"], levels)} for each in result.alternatives
            ]
            result.constraints = [_record(Price, price) for price in result.constraints]
            result.solver = result.solver and _record(SolverFacts, result.solver)
            result.closed_form = result.closed_form and _record(Comparison, result.closed_form)
            # Lay it out once, so that damage shows here and not when it is printed.
            result._page()
            treaty_charts(result)
        except (TypeError, ValueError, AttributeError, LookupError) as error:
            raise InputError(f"The stored result is damaged ({error}). Solve the scenario again.") from None
        return result

    def _page(self) -> Page:
        return result_page(self)

    def _charts(self) -> list[Chart]:
        return [*treaty_charts(self), *((self.charts and self.charts()) or self._charts_of_columns())]

    def _charts_of_columns(self) -> list[Chart]:
        """A chart for each column of the curve and of the policy. A level is drawn from the policy only."""
        charts = []
        for table in filter(None, (self.curve, self.policy)):
            along, *names = table
            for name in names:
                is_level, is_own_name = name in self.policy, "." in name
                if name in _BESIDE_RUIN or (is_level and table is not self.policy):
                    continue
                if is_level and (is_own_name or self.covers) and len(set(self.policy[name])) == 1:
                    continue  # the covers or the inputs state it
                x, y = zip(*sorted(zip(table[along], table[name], strict=True)), strict=True)
                words = name if is_own_name else heading(name)
                title = words if is_own_name else words.capitalize()
                charts.append(
                    Chart(title, heading(along), words, [Series(words, x, y)], log_y=name == "ruin")
                )
        return charts

    def _tables(self) -> dict[str, dict[str, list[Any]]]:
        return {
            "curve": self.curve,
            "policy": self.policy,
            "constraints": {f.name: [getattr(c, f.name) for c in self.constraints] for f in fields(Price)},
            "values": {name: [value] for name, value in self.values.items()},
            "covers": _table(self.covers),
            "alternatives": _table([{**each["levels"], **each} for each in self.alternatives], "levels"),
            "policies": _table(
                [
                    {"period": period, **dict(zip(policy, row, strict=True))}
                    for period, policy in enumerate(self.policies, 1)
                    for row in zip(*policy.values(), strict=True)
                ]
            ),
        }


def _table(rows: list[dict[str, Any]], *left_out: str) -> dict[str, list[Any]]:
    names = dict.fromkeys(name for row in rows for name in row if name not in left_out)
    return {name: [row.get(name) for row in rows] for name in names}


def _unlimited(stored: Mapping[str, Any], levels: Collection[str]) -> dict[str, Any]:
    """A stored row, with infinity for a null among its `levels`."""
    return {name: math.inf if part is None and name in levels else part for name, part in stored.items()}


def _known(kind: type, stored: Any) -> dict[str, Any]:
    """The stored keys that are fields of `kind`. Later releases may add others to the same format."""
    return {part.name: stored[part.name] for part in fields(kind) if part.name in stored}


def _record(kind: type, stored: Any) -> Any:
    """The dataclass `kind` from its stored keys. A null is NaN, unless the field may be None."""
    optional = {part.name for part in fields(kind) if part.default is None}
    parts = _known(kind, stored)
    return kind(**{k: math.nan if part is None and k not in optional else part for k, part in parts.items()})


def _columns(stored: Mapping[str, Any], levels: list[str]) -> dict[str, list[float]]:
    """Columns with each null read back. A level is never undefined, so there it stands for infinity."""
    infinite = [*levels, "excess_of_loss", "limit", "expected_time_to_ruin"]
    null = {"log_ruin": -math.inf, **dict.fromkeys(infinite, math.inf)}
    return {
        name: [null.get(name, math.nan) if value is None else float(value) for value in column]
        for name, column in stored.items()
    }


def strict(value: Any) -> Any:
    """Plain data for JSON, with None for what is infinite or undefined."""
    if isinstance(value, SolverFacts | Comparison | Price):
        value = asdict(value)
    elif hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: strict(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [strict(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
