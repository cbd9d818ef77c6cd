"""The program against values found without it.

Tables 1 and 2 are those of Golubin and Gridin (2010), recomputed to ten digits from the formulas for
exponential claims. The other rows come from the optimality conditions, solved apart from this package.
"""

import math
import pickle

import numpy as np
import pandas as pd
import pytest

from ruinopt.models.laws import Discrete, Lomax, as_law

LOSSES = np.array([0, 0.5, 3, 7, 11, 14, 19, 25, 45, 70, 500])


def sd(k, q=math.inf):
    return np.maximum(np.minimum(LOSSES, k), LOSSES - q)


TABLE_1 = [
    (0, math.inf, 40),
    (2, 16.09437912, 23.90562088),
    (4, 9.162907319, 15.56558048),
    (6, 5.108256238, 9.350462574),
    (8, 2.231435513, 4.297031790),
    (9, 1.053605157, 2.070214363),
]
TABLE_2 = [
    (0, 10, 40),
    (4, 8.605716746, 34.42286698),
    (8, 7.362908649, 29.45163459),
    (12, 6.265269116, 25.06107646),
    (16, 5.304380704, 21.21752282),
    (20, 4.470200166, 17.88080066),
]
ROWS = {
    **{f"C={c}": ("variation", {"mean_retained": c}, sd(k), j) for c, k, j in TABLE_1},
    **{f"q={q}": ("variation", {"max_retained": q}, sd(k, q), j) for q, k, j in TABLE_2},
    "A": (
        "variance",
        {"retained_cvar": (0.95, 15)},
        np.clip(LOSSES - 14.54238333, 0, 46.25802434),
        44.14118001,
    ),
    "B": ("variation", {"mean_retained": 2, "max_retained": 8}, sd(10.12820233, 8), 29.87179767),
    "C": ("variance", {"mean_retained": 2}, sd(16.09437912), 95.62248350),
    "D": ("variance", {"max_retained": 8}, sd(0, 8), 89.86579282),
    "E": ("utility", {"mean_retained": 2}, sd(16.09437912), 2.087550330),
    "F": ("utility", {"mean_retained": 4}, sd(12.5), 2.146019187),
    "G": ("utility", {"max_retained": 8}, sd(12.5, 8), 1.631079573),
    "H": ("variation", {"max_retained": 8, "premium": 9}, sd(3.196730527, 8), 31.47538526),
    "I": (
        "variance",
        {"retained_variance": 25},
        0.6067224921 * np.maximum(LOSSES - 6.981537607, 0),
        36.62738051,
    ),
}


def check(result, row):
    _, _, contract, objective = ROWS[row]
    assert result.status == "optimal" and not result.warnings
    assert result.values["objective"] == pytest.approx(objective, rel=1e-6)
    assert abs(result.values["objective"] - objective) <= 3 * result.error + 1e-8
    assert result.curve["indemnity"] == pytest.approx(contract, abs=2e-3, rel=1e-4)
    assert result.closed_form.difference == pytest.approx(
        abs(result.values["objective"] - objective), abs=2e-8
    )


@pytest.mark.parametrize("row", ROWS)
def test_reference_rows(pose, row):
    check(pose(ROWS[row][0], keys={"losses": LOSSES}, **ROWS[row][1]).solve(), row)


@pytest.mark.parametrize("solver", ["scs", "osqp", "highs"])
@pytest.mark.parametrize("row", ["A", "B", "G"])
def test_every_solver_agrees(pose, row, solver):
    result = pose(ROWS[row][0], keys={"losses": LOSSES}, **ROWS[row][1]).solve(solver=solver)
    check(result, row)
    assert result.solver.name == solver
    assert result.method == ("dinkelbach" if row == "B" and solver != "scs" else "convex")


