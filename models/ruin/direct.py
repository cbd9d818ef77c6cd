"""The answers that need no Pyomo model: a fixed contract, certain ruin, the march, and the linear program."""

import numpy as np

from ruinopt.models.results.result import SolverFacts
from ruinopt.models.ruin.outcome import Outcome
from ruinopt.models.ruin.specification import Specification


def needs_model(specification: Specification) -> bool:
    mesh = specification.mesh
    return mesh is not None and not mesh.march.certain_ruin and specification.problem.method.startswith("nlp")


def solve_directly(specification: Specification) -> Outcome:
    mesh, method, settings = specification.mesh, specification.problem.method, specification.problem.settings
    facts = SolverFacts("numpy", np.__version__)
    if mesh is None or mesh.march.certain_ruin:
        policy, curve = (
            (mesh.march.policy, mesh.curve)
            if mesh
            else (specification.baseline_policy, specification.baseline_curve)
        )
        outcome = Outcome("certain_ruin" if mesh or curve.certain else "evaluated", policy, curve, facts)
        if settings.solver:
            from ruinopt.solvers.registry import choose

            choose(settings.solver, ["linear" if method == "lp" else "nonlinear"])
            outcome.warnings.append("There is nothing to optimise, so no solver was called.")
        return outcome
    if method == "march":
        facts.variables = len(mesh.march.masses)
        return Outcome("optimal", mesh.march.policy, mesh.curve, facts, mesh.error)
    from ruinopt.models.ruin.lp import solve_linear
    from ruinopt.solvers.registry import choose

    solver, notes = choose(settings.solver or "highs", ["linear"])
    outcome = solve_linear(specification, solver, settings.options)[0]
    outcome.warnings[:0] = notes
    return outcome
