"""Running many tasks: in this process, on local processes, or on a Dask cluster."""

import logging
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import traceback
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Future, ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

from threadpoolctl import threadpool_limits

from .errors import RCAError, RCAWarning, require, warn
from .threads import cores, one_thread

Task = tuple[str, tuple[Any, ...]]  # a name, and that task's own arguments
TASKS_PER_THREAD = 3  # queued at once: keeps every worker busy, and bounds the memory
CONNECT_SECONDS = 15  # half of Dask's default, so that a mistyped address fails sooner


@dataclass(frozen=True)
class Outcome:
    """The result of one task: its value, or else its error."""

    name: str
    value: Any = None
    error: Exception | None = None
    warnings: tuple[str, ...] = ()  # its RCAWarnings, which a worker cannot show to the user


@dataclass(frozen=True)
class Workers:
    """Runs tasks through a Dask client or, without one, in this process."""

    client: Any = None

    def map(
        self, function: Callable[..., Any], tasks: Iterable[Task], shared: tuple[Any, ...] = ()
    ) -> Iterator[Outcome]:
        """Call ``function(*shared, *arguments)`` for each task, and yield outcomes as they come.

        ``shared`` is sent to a cluster once. A task that fails does not stop the others.
        """
        function = partial(function, *shared)
        if self.client is None:
            return (_call(function, *task) for task in tasks)
        return self._map_on_cluster(function, tasks)

    def _map_on_cluster(self, function: Any, tasks: Iterable[Task]) -> Iterator[Outcome]:
        killed_worker = require("distributed", "dask").KilledWorker
        suspects = []
        try:
            for task, outcome in self._submit(function, iter(tasks)):
                if isinstance(outcome.error, killed_worker):
                    suspects.append(task)
                else:
                    yield outcome
            # Dask blames every task that a dead worker held, so each is tried again alone.
            for task in suspects:
                ((_, outcome),) = self._submit(function, iter([task]))
                if isinstance(outcome.error, killed_worker):
                    cause = "Every worker that took it died, perhaps because memory ran out."
                    outcome = Outcome(outcome.name, error=RCAError(cause))
                yield outcome
        except (CancelledError, OSError) as error:
            raise RCAError(
                f"The cluster is gone ({error}). Start it again, and repeat the command."
            ) from error

    def _submit(self, function: Any, tasks: Iterator[Task]) -> Iterator[tuple[Task, Outcome]]:
        client = self.client
        finishing = require("distributed", "dask").as_completed(loop=client.loop)
        running: dict[str, Task] = {}
        sent = None
        while True:
            room = TASKS_PER_THREAD * max(1, sum(client.nthreads().values())) - len(running)
            for task in islice(tasks, max(room, 0)):
                sent = sent or _send(client, function)
                future = client.submit(_call_on_worker, sent, *task, pure=False)
                running[future.key] = task
                finishing.add(future)
            if not running:
                return
            future = next(finishing)
            task = running.pop(future.key)
            if future.status == "error":
                yield task, Outcome(task[0], error=future.exception())
            else:
                yield task, future.result()


@dataclass(frozen=True, kw_only=True)
class Processes(Workers):
    """Runs tasks on local processes, which start quickly and need no Dask."""

    pool: ProcessPoolExecutor
    count: int

    def map(
        self, function: Callable[..., Any], tasks: Iterable[Task], shared: tuple[Any, ...] = ()
    ) -> Iterator[Outcome]:
        """Do as `Workers.map` does, but yield the outcomes in the tasks' order."""
        function = partial(function, *shared)
        tasks = iter(tasks)
        running: deque[Future[Outcome]] = deque()
        try:
            while True:
                for task in islice(tasks, TASKS_PER_THREAD * self.count - len(running)):
                    running.append(self.pool.submit(_call_on_worker, function, *task))
                if not running:
                    return
                yield running.popleft().result()
        except BrokenExecutor as error:
            raise RCAError(
                "A worker died, perhaps because memory ran out. Use fewer `workers`. A script that "
                "asks for several must do so under if __name__ == '__main__'."
            ) from error


