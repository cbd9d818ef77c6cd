"""A user's constraint class may read `model.capital`, as a row on a built constant treaty may."""

import pytest

import ruinopt


class CapitalCap(ruinopt.Constraint):
    problem = "ruin"
    kind = "capital_cap"
    at_most: float

    def rows(self, program):
        return [program.model.capital <= self.at_most]


def book(objective, retained):
    return ruinopt.RuinProblem(
        claims={"law": "exponential", "mean": 1},
        portfolio={"loading": 0.5},
        quota_share={"retained": retained, "loading": 0.6},
        objective=objective,
        objective_surplus=5,
        target_ruin=0.005,
        cost_of_capital=0.001,
        constraints=[{"kind": "constant"}, CapitalCap(at_most=10)],
    )


@pytest.mark.parametrize("objective", ["profit", "economic_profit"])
def test_the_cap_on_capital_binds(objective):
    # Keeping b, ψ(x) = (b/c)·exp(−(1/b − 1/c)·x) with c = 1.6·b − 0.1, which is 0.005 at x = 10 for this b.
    for result in book(objective, [0.3, 1]).solve(), book(objective, [0.3, 1]).build().solve():
        assert result.values["capital"] == pytest.approx(10, rel=1e-4)
        assert result.curve["quota_share"][0] == pytest.approx(0.61716, rel=1e-3)


def test_the_cap_on_capital_rules_out_a_choice():
    result = book("profit", {"choices": [0.5, 1]}).solve()
    assert [each["feasible"] for each in result.alternatives] == [True, False]
