"""The base of every constraint, ours and users' alike."""

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

from ruinopt.models.errors import InputError, suggest
from ruinopt.models.table import Table, plain_key, plain_keys

_KINDS: dict[tuple[str, str], type["Constraint"]] = {}


class Constraint(Table):
    """A named set of rows for a program.

    Define a subclass with `problem`, `kind`, its keys as fields, and `rows`. From then on its
    `kind` works in scenario files.
    """

    problem: ClassVar[str]
    kind: ClassVar[str]

    name: str | None = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "kind" in vars(cls):
            if not hasattr(cls, "problem"):
                raise TypeError(f'{cls.__name__} must say where it applies, as in problem = "ruin".')
            _KINDS[cls.problem, plain_key(cls.kind)] = cls

    def rows(self, program: Any) -> Iterable[Any]:
        """Pyomo or CVXPY relations on the program's named variables, in the user's units.

        Write each as `quantity <= limit` or `>=`: the price is the gain when all give way by one unit.
        """
        raise NotImplementedError(f"{type(self).__name__} must define rows(self, program).")

    @property
    def label(self) -> str:
        return self.name or self.kind


def constraints_for(problem: str, given: Any) -> tuple[Constraint, ...]:
    """The constraints of one problem, from tables or objects, each with a name of its own."""
    if not isinstance(given, list | tuple):
        raise InputError("must be a list. In a scenario file, write [[constraints]] with double brackets.")
    found: list[Constraint] = []
    for place, entry in enumerate(given):
        try:
            constraint = _constraint(problem, entry)
            taken = {other.label for other in found}
            if constraint.name in taken:
                raise InputError(f"{constraint.name!r} names two constraints. Rename one.", "name")
            label, count = constraint.label, 1
            while label in taken:
                count += 1
                label = f"{constraint.kind}_{count}"
            found.append(constraint if count == 1 else constraint.replace(name=label))
        except InputError as error:
            raise error.under(str(place)) from None
    return tuple(found)


def _constraint(problem: str, entry: Any) -> Constraint:
    if isinstance(entry, Constraint):
        if not (hasattr(entry, "problem") and (entry.name or hasattr(entry, "kind"))):
            remedy = f'Write problem = "{problem}" and kind = "…" in the class.'
            raise InputError(f"{type(entry).__name__} must say where it applies and what it is. {remedy}")
        if entry.problem != problem:
            raise InputError(f"{entry.label!r} constrains {entry.problem} problems, not {problem} problems.")
        return entry
    if not isinstance(entry, Mapping):
        raise InputError(f"must be a table with a `kind`, not {entry!r:.60}.")
    keys = plain_keys(entry)
    kinds = [kind for owner, kind in _KINDS if owner == problem]
    if "kind" not in keys:
        raise InputError(f"is missing. Choose from: {', '.join(kinds)}.", "kind")
    kind = plain_key(keys.pop("kind"))
    if kind not in kinds:
        own = "For a kind of your own, import its class first, or name its file with --plugin."
        raise InputError(
            f"a {problem} problem has no constraint {kind!r}. {suggest(kind, kinds)} {own}", "kind"
        )
    return _KINDS[problem, kind](**keys)
