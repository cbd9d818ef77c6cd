"""Scenarios: from a TOML file, a shipped name or a dict, to a problem."""

import hashlib
import json
import os
import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ruinopt.inputs.files import SYNTHETIC_CLAIMS, read_whole, shipped_folder
from ruinopt.inputs.overrides import overridden, plain
from ruinopt.inputs.toml_text import parse_toml, parse_value
from ruinopt.models import limits
from ruinopt.models.errors import InputError, suggest
from ruinopt.models.table import plain_key

if TYPE_CHECKING:
    from ruinopt.inputs.claims import ClaimsFile
    from ruinopt.models.problem import Problem

__all__ = ["Scenario", "example_text", "examples", "load", "parse_value", "read"]

# Imported only when asked for, so that each problem pays for its own libraries alone.
PROBLEMS = {
    "ruin": "ruinopt.models.ruin.problem:RuinProblem",
    "risk-bearing": "ruinopt.models.risk_bearing.problem:RiskBearingProblem",
    "prevention": "ruinopt.models.prevention.problem:PreventionProblem",
    "premium": "ruinopt.models.premium.problem:PremiumProblem",
    "dividends": "ruinopt.models.dividends.problem:DividendsProblem",
}


@dataclass(frozen=True)
class Scenario:
    """A scenario's table, not yet checked, and the folder that its file names start from.

    A claims file is read once, and then shared with every scenario derived from this one.
    """

    table: dict[str, Any]
    folder: Path
    name: str = "scenario"
    _files: dict[str, "ClaimsFile"] = field(default_factory=dict, repr=False, compare=False)
    _carries_files: bool = field(default=False, repr=False, compare=False)

    def with_overrides(self, overrides: Mapping[str, Any]) -> "Scenario":
        """A copy with values set by dotted key, such as `constraints.0.at_most`. None removes a key."""
        table = self.table
        for key, value in overrides.items():
            table = overridden(table, key, value)
        return replace(self, table=table)

    def problem(self) -> "Problem":
        """The checked problem."""
        keys = dict(self.table)
        module, _, name = PROBLEMS[_kind(keys)].partition(":")
        del keys["problem"]
        for key, claims in self._claims().items():
            if self._named_files(claims, key):
                keys = overridden(keys, key, self._with_laws(claims, key))
        problem: Problem = getattr(import_module(module), name)(**keys)
        return problem

    def fingerprint(self, identify: Callable[[Any], Any] | None = None) -> str:
        """A digest that changes with the table and with the bytes of its claims files.

        `identify` turns a Python object in the table into plain data.
        """
        digests = [file.digest for file in self._all_files().values()]
        text = json.dumps([self.table, digests], sort_keys=True, default=identify or stand_in)
        return hashlib.sha256(text.encode()).hexdigest()

    def portable(self) -> "Scenario":
        """The same scenario, which takes its claims along when it is sent to another machine."""
        return replace(self, _files=self._all_files(), _carries_files=True)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_files": self._files if self._carries_files else {}}

    def _claims(self) -> dict[str, Any]:
        """Each table of claims by its dotted key: the scenario's own, and those of lines and sub-markets."""
        found = {"claims": self.table.get("claims")}
        for name, entries in self.table.items():
            for place, entry in enumerate(entries if isinstance(entries, list) else ()):
                if isinstance(entry, dict) and "claims" in entry:
                    found[f"{name}.{place}.claims"] = entry["claims"]
        return found

    def _all_files(self) -> dict[str, "ClaimsFile"]:
        tables = self._claims().items()
        return {name: file for key, claims in tables for name, file in self._named_files(claims, key).items()}

    def _with_laws(self, claims: Any, key: str) -> Any:
        """A `[claims]` table with a law in place of each file that it names."""
        if not isinstance(claims, dict):
            return claims
        if "file" not in claims:
            if not isinstance(parts := claims.get("components"), list):
                return claims
            laws = [self._with_laws(part, f"{key}.components.{place}") for place, part in enumerate(parts)]
            return {**claims, "components": laws}
        file, options = self._file(claims["file"], key), {**claims}
        del options["file"]
        weight = {"weight": options.pop("weight")} if "weight" in options and ".components." in key else {}
        try:
            return {"law": file.law(options), **weight}
        except InputError as error:
            raise error.under(key) from None

    def _named_files(self, claims: Any, key: str) -> dict[str, "ClaimsFile"]:
        found: dict[str, ClaimsFile] = {}
        if isinstance(claims, dict) and "file" in claims:
            found[str(claims["file"])] = self._file(claims["file"], key)
        elif isinstance(claims, dict) and isinstance(claims.get("components"), list):
            for place, part in enumerate(claims["components"]):
                found |= self._named_files(part, f"{key}.components.{place}")
        return found

    def _file(self, name: Any, key: str) -> "ClaimsFile":
        from ruinopt.inputs.claims import ClaimsFile

        if str(name) not in self._files:
            try:
                self._files[str(name)] = ClaimsFile.open(name, self.folder)
            except InputError as error:
                raise error.under(key) from None
        return self._files[str(name)]


