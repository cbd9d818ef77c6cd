"""A table of a scenario. The same class checks a TOML table and a call from Python."""

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Annotated, Any, ClassVar, NamedTuple, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator, ValidationError

from ruinopt.models import limits
from ruinopt.models.errors import InputError, suggest


def plain_key(key: object) -> str:
    """A key without regard to letter case, stray spaces or hyphens."""
    return str(key).strip().lower().replace("-", "_").replace(" ", "_")


def plain_keys(table: Mapping[Any, Any]) -> dict[str, Any]:
    """The table under its plain keys. Two spellings of one key are refused."""
    plain: dict[str, Any] = {}
    for key, value in table.items():
        if (name := plain_key(key)) in plain:
            raise InputError("is given twice, in different spellings. Keep one.", name)
        plain[name] = value
    return plain


class Table(BaseModel):
    """Immutable, and strict about its keys. Bad input raises `InputError`."""

    model_config = ConfigDict(extra="forbid", frozen=True, arbitrary_types_allowed=True, defer_build=True)

    hooks: ClassVar[tuple[str, ...]] = ()  # the methods through which a subclass can use a field of its own

    def __init__(self, /, **keys: Any) -> None:
        keys = plain_keys(keys)
        known = self.known_keys()
        self._refuse_unused_fields()
        for key in keys:
            if key not in known:
                raise InputError(f"is not a key here. {suggest(key, known)}", key)
        try:
            super().__init__(**keys)
        except ValidationError as error:
            raise _first_fault(error) from None

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some keys changed."""
        fields = type(self).model_fields
        given = {
            fields[name].alias or name: getattr(self, name) for name in self.model_fields_set & set(fields)
        }
        return type(self)(**{**given, **(self.model_extra or {}), **changes})

    @classmethod
    def known_keys(cls) -> list[str]:
        return [field.alias or name for name, field in cls.model_fields.items()]

    @classmethod
    def _refuse_unused_fields(cls) -> None:
        """A user's subclass may add a field only if it also overrides a method that could use it."""
        if not cls.hooks or cls.__module__.startswith("ruinopt."):
            return
        ours = next(
            base for base in cls.__mro__ if issubclass(base, Table) and base.__module__.startswith("ruinopt.")
        )
        added = [name for name in cls.model_fields if name not in ours.model_fields]
        if added and all(getattr(cls, hook) is getattr(ours, hook) for hook in cls.hooks):
            reason = f"is a field of {cls.__name__} that nothing uses. Override `{cls.hooks[-1]}` to use it."
            raise InputError(reason, added[0])


def _first_fault(error: ValidationError) -> InputError:
    """Pydantic's first complaint, in our words and under its dotted key."""
    fault = error.errors()[0]
    key = ".".join(str(part) for part in fault["loc"])
    cause = fault.get("ctx", {}).get("error")
    if isinstance(cause, InputError):
        return cause.under(key)
    if cause is not None:
        return InputError(str(cause), key)
    if fault["type"] == "missing":
        return InputError("is missing. Add it.", key)
    if fault["type"] == "model_type":
        return InputError(f"must be a table of keys, not {fault['input']!r:.60}.", key)
    reason = fault["msg"].replace("Input should", "must")
    return InputError(f"{reason}, not {fault['input']!r:.60}.", key)


def number(value: Any, *, infinite: bool = False) -> float:
    """A real number. Text and truth values are refused, never converted."""
    if isinstance(value, str) and value.strip().endswith("%"):
        raise InputError(f"must be a fraction, not {value!r}. Write 30% as 0.3.")
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"must be a number, not {value!r:.60}.")
    return _in_range(value, infinite)


def _in_range(value: Any, infinite: bool) -> float:
    if value != value or (abs(value) > 1e100 and not (infinite and value == math.inf)):
        raise InputError(f"must be a finite number below 1e100, not {value!r:.60}.")
    if 0 < abs(value) < 1e-100:
        raise InputError(f"is too small to compute with: {value}. Use 0, or another unit.")
    return float(value)


