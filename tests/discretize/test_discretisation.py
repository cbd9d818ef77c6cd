"""The array routines, each against a plain and slow way to the same numbers."""

import math

import numpy as np
import pytest
from scipy import linalg

from ruinopt.discretize.cells import beyond, mass_up_to, masses, rows
from ruinopt.discretize.dynamics import Generator
from ruinopt.discretize.extrapolation import extrapolate
from ruinopt.discretize.grid import equidistribute
from ruinopt.discretize.line_search import lowest, roots
from ruinopt.discretize.spline import SplineRows
from ruinopt.discretize.stretch import EvenGrids
from ruinopt.discretize.table import CubicTable
from ruinopt.discretize.toeplitz import EvenCells, deconvolve
from ruinopt.models.contracts.integrals import ClaimIntegrals, TabulatedIntegrals
from ruinopt.models.contracts.loss import Loss
from ruinopt.models.laws import Exponential


class UnitExponential:
    def survival(self, y):
        return np.exp(-y)

    def first(self, y):
        return -np.exp(-y)

    second = survival


EXACT = ClaimIntegrals(Exponential(mean=1))
TABLE = CubicTable(UnitExponential(), np.linspace(0, 60, 6001), light=True)


def generator(retained, income):
    return Generator(retained, np.array(1.0), np.array(income), 0.0, np.array(income))


def carry_on():
    """A checkpoint that never stops the work."""


def test_a_table_finds_the_same_pieces_for_many_points_as_for_one():
    points = np.r_[0, 1e-300, 0.01, 60, 1e9, np.random.default_rng(0).uniform(0, 61, 500), np.arange(64) / 4]
    assert TABLE.second(points).tolist() == [TABLE.second(np.array([point]))[0] for point in points]


@pytest.mark.parametrize("count", [1, 100, 128, 700])
def test_deconvolution_against_substitution(count):
    pivot, weight, source = np.random.default_rng(count).uniform(
        [[1], [0], [0]], [[2], [1 / count], [1]], (3, count)
    )
    matrix = np.diag(pivot) - np.tril(linalg.toeplitz(weight), -1)
    assert deconvolve(pivot, weight, source, carry_on) == pytest.approx(
        np.linalg.solve(matrix, source), rel=1e-11
    )


@pytest.mark.parametrize("count", [1, 100, 401, 1024, 2501])
@pytest.mark.parametrize("band", [1, 40, math.inf])
@pytest.mark.parametrize("loading", [1e-6, 0.1, 10])
def test_deconvolution_with_one_pivot_against_substitution(count, band, loading):
    weight, source = np.random.default_rng(count).random((2, count)) * np.exp(-np.arange(count) / 20)
    weight[np.arange(count) >= band] = 0  # as under a cap on the claims
    pivot = float((1 + loading) * weight.sum())
    matrix = pivot * np.eye(count) - np.tril(linalg.toeplitz(weight), -1)
    exact = linalg.solve_triangular(matrix, source, lower=True)
    assert deconvolve(pivot, weight, source, carry_on) == pytest.approx(exact, abs=1e-13 * exact.max())


def test_nested_even_grids_agree_with_the_equation_of_each_cell():
    flow, surplus = (
        generator(0.8 * Loss(EXACT).layer(0.1, 2.0), 0.9),
        np.array([0, 0.3, 1.6, 2.5, 7.77, 9.99]),
    )
    grids = [EvenCells(flow, 10, count) for count in (16, 32, 64)]
    solved = [cells.masses_and_rest(carry_on) for cells in grids]
    for cells, found, ruin in zip(grids, solved, EvenGrids(flow, 10, solved).ruin(surplus), strict=True):
        above = beyond(found)[cells.edges.searchsorted(surplus, "right") - 1]
        passed = mass_up_to(lambda _: flow, cells.edges, found[:-1], surplus)
        assert ruin == pytest.approx((above - passed) / (1 + found.sum()), abs=1e-13)


def test_even_and_uneven_cells_solve_the_same_equations():
    flow = generator(0.8 * Loss(EXACT).layer(0.1, 2.0), 0.9)
    even = EvenCells(flow, 10, 100)
    found = even.masses(np.empty(0), carry_on)
    [banded] = masses(lambda _: flow, np.r_[even.edges, 11], np.full(101, 1.6), carry_on)
    assert banded == pytest.approx([*found, even.rest(found)], rel=1e-8)
    # Without interest the scheme keeps ψ(0) = λ·EZ/c exactly.
    assert 1 - 1 / (1 + banded.sum()) == pytest.approx(flow.kernel.mean / 0.9, rel=1e-12)


def test_sloping_cells_are_far_more_accurate():
    # Exponential claims with a loading of 1/4 have φ′ ∝ exp(−x/5).
    flow, edges = generator(Loss(TabulatedIntegrals(EXACT, 1.0)), 1.25), np.arange(22.0)
    exact = -4 * np.diff(np.exp(-edges / 5))[:-1]

    def missed(slopes):
        found = rows(flow, edges, np.arange(20)[:, None], slopes=slopes)
        return np.abs(np.linalg.solve(found[:, 1:], -found[:, 0]) - exact).max()

    assert missed(np.full(21, -0.2)) < missed(None) / 50


@pytest.mark.parametrize("order", [1, 2])
def test_the_error_of_an_extrapolation_covers_the_truth(order):
    widths = 0.1 / 2 ** np.arange(4)
    limit, error = extrapolate([np.array([1 + width**order + width**4]) for width in widths])
    assert abs(limit - 1) <= error < widths[-1] ** order


def test_equidistribution_keeps_the_count_and_the_pins():
    edges = equidistribute(np.array([0, 1, 10.0]), np.array([3, 1.0]), 40, np.array([0.5, 0.5001, 7, 99]))
    assert len(edges) == 41
    assert {0, 0.5, 0.5001, 7, 10} <= set(edges)
    assert (np.diff(edges) > 0).all()
    assert (edges < 1).sum() == pytest.approx(30, abs=1)


def test_the_search_finds_the_deeper_basin_and_stops_at_a_wall():
    def two_basins(x):
        return np.minimum((x - 1.234) ** 2, 3 * (x - 4.321) ** 2 - 0.01)

    def value(functions, x):
        return np.where(functions[:, None] == 0, two_basins(x), np.where(x < 2.5, np.inf, x))

    found, _ = lowest(value, np.ones((2, 1)), np.tile(np.linspace(0, 6, 20), (2, 1)), 6, np.full(2, 1e-3))
    assert found[0] == pytest.approx(4.321, abs=2e-3)
    assert found[1] == pytest.approx(2.5, abs=1e-5)


def test_roots_are_found_in_every_bracket():
    low, high, cubes = np.zeros(3), np.full(3, 4.0), np.array([1.0, 8, 27])
    assert roots(lambda x: x**3 - cubes, low, high, -cubes, 64 - cubes) == pytest.approx([1, 2, 3], rel=1e-11)


def test_spline_rows_are_exact_at_the_ends_and_close_between():
    spline = SplineRows(lambda _, places: np.exp(places), (3, 1), np.array([2.0]), 0.01)
    spline.move(np.array([[0.0], [0.777], [2.0]]))
    assert spline.rows()[[0, 2], 0] == pytest.approx(np.exp([0, 2]), rel=1e-12)
    for derivative in ((), (0,), (0, 0)):
        assert spline.rows(*derivative)[1, 0] == pytest.approx(np.exp(0.777), rel=1e-4)
