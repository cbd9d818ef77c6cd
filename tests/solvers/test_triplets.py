"""Lists of entries, against dense matrices."""

import numpy as np
import pytest

from ruinopt.solvers.triplets import Assembly, Triplets


def drawn(rng, shape, count):
    return Triplets(rng.normal(size=count), *rng.integers(0, shape, (count, 2)).T)


@pytest.mark.parametrize("count", [0, 1, 12, 4000])  # the last has enough terms for a dense product
def test_a_product_is_that_of_the_dense_matrices(count):
    rng = np.random.default_rng(count)
    left, right = drawn(rng, (7, 5), count), drawn(rng, (5, 9), count)
    expected = left.matrix((7, 5)).toarray() @ right.matrix((5, 9)).toarray()
    assert left.product(right, 5).matrix((7, 9)).toarray() == pytest.approx(expected)


def test_entries_are_assembled_in_any_order_and_without_those_left_out():
    rng = np.random.default_rng(0)
    entries = drawn(rng, (4, 6), 30)
    assembly = Assembly(entries, lambda row, col: Triplets(row + 1.0, row, col - 1), 5)
    for given in (entries, entries.where(rng.permutation(30)[:20])):
        found = np.zeros((4, 5))
        found[assembly.pattern] = assembly.of(given)
        assert found == pytest.approx(given.matrix((4, 6)).toarray()[:, 1:] * np.arange(1, 5)[:, None])
