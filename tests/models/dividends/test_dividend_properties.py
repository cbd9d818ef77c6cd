"""What must hold for any book, on seeded random ones."""

import numpy as np
import pytest

QUICK = {"method": "policy-iteration", "cells": 128}
SURPLUS = np.array([0, 0.3, 1, 2.5, 6, 20, 100])


def random_book(seed, unit=1.0):
    rng = np.random.default_rng(seed)
    laws = [
        {"law": "gamma", "shape": rng.uniform(0.5, 4), "scale": 0.5 * unit},
        {"law": "lomax", "shape": rng.uniform(1.5, 4), "scale": 2 * unit},
        (unit * rng.lognormal(size=12)).tolist(),
    ]
    portfolio = {"frequency": rng.uniform(0.5, 20), "loading": rng.uniform(0.05, 0.5)}
    return {
        "claims": laws[seed % 3],
        "portfolio": portfolio,
        "discount": rng.uniform(0.01, 0.1),
        "surplus": unit * SURPLUS,
    }


def dividends(result):
    assert result.status == "optimal"
    return np.array(result.curve["dividends"])


@pytest.mark.parametrize("seed", range(9))
def test_dividends_exceed_the_surplus_and_rise_at_least_one_for_one(book, seed):
    problem = book(**random_book(seed), injections={"cost": 1.3} if seed % 2 else None)
    values, business = dividends(problem.solve(**QUICK)), problem.book.at({})
    assert (values >= SURPLUS + business.income / (business.rate + problem.discount) - 1e-9).all()
    assert (values <= SURPLUS + business.income / problem.discount).all()
    assert (np.diff(values) >= np.diff(SURPLUS) - 1e-9).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_further_lever_never_lowers_dividends(book, seed):
    keys = random_book(seed)
    dearer = 1.2 * keys["portfolio"]["loading"]
    further = {
        "max_rate": None,
        "quota_share": {"retained": [0.2, 1], "loading": dearer},
        "excess_of_loss": {"retention": {"choices": [2, 5, np.inf]}, "loading": dearer},
        "injections": {"cost": 1.5},
    }
    keys["max_rate"] = 0.5 * float(book(**keys).book.at({}).drift)
    first = before = book(**keys).solve(**QUICK)
    for key, table in further.items():
        keys[key] = table
        after = book(**keys).solve(**QUICK)
        assert (dividends(after) >= dividends(before) - after.error - before.error).all(), key
        before = after
    assert dividends(after)[0] > dividends(first)[0]


@pytest.mark.parametrize(("seed", "unit"), [(0, 1e-6), (1, 1e9), (2, 1e4)])
def test_the_unit_of_money_does_not_matter(book, seed, unit):
    lever = {"quota_share": {"retained": [0.2, 1], "loading": 0.55}}
    plain, scaled = (book(**random_book(seed, each), **lever).solve(cells=128) for each in (1.0, unit))
    assert dividends(scaled) / unit == pytest.approx(dividends(plain), rel=1e-5)
    assert np.array(scaled.bands) / unit == pytest.approx(plain.bands, rel=1e-3)
