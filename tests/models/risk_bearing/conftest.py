import pytest

from ruinopt.models.laws import Exponential
from ruinopt.models.risk_bearing.problem import RiskBearingProblem


def _pose(objective="variation", claims=None, *, theta=0.02, loading=0.5, keys=None, extra=(), **limits):
    """Exponential claims with mean 10 unless told otherwise, and a constraint for each keyword."""
    constraints = []
    for kind, limit in limits.items():
        if kind == "retained_cvar":
            constraints.append({"kind": kind, "level": limit[0], "at_most": limit[1]})
        else:
            constraints.append({"kind": kind} if kind == "no_sabotage" else {"kind": kind, "at_most": limit})
    table = {
        "claims": Exponential(mean=10) if claims is None else claims,
        "portfolio": {"loading": loading},
        "objective": objective,
        "constraints": [*constraints, *extra],
        **({"variance_weight": theta} if objective == "utility" else {}),
    }
    return RiskBearingProblem(**table | (keys or {}))


@pytest.fixture(scope="session")
def pose():
    return _pose
