"""An answer's policy in narrower steps, wherever a level slides along the surplus."""

from dataclasses import replace

from ruinopt.discretize.mesh import EVALUATION
from ruinopt.discretize.sliding import STEPS_SHARE, Sliding
from ruinopt.models.ruin.outcome import Outcome
from ruinopt.models.ruin.specification import Specification


def with_narrow_steps(specification: Specification, outcome: Outcome) -> Outcome:
    """The outcome with its sliding levels in narrow steps, if the cells were chosen with that in view."""
    mesh, tolerance = specification.mesh, specification.tolerance
    if not (mesh and mesh.sliding and outcome.status == "optimal"):
        return outcome
    sliding = mesh.sliding
    if not outcome.policy.same_as(mesh.march.policy):
        own = Sliding.of(mesh.march.menu, outcome.policy, outcome.curve, mesh.probes, EVALUATION * tolerance)
        if own and (own.limit.ruin(mesh.probes)[0] <= sliding.limit.ruin(mesh.probes)[0]).all():
            sliding = own
        else:
            outcome.facts.source, outcome.facts.gain = "march", 0.0
    policy, curve, loss = sliding.in_steps(STEPS_SHARE * tolerance)
    return replace(outcome, policy=policy, curve=curve, loss=mesh.sliding_error + loss)
