"""ruinopt: the reinsurance, terms, prevention spend and premium that keep an insurer safest."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ruinopt.models.version import __version__ as __version__

if TYPE_CHECKING:
    from ruinopt._names import *  # noqa: F403


def __getattr__(name: str) -> Any:
    # Deferred, so that `ruinopt --help` does not wait for NumPy.
    if name == "__all__" or not name.startswith("_"):
        names = import_module("ruinopt._names")
        if name == "__all__" or name in names.__all__:
            return getattr(names, name)
    raise AttributeError(f"module 'ruinopt' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*import_module("ruinopt._names").__all__, "__version__"]
