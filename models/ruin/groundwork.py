"""All that is settled before a solver runs: the model of the levers, the accuracy, and the cells."""

import math
import time
from copy import copy
from dataclasses import replace

import numpy as np

from ruinopt.discretize.grid import geometric
from ruinopt.models.errors import InputError
from ruinopt.models.ruin.book import Book
from ruinopt.models.ruin.constraints import OnLever, RuinCap
from ruinopt.models.ruin.fixed import TOLERANCE, fixed_curve
from ruinopt.models.ruin.march import March, NoLevel
from ruinopt.models.ruin.menu import Menu
from ruinopt.models.ruin.planning import Plan, plan
from ruinopt.models.ruin.policy import Policy
from ruinopt.models.ruin.problem import RuinProblem, method_of
from ruinopt.models.watch import one_thread

_SMOOTH, _ROUGH = 2e-5, 5e-4  # default tolerances of an optimised ψ


class Groundwork:
    """`plan` is None if there is nothing to choose, or if ruin is certain whatever is chosen."""

    def __init__(self, problem: RuinProblem, extensible: bool = False) -> None:
        self.problem, self.began = problem, time.perf_counter()
        self.method = method_of(problem.settings)
        self.book = book = Book(problem.claims, problem.portfolio, problem.levers)
        self.menu = self._admitted_menu() if book.free else None
        # The plain policy holds the most profitable levels at every surplus.
        self.plain = self.menu.levels(self.menu.richest[0]) if self.menu else {}
        self.plain_curve = fixed_curve(book, self.plain, TOLERANCE if book.free else self.tolerance)
        self.plan = self._planned(extensible)
        self.reported = np.array(problem.surplus or self._sensible_surpluses())
        ahead = np.sort(self.reported[self.reported > 0])
        middle = float(ahead[(len(ahead) - 1) // 2]) if len(ahead) else 0.0
        self.objective_surplus = middle if problem.objective_surplus is None else problem.objective_surplus

    @property
    def tolerance(self) -> float:
        if self.problem.settings.tolerance or not self.book.free:
            return self.problem.settings.tolerance or TOLERANCE
        # An atom of the retained claim that moves through the grid makes the scheme first order.
        return _ROUGH if len(self.book.law.atoms()[0]) or "excess_of_loss" in self.book.levers else _SMOOTH

    @property
    def plain_policy(self) -> Policy:
        far = max(float(self.reported.max()), self.book.scale)
        edges = self.plan.march.edges if self.plan else geometric(far / 100, far, 1.2)
        return Policy(edges, {name: np.full(len(edges) - 1, level) for name, level in self.plain.items()})

    def on(self, grid: March) -> "Groundwork":
        """The same on other cells."""
        assert self.plan
        moved = copy(self)
        moved.plan = replace(self.plan, march=grid)
        return moved

    def _admitted_menu(self) -> Menu:
        """If the constraints admit no level at all, the solver is left to say which of them clash."""
        menu = Menu(self.book, [rule for rule in self.problem.constraints if hasattr(rule, "admits")])
        return menu if math.isfinite(menu.richest[1]) else Menu(self.book)

    def _sensible_surpluses(self) -> list[float]:
        far = (self.plan.curve if self.plan else self.plain_curve).capital(0.005, digits=1)
        far = min(far, 1e6 * self.book.scale) if 0 < far < math.inf else 100 * self.book.scale
        unit = 10.0 ** math.floor(math.log10(far))
        far = unit * min((1, 2, 5, 10), key=lambda step: abs(math.log(step * unit / far)))
        return [float(f"{far * share:.6g}") for share in (0, 0.05, 0.1, 0.2, 0.5, 1)]

    def _planned(self, extensible: bool) -> Plan | None:
        problem, menu = self.problem, self.menu
        if menu is None:
            return None
        profitable = menu.richest[1] > 3e-13 * float(menu.business(self.plain).premium)
        if not (profitable or problem.portfolio.interest or menu.haven):
            return None
        pins = np.array([edge for rule in problem.constraints for edge in getattr(rule, "edges", ())])
        capped = [rule.surplus for rule in problem.constraints if isinstance(rule, RuinCap)]
        wanted = np.maximum(np.r_[problem.surplus or (), problem.objective_surplus or 0.0, capped], 0)
        smallest = min(1e-5, (problem.target_ruin or 1) / 10)
        linked = problem.objective == "profit" or any(
            isinstance(rule, OnLever) for rule in problem.constraints
        )
        linked = linked or (extensible and self.method.startswith("nlp"))
        try:
            with one_thread():
                return plan(
                    menu,
                    wanted,
                    pins,
                    self.tolerance,
                    cells=problem.settings.cells,
                    smallest=smallest,
                    linked=linked,
                )
        except NoLevel:
            raise InputError(
                "every level in this range loses money so fast at a small surplus that no grid can follow. "
                "Widen the range, raise the premium, or hold the lever at one level.",
                next(iter(menu.axes)),
            ) from None
