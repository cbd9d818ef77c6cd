"""A user's own classes and solvers. Only a flag or an argument loads one, never a scenario."""

import hashlib
import importlib
import os
import sys
import traceback
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Self

from ruinopt.inputs.files import user_path
from ruinopt.models.errors import InputError

MODULE_PREFIX = "ruinopt_plugin_"


@dataclass(frozen=True)
class Plugin:
    """A module by its name, or a file with its `source`, which travels to workers that lack the file."""

    name: str
    source: bytes | None = None

    @classmethod
    def find(cls, given: str | os.PathLike[str]) -> Self:
        """A dotted name is a module, and anything else a file."""
        name = os.fspath(given)
        if not name.endswith(".py") and all(part.isidentifier() for part in name.split(".")):
            return cls(name)
        path = user_path(name)
        try:
            return cls(str(path.resolve()), path.read_bytes())
        except OSError as error:
            raise InputError(f"cannot read {name}: {error.strerror}.", "plugin") from None

    @classmethod
    def load_all(cls, given: Iterable[str | os.PathLike[str]]) -> list[Self]:
        plugins = [cls.find(each) for each in ([given] if isinstance(given, str | os.PathLike) else given)]
        for plugin in plugins:
            plugin.load()
        return plugins

    def fingerprint(self) -> str:
        return hashlib.sha256(self.name.encode() if self.source is None else self.source).hexdigest()

    @property
    def module(self) -> str:
        """Its name in `sys.modules`."""
        return self.name if self.source is None else MODULE_PREFIX + self.fingerprint()[:16]

    def load(self) -> None:
        try:
            if self.source is None:
                importlib.import_module(self.name)
            else:
                self._run(self.source)
        except (Exception, SystemExit) as error:
            lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == self.name]
            where = f" at line {lines[-1]}" if lines else ""
            raise InputError(
                f"{self.name} failed{where} with {type(error).__name__}: {error}", "plugin"
            ) from error

    def _run(self, source: bytes) -> None:
        name = self.module
        if name in sys.modules:
            return
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = self.name
        if (folder := str(Path(self.name).parent)) not in sys.path:
            sys.path.append(folder)  # as for a script, the files beside it can be imported
        try:
            exec(compile(source, self.name, "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
