"""TOML as people type it, with errors that quote the line and say what to write instead."""

import re
import tomllib
from contextlib import suppress
from typing import Any

from ruinopt.inputs.encoding import encoding_of
from ruinopt.models.errors import InputError

# A string or a comment, which `_tidy` must leave as it is.
_TEXT = r'''"""(?:\\.|[^\\])*?"""|\'\'\'.*?\'\'\'|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#[^\n]*'''
# That, or a word that TOML wants in lower case, or a space that TOML does not know.
_TYPED = re.compile(
    rf"({_TEXT})|(?<![\w-])(inf|nan|true|false)(?:inity)?(?![\w-])|[^\S\n\t ]|\ufeff", re.I | re.S
)
# What to say of a faulty line, by the first pattern that it matches.
_REMEDIES = (
    (r"[“”„‘’«»]", 'Use straight quotes, as in "text".'),
    (r'".*\\', "In a path, write / in place of \\, or put the path in single quotes."),
    (r"\d\s*%", "Write a percentage as a fraction: 0.3 for 30%."),
    (
        r"=\s*[-+]?\d[\d.]*[,' ]\d",
        "Write numbers with a decimal point and no thousands mark, and lists in [ ].",
    ),
    (r"[=\[,\s]-?\.\d|\d\.(?!\d)", "Put a digit on both sides of a decimal point, as in 0.5."),
    (r"=\s*[^\W\d]", 'Put text in quotes, as in law = "gamma".'),
    (r"^\s*\w+\s*:", "Write key = value."),
)


def parse_toml(data: bytes, name: str) -> dict[str, Any]:
    """The table in a file's bytes, in any encoding and with any line endings."""
    try:
        text = data.decode(encoding_of(data), errors="replace")
    except InputError:
        raise InputError(
            f"{name!r} is not text. A scenario is a TOML file; see `ruinopt examples`."
        ) from None
    text = _tidy(text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a"))
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{name!r} nests its lists or tables too deeply.") from None
    except ValueError as error:
        raise InputError(f"{name!r} is not valid TOML. {_explain(str(error), text, name)}") from None


def _tidy(text: str) -> str:
    """Outside strings and comments, let Inf and TRUE mean inf and true, and any space be a space."""
    return _TYPED.sub(lambda found: found[1] or (found[2] or " ").lower(), text)


def _explain(fault: str, text: str, name: str) -> str:
    if name.lower().endswith((".csv", ".tsv")):
        return "For a file of losses, write a scenario that names it as `file` under [claims]."
    place = re.search(r"\(at line (\d+)", fault)
    lines = text.split("\n")
    line = lines[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    if re.match("Cannot (overwrite|declare)", fault):
        remedy = "Give each key and table once. Constraints take double brackets: [[constraints]]."
    else:
        code = line.partition("#")[0][:500]
        remedy = next((remedy for pattern, remedy in _REMEDIES if re.search(pattern, code)), "")
    return f"{fault:.200}: {line.strip()!r:.100}. {remedy}".rstrip()


def parse_value(text: str) -> Any:
    """The value of `--set KEY=VALUE`: a number, list or table as in TOML, and otherwise the text itself."""
    text = text.strip()
    with suppress(ValueError, RecursionError):
        table = tomllib.loads(f"value = {_tidy(text)}")
        bare_comment = "#" in text and text[0] not in "\"'[{"
        if (
            len(table) == 1
            and isinstance(table["value"], str | int | float | list | dict)
            and not bare_comment
        ):
            return table["value"]
    with suppress(ValueError):
        return float(text)
    return text
