"""Standard output is for results, so what a solver prints goes elsewhere."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import TextIO

# Compiled solvers write to the file descriptors, whatever `sys.stdout` is.
_STDOUT, _STDERR = 1, 2


@contextmanager
def printing_to_stderr() -> Iterator[None]:
    """For a log that the user's options ask for."""
    with _redirected(_STDERR, sys.stderr):
        yield


@contextmanager
def printing_nowhere() -> Iterator[None]:
    with Path(os.devnull).open("w") as nowhere, _redirected(nowhere.fileno(), nowhere):
        yield


@contextmanager
def _redirected(descriptor: int, stream: TextIO) -> Iterator[None]:
    sys.stdout.flush()
    saved = os.dup(_STDOUT)
    try:
        os.dup2(descriptor, _STDOUT)
        with redirect_stdout(stream):
            yield
    finally:
        os.dup2(saved, _STDOUT)
        os.close(saved)
