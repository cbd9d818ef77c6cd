"""The linear program: the largest masses that no level of a finite menu can undercut."""

from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from ruinopt.discretize.cells import rows
from ruinopt.discretize.grid import middles
from ruinopt.discretize.kernel import Array
from ruinopt.models.results.result import SolverFacts
from ruinopt.models.ruin.march import March
from ruinopt.models.ruin.outcome import NoAnswer, Outcome
from ruinopt.models.ruin.planning import Plan
from ruinopt.models.ruin.policy import Policy, evaluate
from ruinopt.models.watch import checkpoint, seconds_left

_STEPS = (0.03, 0.008, 0.002)  # each program's menu lies this closely around the last one's choice


class LinearProgram:
    """One row for each cell and each place on its menu. `grid` gives the cells, and the masses' scale."""

    def __init__(self, grid: March, menus: list[Array]) -> None:
        import cvxpy as cp

        menu, count = grid.menu, len(menus)
        # HiGHS drops small coefficients, so each is made the share of its own cell's mass that it supplies.
        self.scale = np.maximum(grid.masses, 1e-14)
        self.menus, blocks = [], []
        for cell, places in enumerate(menus):
            checkpoint()
            levels = menu.levels(places[:, None])
            business = menu.business(levels)
            found = np.atleast_2d(rows(business, grid.edges, np.array([cell]), tilts=grid.tilts))
            rises = (found[:, -1:] > 0) & (business.income + business.interest * grid.edges[cell] > 0)
            usable = np.flatnonzero(rises & menu.admitted(business, levels))
            found = found[usable] * np.r_[1.0, self.scale[: cell + 1]]
            found /= found[:, -1:]
            self.menus.append(places[usable])
            blocks.append(
                sparse.csr_array(np.pad(found * (np.abs(found) > 2e-9), ((0, 0), (0, count - 1 - cell))))
            )
        self._rows = sparse.vstack(blocks, format="csc")
        self.mass = cp.Variable(count, name="mass", nonneg=True)
        self.rows = [self._rows[:, 1:] @ self.mass <= -self._rows[:, [0]].toarray().ravel()]

    def maximising(self, weights: Array) -> Any:
        import cvxpy as cp

        return cp.Problem(cp.Maximize(weights @ self.mass), self.rows)

    def solve(self, solver: Any, options: dict[str, Any], facts: SolverFacts) -> Array:
        """The place in each cell whose row binds."""
        run = solver.solve(self.maximising(np.ones(len(self.scale))), options=options, seconds=seconds_left())
        facts.iterations += run.iterations
        facts.seconds += run.seconds
        facts.constraints, facts.variables = self._rows.shape[0], len(self.scale)
        checkpoint()
        if run.claim not in ("optimal", "inaccurate") or self.mass.value is None:
            raise NoAnswer(
                "limit" if run.claim == "limit" else "failed", f"{solver.name} stopped: {run.message}"
            )
        excess = self._rows @ np.r_[1.0, self.mass.value]
        facts.violation = max(float(excess.max()), 0.0)
        by_cell = np.split(excess, np.cumsum([len(places) for places in self.menus])[:-1])
        return np.array([places[each.argmax()] for places, each in zip(self.menus, by_cell, strict=True)])


def solve_linear(
    plan: Plan, solver: Any, options: dict[str, Any], facts: SolverFacts, tolerance: float
) -> tuple[Outcome, LinearProgram]:
    """The first menu spans every range, with what a coarser grid chose nearby. Later ones close in."""
    grid, guide = plan.march, plan.coarser
    menu, count = grid.menu, len(grid.masses)
    across = np.linspace(0, 1, 8)[:, None, None] * np.diag(menu.lengths)
    spread = (menu.neutral * (1 - np.eye(len(menu.lengths))) + across).reshape(-1, len(menu.lengths))
    near = np.clip(
        guide.policy.cell(middles(grid.edges))[:, None] + np.arange(-2, 3), 0, len(guide.places) - 1
    )
    tried = [np.r_[spread, menu.richest[0][None], guide.places[near[cell]]] for cell in range(count)]
    moves = np.array(
        list(product((-2, -1, 0, 1, 2) if len(menu.axes) == 1 else (-1, 0, 1), repeat=len(menu.axes)))
    )
    for number, step in enumerate((*_STEPS, 0.0), 1):
        checkpoint(f"Solving linear program {number} of {len(_STEPS) + 1} with {solver.name}")
        menus = [_menu(grid, cell, places, number == 1) for cell, places in enumerate(tried)]
        program = LinearProgram(grid, menus)
        chosen = program.solve(solver, options, facts)
        tried = [
            np.r_[place + step * moves, chosen[max(cell - 1, 0) : cell + 2]]
            for cell, place in enumerate(chosen)
        ]
    policy = Policy(grid.edges, menu.levels(chosen))
    curve = evaluate(menu, policy, plan.probes, tolerance / 4)
    loss = plan.grid_loss + max(plan.shortfall(curve), 0.0)
    return Outcome(
        "optimal", policy, curve, facts, loss, objective=program.scale @ program.mass.value
    ), program


def _menu(grid: March, cell: int, places: Array, with_kinks: bool) -> Array:
    menu = grid.menu
    if cell >= grid.open_cells:
        return grid.places[[cell]]
    offered = [places]
    for lever, (name, axis) in enumerate(menu.axes.items() if with_kinks else ()):
        kinks = axis.place(menu.kinks(name, menu.levels(places[-3]), grid.edges[cell]))
        offered.append(np.where(np.arange(len(menu.axes)) == lever, kinks[:, None], places[-3]))
    return np.unique(np.clip(np.concatenate(offered), 0, menu.lengths), axis=0)
