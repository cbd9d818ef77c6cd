"""What a sweep varies: a scenario with the claims files that its cases name, or a problem made in Python."""

import hashlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np

from ruinopt.analysis.sweep.grid import Case, Grid, identity
from ruinopt.analysis.sweep.released import released_fingerprints
from ruinopt.inputs.scenario import Scenario, Source, is_plain, read, stand_in
from ruinopt.models.constraint import Constraint
from ruinopt.models.errors import InputError
from ruinopt.models.laws import ClaimLaw, as_law
from ruinopt.models.problem import Problem
from ruinopt.models.table import Span, Table

_UNREADABLE = "unreadable"


class Variants:
    """The scenario of each case. It carries every claims file, as read once at the start."""

    def __init__(self, source: Source | Problem, grid: Grid) -> None:
        self.base = read(
            {"problem": source.name, **_as_table(source)} if isinstance(source, Problem) else source
        )
        if isinstance(source, Problem):
            _check_classes(source, self.base)
        if isinstance(self.base.table.get("claims"), ClaimLaw):
            for key in (key for key in grid.values if key.startswith("claims.")):
                raise InputError(
                    "cannot change a law that is already made. Sweep the scenario's file or dict.", key
                )
        self._file_keys = [key for key, values in grid.values.items() if _names_files(key, values)]
        self._carried: dict[str, tuple[Scenario, str]] = {}
        for values in product(*(grid.values[key] for key in self._file_keys)):
            with suppress(InputError):  # each such case will say why
                scenario = self.base.with_overrides(
                    dict(zip(self._file_keys, values, strict=True))
                ).portable()
                self._carried[identity(values)] = scenario, _known_claims(scenario).fingerprint(_identify)

    def scenario(self, case: Case) -> Scenario:
        return self._for(case)[0].with_overrides(case)

    def fingerprint(self, case: Case) -> str:
        return self._for(case)[1]

    def earlier_fingerprints(self, case: Case) -> Iterator[str]:
        """Those that an earlier release may have given to the scenario of this case."""
        scenario, now = self._for(case)
        return iter(()) if now == _UNREADABLE else released_fingerprints(_known_claims(scenario))

    def _for(self, case: Case) -> tuple[Scenario, str]:
        return self._carried.get(identity([case[key] for key in self._file_keys]), (self.base, _UNREADABLE))


def _check_classes(problem: Problem, scenario: Scenario) -> None:
    """A sweep varies keys, from which only the class that is registered for them can be made again."""
    if lost := set(_classes(problem)) - set(_classes(scenario.problem())):
        raise InputError(
            f"A sweep cannot make {min(each.__name__ for each in lost)} again from its keys. Give the class "
            "a `kind` or `principle` of its own, and make the problem after the class was last defined."
        )


def _classes(value: Any) -> Iterator[type]:
    if isinstance(value, Table):
        yield type(value)
        yield from _classes([part for _, part in value])
    elif isinstance(value, list | tuple | Mapping):
        for part in value.values() if isinstance(value, Mapping) else value:
            yield from _classes(part)


def _names_files(key: str, values: list[Any]) -> bool:
    return key.endswith(".file") or any("file=" in identity(value) for value in values)


def _known_claims(scenario: Scenario) -> Scenario:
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
        return [type(value).__qualname__, _as_table(value)]
    is_claims = isinstance(value, ClaimLaw) or any(
        hasattr(value, name) for name in ("cdf", "num_censored", "iloc")
    )
    return _digest(as_law(value)) if is_claims and not is_plain(value) else stand_in(value)


def _as_table(value: Any) -> Any:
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
        return {**kind, **{key: _as_table(part) for key, part in given.items() if part is not None}}
    return [_as_table(part) for part in value] if isinstance(value, list | tuple) else value
