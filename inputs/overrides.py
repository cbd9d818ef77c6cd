"""The keys of a scenario's table: one spelling for each, and changes by dotted path."""

from collections.abc import Mapping
from typing import Any

from ruinopt.models import limits
from ruinopt.models.errors import InputError, suggest
from ruinopt.models.table import plain_key, plain_keys

_VERBATIM = ("solve", "options")  # a solver's options keep their own spelling
_DEEPEST = 2 * limits.MIXTURE_DEPTH + 8


def plain(value: Any, path: tuple[str, ...] = ()) -> Any:
    """A copy of `value` with every key in its plain spelling."""
    if len(path) > _DEEPEST:
        raise InputError(f"is nested too deeply. Mixtures may be {limits.MIXTURE_DEPTH} deep.", path[0])
    if isinstance(value, Mapping):
        if path == _VERBATIM:
            return dict(value)
        try:
            keys = plain_keys(value)
        except InputError as error:
            raise error.under(".".join(path)) from None
        return {key: plain(part, (*path, key)) for key, part in keys.items()}
    if isinstance(value, list):
        return [
            plain(part, (*path, str(place))) if isinstance(part, Mapping | list) else part
            for place, part in enumerate(value)
        ]
    return value


def overridden(table: dict[str, Any], key: str, value: Any) -> dict[str, Any]:
    """`table` with `value` at the dotted `key`, or without that key if `value` is None."""
    steps = [step.strip() for step in str(key).split(".")]
    if not all(steps) or len(steps) > _DEEPEST:
        raise InputError(f"{key!r:.60} is not a key. Write a dotted path, such as portfolio.loading.")
    return _changed(table, steps, value, ())


def _changed(holder: Any, steps: list[str], value: Any, path: tuple[str, ...]) -> Any:
    """A copy of the table or list at `path`, with `value` at the further `steps`."""
    if not steps:
        return plain(value, path)
    place: Any
    if isinstance(holder, list | tuple):
        place, steps = _entry(holder, steps, path)
        holder = list(holder)
        inner = holder[place]
    elif isinstance(holder, Mapping):
        place, steps = (steps[0] if path == _VERBATIM else plain_key(steps[0])), steps[1:]
        holder = dict(holder)
        if value is None and place not in holder:
            return holder
        inner = holder.setdefault(place, [] if (*path, place) == ("constraints",) else {})
    else:
        raise InputError(
            f"is {holder!r:.60}, which has no key {steps[0]!r}. Set it as a whole.", ".".join(path)
        )
    if value is None and not steps:
        del holder[place]
    else:
        holder[place] = _changed(inner, steps, value, (*path, str(place)))
    return holder


def _entry(entries: Any, steps: list[str], path: tuple[str, ...]) -> tuple[int, list[str]]:
    """The place in a list that the next steps name, by number from 0 or by name, and the steps left."""
    if steps[0].isdecimal() and len(steps[0]) < 10 and int(steps[0]) < len(entries):
        return int(steps[0]), steps[1:]
    names = _names(entries)
    for length in range(len(steps), 0, -1):  # a name may hold a dot, as in "99.5% cap"
        wanted = ".".join(steps[:length])
        alike = [name for name in names if plain_key(name) == plain_key(wanted)]
        if wanted in names or len(alike) == 1:
            return names[wanted if wanted in names else alike[0]], steps[length:]
    if not entries:
        raise InputError(f"has no entries, so there is no {steps[0]!r} to change.", ".".join(path))
    by_name = f" Or use a name. {suggest(steps[0], names)}" if names else ""
    raise InputError(
        f"has no entry {steps[0]!r}. Count from 0 to {len(entries) - 1}.{by_name}", ".".join(path)
    )


def _names(entries: Any) -> dict[str, int]:
    """The names that constraints have in a result: their own, or else kind, kind_2, and so on."""
    names: dict[str, int] = {}
    for place, entry in enumerate(entries):
        if isinstance(entry, Mapping) and (entry.get("name") or "kind" in entry):
            name = stem = str(entry.get("name") or plain_key(entry["kind"]))
            count = 1
            while name in names:
                count += 1
                name = f"{stem}_{count}"
            names[name] = place
    return names