@pytest.mark.parametrize(
    ("row", "prices"),
    [
        ("A", [2 * 0.05 * 46.25802434]),
        ("B", [1.3301265, 0.8159662]),
        ("C", [2 * 16.09437912]),
        ("D", [20 * math.exp(-0.8)]),
        ("E", [0.04 * 16.09437912 - 0.5]),
        ("F", [0]),
        ("G", [0.4 * math.exp(-2.05)]),
        ("I", [0.6067224921 / (1 - 0.6067224921)]),
    ],
)
def test_prices_are_the_multipliers_of_the_closed_forms(pose, row, prices):
    found = pose(ROWS[row][0], **ROWS[row][1]).solve().constraints
    assert [each.price for each in found] == pytest.approx(prices, rel=1e-4)
    assert [each.binding for each in found] == [price > 0 for price in prices]


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("C=0", "every loss in full"),
        ("C", "each loss up to 16.09: a stop-loss contract"),
        ("D", "the part of a loss above 8: a deductible"),
        (
            "B",
            "each loss up to 10.13 and the part of a loss above 18.13: "
            "a stop-loss contract with a deductible",
        ),
        ("A", "the part of a loss between 14.54 and 60.8: a single layer"),
        ("I", "60.67% of the part of a loss above 6.982"),
    ],
)
def test_the_contract_in_words(pose, row, words):
    summary = pose(ROWS[row][0], **ROWS[row][1]).solve().summary
    assert summary[0] == f"The insurer pays {words}."
    assert "held fixed" in summary[1]


def test_frequency_scales_utility_and_the_deviation_probability(pose):
    values = pose("variance", keys={"deviation": 20}, mean_retained=2).solve().values
    assert values["deviation_probability"] == pytest.approx(0.04082855, abs=1e-7)
    assert (values["mean_indemnity"], values["second_moment"]) == pytest.approx((8, 95.6224835))
    busy = {"portfolio": {"loading": 0.5, "frequency": 4}, "deviation": 40}
    values = pose("utility", keys=busy, mean_retained=2).solve().values
    assert values["objective"] == pytest.approx(4 * 2.087550330)
    assert values["deviation_probability"] == pytest.approx(0.04082855, abs=1e-7)


@pytest.mark.parametrize(
    ("limits", "paid", "variation"),
    [({"mean_retained": 2}, [1, 5, 10], 14), ({"max_retained": 8}, [1, 4.1576276, 12], 16.630510)],
)
def test_atoms(pose, limits, paid, variation):
    result = pose(claims=Discrete(values=[1, 5, 20], weights=[0.5, 0.3, 0.2]), **limits).solve()
    assert result.curve == {"loss": [1, 5, 20], "indemnity": pytest.approx(paid, abs=1e-4)}
    assert result.values["objective"] == pytest.approx(variation)


def test_an_infinite_variance_is_no_obstacle_to_a_bounded_contract(pose):
    result = pose(claims=Lomax(shape=1.5, scale=5), keys={"losses": [50, 1e9]}, mean_retained=2).solve()
    assert result.values["objective"] == pytest.approx(80, rel=1e-6)
    assert result.curve["indemnity"] == pytest.approx([50, 120], rel=1e-4)


@pytest.mark.parametrize(("file", "column"), [("danish_fire", "Total"), ("fremtpl2sev", "ClaimAmount")])
def test_real_claims_against_a_search_over_the_losses_themselves(pose, data, file, column):
    from scipy.optimize import minimize_scalar

    losses = pd.read_csv(data / f"{file}.csv")[column].to_numpy()
    q = 5 * losses.mean()

    def variation(log_k):
        paid = np.maximum(np.minimum(losses, math.exp(log_k)), losses - q)
        return np.mean(paid**2) / (0.5 * paid.mean())

    best = minimize_scalar(variation, bounds=np.log([q / 50, 100 * q]), method="bounded")
    result = pose(claims=as_law(losses), max_retained=q).solve()
    assert result.values["objective"] == pytest.approx(best.fun, rel=1e-6)
    assert any("leans on the largest losses" in warning for warning in result.warnings)


def test_the_chart_puts_the_answer_beside_the_closed_form(pose):
    result = pickle.loads(pickle.dumps(pose(max_retained=8).solve()))
    (chart,) = result.charts()
    series = {each.role: each for each in chart.series}
    assert np.max(series["answer"].x) > 7.4 + 8
    assert series["answer"].y == pytest.approx(series["closed_form"].y, abs=1e-3)
