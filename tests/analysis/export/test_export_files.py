"""Exported files, read back by HiGHS, or by a small reader of the NL format."""

import math
import operator

import cvxpy as cp
import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize

from ruinopt.analysis.export import export
from ruinopt.inputs.scenario import load
from ruinopt.models.errors import InputError
from ruinopt.models.problem import Program

ATOMS = {"claims": {"law": "discrete", "values": [1, 5, 20], "weights": [0.5, 0.3, 0.2]}}
RAGULINA = {
    "problem": "ruin",
    "claims": {"law": "exponential", "mean": 10},
    "portfolio": {"loading": 0.1},
    "franchise": {"amount": [0, 10]},
}
BINARY = {0: operator.add, 1: operator.sub, 2: operator.mul, 3: operator.truediv, 5: np.power}
UNARY = {15: abs, 16: operator.neg, 39: np.sqrt, 43: np.log, 44: np.exp}


def by_highs(path):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    assert highs.readModel(str(path)) == highspy.HighsStatus.kOk  # a dropped coefficient gives a warning
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return highs.getInfo().objective_function_value


class Nl:
    """The objective, rows, bounds and start of a text NL file."""

    def __init__(self, path):
        text = [line.partition("#")[0].split() for line in path.read_text().splitlines()]
        self.count, rows = int(text[1][0]), int(text[1][1])
        self.lines, self.trees, self.linear, self.start = iter(text[10:]), {}, {}, np.zeros(self.count)
        for first, *rest in self.lines:
            segment, place = first[0], int(first[1:] or 0)
            if segment in "JGV":
                self.linear[{"J": "C", "G": "O"}.get(segment, "V"), place] = self.pairs(int(rest[0]))
            if segment in "COV":
                self.trees[segment, place] = self.tree()
            if segment == "O":
                self.sign = -1 if rest == ["1"] else 1
            elif segment == "x":
                for column, value in self.pairs(place):
                    self.start[column] = value
            elif segment == "r":
                self.ranges = self.limits(rows)
            elif segment == "b":
                self.bounds = self.limits(self.count)
            elif segment in "kS":
                for _ in range(place if segment == "k" else int(rest[0])):
                    next(self.lines)

    def pairs(self, count):
        return [(int(column), float(value)) for column, value in (next(self.lines) for _ in range(count))]

    def limits(self, count):
        found = []
        for _ in range(count):
            kind, *ends = (float(word) for word in next(self.lines))
            found.append(
                {0: ends, 1: [-math.inf, *ends], 2: [*ends, math.inf], 3: [-math.inf, math.inf], 4: ends * 2}[
                    kind
                ]
            )
        return np.reshape(found, (-1, 2))

    def tree(self):
        (word,) = next(self.lines)
        if word[0] == "n":
            return lambda x: float(word[1:])
        code = int(word[1:])
        if word[0] == "v":
            return lambda x: x[code]
        parts = [self.tree() for _ in range(int(next(self.lines)[0]) if code == 54 else 1 + (code in BINARY))]
        apply = (BINARY | UNARY | {54: lambda *terms: sum(terms)})[code]
        return lambda x: apply(*(part(x) for part in parts))

    def values(self, x):
        """The objective, then each row."""
        x = list(x)

        def value(key):
            return self.trees[key](x) + sum(slope * x[column] for column, slope in self.linear.get(key, []))

        for key in sorted(key for key in self.trees if key[0] == "V"):
            x.append(value(key))
        return np.array([value(("O", 0)), *(value(("C", row)) for row in range(len(self.ranges)))])

    def optimum(self):
        low, high = self.ranges.T
        rows = [
            {
                "type": kind,
                "fun": lambda x, where=where, sign=sign, end=end: sign * (self.values(x)[1:] - end)[where],
            }
            for kind, where, sign, end in (
                ("eq", low == high, 1, low),
                ("ineq", (low < high) & (low > -math.inf), 1, low),
                ("ineq", (low < high) & (high < math.inf), -1, high),
            )
            if where.any()
        ]
        found = minimize(
            lambda x: self.sign * self.values(x)[0],
            self.start,
            method="SLSQP",
            bounds=self.bounds,
            constraints=rows,
            tol=1e-10,
        )
        return self.sign * found.fun


@pytest.mark.parametrize("extension", ["mps", "lp", "MPS"])
@pytest.mark.parametrize("name", ["risk-bearing-cvar", "risk-bearing-utility"])
def test_highs_reaches_our_objective(tmp_path, capfd, name, extension):
    problem, path = load(name), tmp_path / f"program.{extension}"
    assert problem.objective in export(problem, path)
    assert capfd.readouterr().out == ""
    copy = path.rename(path.with_suffix(path.suffix.lower()))
    assert by_highs(copy) == pytest.approx(problem.solve().values["objective"], rel=1e-7)


@pytest.mark.parametrize("unit", [0.1, 1e4, 1e9])
def test_the_objective_is_in_the_users_money(tmp_path, unit):
    rows = [{"kind": "mean_retained", "at_most": 2 * unit}]
    export(
        load("risk-bearing", {"objective": "variance", "claims.mean": 10 * unit, "constraints": rows}),
        tmp_path / "a.mps",
    )
    assert by_highs(tmp_path / "a.mps") == pytest.approx(200 * (0.8 - math.log(5) / 5) * unit**2, rel=1e-6)


