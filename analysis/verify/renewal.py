"""Ruin that is checked once a period, beside the closed form for exponential claims in geometric numbers."""

from collections.abc import Iterator

from ruinopt.analysis.verify.row import Row
from ruinopt.analysis.verify.solved import solved
from ruinopt.models.closed_forms.renewal import GeometricExponential
from ruinopt.models.laws import Exponential
from ruinopt.models.ruin.problem import RuinProblem

# Neither the period nor the mean is 1, so that leaving one out of a formula shows.
MEAN, FREQUENCY, PERIOD, LOADING = 2.0, 40.0, 0.5, 0.5
SURPLUS = [0, 100, 400]


def rows() -> Iterator[Row]:
    result = solved(
        RuinProblem,
        claims=Exponential(mean=MEAN),
        portfolio={"frequency": FREQUENCY, "loading": LOADING, "frequency_cv": 1},
        period=PERIOD,
        surplus=SURPLUS,
    )
    claims = FREQUENCY * PERIOD
    exact = GeometricExponential(claims, MEAN, (1 + LOADING) * claims * MEAN).ruin(SURPLUS)
    for surplus, ours, right in zip(SURPLUS, result.curve["ruin"], exact.tolist(), strict=True):
        item = f"Exponential claims in geometric numbers: ψ({surplus})"
        yield Row.number("Yearly renewal", item, ours, right=right, within=2e-5)
