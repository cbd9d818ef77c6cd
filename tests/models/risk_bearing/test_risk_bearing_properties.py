"""Seeded random problems on every kind of law."""

import math

import numpy as np
import pytest
from scipy import stats

from ruinopt.models import laws
from ruinopt.models.risk_bearing.comparison import closed_form
from ruinopt.models.risk_bearing.grid import make_grid

LAWS = {
    "exponential": lambda rng, s: laws.Exponential(mean=s),
    "gamma": lambda rng, s: laws.Gamma(shape=10 ** rng.uniform(-1.3, 2), scale=s),
    "lognormal": lambda rng, s: laws.Lognormal(meanlog=math.log(s), sdlog=rng.uniform(0.1, 2.5)),
    "lomax": lambda rng, s: laws.Lomax(shape=rng.uniform(2.05, 5), scale=s),
    "pareto": lambda rng, s: laws.Pareto(shape=rng.uniform(2.05, 5), minimum=s),
    "weibull": lambda rng, s: laws.Weibull(shape=rng.uniform(0.3, 5), scale=s),
    "uniform": lambda rng, s: laws.Uniform(low=s * rng.uniform(0, 0.9), high=s),
    "discrete": lambda rng, s: laws.Discrete(values=s * rng.lognormal(0, 1, 20)),
    "mixture": lambda rng, s: laws.Mixture(
        components=[
            laws.Exponential(mean=s),
            laws.Uniform(low=20 * s, high=30 * s),
            laws.Discrete(values=[s, 50 * s]),
        ],
        weights=[0.8, 0.1, 0.1],
    ),
    "sample": lambda rng, s: laws.as_law(s * np.round(rng.pareto(1.5, 5000) + 1, 2)),
    "spliced": lambda rng, s: laws.as_law(s * (rng.pareto(4, 4000) + 1)).with_tail(1.5 * s),
    "scipy": lambda rng, s: laws.as_law(stats.fisk(rng.uniform(3, 5), scale=s)),
}


def seeded(name, seed):
    return np.random.default_rng([list(LAWS).index(name), seed])


def cvar(law, level):
    quantile = law.exceeded(1 - level)
    return quantile + law.stop_loss(quantile) / (1 - level)


@pytest.mark.parametrize("name", LAWS)
def test_the_grid_carries_the_first_two_moments_of_the_law(name):
    law = LAWS[name](seeded(name, 0), 3.0)
    grid = make_grid(law, 20)
    assert (np.diff(grid.loss) > 0).all() and (grid.probability > 0).all()
    moments = [grid.probability @ grid.loss**power for power in range(3)]
    assert moments == pytest.approx([1, law.mean, law.second_moment], rel=1e-7)
    assert law.largest in (math.inf, grid.loss[-1])


@pytest.mark.parametrize("case", range(5))
@pytest.mark.parametrize("name", LAWS)
def test_the_solver_finds_the_closed_form(pose, name, case):
    rng = seeded(name, case)
    law, loading = LAWS[name](rng, 10 ** rng.uniform(-6, 10)), rng.uniform(0.05, 1)
    mean, q, level = (
        law.mean * rng.uniform(0.02, 0.98),
        float(law.exceeded(rng.uniform(0.01, 0.7))),
        rng.uniform(0.5, 0.99),
    )
    limits = [
        {"mean_retained": mean},
        {
            "max_retained": q,
            "premium": (1 + loading) * (law.stop_loss(q) + rng.uniform(0, 0.5) * law.limited_mean(q)),
        },
        {"mean_retained": mean, "max_retained": q},
        {"retained_cvar": (level, rng.uniform(0.05, 0.95) * cvar(law, level))},
        {"retained_variance": (law.second_moment - law.mean**2) * 10 ** rng.uniform(-2, 0)},
    ][case]
    objective = "variance" if case > 2 else str(rng.choice(["variation", "utility", "variance"]))
    losses, theta = law.exceeded(np.linspace(0.01, 0.99, 30)), loading / law.mean * 10 ** rng.uniform(-1.5, 1)
    problem = pose(objective, law, theta=theta, loading=loading, keys={"losses": losses}, **limits)
    result = problem.solve()
    assert result.status == "optimal"
    assert result.closed_form.difference <= min(2e-5 * abs(result.values["objective"]), 3 * result.error)
    assert result.curve["indemnity"] == pytest.approx(
        closed_form(problem.build(cells=8).formulation())(losses), abs=2e-3 * law.mean
    )


