"""A process for each run, forked from one that has already imported the libraries.

To import them takes longer than most runs. A fork server never solves, so no run inherits a cache or a pool
of threads from another. Only Linux forks safely after these imports: elsewhere each run starts afresh.
"""

import gc
import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from contextlib import closing, suppress
from importlib import import_module
from typing import Any

from ruinopt.analysis.batch.workers import Died, Hung, Worker
from ruinopt.analysis.bench.trial import Attempt, Trial

FORKS = sys.platform == "linux"
_START_SECONDS = 60  # to start a process and import the libraries, on a busy machine
_GRACE_SHARE, _GRACE_SECONDS = 0.1, 3  # for a solver to notice the time limit by itself
_BRIEF_SECONDS = 0.25  # in a shorter run, the first touch of each page of memory is much of the time
# What a run imports from these, its server imports too. A solver's own library stays out of the server.
_SHARED_PACKAGES = ("ruinopt.", "scipy.", "numpy.", "pyomo.")


class Processes:
    """Makes trials one at a time. There is a server for each library, so that no run's memory counts both."""

    def __init__(self) -> None:
        self._servers: dict[str | None, Worker] = {}

    def run(self, trial: Trial, *, timed: bool = True) -> Attempt:
        """A `timed` trial is made a second time if starting up has distorted the first."""
        if not FORKS:
            with closing(Worker(trial)) as worker:
                return _supervise(worker, trial, timed)
        server = self._servers.setdefault(trial.library, Worker(_supervise_a_fork))
        try:
            return server.call(trial, timed, seconds=2 * (_START_SECONDS + _patience(trial)))
        except Died as death:
            return _fault(death, None)

    def close(self) -> None:
        for server in self._servers.values():
            server.close()


def _supervise(process: "Worker | _Fork", trial: Trial, timed: bool) -> Attempt:
    """Have the process load the trial and solve it, and solve it again if the first time was distorted."""

    def ask(solve: bool, seconds: float) -> Attempt:
        started = time.perf_counter()
        try:
            return process.call(solve, seconds=seconds)
        except Died as death:
            return _fault(death, time.perf_counter() - started)

    if (loaded := ask(False, _START_SECONDS)).fault:
        return loaded
    first = ask(True, _patience(trial))
    if not (timed and first.result and (first.imported or (first.seconds or 0) < _BRIEF_SECONDS)):
        return first
    second = ask(True, _patience(trial))
    second.imported += first.imported
    return second


def _supervise_a_fork(trial: Trial, timed: bool) -> Attempt:
    """In the server: make the trial in a fork, and then import what it needed, for the forks to come."""
    if trial.library:
        import_module(trial.library)
    gc.freeze()  # or the fork's first collection would copy every page
    with closing(_Fork(trial)) as fork:
        attempt = _supervise(fork, trial, timed)
    for name in attempt.imported:
        if name.startswith(_SHARED_PACKAGES):
            with suppress(ImportError):  # a compiled module may list parts that have no file
                import_module(name)
    return attempt


def _patience(trial: Trial) -> float:
    """The seconds after which a run counts as hung."""
    return float((1 + _GRACE_SHARE) * trial.settings["time_limit"] + _GRACE_SECONDS)


def _fault(death: Died, seconds: float | None) -> Attempt:
    return Attempt(
        fault="hung" if isinstance(death, Hung) else "crashed", message=str(death), seconds=seconds
    )


class _Fork:
    """A copy of this process that calls `trial` on request, as a `Worker` would."""

    def __init__(self, trial: Trial) -> None:
        context = multiprocessing.get_context("fork")
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(trial, theirs))
        with warnings.catch_warnings():
            # Python warns of the server's other thread, which only waits on a pipe that the fork never reads.
            warnings.simplefilter("ignore", DeprecationWarning)
            self._process.start()
        theirs.close()

    def call(self, solve: bool, *, seconds: float) -> Any:
        try:
            self._pipe.send(solve)
            if not self._pipe.poll(seconds):
                raise Hung(f"It gave no answer in {seconds:g} s, and was stopped.")
            return self._pipe.recv()
        except (EOFError, OSError):
            self._process.join(1)
            code = self._process.exitcode or 0
            ending = (
                f"was ended by a signal: {signal.strsignal(-code)}"
                if code < 0
                else f"exited with code {code}"
            )
            raise Died(f"The worker process {ending}.") from None

    def close(self) -> None:
        self._process.kill()
        self._process.join()
        self._pipe.close()


def _serve(trial: Trial, pipe: Any) -> None:
    threading.Thread(target=_end_with_the_server, daemon=True).start()
    with suppress(EOFError, BrokenPipeError):
        while True:
            attempt = trial(pipe.recv())
            sys.stdout.flush()
            pipe.send(attempt)


def _end_with_the_server() -> None:
    if server := multiprocessing.parent_process():
        server.join()
        os._exit(0)
