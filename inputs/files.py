"""Files: where they are, read within a limit, and written whole or not at all."""

import os
import secrets
import shutil
import stat
from contextlib import suppress
from difflib import get_close_matches
from importlib import resources
from pathlib import Path

from ruinopt.models.errors import InputError

SYNTHETIC_CLAIMS = "synthetic-claims.csv"


def shipped_folder() -> Path:
    """Where the shipped scenarios and their claims are."""
    return Path(str(resources.files("ruinopt.scenarios")))


def user_path(given: str | os.PathLike[str]) -> Path:
    """The path with a leading ~ as the home folder. In a name such as "~draft.csv" it is only a letter."""
    return Path(os.path.expanduser(given))  # noqa: PTH111 - Path.expanduser raises on such a name


def claims_path(name: str | os.PathLike[str], folder: Path) -> Path:
    """The claims file that a scenario in `folder` names."""
    path = folder / user_path(name)
    if not os.path.lexists(path):  # a scenario written on Windows
        path = folder / user_path(os.fspath(name).replace("\\", "/"))
    if name == SYNTHETIC_CLAIMS and not os.path.lexists(path):  # so that a copy of its scenario runs
        path = shipped_folder() / SYNTHETIC_CLAIMS
    return path


def read_whole(path: Path, limit: int) -> bytes:
    """The bytes of an ordinary file. One larger than `limit` is refused unread."""
    name = repr(str(path))
    try:
        found = path.stat()
        if stat.S_ISDIR(found.st_mode):
            raise InputError(f"{name} is a folder. Name a file in it.")
        if not stat.S_ISREG(found.st_mode):
            raise InputError(f"{name} is not an ordinary file. Save its contents to one.")
        if found.st_size > limit:
            raise InputError(
                f"{name} has {found.st_size:,} bytes, and the limit is {limit:,}. Use a smaller file."
            )
        return path.read_bytes()
    except InputError:
        raise
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"there is no file {name}.{_nearest(path)}") from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {name:.200}: {getattr(error, 'strerror', None) or error}.") from None


def _nearest(path: Path) -> str:
    try:
        names = {entry.name.lower(): entry.name for entry in path.parent.iterdir()}
    except OSError:
        return ""
    close = get_close_matches(path.name.lower(), names, n=1, cutoff=0.75)
    return f" Did you mean {names[close[0]]!r}?" if close else ""


def write_whole(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Write a file, text as UTF-8. After a failure or Ctrl-C, an earlier file is still as it was."""
    data = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    try:
        # Through a link to its target: renaming onto the link would replace the link itself.
        target = Path(os.path.realpath(path))
        if target.is_dir():
            raise OSError("it is a folder")
        if not target.parent.is_dir():
            raise OSError(f"there is no folder {str(Path(path).parent)!r}")
        if target.exists() and not target.is_file():
            raise OSError("it is not an ordinary file")
        if target.exists() and not os.access(target, os.W_OK):
            raise OSError("it is read-only")
        _replace(target, data)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot write {os.fspath(path)!r}: {reason}.") from None


def _replace(target: Path, data: bytes) -> None:
    draft = target.with_name(f".ruinopt-{secrets.token_hex(6)}.part")
    try:
        with draft.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        with suppress(OSError):
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
