"""A process that does our work, so that a crash or a hang in a solver costs one case and no more.

`multiprocessing` would import the user's script again, and a pool of `concurrent.futures` breaks as a whole
when one process dies.
"""

import gc
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import IO, Any

_ONE_THREAD = dict.fromkeys(
    (
        "OMP_NUM_THREADS",
        "OPENBLAS_NUM_THREADS",
        "MKL_NUM_THREADS",
        "VECLIB_MAXIMUM_THREADS",
        "RAYON_NUM_THREADS",
    ),
    "1",
)
_OBJECTS_BETWEEN_COLLECTIONS = 50_000  # at Python's 700, each case would search for garbage several times
_START = "import sys; sys.path[:] = sys.argv[1:]; from ruinopt.analysis.batch.workers import serve; serve()"


class Died(Exception):
    """The process ended before it answered."""


class Hung(Died):
    """It did not answer in time, and was ended."""


class Worker:
    """Sends `task`, a picklable callable, once to a process of its own, and calls it there on request."""

    def __init__(self, task: Callable[..., Any]) -> None:
        self._task = task
        self._process: subprocess.Popen[bytes] | None = None
        self._answers: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._closed = False

    def call(self, *arguments: Any, seconds: float | None = None) -> Any:
        """What the task returns. After `Died`, the next call starts a new process."""
        return next(self.calls([arguments], seconds))

    def calls(self, each: Sequence[tuple[Any, ...]], seconds: float | None = None) -> Iterator[Any]:
        """`call` with each tuple of arguments. All are sent at once, so the process never waits between."""
        requests = [pickle.dumps(arguments) for arguments in each]
        process = self.start()
        for request in requests:
            _send(process, request)
        for _ in requests:
            yield self._answer(process, seconds)

    def _answer(self, process: "subprocess.Popen[bytes]", seconds: float | None) -> Any:
        try:
            answer = self._answers.get(timeout=seconds)
        except queue.Empty:
            self._end()
            raise Hung(f"It gave no answer in {seconds:g} s, and was stopped.") from None
        if answer is None:
            with suppress(subprocess.TimeoutExpired):
                process.wait(1)
            self._end()
            raise Died(f"The worker process {_ending(process.returncode)}.")
        return pickle.loads(answer)

    def close(self) -> None:
        """End the process for good. Any thread may call this."""
        self._closed = True
        self._end()

    def start(self) -> "subprocess.Popen[bytes]":
        """The process, which is started and given its task unless it is running."""
        if process := self._process:
            return process
        if self._closed:
            raise Died("The worker was closed.")
        task = pickle.dumps(self._task)
        # In a session of its own, so that Ctrl-C reaches only us, and we end it.
        process = self._process = subprocess.Popen(
            [sys.executable, "-c", _START, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**os.environ, **_ONE_THREAD},
            start_new_session=True,
        )
        self._answers = queue.SimpleQueue()
        answers = self._answers
        threading.Thread(
            target=_relay, args=(process.stdout, answers, lambda: answers.put(None)), daemon=True
        ).start()
        _send(process, task)
        return process

    def _end(self) -> None:
        process, self._process = self._process, None
        if process and process.stdin:
            process.kill()
            process.wait()
            with suppress(OSError):
                process.stdin.close()


def serve() -> None:
    """The other end. It exits as soon as its parent has gone, even in the middle of a case."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    asked, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # what a solver prints must not mix with our answers
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_relay, args=(asked, requests, lambda: os._exit(0)), daemon=True).start()
    try:
        task = pickle.loads(requests.get())
        while True:
            answer = task(*pickle.loads(requests.get()))
            sys.stdout.flush()
            pickle.dump(pickle.dumps(answer), answers)
            answers.flush()
    except BrokenPipeError:
        os._exit(0)
    except BaseException as error:
        print(f"{type(error).__name__} in a worker: {error}", file=sys.stderr, flush=True)
        os._exit(1)


def _send(process: "subprocess.Popen[bytes]", message: bytes) -> None:
    assert process.stdin
    with suppress(OSError, ValueError):  # it has ended, which its answers will show
        pickle.dump(message, process.stdin)
        process.stdin.flush()


def _relay(pipe: IO[bytes], messages: "queue.SimpleQueue[Any]", at_end: Callable[[], None]) -> None:
    with suppress(EOFError, OSError, pickle.UnpicklingError), pipe:
        while True:
            messages.put(pickle.load(pipe))
    at_end()


def _ending(code: int) -> str:
    names = {-number.value: number.name for number in signal.Signals}
    return f"was ended by {names[code]}" if code in names else f"exited with code {code}"
