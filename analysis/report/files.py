"""Answers in files: JSON, CSV, pictures and a self-contained page."""

import json
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path

from ruinopt.analysis.report.page import html_page
from ruinopt.inputs.files import user_path, write_whole
from ruinopt.models.errors import InputError
from ruinopt.models.results.result import Result
from ruinopt.models.results.text import csv_lines
from ruinopt.models.results.view import View

FORMATS = (".json", ".csv", ".html", ".png", ".svg")


class NothingToSave(InputError):
    """There is no curve or picture, because there is no answer."""


def check_output(given: str | os.PathLike[str], formats: Sequence[str]) -> Path:
    """Refuse a file that could not be written, before any work is spent on it."""
    path = user_path(given)
    if path.suffix.lower() not in formats:
        raise InputError(
            f"the extension of {str(given)!r} sets the format. Use {', '.join(formats)}.", "--out"
        )
    try:
        if not path.parent.is_dir():
            raise InputError(f"there is no folder {str(path.parent)!r}. Create it first.", "--out")
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name a file.", "--out")
        if path.exists() and not os.access(path, os.W_OK):
            raise InputError(f"{path} is read-only. Choose another name.", "--out")
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}.", "--out") from None
    return path


def save(answer: View, path: str | os.PathLike[str]) -> None:
    """Write a result or a simulation, whole or not at all. The extension sets the format."""
    path = check_output(path, FORMATS)
    kind = path.suffix.lower()[1:]
    content: str | bytes
    if kind == "json":
        content = json.dumps(answer.to_dict(), indent=2, allow_nan=False) + "\n"
    elif kind == "html":
        content = html_page(answer._page(), answer._pictures())
    elif kind == "csv" and (curve := answer._tables()["curve"]):
        content = csv_lines([list(curve), *zip(*curve.values(), strict=True)])
    elif kind != "csv" and (picture := answer._picture()):
        content = picture.render(kind)
    else:
        raise NothingToSave(f"{path} was not written: there is no answer to put in it.")
    write_whole(path, content)


def load_result(path: str | os.PathLike[str]) -> Result:
    """A result that was stored as JSON, by this release or an earlier one."""
    try:
        return Result.from_dict(json.loads(user_path(path).read_bytes()))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None
    except (json.JSONDecodeError, UnicodeError, RecursionError) as error:
        raise InputError(f"{path} is not JSON ({error}).") from None
