"""Seeded rules from a small grammar. Each is convex by construction, with a limit set by a known contract.

Run more of them with `python tests/models/risk_bearing/test_risk_bearing_grammar.py 300`.
"""

import re
import sys
from collections import Counter

import cvxpy as cp
import numpy as np
import pytest

from ruinopt.models import laws
from ruinopt.models.risk_bearing.problem import RiskBearingProblem


def draw_program(rng):
    unit = 10.0 ** rng.choice([0, 0, -3, 6])
    claims = [
        laws.Exponential(mean=10 * unit),
        laws.Uniform(low=0, high=20 * unit),
        laws.Lomax(shape=3.5, scale=25 * unit),
        laws.Discrete(values=10 * unit * rng.lognormal(0, 0.7, 8)),
    ][rng.integers(4)]
    objective = str(rng.choice(["variation", "utility", "variance"]))
    problem = RiskBearingProblem(
        claims=claims,
        portfolio={"loading": 0.5},
        objective=objective,
        constraints=[{"kind": "mean_retained", "at_most": 0.6 * claims.mean}] * int(rng.random() < 0.7),
        **({"variance_weight": 0.02 / unit} if objective == "utility" else {}),
    )
    return problem.build(cells=30), claims.mean


def draw_rule(rng, program, own, money):
    """A convex left side, in money."""

    def linear():
        at = int(rng.integers(len(program.loss) // 3, 2 * len(program.loss) // 3))
        choices = [program.premium, program.mean_retained, program.indemnity[at], program.retained[at], own]
        return choices[rng.integers(len(choices))]

    def term():
        a, b = linear(), linear()
        return [
            lambda: a,
            lambda: -a,
            lambda: cp.abs(a - rng.uniform(0.5, 2) * b - 0.1 * money),
            lambda: a * a / money,
            lambda: (a * a + b * b - a * b) / money,
            lambda: -cp.sqrt(a * money),
            lambda: -cp.sqrt(a * b),
            lambda: cp.sqrt(program.variance(program.retained)),
            lambda: cp.sqrt(program.second_moment + a**2),
            lambda: (program.second_moment - program.mean_indemnity**2) / money,
            lambda: program.mean(cp.abs(program.retained - a)),
        ][rng.integers(11)]()

    if rng.random() < 0.2:  # these are not convex functions, but they bound convex sets
        return -linear() * linear() / money if rng.random() < 0.5 else cp.sqrt(linear() * money)
    return sum(rng.uniform(0.5, 2) * term() for _ in range(rng.integers(1, 4)))


def outcome(seed):
    """The status, having checked all that it claims."""
    rng = np.random.default_rng(seed)
    program, money = draw_program(rng)
    own = cp.Variable(name="own", bounds=[0, 3 * money])
    sides = [draw_rule(rng, program, own, money) for _ in range(rng.integers(1, 3))]
    program.indemnity.value, own.value = rng.uniform(0.45, 0.9) * program.loss, rng.uniform(0.3, 2) * money
    known = float(program.objective.value)
    feasible = rng.random() < 0.75  # otherwise the known contract breaks the rules, and perhaps all do
    margins = rng.uniform(0.01, 0.2, len(sides)) * money * (1 if feasible else -10)
    limits = [cp.Parameter(value=side.value + margin) for side, margin in zip(sides, margins, strict=True)]
    for place, (side, limit) in enumerate(zip(sides, limits, strict=True)):
        program.add(side <= limit, name=f"rule{place}")
    result = program.solve()
    if result.status == "infeasible":
        assert not feasible
        for place, give in re.findall(r"'rule(\d)' relaxed by ([\d.e+-]*\d)", result.message)[:1]:
            limits[int(place)].value += float(give)
            assert "clash too" in result.message or program.solve().status != "infeasible"
    elif result.status == "optimal":
        for side, limit in zip(sides, limits, strict=True):
            assert side.value <= limit.value + 1e-5 * (money + abs(limit.value))
        sign = 1 if isinstance(program.objective, cp.Minimize) else -1
        assert not feasible or sign * result.values["objective"] <= sign * known + result.error
    return result.status, feasible


@pytest.mark.parametrize("seed", [*range(30), 166])  # 166 is very far from feasible
def test_a_convex_rule_is_obeyed_or_truly_infeasible(seed):
    assert outcome(seed)[0] in ("optimal", "infeasible")


if __name__ == "__main__":
    print(Counter(outcome(seed) for seed in range(int(sys.argv[1]))))
