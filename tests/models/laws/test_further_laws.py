"""The generalised Pareto, Burr, banded and phase-type laws."""

import numpy as np
import pytest
from scipy import integrate, linalg, special, stats

import ruinopt
from ruinopt import InputError, as_law

CYCLE = {"law": "phase_type", "start": [0.6, 0.4, 0], "rates": [[-3, 2, 0], [0, -1, 0.5], [4, 0, -5]]}
LAWS = {
    "generalised Pareto": (
        {"law": "generalised_pareto", "xi": 0.2, "scale": 2, "minimum": 1},
        stats.genpareto(0.2, 1, 2).sf,
    ),
    "bounded": ({"law": "Generalized Pareto", "xi": -0.25, "scale": 2}, stats.genpareto(-0.25, 0, 2).sf),
    "Burr": ({"law": "burr", "power": 0.7, "shape": 6, "scale": 9}, stats.burr12(0.7, 6, scale=9).sf),
    "banded": (
        {"law": "banded", "edges": [1, 2, 4, 8], "counts": [6, 0, 2]},
        lambda t: np.interp(t, [1, 2, 4, 8], [1, 0.25, 0.25, 0]),
    ),
    "phase-type": (CYCLE, lambda t: CYCLE["start"] @ linalg.expm(t * np.array(CYCLE["rates"])).sum(axis=1)),
}


@pytest.mark.parametrize("name", LAWS)
def test_moments_against_quadrature(name):
    table, survival = LAWS[name]
    law, t = as_law(table), 1.5

    def beyond(function):
        pieces = zip([t, 2, 4, 8], [2, 4, 8, np.inf], strict=True)
        return sum(integrate.quad(function, *ends, epsrel=1e-11)[0] for ends in pieces)

    assert law.survival(t) == pytest.approx(survival(t), rel=1e-9)
    assert law.stop_loss(t) == pytest.approx(beyond(survival), rel=1e-8)
    assert law.stop_loss_square(t) == pytest.approx(beyond(lambda y: 2 * (y - t) * survival(y)), rel=1e-8)
    assert law.survival(law.exceeded([0.9, 0.25, 1e-6])) == pytest.approx([0.9, 0.25, 1e-6], rel=1e-7)


@pytest.mark.parametrize(("power", "shape"), [(2, 0.5), (0.5, 4), (4, 0.5), (3, 0.4), (50, 0.1), (0.2, 30)])
def test_the_burr_law_has_the_moments_below_its_tail_index(power, shape):
    law = as_law({"law": "burr", "power": power, "shape": shape, "scale": 1})
    exact = [
        shape * special.beta(shape - n / power, 1 + n / power) if power * shape > n else np.inf
        for n in (1, 2)
    ]
    assert [law.mean, law.second_moment] == pytest.approx(exact, rel=1e-7)
    assert law.warnings() == []


def test_phase_type_claims_have_a_closed_form():
    erlang = {"law": "phase_type", "start": [1, 0], "rates": [[-2, 2], [0, -2]]}
    levers = {"deductible": {"amount": 0.3}, "quota_share": {"retained": 0.7, "loading": 0.3}}
    mixed = {
        "law": "mixture",
        "components": [{**CYCLE, "weight": 1}, {"law": "exponential", "mean": 2, "weight": 1}],
    }
    phases, gamma, *others = (
        ruinopt.RuinProblem(
            claims=claims, portfolio={"loading": 0.25}, surplus=[0, 1, 5, 20], **levers
        ).solve()
        for claims in (erlang, {"law": "gamma", "shape": 2, "rate": 2}, CYCLE, mixed)
    )
    assert phases.curve["ruin"] == pytest.approx(gamma.curve["ruin"], abs=1e-8)
    for result in (phases, *others):
        assert result.closed_form.name == "phase-type claims"
        assert result.closed_form.difference < 1e-6
    assert as_law(erlang).mgf_slope(1) == pytest.approx(3)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({**CYCLE, "start": [0.5, 0.2, 0]}, "start: adds up to 0.7"),
        ({**CYCLE, "rates": [[-1, 1]]}, "rates: must list 3 rows"),
        ({**CYCLE, "rates": [[-1, 2, 0], [0, -1, 0], [0, 0, -1]]}, "rates: row 1"),
        ({**CYCLE, "rates": [[-2, 1, 0], [0, -1, 1], [0, 1, -1]]}, "rates: .*never leave"),
        ({"law": "banded", "edges": [0, 2, 1], "counts": [1, 1]}, "edges: must rise"),
        ({"law": "banded", "edges": [0, 1, np.inf], "counts": [1, 1]}, "open top band"),
        ({"law": "banded", "edges": [0, 1], "counts": [1, 1]}, "counts: .*one fewer"),
        ({"law": "burr", "c": 1, "shape": 2, "scale": 1}, "c: .*power"),
        ({"law": "generalised_pareto", "xi": 0.1, "scale": 1, "minimum": -1}, "minimum: cannot be negative"),
        ({"law": "gamma", "shape": 2, "scale": 1, "fit": "lomax"}, "fit: .*needs a `file`"),
    ],
)
def test_refusals(table, message):
    with pytest.raises(InputError, match=message):
        as_law(table)