def treaty(name, seed, unit=1.0):
    """A law, and limits of every kind that the contract I = 0.7y meets."""
    rng = seeded(name, seed)
    law = LAWS[name](rng, unit)
    limits = {
        "mean_retained": law.mean * rng.uniform(0.32, 0.6),
        "retained_variance": (law.second_moment - law.mean**2) * rng.uniform(0.1, 0.3),
        "retained_cvar": (0.9, cvar(law, 0.9) * rng.uniform(0.32, 0.5)),
        "premium": 1.5 * law.mean * rng.uniform(0.72, 0.8),
        "no_sabotage": True,
    }
    if law.largest < math.inf:
        limits |= {
            "max_retained": law.largest * rng.uniform(0.32, 0.5),
            "cover": law.largest * rng.uniform(0.72, 0.9),
        }
    return law, limits


@pytest.mark.parametrize(
    ("name", "objective"),
    [("exponential", "variation"), ("lomax", "variance"), ("uniform", "utility"), ("discrete", "variation")],
)
def test_every_kind_at_once(pose, name, objective):
    law, limits = treaty(name, 1)
    losses = law.exceeded((np.arange(10_000)[::-1] + 0.5) / 10_000)
    sign = -1 if objective == "utility" else 1

    def solve(limits):
        result = pose(objective, law, theta=0.1 / law.mean, keys={"losses": losses}, **limits).solve()
        assert result.status == "optimal"
        return result, sign * result.values["objective"]

    result, cost = solve(limits)
    paid = np.array(result.curve["indemnity"])
    assert law.mean - result.values["mean_indemnity"] <= limits["mean_retained"] * (1 + 1e-6)
    assert 1.5 * result.values["mean_indemnity"] <= limits["premium"] * (1 + 1e-6)
    assert min(np.diff(paid).min(), np.diff(losses - paid).min()) >= -1e-6
    assert np.max(losses - paid) <= limits.get("max_retained", math.inf) + 1e-6
    assert paid.max() <= limits.get("cover", math.inf) + 1e-6
    assert np.sort(losses - paid)[-1000:].mean() <= limits["retained_cvar"][1] * 1.001
    assert np.var(losses - paid) <= limits["retained_variance"] * 1.001

    assert sum(each.price > 0 for each in result.constraints) >= 1
    for each in result.constraints:
        _, without = solve({kind: limit for kind, limit in limits.items() if kind != each.name})
        assert without <= cost + 3 * result.error
        if not each.price:
            assert without == pytest.approx(cost, abs=3 * result.error)
        else:
            limit = limits[each.name]
            step = 1e-3 * np.ravel(limit)[-1]
            eased = (limit[0], limit[1] + step) if isinstance(limit, tuple) else limit + step
            assert (cost - solve(limits | {each.name: eased})[1]) / step == pytest.approx(
                each.price, rel=0.05
            )


@pytest.mark.parametrize("objective", ["variation", "utility", "variance"])
def test_the_unit_of_money_does_not_matter(pose, objective):
    found = []
    for unit in (1, 1e-6, 1e10):
        law, limits = treaty("uniform", 2, unit)
        losses = law.exceeded([0.9, 0.5, 0.1])
        result = pose(objective, law, theta=0.1 / unit, keys={"losses": losses}, **limits).solve()
        value = result.values["objective"] / unit ** (2 if objective == "variance" else 1)
        found.append(
            (value, np.divide(result.curve["indemnity"], unit), [each.binding for each in result.constraints])
        )
    for value, paid, binding in found[1:]:
        assert (value, paid, binding) == (
            pytest.approx(found[0][0], rel=1e-7),
            pytest.approx(found[0][1], abs=1e-4),
            found[0][2],
        )
