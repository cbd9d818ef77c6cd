"""What identifies a scenario that holds Python objects, the same in every run."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from ruinopt.inputs.scenario import Scenario, is_plain, stand_in
from ruinopt.models.constraint import Constraint
from ruinopt.models.laws import ClaimLaw, as_law
from ruinopt.models.table import Span, Table


def scenario_digest(scenario: Scenario) -> str:
    """A digest that changes with the keys, the objects and the claims files of a scenario."""
    return known_claims(scenario).fingerprint(_identify)


def known_claims(scenario: Scenario) -> Scenario:
    """With a digest in place of claims that are a Python object."""
    claims = scenario.table.get("claims")
    if claims is None or isinstance(claims, Mapping):
        return scenario
    return scenario.with_overrides({"claims": _digest(as_law(claims))})


def _digest(law: ClaimLaw) -> str:
    """A law is known by what it computes: its pickle changes as its caches fill."""
    sizes = law.exceeded(np.geomspace(1e-9, 0.99, 64))
    counted = [] if law.frequency is None else [law.frequency]
    return hashlib.sha256(
        np.concatenate([sizes, law.limited_mean(sizes), *law.atoms(), counted]).tobytes()
    ).hexdigest()


def _identify(value: Any) -> Any:
    """Plain data for a Python object, the same in every run and after a class gains a field."""
    if isinstance(value, Table):
        return [type(value).__qualname__, as_table(value)]
    is_claims = isinstance(value, ClaimLaw) or any(
        hasattr(value, name) for name in ("cdf", "num_censored", "iloc")
    )
    return _digest(as_law(value)) if is_claims and not is_plain(value) else stand_in(value)


def as_table(value: Any) -> Any:
    """The keys that would make this object again."""
    if isinstance(value, Span):
        return (
            {"choices": list(value.choices)} if value.choices else value.low if value.fixed else list(value)
        )
    if isinstance(value, Table):
        fields = type(value).model_fields
        given = {
            field.alias or name: getattr(value, name)
            for name, field in fields.items()
            if name in value.model_fields_set
        } | (value.model_extra or {})  # a user's covers
        # A constraint and a price are chosen by a key inside their table, and a lever by the table's name.
        kind = {"kind": value.kind} if isinstance(value, Constraint) else {}
        kind |= {"principle": value.principle} if hasattr(value, "principle") else {}
        return {**kind, **{key: as_table(part) for key, part in given.items() if part is not None}}
    return [as_table(part) for part in value] if isinstance(value, list | tuple) else value
