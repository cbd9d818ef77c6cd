"""The solvers by name."""

from collections.abc import Sequence

from ruinopt.solvers.base import Kind, Solver, SolverChoiceError
from ruinopt.solvers.convex import Clarabel, Highs, Osqp, Scs
from ruinopt.solvers.ipopt import Ipopt
from ruinopt.solvers.scipy_nlp import Slsqp, TrustConstr

# The first installed solver that fits a program is its default.
SOLVERS: dict[str, Solver] = {
    solver.name: solver for solver in (Clarabel(), Scs(), Osqp(), Highs(), Ipopt(), Slsqp(), TrustConstr())
}


def register_solver(solver: Solver) -> None:
    """Make a solver from outside the package available by its name."""
    SOLVERS[solver.name.lower()] = solver


def fitting(kinds: Sequence[Kind]) -> list[str]:
    """The solvers that take any of these kinds of program, those for the first kind first."""
    return list(dict.fromkeys(name for kind in kinds for name, s in SOLVERS.items() if kind in s.kinds))


def choose(name: str | None, kinds: Sequence[Kind]) -> tuple[Solver, list[str]]:
    """The solver asked for, or the default, and a warning if the usual default is absent."""
    fit = fitting(kinds)
    if name is None:
        usual, solver = SOLVERS[fit[0]], next(SOLVERS[each] for each in fit if SOLVERS[each].version())
        warning = f"{usual.name} is not installed, so {solver.name} solved this. {usual.remedy}"
        return solver, [] if solver is usual else [warning]
    key = next((known for known in SOLVERS if _spelling(known) == _spelling(name)), None)
    if key not in fit:
        fault = "does not fit this program" if key else "is not a solver"
        raise SolverChoiceError(f"{name!r} {fault}. These fit: {', '.join(fit)}.")
    if not SOLVERS[key].version():
        raise SolverChoiceError(f"{key} is not installed. {SOLVERS[key].remedy}")
    return SOLVERS[key], []


def _spelling(name: str) -> str:
    """Capitals, and an underscore for a hyphen, make no difference to a solver's name."""
    return name.strip().lower().replace("_", "-")
