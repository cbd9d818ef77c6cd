"""The page of a result."""

import math

from ruinopt.models.results.page import Page, Section, heading, probability, shown
from ruinopt.models.results.record import Record, SolverFacts
from ruinopt.models.results.treaty import (
    alternatives_section,
    bands_section,
    covers_section,
    level_entry,
    level_heading,
    money_note,
    periods_section,
)

TITLES = {
    "ruin": "Probability of ruin",
    "risk-bearing": "Risk bearing",
    "prevention": "Prevention",
    "premium": "Premium",
    "dividends": "Optimal dividends",
}
STATUSES = {
    "optimal": "the best possible, within the error",
    "locally_optimal": "a checked local optimum",
    "evaluated": "there was nothing to optimise",
    "certain_ruin": "ruin is certain whatever is chosen",
    "infeasible": "the constraints cannot all be met",
    "unbounded": "there is no finite optimum",
    "inaccurate": "the solver's answer failed our check",
    "limit": "time or iterations ran out",
    "failed": "the solver gave up",
}
_PROBABILITIES = {
    "ruin": "ψ",
    "ruin_gross": "ψ gross",
    "ruin_without": "ψ without",
    "ruin_bound": "ψ at best",
}
_MEANINGS = {
    "ruin": "ψ is the probability of ruin{horizon}.",
    "ruin_low": "Its interval comes from resampling the claims.",
    "ruin_gross": "'Gross' is with no reinsurance.",
    "ruin_without": "'Without' leaves out what was optimised or, if nothing was, the contract.",
    "ruin_bound": "'At best' lets the levels follow the surplus freely.",
    "dividends": "Dividends are expected and discounted, net of the cost of any injections.",
}
_HEADINGS = {**_PROBABILITIES, "ruin_low": "interval", "log_ruin": "ln ψ"}
_VALUE_HEADINGS = {"capital_gross": "Capital, gross"}
_ERROR_IN = {"ruin": "ψ", "dividends": "the dividends"}


def result_page(result: Record) -> Page:
    sections = [
        covers_section(result),
        _curve(result),
        periods_section(result),
        bands_section(result),
        _values(result),
        alternatives_section(result),
        _prices(result),
        _checks(result),
    ]
    return Page(
        title=result.report.get("title") or TITLES.get(result.problem, result.problem),
        summary=[*([result.message] if result.message else []), *result.summary],
        sections=[section for section in sections if section.rows],
        warnings=result.warnings,
        inputs=result.inputs,
    )


def _curve(result: Record) -> Section:
    """The table by surplus or by loss, without the columns that would repeat another."""
    curve, names = result.curve, list(result.curve)
    order = [*names[:1], *(name for name in _MEANINGS if name in names), *names[1:]]
    columns = {name: [_entry(result, name, value) for value in curve[name]] for name in order}
    if "ruin_low" in columns and "ruin_high" in columns:
        ends = zip(columns["ruin_low"], columns.pop("ruin_high"), strict=True)
        columns["ruin_low"] = [f"{low} to {high}" for low, high in ends]
    repeats = {"ruin_gross": "ruin", "ruin_without": "ruin_gross", "ruin_bound": "ruin"}
    for name, other in repeats.items():
        if other in columns and columns.get(name) == columns[other]:
            del columns[name]
    if not result.constraints:
        columns.pop("ruin_bound", None)
    for name in [name for name in columns if _stated_elsewhere(result, name)]:
        del columns[name]
    horizon = f", over {result.inputs['Horizon']}" if "Horizon" in result.inputs else ""
    meanings = [_MEANINGS[name].format(horizon=horizon) for name in columns if name in _MEANINGS]
    return Section(
        f"By {heading(names[0])}" if names else "",
        [list(row) for row in zip(*columns.values(), strict=True)],
        [_HEADINGS.get(name) or level_heading(name) for name in columns],
        " ".join(filter(None, [*meanings, money_note(result)])),
    )


def _stated_elsewhere(result: Record, name: str) -> bool:
    """A tower has too many levels for a table. The inputs, the summary or the covers give those that stay."""
    return "." in name and len(set(result.policy.get(name, ()))) == 1


def _entry(result: Record, name: str, value: float) -> str:
    if name in (*_PROBABILITIES, "ruin_low", "ruin_high"):
        return probability(value)
    if name in ("surplus", "loss"):
        return shown(value, 7)
    return (
        level_entry(name, value) if name in (*result.policy, "excess_of_loss", "limit") else shown(value, 5)
    )


def _values(result: Record) -> Section:
    values = result.values
    entries = {name: shown(value, 6) for name, value in values.items()}
    if "capital_low" in values and "capital_high" in values:
        low, high = (
            math.inf if values[end] is None else values[end] for end in ("capital_low", "capital_high")
        )
        del entries["capital_low"], entries["capital_high"]
        if values.get("capital") is not None:
            entries["capital"] += f" ({shown(low, 3)} to {shown(high, 3)} when the claims are resampled)"
    for name, other in (("capital_gross", "capital"), ("capital_without", "capital_gross")):
        if name in values and other in entries and values[name] == values[other]:
            del entries[name]
    rows = [
        [_VALUE_HEADINGS.get(name) or heading(name).capitalize(), entry] for name, entry in entries.items()
    ]
    return Section("Values", [row for row in rows if row[1] not in ("-", "")])


def _prices(result: Record) -> Section:
    return Section(
        "Constraints",
        [[c.name, shown(c.binding), shown(c.slack, 4), shown(c.price, 4)] for c in result.constraints],
        ["constraint", "binds", "slack", "price"],
        "The price is the gain in the objective per unit by which the constraint gives way.",
        words=(0, 1),
    )


def _checks(result: Record) -> Section:
    rows = [["Status", f"{result.status}: {STATUSES.get(result.status, '')}"]]
    if result.error is not None and math.isfinite(result.error):
        measure = _ERROR_IN.get(result.problem, "the objective")
        rows.append(["Error", f"{result.error:.1e} in {measure}, estimated"])
    if form := result.closed_form:
        rows.append(["Closed form", f"{form.name}: differs by {form.difference:.1e}"])
    if result.method:
        rows.append(["Method", result.method])
    if solver := result.solver:
        counts = {
            "variable": solver.variables,
            "constraint": solver.constraints,
            "iteration": solver.iterations,
        }
        facts = [f"{count:,} {noun}{'s' * (count != 1)}" for noun, count in counts.items() if count]
        facts += [f"violation {solver.violation:.0e}"] if solver.violation else []
        rows.append(
            ["Solver", f"{solver.name} {solver.version}: {', '.join([*facts, f'{solver.seconds:.2f} s'])}"]
        )
        rows += _solver_part(solver)
    return Section("Checks", rows)


def _solver_part(solver: SolverFacts) -> list[list[str]]:
    """How much of the answer is the solver's own work, and how well it meets the optimality conditions."""
    start = [solver.start] if solver.start else []
    if solver.gain is not None and math.isfinite(solver.gain):
        change = f"{'improved' if solver.gain > 0 else 'worsened'} the objective by {abs(solver.gain):.1e}"
        start.append(f"the solver {change if solver.gain else 'did not improve the objective'}")
    rows = [["Start", "; ".join(start)]] if start else []
    if solver.stationarity is not None and not math.isnan(solver.stationarity):
        rows.append(["Stationarity", f"{solver.stationarity:.1e} by our own check; 0 at an optimum"])
    return rows
