"""Draw rules whose feasibility is known, solve with them, and judge the answer in NumPy.

A feasible rule takes its bound from a random decision, the witness, and cuts off the free optimum where it
can. An infeasible one asks for less than interval arithmetic allows, or contradicts another rule.
"""

import operator
from dataclasses import dataclass, replace
from functools import cache
from math import inf
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pyomo.core as pyo

import ruinopt

from . import grammar
from .subjects import SUBJECTS, RiskBearing

OUTCOMES = ("solved", "refused", "infeasible", "inaccurate", "wrong")
TOLERANCE = 2e-5  # on a rule, whose terms are about 1, and on the objective, relative
PATIENCE = 120  # seconds: far more than any case needs, so that one which hangs is counted

NUMPY = SimpleNamespace(sqrt=lambda x: np.sqrt(np.maximum(x, 0)), abs=np.abs, multiply=operator.mul)
PYOMO = SimpleNamespace(sqrt=pyo.sqrt, abs=abs, multiply=operator.mul)
CVXPY = SimpleNamespace(sqrt=cp.sqrt, abs=cp.abs, multiply=cp.multiply)
SENSES = {"<=": operator.le, ">=": operator.ge, "==": operator.eq}
GIVEN = {"surplus", "loss", "own"}  # a rule on these alone says nothing of the decision


@dataclass(frozen=True)
class Rule:
    """unit·formula `sense` unit·bound, in each cell, or for the average over the cells."""

    formula: object
    averaged: bool
    unit: float
    sense: str = "<="
    bound: float = 0.0

    @property
    def first_cell(self):
        return int("step" in self.formula.names())

    def values(self, quantities):
        values = np.atleast_1d(self.formula.value(quantities, NUMPY))[self.first_cell :]
        return values.mean(keepdims=True) if self.averaged else values

    def broken_by(self, quantities):
        excess = self.values(quantities) - self.bound
        worst = {"<=": excess, ">=": -excess, "==": abs(excess)}[self.sense].max()
        return not worst <= TOLERANCE * max(1, abs(self.bound))

    def pyomo_rows(self, symbols):
        count = max(
            len(each) if isinstance(each := symbols[name], list) else 1 for name in self.formula.names()
        )
        cells = [
            {name: each[cell] if isinstance(each, list) else each for name, each in symbols.items()}
            for cell in range(self.first_cell, count)
        ]
        sides = [self.formula.value(cell, PYOMO) for cell in cells]
        return [self._row(side) for side in ([sum(sides) / len(sides)] if self.averaged else sides)]

    def cvxpy_row(self, symbols):
        side = self.formula.value(symbols, CVXPY)
        return self._row(cp.sum(side) / side.size if self.averaged else side)

    def _row(self, side):
        return SENSES[self.sense](self.unit * side, self.unit * self.bound)

    def __str__(self):
        return f"{'mean ' * self.averaged}{self.formula} {self.sense} {self.bound:.6g} [×{self.unit:g}]"


@dataclass
class Trial:
    description: str
    feasible: bool
    outcome: str  # one of OUTCOMES. "inaccurate" stands for every status that neither answers nor claims
    note: str = ""
    convex: bool = True  # false only in risk bearing, which must then refuse
    beaten: bool = False  # a local optimum that is worse than the witness

    @property
    def as_promised(self):
        return self.outcome == ("refused" if not self.convex else "solved" if self.feasible else "infeasible")