@contextmanager
def start_processes(workers: int | None, n_tasks: int) -> Iterator[Workers]:
    """Start local processes: one a core, and at most ``n_tasks``. One means this process."""
    _check_count(workers)
    count = min(workers or cores(), n_tasks)
    if count == 1:
        yield Workers()
        return
    # A fork spares each worker its imports, but is safe only on Linux and with no other thread.
    can_fork = sys.platform == "linux" and threading.active_count() == 1
    context = multiprocessing.get_context("fork" if can_fork else "spawn")
    pool = ProcessPoolExecutor(count, context, _follow_parent)
    try:
        # Python warns of a fork beside BLAS's idle threads.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            pool.submit(int)  # forks now, before the caller starts a thread
        yield Processes(pool=pool, count=count)
    finally:
        pool.shutdown(cancel_futures=True)


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and exit when the parent does, even if it is killed."""

    def wait() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    _ignore_interrupts()
    threading.Thread(target=wait, daemon=True).start()


def _check_count(workers: int | None) -> None:
    if workers is not None and workers < 1:
        raise RCAError(f"`workers` is {workers}. Give 1 or more.")


def _call(function: Any, name: str, arguments: tuple[Any, ...]) -> Outcome:
    # One thread rounds the same way on every worker, and the cores are busy with other tasks.
    with threadpool_limits(1), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RCAWarning)
        try:
            value = function(*arguments)
        except Exception as error:
            return Outcome(name, error=error)
    messages = tuple(str(each.message) for each in caught if each.category is RCAWarning)
    return Outcome(name, value, warnings=messages)


def _call_on_worker(function: Any, name: str, arguments: tuple[Any, ...]) -> Outcome:
    with one_thread():
        outcome = _call(function, name, arguments)
    if outcome.error and not isinstance(outcome.error, RCAError):  # pickling drops a traceback
        outcome.error.add_note("".join(traceback.format_exception(outcome.error)))
    return outcome


def _send(client: Any, function: Any) -> Any:
    """Send a function and its data as a task, which unlike scattered data outlives its worker."""
    packed = require("cloudpickle", "dask").dumps(function)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(pickle.loads, packed, pure=False)


@contextmanager
def start_workers(
    workers: int | None = None,
    scheduler: str | None = None,
    *,
    n_tasks: int | None = None,
    isolate: bool = False,
) -> Iterator[Workers]:
    """Connect to ``scheduler``, or start local processes: one a core, and at most ``n_tasks``.

    ``workers=1`` means this process, and needs no Dask, unless ``isolate`` asks that a task
    which crashes its process should not end the run.
    """
    _check_count(workers)
    if scheduler is None and workers == 1 and not isolate:
        yield Workers()
        return
    with ExitStack() as stack:
        if scheduler is None:
            count = workers or require("dask.system", "dask").CPU_COUNT
            cluster = stack.enter_context(_local_cluster(min(count, n_tasks or count)))
            client = stack.enter_context(_connect(cluster.scheduler_address))
            client.run(_ignore_interrupts)
        else:
            client = stack.enter_context(_connect(scheduler))
            if not client.nthreads():
                warn("The scheduler has no workers yet. Waiting.")
        yield Workers(client)


def _local_cluster(count: int) -> Any:
    return require("distributed", "dask").LocalCluster(
        n_workers=count,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        # Its status page is served regardless: on a free port, two runs can share a machine.
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        memory_limit=None,  # an equal share would kill a worker with one large image
        silence_logs=logging.CRITICAL,  # a task's error is in its outcome
    )


def _connect(address: str) -> Any:
    distributed = require("distributed", "dask")
    try:
        distributed.comm.resolve_address(address)  # a client hangs on a malformed one
        return distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise RCAError(
            f"No Dask scheduler answers at {address}. Give an address such as "
            "tcp://HOST:8786, or leave out `scheduler` to use this machine."
        ) from error


def _ignore_interrupts() -> None:
    """Leave Ctrl-C to the parent, which closes the workers without a traceback from each."""
    signal.signal(signal.SIGINT, lambda *_: None)  # unlike SIG_IGN, not inherited by psfex
