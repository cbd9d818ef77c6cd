"""The sources of Ipopt, for the layers above, which compare them."""

import os

from ruinopt.models.errors import InputError
from ruinopt.solvers.base import SolverChoiceError
from ruinopt.solvers.ipopt import Ipopt
from ruinopt.solvers.ipopt_sources import CHOICE, SOURCES, chosen_source
from ruinopt.solvers.registry import SOLVERS


def ipopt_sources() -> dict[str, str]:
    """The version of Ipopt by its source: the one that the environment names, or else all that are installed.

    It is empty if a solver of the user's has taken Ipopt's name.
    """
    try:
        chosen_source()
    except SolverChoiceError as error:
        raise InputError(str(error)) from None
    if not isinstance(SOLVERS[Ipopt.name], Ipopt):
        return {}
    named = os.environ.get(CHOICE, "").strip().lower()
    found = {name: find() for name, find in SOURCES.items() if named in ("", name)}
    return {name: source.version for name, source in found.items() if source}


def use_ipopt_from(source: str) -> None:
    """Take Ipopt from this source for every later solve in this process."""
    os.environ[CHOICE] = source
