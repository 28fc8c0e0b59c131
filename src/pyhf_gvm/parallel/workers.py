"""Run many tasks on one shared object, through a ``concurrent.futures.Executor``."""

from __future__ import annotations

import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    wait,
)
from contextlib import ExitStack
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeVar

import cloudpickle

from pyhf_gvm.errors import FitError, InputError, missing_extra
from pyhf_gvm.numerics.runtime import numerics
from pyhf_gvm.parallel import remote

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

# How often in a row local workers may die without one task finishing.
_MOST_RESTARTS = 3
# Seconds after which an idle worker exits, and gives its memory back.
_IDLE = 60
# Seconds between a worker's looks at whether the run is still there.
_WATCH = 0.5
# Tasks in flight on a cluster or a user's executor, whose size is unknown and may grow.
_CLUSTER_WINDOW = 2000
# Seconds for which a Dask scheduler that does not answer is waited for.
_PATIENCE = 15

_CLOSED = (
    "The cluster or executor was closed before the work was done. Start it again; --checkpoint "
    "keeps what is done."
)
_KILLED = (
    "A worker was killed while it ran our work, most likely for lack of memory or at a time limit. "
    "Give the workers more; --checkpoint keeps what is done."
)

_resident: list[Any] = []


@lru_cache(maxsize=2)
def _load(payload: bytes) -> Any:
    return cloudpickle.loads(payload)


def _end_with(parent: int) -> None:
    """End this worker once its run is gone, since a run that is killed cannot stop it."""
    while os.getppid() == parent:
        time.sleep(_WATCH)
    os._exit(1)


def _install(payload: bytes, parent: int) -> None:
    if os.name == "posix":
        threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    _resident[:] = [_load(payload)]


def _call(shared: Any, function: Callable[[Any, Task], Outcome], task: Task) -> Outcome:
    """``shared`` is the object, its pickle, or None if the worker was given it at its start."""
    if shared is None:
        shared = _resident[0]
    elif isinstance(shared, bytes):
        shared = _load(shared)
    with numerics():
        return function(shared, task)


@dataclass(frozen=True)
class Parallelism:
    """Local processes, the address of a Dask scheduler, or an executor of the caller's."""

    jobs: int = 1
    scheduler: str | None = None
    executor: Executor | None = None


class Workers(ExitStack):
    """Started on first use. Each local or Dask worker receives ``shared`` once."""

    def __init__(self, shared: Any, parallelism: Parallelism) -> None:
        super().__init__()
        self._shared, self._where = shared, parallelism
        self._executor: Executor | None = None
        self._handle: Any = None

    def _start(self) -> Executor:
        payload, where = cloudpickle.dumps(self._shared), self._where
        if where.executor is not None:
            self._handle = payload
            return where.executor
        if where.scheduler is not None:
            client = self.enter_context(_dask_client(where.scheduler))
            # A task rather than scattered data: Dask can make it again if its holder dies.
            self._handle = client.submit(bytes, payload, pure=False)
            return client.get_executor(pure=False)
        # Unlike the standard library's, loky's pool needs no __main__ guard in the user's script.
        from loky import ProcessPoolExecutor

        pool = ProcessPoolExecutor(
            where.jobs,
            timeout=_IDLE,
            initializer=_install,
            initargs=(payload, os.getpid()),
            env={"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
        )
        self.callback(pool.shutdown, kill_workers=True)
        return pool

    def _submit(
        self, function: Callable[[Any, Task], Outcome], task: Task, local: bool
    ) -> Future[Any]:
        self._executor = self._executor or self._start()
        if local:
            return self._executor.submit(_call, None, function, task)
        try:
            return self._executor.submit(*remote.checked_call(_call, self._handle, function, task))
        except BrokenExecutor:
            raise
        except Exception as error:  # each kind of executor has its own, once it is shut down
            raise FitError(f"{_CLOSED} ({type(error).__name__})") from None

    def map(
        self, function: Callable[[Any, Task], Outcome], tasks: Iterable[Task]
    ) -> Iterator[tuple[Task, Outcome]]:
        """Each task with ``function(shared, task)``, in the order in which they finish."""
        if self._where == Parallelism():
            yield from ((task, _call(self._shared, function, task)) for task in tasks)
            return
        local = self._where.scheduler is None and self._where.executor is None
        window = 3 * self._where.jobs if local else _CLUSTER_WINDOW
        waiting, restarts = deque(tasks), 0
        running: dict[Future[Outcome], Task] = {}
        try:
            while waiting or running:
                try:
                    while waiting and len(running) < window:
                        future = self._submit(function, waiting[0], local)
                        running[future] = waiting.popleft()
                    for future in _some_finished(running):
                        outcome, restarts = _result(future, local), 0
                        yield running.pop(future), outcome
                except BrokenExecutor:
                    restarts += 1
                    if not local:
                        raise FitError(_KILLED) from None
                    if restarts > _MOST_RESTARTS:
                        raise FitError(
                            "The worker processes keep dying, most likely for lack of memory. "
                            "Use fewer --jobs, and --checkpoint to keep what is done."
                        ) from None
                    waiting.extendleft(running.values())
                    running, self._executor = {}, None
        finally:
            for future in running:
                future.cancel()


def _some_finished(running: Iterable[Future[Any]]) -> list[Future[Any]]:
    """At least one. ``wait`` alone overlooks a future that its executor cancelled on closing."""
    while True:
        wait(running, timeout=1.0, return_when=FIRST_COMPLETED)
        if finished := [future for future in running if future.done()]:
            return finished


def _result(future: Future[Any], local: bool) -> Any:
    if local:
        return future.result()
    try:
        return remote.outcome_of(future.result())
    except (CancelledError, ConnectionError):
        raise FitError(_CLOSED) from None
    except Exception as error:
        # Dask's own, by name, as it need not be installed.
        known = {"KilledWorker": _KILLED, "CommClosedError": _CLOSED, "ClosedClientError": _CLOSED}
        if type(error).__name__ in known:
            raise FitError(known[type(error).__name__]) from None
        raise


def _dask_client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise missing_extra("--scheduler", "dask") from None
    try:
        return Client(address, timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at '{address}' ({error}). Check the address."
        ) from None
