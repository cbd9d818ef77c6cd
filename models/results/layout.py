"""The page of a result."""

import math

from ruinopt.models.results.page import Page, Section, heading, probability, shown
from ruinopt.models.results.record import Record, SolverFacts

TITLES = {
    "ruin": "Probability of ruin",
    "risk-bearing": "Risk bearing",
    "prevention": "Prevention",
    "premium": "Premium",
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
_PROBABILITIES = {"ruin": "ψ", "ruin_without": "ψ without", "ruin_bound": "ψ at best"}
_MEANINGS = {
    "ruin": "ψ is the probability of ruin.",
    "ruin_without": "'Without' leaves the levers out.",
    "ruin_bound": "'At best' drops the constraints that link surplus levels.",
}
_HEADINGS = {"excess_of_loss": "retention", "quota_share": "share kept", "log_ruin": "ln ψ"}
_UNLIMITED = {"excess_of_loss": "no cover", "limit": "no limit"}


def result_page(result: Record) -> Page:
    sections = [_curve(result), _values(result), _prices(result), _checks(result)]
    return Page(
        title=TITLES.get(result.problem, result.problem),
        summary=[*([result.message] if result.message else []), *result.summary],
        sections=[section for section in sections if section.rows],
        warnings=result.warnings,
        inputs=result.inputs,
    )


def _curve(result: Record) -> Section:
    names = list(result.curve)
    order = [*names[:1], *(name for name in _PROBABILITIES if name in names), *names[1:]]
    columns = {name: [_entry(name, value) for value in result.curve[name]] for name in order}
    if "ruin_bound" in columns and (not result.constraints or columns["ruin_bound"] == columns.get("ruin")):
        del columns["ruin_bound"]
    return Section(
        f"By {heading(names[0])}" if names else "",
        [list(row) for row in zip(*columns.values(), strict=True)],
        [_PROBABILITIES.get(name) or _HEADINGS.get(name) or heading(name) for name in columns],
        " ".join(_MEANINGS[name] for name in columns if name in _MEANINGS),
    )


def _entry(name: str, value: float) -> str:
    if name in _PROBABILITIES:
        return probability(value)
    if name in _UNLIMITED and not math.isfinite(value):
        return _UNLIMITED[name]
    return shown(value, {"surplus": 7, "loss": 7, "excess_of_loss": 4, "quota_share": 4}.get(name, 5))


def _values(result: Record) -> Section:
    rows = [[heading(name).capitalize(), shown(value, 6)] for name, value in result.values.items()]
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
        measure = "ψ" if result.problem == "ruin" else "the objective"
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
