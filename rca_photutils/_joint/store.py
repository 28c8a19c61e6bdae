"""The frames' pixels, which wait on disk so that memory does not grow with their number."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, field
from tempfile import TemporaryFile, gettempdir
from typing import IO, Any

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from .._base.errors import RCAError, warn
from .._base.workers import Workers, start_workers
from .._photometry.exposure import Exposure
from .._photometry.fit import Fit
from .frames import Frame

FEWEST_FOR_PROCESSES = 8  # frames: with fewer, starting processes costs more than it saves
LARGEST_KEPT_BYTES = 31 * 2**20  # just under glibc's limit: see M_MMAP_THRESHOLD in mallopt(3)


class RestartError(Exception):
    """A frame on which the others depend has been left out, so the night must begin again."""


def pack(kept: Exposure | Fit) -> bytes:
    """Keep a frame's pixels and, once it has them, its sky, noise and PSF, but no stars."""
    if isinstance(kept, Fit):
        kept = kept.without_stars()
        kept.renderer = copy(kept.renderer)
        vars(kept.renderer).pop("_table", None)  # as large as the image, and quick to make again
    return pickle.dumps(kept, pickle.HIGHEST_PROTOCOL)


def _unpack_and_call(function: Callable[..., Any], *arguments: Any) -> tuple[Any, bytes | None]:
    *shared, packed, frame = arguments
    value, fit = function(pickle.loads(packed), frame, *shared)
    return value, None if fit is None else pack(fit)


@dataclass(frozen=True)
class Store:
    """Packed frames in one file. They travel with each task, so workers need not see it."""

    file: IO[bytes]
    workers: Workers
    progress: Callable[[], object]
    places: dict[int, tuple[int, int]] = field(default_factory=dict)  # each one's start and room
    left_out: dict[str, str] = field(default_factory=dict)  # the reason, by the image's name

    def leave_out(self, name: str, reason: str) -> None:
        """Do no more work on an image."""
        self.left_out[name] = reason if name in reason else f"{name}: {reason}"

    def fail(self, frame: Frame, error: Exception) -> None:
        """Leave out a frame whose fit has failed, and warn of that."""
        name = frame.image.name
        self.leave_out(name, f"{name} could not be fitted: {str(error).rstrip('.')}.")
        warn(f"{self.left_out[name]} It is left out.")

    def kept(self, frames: Sequence[Frame]) -> list[Frame]:
        """Return the frames that are not left out."""
        return [frame for frame in frames if frame.image.name not in self.left_out]

    def save(self, index: int, packed: bytes) -> None:
        """Keep what `pack` gave for a frame, where it was before if there is room."""
        if len(packed) > self.places.get(index, (0, 0))[1]:
            self.places[index] = max(map(sum, self.places.values()), default=0), len(packed)
        try:
            self.file.seek(self.places[index][0])
            self.file.write(packed)
            self.file.flush()
        except OSError as error:
            raise RCAError(
                f"Cannot keep the frames in {gettempdir()}: {error.strerror}. Set TMPDIR to a "
                "folder with room for 15 bytes a pixel."
            ) from error

    def load(self, frame: Frame) -> Any:
        """Return what is kept of a frame."""
        return pickle.loads(self._packed(frame))

    def map(
        self, function: Callable[..., Any], frames: Sequence[Frame], *shared: Any
    ) -> Iterator[tuple[int, Any]]:
        """Call ``function(kept, frame, *shared)``, which returns a value and a fit to keep or None.

        Yields each frame's place in ``frames`` with its value, in any order. A frame on which the
        function fails is left out.
        """
        tasks = (
            (str(number), (self._packed(frame), frame))
            for number, frame in enumerate(frames)
            if frame.image.name not in self.left_out
        )
        for outcome in self.workers.map(_unpack_and_call, tasks, (function, *shared)):
            number = int(outcome.name)
            if outcome.error is not None:
                self.fail(frames[number], outcome.error)
                if frames[number].is_first:
                    raise RestartError from outcome.error
                continue
            value, packed = outcome.value
            if packed:
                self.save(frames[number].index, packed)
            self.progress()
            yield number, value

    def _packed(self, frame: Frame) -> bytes:
        start, room = self.places[frame.index]
        self.file.seek(start)
        return self.file.read(room)  # pickle ignores what follows its end


@contextmanager
def open_store(
    count: int, workers: int | None, scheduler: str | None, progress_bar: bool = False
) -> Iterator[Store]:
    """Start the workers for this many frames. The file has no name, so it dies with the process."""
    # Once it has freed a large block, glibc keeps smaller ones for the next frame, and does not
    # hand their pages back to the kernel each time.
    np.empty(LARGEST_KEPT_BYTES, np.uint8)
    if workers is None and not scheduler and count < FEWEST_FOR_PROCESSES:
        workers = 1
    with (
        start_workers(workers, scheduler, n_tasks=count) as started,
        TemporaryFile(prefix="rca-joint-") as file,
        tqdm(desc="Fitting", unit=" frames", disable=not progress_bar) as bar,
        threadpool_limits(1, "blas"),  # the products are small
    ):
        yield Store(file, started, bar.update)
