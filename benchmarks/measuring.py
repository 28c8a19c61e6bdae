"""Timing a job and watching its memory, each time in a new process."""

import multiprocessing
import os
import platform
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path

import psutil
from astropy.table import Table
from threadpoolctl import threadpool_limits

RESULTS = Path(__file__).parents[1] / "docs" / "results"
POLL_SECONDS = 0.01
POLLS_PER_SEARCH = 20  # looking for child processes costs far more than reading their memory


def isolated(function, *args, one_core=True):
    """Call ``function`` in a new process, and return its result."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["photutils.psf"])  # imported once, not for every call
    with ProcessPoolExecutor(1, context) as pool:
        return pool.submit(*[_on_one_core] * one_core, function, *args).result()


def _on_one_core(function, *args):
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    with threadpool_limits(1):
        return function(*args)


class Meter:
    """Measures a ``with`` block: its seconds, and the peak memory with and without what was held.

    Memory is sampled, and counts the programs that the block runs, but not shared libraries.
    """

    def __enter__(self):
        self._process = psutil.Process()
        self._done = threading.Event()
        self._held_mb = self.total_mb = _private_mb(self._process)
        self._watcher = threading.Thread(target=self._watch)
        self._watcher.start()
        self._start = time.perf_counter(), _processor_seconds()
        return self

    def __exit__(self, *_):
        self.seconds = time.perf_counter() - self._start[0]
        self.processor_seconds = _processor_seconds() - self._start[1]
        self._done.set()
        self._watcher.join()
        self.added_mb = self.total_mb - self._held_mb

    def _watch(self):
        polls = 0
        children = []
        while not self._done.wait(POLL_SECONDS):
            polls += 1
            if polls % POLLS_PER_SEARCH == 2:
                children = self._process.children(recursive=True)
            self.total_mb = max(self.total_mb, sum(map(_private_mb, [self._process, *children])))


def _processor_seconds():
    return time.process_time() + sum(os.times()[2:4])


def _private_mb(process):
    try:
        memory = process.memory_info()
    except psutil.NoSuchProcess:
        return 0
    return (memory.rss - getattr(memory, "shared", 0)) / 1e6


def report(name, rows, write, versions=(), cores="one core for each build"):
    """Print a table, and with ``write`` save it where the manual includes it."""
    table = Table(rows)
    table.pprint_all()
    if write:
        packages = [f"{package} {version(package)}" for package in ("numpy", "photutils")]
        lines = [".. list-table::", "   :header-rows: 1", ""]
        for row in (table.colnames, *table):
            lines += [f"   {' ' if i else '*'} - {cell}".rstrip() for i, cell in enumerate(row)]
        software = ", ".join([f"Python {platform.python_version()}", *packages, *versions])
        lines += ["", f"Measured with {cores}, on {_processor()}: {software}.", ""]
        RESULTS.mkdir(exist_ok=True)
        (RESULTS / f"{name}.txt").write_text("\n".join(lines))


def _processor():
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor() or platform.machine()
