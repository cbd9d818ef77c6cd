"""Starts that obey the constraints, or the reason why there are none."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyomo.environ as pyo

from ruinopt.discretize.kernel import Array
from ruinopt.models.pricing import active_rows, named_rows
from ruinopt.models.ruin.descent import COARSE, FINE, MIDDLE, Descent
from ruinopt.models.ruin.model import Posed
from ruinopt.models.ruin.outcome import NoAnswer
from ruinopt.models.watch import checkpoint
from ruinopt.models.words import figure
from ruinopt.solvers.bridge import Bridge
from ruinopt.solvers.clash import smallest_clash


class Feasibility:
    def __init__(self, descent: Descent, guesses: list[Array]) -> None:
        self.descent, self.posed, self.guesses = descent, descent.posed, guesses
        self.named = named_rows(self.posed.model)

    def starts(self) -> list[Array]:
        """Each obeys the linear rows, and the first obeys all. Raises `NoAnswer` if none can."""
        found = self._search()
        if not found:
            checkpoint("Looking for the constraints that clash")
            raise NoAnswer("infeasible", self._explanation())
        return found

    def _projected(self) -> list[Array]:
        posed, found = self.posed, list[Array]()
        posed.equations.use_lattice(COARSE.spacing)
        for guess in self.guesses:
            posed.place(guess)
            if not posed.project():
                return []
            places = posed.places
            fresh = all(np.abs(places - other).max() > 0.05 for other in found)
            if fresh and np.isfinite(posed.equations.masses_at(places)).all():
                found.append(places)
        if not found:
            reason = (
                "The constraints leave no policy with a positive net income at every surplus and a profit"
            )
            raise NoAnswer(
                "infeasible", f"{reason} in the end, so ruin is certain under {_listed(self.named)}."
            )
        return found

    def _search(self) -> list[Array]:
        starts = self._projected()
        for place, start in enumerate(starts):
            if self._load(start)[0]:
                return [start, *starts[:place], *starts[place + 1 :]]
        for start in starts:
            is_linear = self._load(start)[1]
            rows = [row for row, linear in zip(self.posed.rows, is_linear, strict=False) if not linear]
            sizes = [max(abs(row.lb or 0), abs(row.ub or 0)) or abs(row.body()) or 1.0 for row in rows]
            if self._give(rows, sizes, start, enough=-0.01) <= 1e-7:
                return [self.posed.places, *starts]
        return []

    def _load(self, start: Array) -> tuple[bool, Any]:
        """Put a start and its ψ into the model. Do the rows hold there, and which of them are linear?"""
        self.posed.place(start)
        with self.posed.aiming_at(self.posed.model.steering, 1.0):
            bridge = Bridge(self.posed.model)
            return bridge.violation() < 1e-8, bridge.flat.linear

    def _give(self, rows: Sequence[Any], units: Sequence[float], start: Array, enough: float) -> float:
        """The least number of `units` by which these rows must all give way, if it is above `enough`."""
        posed, descent = self.posed, self.descent
        with self._elastic(rows, units, enough) as give:
            size = max(abs(give.value), 1e-12 if enough == -np.inf else 0.1)
            posed.model.scaling_factor[give] = 1 / size

            def aim() -> tuple[Any, float]:
                posed.equations.pull = 1e-6 * size / len(posed.surplus)
                return give + posed.model.steering, len(posed.surplus) / size

            for stage in (COARSE, MIDDLE, FINE):
                solved = descent.run(start, stage, aim)
                if solved.run.claim == "failed" and stage is COARSE:
                    raise NoAnswer("failed", f"{descent.solver.name} stopped: {solved.run.message}")
                found = descent.check(solved)
                start = found.places
                needed = max(_broken_by(row) / unit for row, unit in zip(rows, units, strict=True))
                if solved.violation > 1e-5:
                    return np.inf
                if enough > -np.inf and not -1e-3 < needed < 0.05:
                    break
        return needed

    @contextmanager
    def _elastic(self, rows: Sequence[Any], units: Sequence[float], enough: float) -> Iterator[Any]:
        block = self.posed.model.elastic = pyo.Block()
        needed = max(_broken_by(row) / unit for row, unit in zip(rows, units, strict=True))
        block.give = pyo.Var(
            bounds=(enough if enough > -np.inf else None, None), initialize=max(needed, enough)
        )
        block.rows = pyo.ConstraintList()
        for row, unit in zip(rows, units, strict=True):
            row.deactivate()
            if row.has_lb():
                block.rows.add(row.body + unit * block.give >= row.lb)
            if row.has_ub():
                block.rows.add(row.body - unit * block.give <= row.ub)
        try:
            yield block.give
        finally:
            self.posed.model.scaling_factor.pop(block.give, None)
            self.posed.model.del_component(block)
            for row in rows:
                row.activate()

    @contextmanager
    def _only(self, names: Sequence[str]) -> Iterator[None]:
        dropped = [row for name, rows in self.named.items() if name not in names for row in active_rows(rows)]
        for row in dropped:
            row.deactivate()
        try:
            yield
        finally:
            for row in dropped:
                row.activate()

    def _explanation(self) -> str:
        def feasible(names: tuple[str, ...]) -> bool:
            with self._only(names):
                return bool(self._search())

        clash = smallest_clash(list(self.named), feasible)
        if not clash:
            return "No policy keeps within the bounds that were set on the variables. Widen them."
        together = "together" if len(clash) > 1 else "with these levers"
        sentences = [f"{_listed(clash)} cannot hold {together}."]
        for name in [name for name in clash if name in _limits(self.posed)] or clash[:1]:
            rows = active_rows(self.named[name])
            with self._only([other for other in clash if other != name]):
                starts = self._search()
            with self._only(clash):
                needed = self._least_give(rows, starts[:2])
            if np.isfinite(needed):
                sentences.append(what_would_hold(self.posed, name, needed))
        return " ".join(sentences)

    def _least_give(self, rows: list[Any], starts: list[Array]) -> float:
        needed = np.inf
        for start in starts:
            self._load(start)
            try:
                needed = min(needed, self._give(rows, [1.0] * len(rows), start, -np.inf))
            except NoAnswer:
                continue  # the clash is known, and only the nearest value is not
        return needed


def _broken_by(row: Any) -> float:
    return -float(row.slack())


def _listed(names: Any) -> str:
    quoted = [repr(name) for name in names]
    return " and ".join(filter(None, [", ".join(quoted[:-1]), *quoted[-1:]]))


def _limits(posed: Posed) -> dict[str, float]:
    return {rule.label: rule.at_most for rule in posed.problem.constraints if hasattr(rule, "at_most")}


def what_would_hold(posed: Posed, name: str, needed: float) -> str:
    if name in (limits := _limits(posed)):
        return f"{name!r} would hold with at_most = {_rounded_up(limits[name] + needed)}."
    return f"{name!r} would hold if it gave way by {_rounded_up(needed)}."


def _rounded_up(limit: float) -> str:
    """To four digits, on the side that works."""
    step = 10.0 ** (np.floor(np.log10(abs(limit))) - 3) if limit else 1.0
    return figure(float(np.ceil(limit / step + 0.05 * bool(limit)) * step), 4).replace(",", "")
