"""Sending a scenario to another process, with the user's own classes and solvers that it names."""

import pickle
import sys
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Generic, TypeVar

from ruinopt.inputs.plugins import MODULE_PREFIX, Plugin
from ruinopt.models.errors import InputError
from ruinopt.models.solving import SOLVERS, register_solver
from ruinopt.models.table import Table, plain_key

Content = TypeVar("Content")

NAMING_KEYS = ("kind", "principle")  # the class attributes under which a table's class registers


class Parcel(Generic[Content]):
    """`content`, pickled with the classes and solvers whose names occur in `naming`.

    What a script or notebook defines travels by value, and what a module defines by its name. Only the
    process that calls `open` unpickles them, so a Dask scheduler needs neither them nor the `plugins`.
    """

    def __init__(self, content: Content, naming: Any, plugins: Iterable[Plugin]) -> None:
        self._plugins = list(plugins)
        words = set(_words(naming))
        solvers = [solver for name, solver in SOLVERS.items() if plain_key(name) in words]
        classes = {
            (getattr(each, "problem", None), key, vars(each)[key]): each  # a later definition replaces one
            for each in _subclasses(Table)
            for key in NAMING_KEYS
            if key in vars(each) and plain_key(vars(each)[key]) in words
        }
        sent = {plugin.module for plugin in self._plugins}

        def absent(kind: type) -> bool:
            return not kind.__module__.startswith("ruinopt.") and kind.__module__ not in sent

        own = [each for each in classes.values() if absent(each)], [s for s in solvers if absent(type(s))]
        self._pickled = _pickled((content, *own), sent)
        self._opened: list[Content] = []

    def open(self) -> Content:
        """The content, once the plugins are loaded and the classes and solvers registered."""
        if not self._opened:
            for plugin in self._plugins:
                plugin.load()
            content, classes, solvers = pickle.loads(self._pickled)
            for each in classes:
                # A class that came by value was created empty, so its base saw no name to register.
                super(each, each).__init_subclass__()
            for solver in solvers:
                register_solver(solver)
            self._opened = [content]
        return self._opened[0]


def _pickled(content: Any, sent: set[str]) -> bytes:
    import cloudpickle

    # A plugin that an earlier call loaded cannot be imported by its name.
    unsent = [sys.modules[name] for name in sys.modules.keys() - sent if name.startswith(MODULE_PREFIX)]
    for module in unsent:
        cloudpickle.register_pickle_by_value(module)
    try:
        return bytes(cloudpickle.dumps(content))
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise InputError(
            f"Part of this scenario cannot be sent to another process ({error}). "
            "Define it in a file that you name as a plugin or import."
        ) from None
    finally:
        for module in unsent:
            cloudpickle.unregister_pickle_by_value(module)


def _subclasses(base: type) -> Iterator[type]:
    kind: type
    for kind in base.__subclasses__():
        yield kind
        yield from _subclasses(kind)


def _words(part: Any) -> Iterator[str]:
    """Every key and text in nested tables and lists, with a dotted key in its steps too."""
    if isinstance(part, str):
        yield from map(plain_key, (part, *part.split(".")))
    elif isinstance(part, Table):
        yield from _words([*(getattr(part, key, None) for key in NAMING_KEYS), *part])
    elif isinstance(part, Mapping | list | tuple):
        for entry in part.items() if isinstance(part, Mapping) else part:
            yield from _words(entry)
