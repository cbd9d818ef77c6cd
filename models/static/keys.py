"""The keys that the prevention and premium problems have in common."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self

from pydantic import model_validator

from ruinopt.models import limits
from ruinopt.models.contracts.lever import Lever
from ruinopt.models.errors import InputError
from ruinopt.models.problem import Problem
from ruinopt.models.table import Points, Span, Table

METHODS = ("nlp", "conic")


class StaticKeys(Problem):
    """A decision that is taken once. `surplus` says where to report, and never moves the decision."""

    gives_intervals: ClassVar[bool] = True

    surplus: Points | None = None

    @model_validator(mode="after")
    def _check_shared_keys(self) -> Self:
        method, cells = self.settings.method, self.settings.cells
        if method is not None and method.strip().lower() not in METHODS:
            reason = f"{method!r} does not apply to a {self.name} problem. Choose from: {', '.join(METHODS)}."
            raise InputError(reason, "solve.method")
        if cells is not None and cells > limits.STATIC_CELLS:
            raise InputError(
                f"is above the limit of {limits.STATIC_CELLS:,}, and a {self.name} problem has no grid. "
                "Remove it.",
                "solve.cells",
            )
        if self.surplus and min(self.surplus) < 0:
            raise InputError(f"cannot be negative, and is {min(self.surplus):g}.", "surplus")
        if key := next(_choices_in(self), None):
            raise InputError(
                f"takes no `choices` in a {self.name} problem. Give a range, or sweep them.", key[1:]
            )
        return self


def refuse_own_effect(lever: Lever, ours: type[Lever]) -> None:
    """These programs write out what our lever does, so they would miss a subclass that does otherwise."""
    for hook in Lever.hooks:
        if getattr(type(lever), hook) is not getattr(ours, hook):
            reason = f'has its own `{hook}`, which this problem cannot obey. Use it in problem = "ruin".'
            raise InputError(reason, ours.kind)


def _choices_in(value: Any, key: str = "") -> Iterator[str]:
    """The dotted path of each level that was given as `choices`, with a leading dot."""
    if isinstance(value, Span):
        yield from [key] if value.choices else []
    elif isinstance(value, Table | tuple):
        for name, part in value if isinstance(value, Table) else enumerate(value):
            yield from _choices_in(part, f"{key}.{name}")
