"""The slack and the price of each constraint, at a policy that the march's rules alone have shaped."""

from collections.abc import Callable
from typing import Any

from ruinopt.models.pricing import active_rows, named_rows, prices
from ruinopt.models.results.result import Price
from ruinopt.models.ruin.model import RuinModel
from ruinopt.models.ruin.outcome import Outcome
from ruinopt.models.ruin.rows import SortedRows
from ruinopt.models.ruin.runs import FINE, Iterate, Runs
from ruinopt.solvers.audit import relative_slacks
from ruinopt.solvers.elastic import deactivated
from ruinopt.solvers.solved import fill_duals
from ruinopt.solvers.tolerances import ACTIVE


def unpriced(program: RuinModel) -> list[Price]:
    """Each constraint with its slack and no price, for rows that did not shape the present point."""
    found = []
    for name, component in named_rows(program.model).items():
        rows = active_rows(component)
        binding = bool((relative_slacks(rows) < ACTIVE).any())
        slack = min((float(row.slack()) for row in rows), default=float("inf"))
        found.append(Price(name, binding, 0.0 if binding else slack, 0.0))
    duals: Any = program.model.component("dual")
    if duals is not None and duals.import_enabled():
        duals.clear()
        duals.update((row, 0.0) for row in program.rows)
    return found


def priced(
    program: RuinModel, rows: SortedRows, outcome: Outcome, runs: Callable[[], Runs], nearness: float
) -> list[Price]:
    """Only rules of single cells have a price. One binds if its relative slack is below `nearness`."""
    found = unpriced(program)
    if not (relative_slacks(rows.in_cells) < nearness).any():
        return found
    with deactivated([*rows.caps, *rows.links]):
        local = runs()
        point = Iterate(local.menu.coordinates(program.levels()))
        local.check(point, (outcome.policy, outcome.curve), spacing=FINE.spacing)
        solved = local.linearised(nearness)
        paid = {price.name: price for price in prices(program.model, solved) if price.binding}
    fill_duals(program.model, solved)
    if (duals := program.model.component("dual")) is not None and duals.import_enabled():
        duals.update((row, 0.0) for row in (*rows.caps, *rows.links))
    return [paid.get(price.name, price) for price in found]