Source = str | os.PathLike[str] | Mapping[str, Any] | Scenario


def load(source: Source, overrides: Mapping[str, Any] | None = None) -> "Problem":
    """The problem in a TOML file, a shipped scenario or a dict, with `overrides` by dotted key."""
    return read(source).with_overrides(overrides or {}).problem()


def read(source: Source) -> Scenario:
    """The scenario in a TOML file, a shipped scenario or a dict. A file wins over a shipped name."""
    if isinstance(source, Scenario):
        return source
    if isinstance(source, Mapping):
        return Scenario(plain(source), Path.cwd())
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A scenario is a path, a shipped name or a dict, not {source!r:.60}.")
    path = Path(os.path.expanduser(source))  # noqa: PTH111 - Path.expanduser raises on "~name.toml"
    if len(Path(source).parts) == 1 and not os.path.isfile(path) and not os.fspath(source).startswith("."):  # noqa: PTH113
        shipped = _shipped()
        # With its suffix a name means a file: falling back would hide a wrong working folder.
        if (name := plain_key(source).replace("_", "-")) in shipped:
            path = shipped[name]
        elif not path.suffix and not os.path.lexists(path) and not os.path.lexists(f"{path}.toml"):
            raise InputError(
                f"There is no file or shipped scenario {str(source)!r:.80}. {suggest(name, shipped)}"
            )
    table = parse_toml(read_whole(path, limits.SCENARIO_BYTES), path.name)
    return Scenario(plain(table), path.absolute().parent, path.stem)


def examples() -> dict[str, str]:
    """The names of the shipped scenarios, each with its description."""
    return {name: example_text(name).partition("\n")[0].lstrip("# ") for name in _shipped()}


def example_text(name: str) -> str:
    """A shipped scenario, to start from, or the shipped claims file."""
    if name == SYNTHETIC_CLAIMS:
        return (shipped_folder() / name).read_text(encoding="utf-8")
    shipped, wanted = _shipped(), plain_key(name).replace("_", "-").removesuffix(".toml")
    if wanted not in shipped:
        raise InputError(f"There is no shipped scenario {name!r:.80}. {suggest(wanted, shipped)}")
    return shipped[wanted].read_text(encoding="utf-8")


def _shipped() -> dict[str, Path]:
    return {path.stem: path for path in sorted(shipped_folder().glob("*.toml"), key=lambda path: path.stem)}


def _kind(keys: Mapping[str, Any]) -> str:
    """Which of the `PROBLEMS` a scenario poses."""
    choices = f'Begin the scenario with problem = "ruin", or another of: {", ".join(PROBLEMS)}.'
    if "problem" not in keys:
        for key, part in keys.items():
            if isinstance(part, dict) and "problem" in part:
                raise InputError(f"stands under [{key}]. Move it above the first table.", "problem")
            if (hint := suggest(key, ["problem"])).startswith("Did"):
                raise InputError(f"is not a key here. {hint}", key)
        raise InputError(f"is missing. {choices}", "problem")
    kind = plain_key(keys["problem"]).replace("_", "-")
    if kind not in PROBLEMS:
        raise InputError(f"cannot be {keys['problem']!r:.60}. {suggest(kind, PROBLEMS)}", "problem")
    return kind


def is_plain(value: Any) -> bool:
    """Whether `stand_in` knows an object by its contents, and not by its pickle."""
    return hasattr(value, "tolist") or isinstance(value, os.PathLike)


def stand_in(value: Any) -> Any:
    """What identifies a Python object in a scenario given as a dict."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    try:
        return hashlib.sha256(pickle.dumps(value)).hexdigest()
    except (pickle.PicklingError, AttributeError, TypeError):
        return repr(value)
