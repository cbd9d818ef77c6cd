"""Fails if a folder imports one that it must not."""

import ast
import sys
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
# "" is the public API.
MAY_IMPORT = {
    "discretize": set(),
    "solvers": set(),
    "models": {"discretize", "solvers"},
    "inputs": {"models"},
    "analysis": {"inputs", "models", "__version__"},
    "cli": {"analysis", "inputs", "models", "__version__"},
    "api": {"models", "inputs", "analysis", "_names"},
    "scenarios": {""},
}


def imported(path: Path) -> Iterator[tuple[int, str]]:
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from ((node.lineno, alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = "ruinopt.relative" if node.level else node.module
            yield from ((node.lineno, f"{module}.{alias.name}") for alias in node.names)


def faults() -> Iterator[str]:
    for folder, allowed in MAY_IMPORT.items():
        for path in sorted((ROOT / folder).rglob("*.py")):
            for line, name in imported(path):
                top, part, *_ = [*name.split("."), ""]
                part = part if part in MAY_IMPORT or part.startswith("_") or part == "relative" else ""
                if top == "ruinopt" and part != folder and part not in allowed:
                    yield f"{path.relative_to(ROOT)}:{line}: {folder} may not import {name}"


if __name__ == "__main__":
    sys.exit("\n".join(dict.fromkeys(faults())) or None)
