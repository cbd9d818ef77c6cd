"""The linear program: the largest masses that no level of a finite menu can undercut."""

from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from ruinopt.discretize.cells import rows
from ruinopt.discretize.dynamics import Array
from ruinopt.discretize.grid import middles
from ruinopt.discretize.march import March
from ruinopt.discretize.menu import loss_rate
from ruinopt.discretize.mesh import EVALUATION
from ruinopt.discretize.policy import Policy, evaluate
from ruinopt.discretize.ridges import boundaries, kinks
from ruinopt.discretize.scores import Scores
from ruinopt.discretize.space import admits
from ruinopt.models.results.result import SolverFacts
from ruinopt.models.ruin.outcome import NoAnswer, Outcome
from ruinopt.models.ruin.specification import Specification
from ruinopt.models.watch import checkpoint, seconds_left

LEAST_COEFFICIENT = 2e-9  # of a row scaled to one: HiGHS would drop a smaller one, so no solver gets it
_STEPS = (0.03, 0.008, 0.002)  # each program's menu lies this closely around the last one's choice


class LinearProgram:
    """One row for each cell and each point on its menu. `grid` gives the cells, and the masses' scale."""

    def __init__(self, grid: March, menus: list[Array]) -> None:
        import cvxpy as cp

        menu, count = grid.menu, len(menus)
        # HiGHS drops small coefficients, so each is made the share of its own cell's mass that it supplies.
        self.scale = np.maximum(grid.masses, 1e-14)
        self.menus, blocks = [], []
        for cell, points in enumerate(menus):
            checkpoint()
            levels = menu.levels(points[:, None])
            business = menu.generator(levels)
            found = np.atleast_2d(rows(business, grid.edges, np.array([cell]), slopes=grid.slopes))
            rises = (found[:, -1:] > 0) & (business.income + business.interest * grid.edges[cell] > 0)
            usable = np.flatnonzero(rises & admits(grid.rules[cell], levels, business))
            found = found[usable] * np.r_[1.0, self.scale[: cell + 1]]
            found /= found[:, -1:]
            self.menus.append(points[usable])
            found *= np.abs(found) > LEAST_COEFFICIENT
            blocks.append(sparse.csr_array(np.pad(found, ((0, 0), (0, count - 1 - cell)))))
        self._rows = sparse.vstack(blocks, format="csc")
        self.mass = cp.Variable(count, name="mass", nonneg=True)
        self.rows = [self._rows[:, 1:] @ self.mass <= -self._rows[:, [0]].toarray().ravel()]

    def maximising(self, weights: Array) -> Any:
        import cvxpy as cp

        return cp.Problem(cp.Maximize(weights @ self.mass), self.rows)

    def solve(self, solver: Any, options: dict[str, Any], facts: SolverFacts) -> Array:
        """The point in each cell whose row binds."""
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
        by_cell = np.split(excess, np.cumsum([len(points) for points in self.menus])[:-1])
        return np.array([points[each.argmax()] for points, each in zip(self.menus, by_cell, strict=True)])


def solve_linear(
    specification: Specification, solver: Any, options: dict[str, Any]
) -> tuple[Outcome, LinearProgram]:
    """The first menu spans every range, with what a coarser grid chose nearby. Later ones close in."""
    mesh, facts = specification.mesh, SolverFacts(solver.name, solver.version() or "")
    assert mesh
    grid, guide = mesh.march, mesh.coarser
    menu, count = grid.menu, len(grid.masses)
    across = np.linspace(0, 1, 8)[:, None, None] * np.diag(menu.lengths)
    spread = (menu.neutral * (1 - np.eye(len(menu.lengths))) + across).reshape(-1, len(menu.lengths))
    near = np.clip(
        guide.policy.cell(middles(grid.edges))[:, None] + np.arange(-2, 3), 0, len(guide.coordinates) - 1
    )
    tried = [
        np.r_[spread, menu.most_profitable[0][None], guide.coordinates[near[cell]]] for cell in range(count)
    ]
    moves = np.array(
        list(product((-2, -1, 0, 1, 2) if len(menu.axes) == 1 else (-1, 0, 1), repeat=len(menu.axes)))
    )
    for number, step in enumerate((*_STEPS, 0.0), 1):
        checkpoint(f"Solving linear program {number} of {len(_STEPS) + 1} with {solver.name}")
        menus = [_menu(grid, cell, points, number == 1) for cell, points in enumerate(tried)]
        program = LinearProgram(grid, menus)
        chosen = program.solve(solver, options, facts)
        tried = [
            np.r_[point + step * moves, chosen[max(cell - 1, 0) : cell + 2]]
            for cell, point in enumerate(chosen)
        ]
    policy = Policy(grid.edges, menu.levels(chosen))
    curve = evaluate(menu, policy, mesh.probes, EVALUATION * specification.tolerance)
    loss = mesh.error + max(mesh.shortfall(curve), 0.0)
    return Outcome(
        "optimal", policy, curve, facts, loss, objective=program.scale @ program.mass.value
    ), program


def _menu(grid: March, cell: int, points: Array, first: bool) -> Array:
    """The first also has the kinks, and the boundaries of the cell's rule, along each axis."""
    menu, rule, offered = grid.menu, grid.rules[cell], [points]
    if not grid.searched[cell]:
        return grid.coordinates[[cell]]
    if first:
        scores, through = Scores.single(menu, loss_rate, rule, grid.edges[cell]), points[-3]
        for axis, alone in enumerate(np.eye(len(through), dtype=bool)):
            at_kinks = kinks(menu, scores.surplus, axis, through[None])
            special = np.hstack([at_kinks, boundaries(scores, scores.cells, axis, through[None])])
            offered.append(np.where(alone, special[~np.isnan(special), None], through))
        if rule is not None:  # so that some point is admitted
            offered.append(grid.coordinates[[cell]])
    return np.unique(np.clip(np.concatenate(offered), 0, menu.lengths), axis=0)
