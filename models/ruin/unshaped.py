"""Constraints at a policy that was found without them."""

from collections.abc import Sequence

import numpy as np

from ruinopt.models.errors import InputError
from ruinopt.models.pricing import active_rows, named_rows, prices
from ruinopt.models.results.result import Price
from ruinopt.models.ruin.feasibility import what_would_hold
from ruinopt.models.ruin.model import HOLDS, Posed
from ruinopt.models.ruin.outcome import NoAnswer, Outcome
from ruinopt.solvers.audit import relative_slacks
from ruinopt.solvers.base import Run
from ruinopt.solvers.bridge import Bridge
from ruinopt.solvers.nonlinear import Point


def accepts(posed: Posed, outcome: Outcome) -> bool:
    """Whether the model, as the user may have extended it, allows this policy. It is loaded either way."""
    places = posed.equations.menu.places(outcome.policy.levels)
    posed.place(places)
    posed.show(outcome.policy, outcome.curve)
    if np.abs(posed.places - places).max() > 1e-9 or not posed.holds():
        return False
    outcome.policy = posed.policy()
    return True


def slacks(posed: Posed) -> list[Price]:
    found = []
    for name, component in named_rows(posed.model).items():
        rows = active_rows(component)
        binding = bool((relative_slacks(rows) < 1e-6).any())
        slack = min((float(row.slack()) for row in rows), default=float("inf"))
        found.append(Price(name, binding, 0.0 if binding else slack, 0.0))
    return found


def priced(posed: Posed, unlinked: Posed, outcome: Outcome, nearness: float) -> list[Price]:
    """At the unlinked optimum, only the constraints that the march obeyed can have a price."""
    paid: dict[str, Price] = {}
    if unlinked.rows:
        unlinked.equations.use_lattice(0.001)
        unlinked.place(unlinked.equations.menu.places(outcome.policy.levels))
        unlinked.calibrate(outcome.policy, outcome.curve)
        bridge = Bridge(unlinked.model)
        solved = bridge.check(Point(Run("optimal"), bridge.start), nearness)
        paid = {price.name: price for price in prices(unlinked.model, solved) if price.binding}
    return [paid.get(price.name, price) for price in slacks(posed)]


def require(posed: Posed, names: Sequence[str] | None = None) -> None:
    """For a policy that no choice could improve, the first broken constraint is the clash."""
    for name, component in named_rows(posed.model).items():
        rows = active_rows(component)
        if (names is None or name in names) and (relative_slacks(rows) < -HOLDS).any():
            remedy = what_would_hold(posed, name, -min(float(row.slack()) for row in rows))
            raise NoAnswer("infeasible", f"{name!r} cannot hold with these levers. {remedy}")


def refuse_links(posed: Posed, method: str) -> None:
    """For the methods that choose each cell's level on its own."""
    if not posed.minimises_ruin:
        raise refusal(method, "this objective")
    expressible = {rule.label for rule in posed.problem.constraints if hasattr(rule, "admits")}
    if others := [repr(name) for name in named_rows(posed.model) if name not in expressible]:
        raise refusal(method, ", ".join(others))


def refusal(method: str, what: str) -> InputError:
    return InputError(f"{method} cannot express {what}. Choose nlp or nlp-full.", "solve.method")