class Span(NamedTuple):
    """A level that is held fixed (`low == high`), or a range to optimise over."""

    low: float
    high: float

    @property
    def fixed(self) -> bool:
        return self.low == self.high

    @property
    def choices(self) -> tuple[float, ...]:
        """The only values that it may take, or none if it may take any in its range."""
        return ()


class Choices(Span):
    """A level that takes one of a few values."""

    values: tuple[float, ...]

    @classmethod
    def among(cls, values: Iterable[float]) -> "Choices":
        ordered = tuple(sorted(set(values)))
        span = cls(ordered[0], ordered[-1])
        span.values = ordered
        return span

    @property
    def choices(self) -> tuple[float, ...]:
        return self.values if len(self.values) > 1 else ()


def _listed(value: Any) -> list[Any]:
    value = value.tolist() if hasattr(value, "tolist") else value
    return list(value) if isinstance(value, list | tuple | range) else [value]


def _choices(table: Mapping[Any, Any]) -> Choices:
    keys = plain_keys(table)
    if list(keys) != ["choices"]:
        raise InputError("must be a number, a range [low, high], or { choices = [...] } with no other key.")
    values = [number(value, infinite=True) for value in _listed(keys["choices"])]
    if not 0 < len(values) <= limits.CHOICES or min(values) < 0:
        raise InputError(f"must list from 1 to {limits.CHOICES} numbers, none negative.", "choices")
    return Choices.among(values)


def _span(value: Any) -> Span:
    if isinstance(value, Choices | Mapping):
        return value if isinstance(value, Choices) else _choices(value)
    ends = [number(end, infinite=True) for end in _listed(value)]
    if len(ends) not in (1, 2):
        raise InputError("must be a number, or a range [low, high].")
    low, high = ends[0], ends[-1]
    if low > high:
        raise InputError(f"the range is reversed. Write [{high:g}, {low:g}].")
    if low < 0:
        raise InputError(f"cannot be negative, and is {low:g}.")
    return Span(low, high)


def _points(value: Any) -> tuple[float, ...]:
    points = _listed(value)
    if not 0 < len(points) <= limits.REPORTED_POINTS:
        raise InputError(f"must list from 1 to {limits.REPORTED_POINTS:,} numbers, not {len(points):,}.")
    return tuple(number(point) for point in points)


def _share(value: Any) -> float:
    share = number(value)
    if 1 < share <= 100:
        raise InputError(f"must be a fraction from 0 to 1. For {share:g}%, write {share / 100:g}.")
    if not 0 <= share <= 1:
        raise InputError(f"must be a fraction from 0 to 1, not {share:g}.")
    return share


def _count(value: Any) -> int:
    if number(value) % 1:
        raise InputError(f"must be a whole number, not {value}.")
    return int(value)


def _name(value: Any) -> str:
    if not isinstance(value, str) or not value.strip() or not value.isprintable() or len(value) > 100:
        raise InputError(f"must be a short line of text, not {value!r:.60}.")
    return value.strip()


def one_of(*words: str) -> BeforeValidator:
    """For `Annotated[str, one_of("up", "down")]`: any letter case, and a suggestion if misspelt."""

    def check(value: Any) -> str:
        for word in words:
            if plain_key(value) == plain_key(word):
                return word
        raise InputError(f"cannot be {value!r:.60}. {suggest(value, words)}")

    return BeforeValidator(check)


# The types of a table's fields. A `Level` is a number, a range or choices, and `Unlimited` may be infinite.
Number = Annotated[float, BeforeValidator(lambda value: number(value))]
Unlimited = Annotated[float, BeforeValidator(lambda value: number(value, infinite=True)), Field(ge=0)]
Name = Annotated[str, BeforeValidator(_name)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Share = Annotated[float, BeforeValidator(_share)]
Count = Annotated[int, BeforeValidator(_count)]
Level = Annotated[Span, PlainValidator(_span)]
Points = Annotated[tuple[float, ...], PlainValidator(_points)]
