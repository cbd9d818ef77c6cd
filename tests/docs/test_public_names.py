"""docs/api.md lists every public name and no other, each with the signature that it has."""

import inspect
import math
import re
from inspect import Parameter
from pathlib import Path

import pytest

import ruinopt
from ruinopt.models.problem import Program
from ruinopt.models.table import Table

INDEX = (Path(__file__).resolve().parents[2] / "docs" / "api.md").read_text(encoding="utf-8")
# The first cell of each row: a dotted name, and perhaps its parameters.
ENTRIES = dict(re.findall(r"^\| `([\w.]+)(\(.*?\))?` \|", INDEX, re.MULTILINE))
INSTANCES = {
    "problem": [getattr(ruinopt, name) for name in ruinopt.__all__ if name.endswith("Problem")],
    "program": [Program],
}
# Users subclass these, annotate with them or are given them, and never call them.
NOT_CALLED = {
    "ClaimLaw",
    "Constraint",
    "ConvexSolver",
    "Level",
    "NonlinearSolver",
    "Price",
    "Reinsurance",
    "Result",
}
# A law takes `**other` only to refuse another package's keys with advice.
NOT_FOR_USERS = {"self", "_", "other"}


def named(name):
    owner, _, method = name.partition(".")
    owners = INSTANCES.get(owner) or [getattr(ruinopt, owner)]
    return [getattr(each, method) if method else each for each in owners]


def parameters(function):
    """Those that go by position in their order, and the keywords in any, without their annotations."""
    if inspect.isclass(function) and issubclass(function, Table):
        found = [
            Parameter(
                field.alias or name,
                Parameter.KEYWORD_ONLY,
                default=Parameter.empty
                if field.is_required()
                else ...
                if field.default_factory
                else field.default,
            )
            for name, field in function.model_fields.items()
        ]
    else:
        found = inspect.signature(function).parameters.values()
    found = [each.replace(annotation=Parameter.empty) for each in found if each.name not in NOT_FOR_USERS]
    keywords = {str(each) for each in found if each.kind == Parameter.KEYWORD_ONLY}
    return [str(each) for each in found if each.kind != Parameter.KEYWORD_ONLY], keywords


def test_the_index_has_every_public_name_and_no_other():
    assert {name for name in ENTRIES if "." not in name} == set(ruinopt.__all__)


def test_whatever_is_called_has_a_signature():
    assert {name for name, signature in ENTRIES.items() if not signature} == NOT_CALLED


@pytest.mark.parametrize("name", [name for name, signature in ENTRIES.items() if signature])
def test_a_signature_is_that_of_the_code(name):
    documented = eval(f"lambda {ENTRIES[name][1:-1].replace('…', '...')}: None", {"inf": math.inf})
    for function in named(name):
        assert parameters(documented) == parameters(function)