def test_an_extended_program_keeps_its_rows_its_constant_and_its_point(tmp_path):
    program = load("risk-bearing-utility").build(cells=60)
    program.add(program.mean_retained <= 2.5)
    program.objective = program.objective.expr - 3 * program.mean_retained + 1000
    objective, paid = program.solve().values["objective"], program.indemnity.value
    export(program, tmp_path / "a.lp")
    assert by_highs(tmp_path / "a.lp") == pytest.approx(objective, rel=1e-7)
    assert program.indemnity.value is paid


def test_a_cone_goes_in_nl(tmp_path):
    problem = load("risk-bearing", ATOMS | {"constraints": [{"kind": "max_retained", "at_most": 8}]})
    export(problem, tmp_path / "a.nl")
    assert Nl(tmp_path / "a.nl").optimum() == pytest.approx(problem.solve().values["objective"], rel=1e-6)


class Given(Program):
    def __init__(self, model):
        self.model = model

    def algebraic(self):
        return self.model, "The objective is given."

    def _solve(self):
        raise NotImplementedError


def test_exponential_and_power_cones_go_in_nl(tmp_path):
    x = cp.Variable(3)
    rows = [cp.exp(x[0]) <= 2, cp.PowCone3D(cp.Constant(16), cp.Constant(1), x[1], 0.25), x[2] == 1]
    export(Given(cp.Problem(cp.Maximize(cp.sum(x) + 5), rows)), tmp_path / "a.nl")
    assert Nl(tmp_path / "a.nl").optimum() == pytest.approx(math.log(2) + 2 + 1 + 5, rel=1e-6)


def test_small_coefficients_survive(tmp_path):
    x = cp.Variable(2, name="inflow")
    export(Given(cp.Problem(cp.Maximize(x[0]), [x[0] + 1e-10 * x[1] <= 3, x[1] >= 1e10])), tmp_path / "a.lp")
    assert by_highs(tmp_path / "a.lp") == pytest.approx(2)


@pytest.mark.parametrize("extension", ["lp", "mps"])
def test_a_linear_pyomo_model_fits_every_format(tmp_path, extension):
    model = pyo.ConcreteModel()
    model.x = pyo.Var([0, 1], bounds=(0, 3))
    model.row = pyo.Constraint(expr=model.x[0] + model.x[1] <= 4)
    model.objective = pyo.Objective(expr=2 * model.x[0] + model.x[1] + 10, sense=pyo.maximize)
    export(Given(model), tmp_path / f"a.{extension}")
    assert by_highs(tmp_path / f"a.{extension}") == pytest.approx(17)


def test_prevention_and_premium_in_nl(tmp_path):
    problem = load("prevention")
    export(problem, tmp_path / "a.nl")
    assert math.exp(Nl(tmp_path / "a.nl").optimum()) == pytest.approx(
        problem.solve().values["loss_ratio"], rel=1e-7
    )
    problem = load("premium")
    export(problem, tmp_path / "b.nl")
    values = problem.solve().values
    assert Nl(tmp_path / "b.nl").optimum() == pytest.approx(values["drift"] / values["variance"], rel=1e-5)


def test_ruin_as_a_linear_program(tmp_path):
    # Ragulina (2016), Example 1: the probability of survival from 0 is 0.1110488.
    assert '"lp"' in export(load(RAGULINA), tmp_path / "a.mps")
    assert 1 / (1 + by_highs(tmp_path / "a.mps")) == pytest.approx(0.1110488, abs=2e-5)
    export(load(RAGULINA | {"franchise": {"amount": 5}}), tmp_path / "b.lp")
    assert by_highs(tmp_path / "b.lp") == pytest.approx(1 / 0.1, rel=1e-5)


def test_ruin_in_nl_starts_from_a_point_that_meets_its_rows(tmp_path):
    problem = load(RAGULINA | {"surplus": [20], "objective_surplus": 20, "solve": {"cells": 30}})
    export(problem, tmp_path / "a.nl")
    nl = Nl(tmp_path / "a.nl")
    objective, *rows = nl.values(nl.start)
    assert objective == pytest.approx(0.90382785 * math.exp(-20 / 110), abs=5e-3)  # Ragulina's ψ(20)
    assert np.clip(rows, *nl.ranges.T) == pytest.approx(rows, abs=1e-3)


@pytest.mark.parametrize(
    "source",
    [
        "risk-bearing",
        "prevention",
        "premium",
        RAGULINA | {"objective_surplus": 5, "constraints": [{"kind": "constant", "lever": "franchise"}]},
        RAGULINA | {"solve": {"method": "nlp", "cells": 10}},
    ],
)
def test_a_format_that_cannot_hold_the_program_names_one_that_can(tmp_path, source):
    path = tmp_path / "a.mps"
    path.write_text("earlier")
    with pytest.raises(InputError, match=r"MPS cannot hold.*\.nl"):
        export(load(source), path)
    assert (path.read_text(), list(tmp_path.iterdir())) == ("earlier", [path])


def test_bad_paths(tmp_path):
    with pytest.raises(InputError, match=r"must end in \.nl, \.lp or \.mps"):
        export(load("risk-bearing"), tmp_path / "a.txt")
    with pytest.raises(InputError, match="no folder"):
        export(load("prevention"), tmp_path / "missing" / "a.nl")
