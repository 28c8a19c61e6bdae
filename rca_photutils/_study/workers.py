"""Where a study's pieces are computed: in this process, or on a Dask cluster."""

import logging
import signal
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import Any

from threadpoolctl import threadpool_limits

from .._base.errors import RCAError
from .._base.extras import require

Tasks = Iterable[tuple[str, tuple[Any, ...]]]  # a name, and that task's own arguments
TASKS_PER_THREAD = 3  # in flight: enough to keep each busy, and memory does not grow with the run
CONNECT_SECONDS = 15


class Workers:
    """Runs tasks through a Dask client or, without one, in this process."""

    def __init__(self, client: Any = None) -> None:
        self.client = client

    def map(self, function: Callable[..., Any], shared: Any, tasks: Tasks) -> Iterator[Any]:
        """Yield each task's name and ``function(*shared, *arguments)``, as they finish."""
        if self.client is None:
            return ((name, _call(function, shared, arguments)) for name, arguments in tasks)
        return self._map_on_cluster(function, shared, iter(tasks))

    def _map_on_cluster(
        self, function: Callable[..., Any], shared: Any, tasks: Iterator[Any]
    ) -> Iterator[Any]:
        distributed, client = require("distributed", "study"), self.client
        running, sent = distributed.as_completed(loop=client.loop), None
        names: dict[str, str] = {}
        try:
            while True:
                room = TASKS_PER_THREAD * max(1, sum(client.nthreads().values())) - len(names)
                for name, arguments in islice(tasks, max(room, 0)):
                    if sent is None:
                        client.wait_for_workers(1)
                        (sent,) = client.scatter([shared], broadcast=True, hash=False)
                    future = client.submit(_call, function, sent, arguments, pure=False)
                    names[future.key] = name
                    running.add(future)
                if not names:
                    return
                future = next(running)
                yield names.pop(future.key), future.result()
        except (distributed.KilledWorker, CancelledError, OSError) as error:
            raise RCAError(
                f"The cluster lost a task ({error}). Run the same command again to resume."
            ) from error


def _call(function: Callable[..., Any], shared: Any, arguments: tuple[Any, ...]) -> Any:
    # One thread rounds the same way on every worker, and the cores are busy with other tasks.
    with threadpool_limits(1):
        return function(*shared, *arguments)


@contextmanager
def start_workers(count: int | None, scheduler: str | None) -> Iterator[Workers]:
    """Connect to ``scheduler``, or start ``count`` local processes: by default, one a core."""
    if scheduler is None and count == 1:
        yield Workers()
        return
    distributed = require("distributed", "study")
    with ExitStack() as stack:
        address = scheduler or stack.enter_context(
            distributed.LocalCluster(
                n_workers=count,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                # Its status page is served regardless: on a free port, two studies can run at once.
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                silence_logs=logging.CRITICAL,  # a task's error is raised here too
            )
        )
        try:
            if scheduler:  # a client given a malformed address hangs as it closes
                distributed.comm.resolve_address(scheduler)
            client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise RCAError(
                f"No Dask scheduler answers at {scheduler}. Give an address such as "
                "tcp://HOST:8786, or leave out --scheduler to use this machine."
            ) from error
        stack.enter_context(client)
        if scheduler is None:
            client.run(_ignore_interrupts)
        yield Workers(client)


def _ignore_interrupts() -> None:
    """Leave Ctrl-C to the parent, which closes the workers without a traceback from each."""
    signal.signal(signal.SIGINT, lambda *_: None)  # unlike SIG_IGN, not inherited by psfex
