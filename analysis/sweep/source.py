"""What a sweep varies: a scenario with the claims files that its cases name, or a problem made in Python."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import product
from typing import Any

from ruinopt.analysis.batch.identity import as_table, known_claims, scenario_digest
from ruinopt.analysis.batch.released import released_fingerprints
from ruinopt.analysis.sweep.grid import Case, Grid, identity
from ruinopt.inputs.scenario import Scenario, Source, read
from ruinopt.models.errors import InputError
from ruinopt.models.laws import ClaimLaw
from ruinopt.models.problem import Problem
from ruinopt.models.table import Table

_UNREADABLE = "unreadable"


class Variants:
    """The scenario of each case. It carries every claims file, as read once at the start."""

    def __init__(self, source: Source | Problem, grid: Grid) -> None:
        self.base = read(
            {"problem": source.name, **as_table(source)} if isinstance(source, Problem) else source
        )
        if isinstance(source, Problem):
            _check_classes(source, self.base)
        if isinstance(self.base.table.get("claims"), ClaimLaw):
            for key in grid.values:
                if key.startswith("claims."):
                    reason = "cannot change a law that is already made. Sweep the scenario's file or dict."
                    raise InputError(reason, key)
        self._file_keys = [key for key, values in grid.values.items() if _names_files(key, values)]
        self._carried: dict[str, tuple[Scenario, str]] = {}
        for values in product(*(grid.values[key] for key in self._file_keys)):
            with suppress(InputError):  # each such case will say why
                scenario = self.base.with_overrides(
                    dict(zip(self._file_keys, values, strict=True))
                ).portable()
                self._carried[identity(values)] = scenario, scenario_digest(scenario)

    def scenario(self, case: Case) -> Scenario:
        return self._carrier(case)[0].with_overrides(case)

    def fingerprint(self, case: Case) -> str:
        return self._carrier(case)[1]

    def earlier_fingerprints(self, case: Case) -> Iterator[str]:
        """Those that an earlier release may have given to the scenario of this case."""
        scenario, now = self._carrier(case)
        return iter(()) if now == _UNREADABLE else released_fingerprints(known_claims(scenario))

    def _carrier(self, case: Case) -> tuple[Scenario, str]:
        """The scenario that carries this case's claims files, and its digest."""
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
