"""Where independent jobs run: in this process, in a process for each core, or on a dask cluster."""

import asyncio
import importlib
import logging
import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Future, ProcessPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from codesign.errors import InputError, ToolError
from codesign.keys import source_key
from codesign.version import __version__

T = TypeVar("T")

CONNECT_SECONDS, WAIT_FOR_WORKER_SECONDS = 10, 60
_LIMIT_LOCK = threading.Lock()


@dataclass(frozen=True)
class Workers:
    count: int
    #: Takes a function and its arguments, and gives a future.
    submit: Callable[..., Any]

    def map(self, function: Callable[..., T], jobs: Iterable[tuple[Any, ...]], ahead: int = 4) -> Iterator[T]:
        """Each job's result, in order. At most `ahead` jobs for each worker are under way or waiting."""
        pending: deque[Any] = deque()
        for arguments in jobs:
            pending.append(self.submit(_on_one_thread, function, arguments))
            while pending and (pending[0].done() or len(pending) > ahead * self.count):
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def start_workers(count: int | None = None, scheduler: str | None = None) -> AbstractContextManager[Workers]:
    """`count` local workers, by default one for each core, or else those of a dask scheduler."""
    if scheduler is not None and count is not None:
        raise InputError("a scheduler has workers of its own; leave out --workers, or --scheduler")
    if scheduler is not None:
        return _cluster(scheduler)
    count = min(count or available_cores(), 61 if os.name == "nt" else 1024)  # Windows allows no more.
    return _this_process() if count == 1 else _processes(count)


def _on_one_thread(function: Callable[..., T], arguments: tuple[Any, ...]) -> T:
    """Linear algebra rounds differently on another number of threads, and chaos would magnify that.

    The limit is the whole process's, so a job must not lift it: another may be running beside it.
    """
    with _LIMIT_LOCK:
        threadpool_limits(1)
    return function(*arguments)


@contextmanager
def one_linear_algebra_thread() -> Iterator[None]:
    """The process is the caller's, so it gets its threads back afterwards. A job's keeps to one."""
    import scipy.linalg  # noqa: F401  Only libraries that are loaded can be limited, and SciPy has its own.

    with threadpool_limits(1):
        yield


@contextmanager
def _this_process() -> Iterator[Workers]:
    def submit(function: Callable[..., T], *arguments: Any) -> "Future[T]":
        future: Future[T] = Future()
        future.set_result(function(*arguments))
        return future

    with one_linear_algebra_thread():
        yield Workers(1, submit)


@contextmanager
def _processes(count: int) -> Iterator[Workers]:
    context = multiprocessing.get_context("spawn")
    lifeline, held = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(count, context, initializer=_end_with_parent, initargs=(lifeline,))
    try:
        yield Workers(count, pool.submit)
        pool.shutdown()
    except BrokenExecutor:
        raise ToolError("a worker was killed, perhaps for lack of memory; try fewer --workers") from None
    finally:
        held.close()
        pool.shutdown()
        lifeline.close()


def _end_with_parent(lifeline: Any) -> None:
    """However the parent ends, its end of the pipe closes."""

    def watch() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _cluster(address: str) -> Iterator[Workers]:
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise ToolError("--scheduler needs dask; install it with 'pip install dask distributed'") from None
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (ValueError, TypeError) as error:
        raise InputError(f"--scheduler {address}: {error}; write it like tcp://HOST:8786") from None
    except OSError:
        raise ToolError(f"no dask scheduler answers at {address}; start one with 'dask scheduler'") from None
    with client:
        try:
            yield Workers(_threads_of(client, address), lambda *job: client.submit(*job, pure=False))
        except (KilledWorker, CancelledError) as error:
            raise ToolError(
                f"the cluster at {address} lost a job ({error}); check it, and try again"
            ) from None


def _threads_of(client: Any, address: str) -> int:
    try:
        client.wait_for_workers(1, WAIT_FOR_WORKER_SECONDS)
    except (TimeoutError, asyncio.TimeoutError):  # They are one class only from Python 3.11.
        raise ToolError(f"{address} has no workers; start some with 'dask worker {address}'") from None

    def installed() -> str:  # A local function travels whole, so a worker without the package can run it.
        return str(importlib.import_module("codesign.keys").source_key())

    keys = client.run(installed, on_error="return")
    if other := [worker for worker, key in keys.items() if key != source_key()]:
        raise ToolError(
            f"the worker {other[0]} lacks codesign {__version__} as it is here; "
            "install the same code on every worker, and start them again"
        )
    return sum(client.nthreads().values())
