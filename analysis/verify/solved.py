"""A result that a check can rely on."""

from typing import Any

from ruinopt.models.problem import Problem
from ruinopt.models.results.result import Result


def solved(kind: type[Problem], **keys: Any) -> Result:
    result = kind(**keys).solve()
    if not result.answered:
        raise RuntimeError(f"a {kind.name} problem ended as {result.status}. {result.message}")
    return result
