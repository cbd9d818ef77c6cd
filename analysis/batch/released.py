"""The fingerprints that release 0.1 gave to scenarios with Python objects, so that its sweeps resume.

It hashed each object's pickle. That names the class's module and every field, and lists the fields that were
given in an order that differs from run to run. So each order is tried.
"""

import copyreg
import hashlib
import io
import pickle
import sys
from collections.abc import Iterator
from itertools import islice, permutations, product
from typing import Any

from ruinopt.inputs.scenario import Scenario, is_plain, stand_in
from ruinopt.models.laws import ClaimLaw, Mixture, Sample
from ruinopt.models.laws.pareto import ParetoExcess
from ruinopt.models.laws.tail import Spliced
from ruinopt.models.table import Table

_LEVERS = "ruinopt.models.levers"
_THEN = {  # the module and the fields of each public class that has changed since
    "Franchise": (_LEVERS, ("amount",)),
    "Deductible": (_LEVERS, ("amount",)),
    "Limit": (_LEVERS, ("amount",)),
    "ExcessOfLoss": (_LEVERS, ("retention", "loading")),
    "QuotaShare": (_LEVERS, ("retained", "loading")),
    "Portfolio": ("ruinopt.models.portfolio", ("frequency", "loading", "premium", "interest")),
    "Prevention": (
        "ruinopt.models.prevention.lever",
        ("spend", "response", "floor", "decay", "exponent", "threshold"),
    ),
}
_LAWS_THEN: dict[type, tuple[str, set[str]]] = {  # the name of each changed law, and its later attributes
    Sample: ("discrete.Sample", {"_seen", "_beyond", "_treatment", "censored"}),
    Mixture: ("mixture.Mixture", set()),
    Spliced: ("tail.Spliced", {"frequency"}),
    ParetoExcess: ("pareto.GeneralisedPareto", set()),
}
_LATER_NOTE = "largest losses are tied"
_MOST_ORDERS = 100_000  # a few seconds; more than all the public classes together can need
_PROTOCOL = 4


def released_fingerprints(scenario: Scenario) -> Iterator[str]:
    """Each fingerprint that the scenario may have had."""
    objects: dict[int, Any] = {}
    scenario.fingerprint(
        lambda value: stand_in(value) if is_plain(value) else objects.update({id(value): value})
    )
    for digests in islice(product(*map(_digests, objects.values())), _MOST_ORDERS):
        known = dict(zip(objects, digests, strict=True))
        yield scenario.fingerprint(lambda value, known=known: known.get(id(value)) or stand_in(value))  # type: ignore[misc]


def _digests(value: Any) -> list[str]:
    if isinstance(value, ClaimLaw):
        return _law_digests(value)
    if not isinstance(value, Table):
        return [stand_in(value)]
    fields = _then(type(value))[1]
    if not value.model_fields_set <= set(fields):  # it uses a later key
        return []
    found = []
    for order in islice(permutations(name for name in vars(value) if name in value.model_fields_set), 5040):
        stream = io.BytesIO()
        try:
            _Pickler(stream, value, order).dump(value)
        except (pickle.PicklingError, AttributeError, TypeError):
            return [repr(value)]
        found.append(hashlib.sha256(stream.getvalue()).hexdigest())
    return found


def _law_digests(law: ClaimLaw) -> list[str]:
    if law.frequency is not None:  # it uses a later key
        return []
    stream = io.BytesIO()
    try:
        _LawPickler(stream, _PROTOCOL).dump(law)
    except (pickle.PicklingError, AttributeError, TypeError):
        return [repr(law)]
    return [hashlib.sha256(stream.getvalue()).hexdigest()]


def _then(kind: type[Table]) -> tuple[str, tuple[str, ...]]:
    if kind.__module__.startswith("ruinopt.") and kind.__name__ in _THEN:
        return _THEN[kind.__name__]
    return kind.__module__, tuple(kind.model_fields)


class _Pickler(pickle._Pickler):
    """Writes one table as it then was, with the set of its given fields in this `order`."""

    def __init__(self, stream: io.BytesIO, table: Table, order: tuple[str, ...]) -> None:
        super().__init__(stream, _PROTOCOL)
        self._table, self._order = table, order

    def reducer_override(self, value: Any) -> Any:
        if value is not self._table:
            return NotImplemented
        names = {name: name for name in vars(value)}  # a pickle tells equal strings apart by their identity
        fields = {names[name]: getattr(value, name) for name in _then(type(value))[1]}
        return copyreg.__newobj__, (type(value),), value.__getstate__() | {"__dict__": fields}  # type: ignore[attr-defined]

    def save(self: Any, value: Any, save_persistent_id: bool = True) -> None:
        if value is type(self._table):
            self.save(_then(value)[0])
            self.save(value.__qualname__)
            self.write(pickle.STACK_GLOBAL)
            self.memoize(value)
        elif value is self._table.model_fields_set and value:
            self.write(pickle.EMPTY_SET)
            self.memoize(value)
            self.write(pickle.MARK)
            for name in self._order:
                self.save(name)
            self.write(pickle.ADDITEMS)
        else:
            super().save(value, save_persistent_id)  # type: ignore[misc]


class _LawPickler(pickle._Pickler):
    """Writes a law, and the laws within it, as they then were."""

    def reducer_override(self, value: Any) -> Any:
        if type(value) not in _LAWS_THEN or vars(value).get("censored"):
            return NotImplemented
        state = {name: part for name, part in vars(value).items() if name not in _LAWS_THEN[type(value)][1]}
        if "_notes" in state:
            state["_notes"] = [note for note in value._notes if _LATER_NOTE not in note]
        return copyreg.__newobj__, (type(value),), state  # type: ignore[attr-defined]

    def save_global(self: Any, value: Any, name: str | None = None) -> None:
        if value not in _LAWS_THEN:
            super().save_global(value, name)  # type: ignore[misc]
            return
        module, name = _LAWS_THEN[value][0].split(".")
        self.save(
            sys.modules[f"ruinopt.models.laws.{module}"].__name__
        )  # the very string of its other classes
        self.save(name)
        self.write(pickle.STACK_GLOBAL)
        self.memoize(value)
