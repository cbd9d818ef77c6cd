"""The time limit, progress line and threads of the solve that is running."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

_deadline: ContextVar[float] = ContextVar("deadline", default=math.inf)
_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


class OutOfTime(Exception):
    """`Problem.solve` turns this into the status `limit`."""


@contextmanager
def watched(time_limit: float | None, progress: Callable[[str], None] | None = None) -> Iterator[None]:
    """Within this, `checkpoint` keeps the time limit, or an outer one if sooner, and tells `progress`."""
    deadline = _deadline.set(min(_deadline.get(), time.monotonic() + (time_limit or math.inf)))
    listener = _listener.set(progress or _listener.get())
    try:
        yield
    finally:
        _deadline.reset(deadline)
        _listener.reset(listener)


def one_thread() -> AbstractContextManager[object]:
    """NumPy, SciPy and Ipopt each bring a pool of BLAS threads. On small matrices they only fight."""
    from ruinopt.solvers.threads import thread_pools

    return thread_pools().limit(limits=1)


def seconds_left() -> float:
    return _deadline.get() - time.monotonic()


def checkpoint(doing: str = "") -> None:
    """Stop if the time is up, and otherwise say what comes next."""
    if seconds_left() <= 0:
        raise OutOfTime
    if doing and (listener := _listener.get()):
        listener(doing)
