"""Policy iteration and the nested grids, against plain versions that go one cell at a time."""

import math

import numpy as np
import pytest

import ruinopt
from ruinopt.discretize.cells import beyond, mass_up_to, masses, rows
from ruinopt.discretize.grid import geometric, split
from ruinopt.discretize.iteration import march
from ruinopt.discretize.menu import Menu
from ruinopt.discretize.nested import PolicyGrids
from ruinopt.discretize.policy import Policy, PolicyCurve

LAWS = [
    {"law": "gamma", "shape": 3, "scale": 0.4},
    {"law": "lomax", "shape": 2.6, "scale": 2},
    {"law": "discrete", "values": [0.5, 1, 2, 6], "weights": [0.5, 0.3, 0.15, 0.05]},
]
RETENTION = {"excess_of_loss": {"retention": [0, math.inf], "loading": 0.35}}
LEVERS = [
    RETENTION,
    {"quota_share": {"retained": [0, 1], "loading": 0.27}},
    {"franchise": {"amount": [0, 1.5]}},
]


def carry_on(doing=""):
    pass


def problem(law, lever, interest=0.0):
    portfolio = {"loading": 0.2, "interest": interest}
    return ruinopt.load({"problem": "ruin", "surplus": [0], "claims": law, "portfolio": portfolio, **lever})


def by_brute_force(menu, edges, offered):
    """The least mass among the levels offered to each cell, one cell after another."""
    [name], found = menu.axes, np.zeros(len(edges) - 1)
    for cell in range(len(found)):
        generator = menu.generator({name: offered(edges[cell])[:, None]})
        row = rows(generator, edges, np.array([cell]))
        usable = (row[:, -1] > 0) & (generator.income[:, 0] > 0)
        found[cell] = (-(row[usable, 0] + row[usable, 1:-1] @ found[:cell]) / row[usable, -1]).min()
    return beyond(found) / (1 + found.sum())


@pytest.mark.parametrize("lever", LEVERS)
@pytest.mark.parametrize("law", LAWS)
def test_policy_iteration_finds_the_least_mass_of_every_cell(law, lever):
    menu, edges = Menu(problem(law, lever).book, carry_on), geometric(0.1, 30, 1.1)
    [axis] = menu.axes.values()
    levels = np.r_[axis.level(np.linspace(0, axis.length, 1500)), axis.breakpoints]
    expected = by_brute_force(
        menu, edges, lambda surplus: np.clip(np.r_[levels, surplus], axis.low, axis.high)
    )
    assert march(menu, edges).ruin == pytest.approx(expected, abs=1e-4)


def test_a_short_slide_below_a_likely_claim_is_found():
    """From 0.37 to 0.5 the retention equals the surplus. Without that stretch ψ(0) is 0.004 higher."""
    posed = problem(LAWS[2], RETENTION)
    edges = np.r_[np.linspace(0, 3, 601), geometric(0.01, 60, 1.08)[1:] + 3]
    levels = np.r_[np.geomspace(0.3, 2, 60), math.inf]
    steps = by_brute_force(Menu(posed.book, carry_on), edges, lambda surplus: np.r_[levels, surplus])[0]
    assert steps - 0.001 < posed.solve(method="march").curve["ruin"][0] < steps + 2e-4


def test_lines_that_jump_at_the_same_surplus_share_an_edge():
    line = {"claims": {"law": "exponential", "mean": 1}, "loading": 0.2, **RETENTION}
    one, three = (
        ruinopt.load({"problem": "ruin", "surplus": [0, 5], "lines": [line] * count}).solve(method="march")
        for count in (1, 3)
    )
    assert three.status == "optimal"
    assert three.curve["ruin"] == pytest.approx(one.curve["ruin"], abs=5e-4)


@pytest.mark.parametrize("interest", [0.0, 0.05])
@pytest.mark.parametrize("law", LAWS)
def test_nested_grids_are_the_grids_solved_alone(law, interest):
    menu, edges = Menu(problem(law, RETENTION, interest).book, carry_on), geometric(0.1, 200, 1.1)
    random = np.random.default_rng(3)
    retention, surplus = random.uniform(1.5, 4, len(edges) - 1), random.uniform(0, 30, 40)
    nested = PolicyGrids(
        lambda cells: menu.generator({"excess_of_loss": retention[cells]}),
        edges,
        retention,
        [1, 2, 4],
        carry_on,
    )
    for place, parts in enumerate([1, 2, 4]):

        def generator_of(cells, parts=parts):
            return menu.generator({"excess_of_loss": retention[cells // parts]})

        fine = split(edges, parts)
        [alone] = masses(generator_of, fine, np.full(len(fine) - 1, math.inf), carry_on)
        above = beyond(alone)[fine.searchsorted(surplus) - 1] - mass_up_to(generator_of, fine, alone, surplus)
        assert nested.ruin(place, surplus) == pytest.approx(above / (1 + alone.sum()), rel=1e-7, abs=1e-12)


@pytest.mark.filterwarnings("error")
def test_masses_do_not_overflow_where_the_surplus_cannot_rise():
    """Full cover at a loss stalls the surplus in every cell, so φ grows as steeply as the rows allow."""
    menu, edges = Menu(problem(LAWS[0], RETENTION).book, carry_on), np.linspace(0, 40, 401)
    retention = np.r_[np.full(399, 0.01), math.inf]
    for found in masses(
        lambda cells: menu.generator({"excess_of_loss": retention[cells]}),
        edges,
        retention,
        carry_on,
        parts=[1, 2],
    ):
        assert np.isfinite(found).all() and found.max() > 1e20


def test_ruin_at_the_capital_of_a_policy_is_the_target_where_cells_are_wide():
    """The capital is defined by ψ(capital) = target, and its search starts from interpolated values of ψ."""
    edges = np.r_[0, np.geomspace(0.1, 200, 40)]
    policy = Policy(edges, {"quota_share": np.linspace(0.9, 0.6, 40)})
    curve = PolicyCurve(Menu(problem(LAWS[0], LEVERS[1]).book, carry_on), policy, np.array([0.0, 10.0]), 1e-4)
    targets = np.geomspace(0.5, 1e-4, 40).tolist()
    assert [curve.ruin([curve.capital(each)])[0][0] for each in targets] == pytest.approx(targets, rel=1e-6)