def run(problem, seed):
    generator = np.random.default_rng([seed, list(SUBJECTS).index(problem)])
    subject = SUBJECTS[problem][seed % len(SUBJECTS[problem])]
    free, program = _free_optimum(subject), subject.build()
    own_bounds = [(0.8, 1.2), (0.0, 2.0), (0.5, inf), (-inf, inf)][
        generator.choice(4, p=[0.4, 0.3, 0.15, 0.15])
    ]
    own = {"own": generator.uniform(0.8, 1.2)}
    witness = subject.quantities(subject.witness(generator)) | own
    feasible, in_cvxpy = generator.random() > 0.15, isinstance(subject, RiskBearing)
    variable = _add_variable(program, own_bounds, in_cvxpy)
    symbols = subject.symbols(program) | {"own": variable}

    # Risk bearing takes convex rules only, and most random ones are not. A few are kept to be refused.
    any_shape = not in_cvxpy or generator.random() < 0.05
    while True:
        rules = _draw_rules(generator, subject.ranges | {"own": own_bounds}, witness, free | own, feasible)
        convex = not in_cvxpy or all(rule.cvxpy_row(symbols).is_dcp() for rule in rules)
        if convex or any_shape:
            break
    description = f"{problem} {seed}, {subject.scenario}: {'; '.join(map(str, rules))}; own in {own_bounds}"
    trial = Trial(description, feasible, "wrong", convex=convex)
    try:
        for place, rule in enumerate(rules):
            program.add([rule.cvxpy_row(symbols)] if in_cvxpy else rule.pyomo_rows(symbols), f"rule_{place}")
        result = program.solve(time_limit=PATIENCE)
    except ruinopt.InputError as error:
        return replace(trial, outcome="refused", note=str(error))
    except Exception as error:
        return replace(trial, note=f"raised {error!r}")

    trial.note = f"{result.status}: {result.message}"
    if result.status == "infeasible":
        return replace(trial, outcome="wrong" if feasible else "infeasible")
    if result.status == "unbounded" or (result.status == "certain_ruin" and witness["solvent"]):
        return trial
    if not result.answered:
        return replace(trial, outcome="inaccurate")
    found = subject.quantities(subject.decision(program, result))
    found["own"] = own["own"] if variable.value is None else float(variable.value)
    if broken := [str(rule) for rule in rules if rule.broken_by(found)]:
        return replace(trial, note=f"{result.status}, but breaks {broken}")
    if not own_bounds[0] - TOLERANCE <= found["own"] <= own_bounds[1] + TOLERANCE:
        return replace(trial, note=f"{result.status}, but own = {found['own']}")
    beaten = "cost" in found and found["cost"] > witness["cost"] + TOLERANCE * abs(witness["cost"])
    if beaten and result.status == "optimal":
        return replace(trial, note=f"optimal at {found['cost']}, but the witness has {witness['cost']}")
    return replace(trial, outcome="solved", beaten=bool(beaten))


@cache
def _free_optimum(subject):
    program = subject.build()
    return subject.quantities(subject.decision(program, program.solve()))


def _add_variable(program, bounds, in_cvxpy):
    if in_cvxpy:
        return cp.Variable(bounds=list(bounds))
    program.model.own = pyo.Var(bounds=bounds)
    return program.model.own


def _draw_rules(generator, ranges, witness, free, feasible):
    units = {name: float(f"{np.abs(witness[name]).max():.1g}") for name in ranges}

    def draw():
        formula = grammar.draw(generator, units, ranges)
        if formula.names() <= GIVEN:
            return draw()
        return Rule(
            formula, averaged=generator.random() < 0.25, unit=float(generator.choice([1, 1, 1e-3, 1e4]))
        )

    rules = [_through_witness(generator, draw(), witness, free) for _ in range(generator.choice([1, 1, 2]))]
    if feasible:
        return rules
    rule, gap = draw(), generator.uniform(0.02, 0.5)
    if np.isfinite(least := rule.formula.interval(ranges)[0]) and generator.random() < 0.5:
        return [*rules, replace(rule, sense="<=", bound=least - gap * max(1, abs(least)))]
    last = rules[-1]
    sense, away = ("<=", -1) if last.sense == ">=" else (">=", 1)
    return [*rules, replace(last, sense=sense, bound=last.bound + away * gap * max(1, abs(last.bound)))]


def _through_witness(generator, rule, witness, free):
    """The rule, with a sense and a bound that the witness obeys."""
    ours, theirs = rule.values(witness), rule.values(free)
    if len(ours) == 1 and generator.random() < 0.1:
        return replace(rule, sense="==", bound=float(ours[0]))
    above, below = theirs.max() - ours.max(), ours.min() - theirs.min()
    room = generator.uniform(0.02, 0.6) * np.clip(max(above, below), 0.01, 1)
    if above > below:
        return replace(rule, sense="<=", bound=float(ours.max() + room))
    return replace(rule, sense=">=", bound=float(ours.min() - room))
