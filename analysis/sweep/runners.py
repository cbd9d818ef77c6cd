"""Where cases are solved: in this process, in local processes, or on a Dask cluster.

A runner is a context that gives a function. That takes numbered cases, and yields their rows as they finish.
"""

import logging
import queue
import threading
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from itertools import islice
from typing import Any

from ruinopt.analysis.batch.ledger import Row
from ruinopt.analysis.batch.workers import Worker
from ruinopt.analysis.sweep.case import Solve, solve_each_in, solve_in
from ruinopt.analysis.sweep.grid import Case
from ruinopt.models.errors import InputError

Numbered = Iterable[tuple[int, Case]]
Runner = Callable[[Numbered], Iterator[tuple[int, Row]]]

_BATCH_SECONDS = 0.1  # quick cases go to a process together, since each exchange costs a millisecond
_CONNECT_SECONDS = 10  # a mistyped address should fail sooner than in Dask's own 30
_RELEASE_SECONDS = 5  # a worker that hangs must not hold up the end of a sweep
_ROLL_CALL_SECONDS = 3.0  # between counts of the workers: about the time that one takes to start
# Cases submitted ahead, so that no worker idles and a large grid does not swamp the scheduler.
_QUEUED_PER_THREAD = 8
_LEAST_QUEUED = 256  # for workers that join later
_OTHER_SWEEPS = 2  # how many sweeps, besides the current one, keep a process in a thread of a Dask worker

_log = logging.getLogger(__name__)


@contextmanager
def here(solve: Solve) -> Iterator[Runner]:
    """Solve the cases in turn, in this process."""
    yield lambda cases: ((number, solve(case)) for number, case in cases)


@contextmanager
def local(solve: Solve, jobs: int) -> Iterator[Runner]:
    """Solve in `jobs` worker processes. Each has a thread here that feeds it, and one batch in waiting."""
    workers = [Worker(solve) for _ in range(jobs)]
    idle: queue.LifoQueue[Worker] = queue.LifoQueue()
    for worker in workers:
        idle.put(worker)
    finished: queue.SimpleQueue[tuple[int, Row] | Exception] = queue.SimpleQueue()

    def work(batch: dict[int, Case]) -> None:
        worker = idle.get()
        try:
            for numbered in zip(batch, solve_each_in(worker, list(batch.values())), strict=True):
                finished.put(numbered)
        except Exception as error:
            finished.put(error)
        finally:
            idle.put(worker)

    def run(cases: Numbered) -> Iterator[tuple[int, Row]]:
        waiting, unfinished, size = iter(cases), 0, 1
        while True:
            while unfinished + size <= 2 * jobs * size and (batch := dict(islice(waiting, size))):
                threads.submit(work, batch)
                unfinished += len(batch)
            if not unfinished:
                return
            number, row = _next_of(finished)
            unfinished -= 1
            size = size + 1 if row.get("seconds", 1) * (size + 1) < _BATCH_SECONDS else max(size // 2, 1)
            yield number, row

    with ThreadPoolExecutor(jobs) as threads:
        try:
            for worker in workers:
                worker.start()
            yield run
        finally:
            for worker in workers:
                worker.close()


def _next_of(finished: "queue.SimpleQueue[tuple[int, Row] | Exception]") -> tuple[int, Row]:
    while True:
        with suppress(queue.Empty):  # on Windows, Ctrl-C does not end a wait that has no timeout
            if isinstance(found := finished.get(timeout=1), Exception):
                raise found
            return found


@contextmanager
def cluster(solve: Solve, scheduler: Any) -> Iterator[Runner]:
    """Solve on a Dask cluster. `scheduler` is an address, or a `distributed.Client`, which is left open."""
    try:
        import distributed
    except ImportError:
        remedy = 'Install ruinopt with its extra, as in pip install ".[cluster]", or use --jobs.'
        raise InputError(f"needs Dask. {remedy}", "scheduler") from None
    client = scheduler
    if not isinstance(scheduler, distributed.Client):
        try:
            client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            reason = f"cannot reach {scheduler!r} ({error}). Start one with `dask scheduler`."
            raise InputError(reason, "scheduler") from None
    token = uuid.uuid4().hex

    def run(cases: Numbered) -> Iterator[tuple[int, Row]]:
        waiting, numbers = iter(cases), dict[str, int]()
        finished = distributed.as_completed(loop=client.loop)

        def submit(count: int) -> None:
            for number, case in islice(waiting, count):
                future = client.submit(
                    _on_cluster, token, shared, _Sealed(case), key=f"ruinopt-{uuid.uuid4().hex}"
                )
                numbers[future.key] = number
                finished.add(future)

        submit(max(_LEAST_QUEUED, _QUEUED_PER_THREAD * sum(client.nthreads().values())))
        for future in finished:
            try:
                row = future.result()
            except distributed.KilledWorker:
                row = {"status": "crashed", "message": "Several Dask workers died while they held this case."}
            except (CancelledError, OSError, ImportError) as error:
                reason = f"the cluster failed ({error!r}). Mend it, and run this again to resume."
                raise InputError(reason, "scheduler") from None
            yield numbers.pop(future.key), row
            submit(1)

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # Sent once. As a task, and not as scattered data, it outlives the worker that holds it.
            shared = client.submit(_unseal, _Sealed(solve), key=f"scenario-{token}")
        with _reporting_no_workers(client):
            yield run
    finally:
        if client.status == "running":
            with suppress(Exception):
                client.run(_release, token, on_error="ignore", callback_timeout=_RELEASE_SECONDS)
        if client is not scheduler:
            # Closing while it tries to reach a lost scheduler, a client logs a traceback of no use.
            log = logging.getLogger("distributed.client")
            disabled, log.disabled = log.disabled, True
            try:
                client.close()
            finally:
                log.disabled = disabled


@contextmanager
def _reporting_no_workers(client: Any) -> Iterator[None]:
    """Warn each time that the cluster is left with no workers. The sweep waits, since more may join."""
    ended, address = threading.Event(), client.scheduler.address

    def watch() -> None:
        had_workers = True
        with suppress(Exception):  # the sweep itself reports a scheduler that is lost
            while not ended.wait(_ROLL_CALL_SECONDS):
                has_workers = bool(client.nthreads())
                if had_workers and not has_workers:
                    _log.warning(
                        "The Dask cluster has no workers, so the sweep is waiting. "
                        f"Start one with `dask worker {address}`. "
                        "If it exits, see that it has the same Python, Dask and ruinopt as this machine."
                    )
                had_workers = has_workers

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        ended.set()


class _Sealed:
    """Keeps Dask from looking inside a value for tasks of its own."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _unseal(sealed: _Sealed) -> Any:
    return sealed.value


_children: dict[tuple[str, int], Worker] = {}  # in a Dask worker, by the sweep's token and the thread


def _on_cluster(token: str, solve: Solve, case: _Sealed) -> Row:
    """Each thread of a Dask worker solves in a process of its own, because Ipopt is not thread-safe."""
    key = token, threading.get_ident()
    # A sweep that was killed never releases its processes, so a thread keeps those of the latest few.
    for stale in [other for other in list(_children) if other[1] == key[1] and other != key][:-_OTHER_SWEEPS]:
        _children.pop(stale).close()
    return solve_in(_children.setdefault(key, Worker(solve)), case.value)


def _release(token: str) -> None:
    for key in [key for key in list(_children) if key[0] == token]:
        _children.pop(key).close()
