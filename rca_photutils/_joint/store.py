"""The frames, which wait on disk so that memory does not grow with their number."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._base.errors import RCAError
from .._base.workers import Workers
from .._photometry.exposure import Exposure
from .._photometry.fit import Fit
from .._photometry.rendering import Renderer
from .._photometry.star_list import StarList
from .frames import Frame


def pack(kept: Exposure | Fit) -> bytes:
    """Keep a frame's pixels and, once it has them, its sky, noise and PSF, but no stars."""
    if isinstance(kept, Fit):
        kept = replace(
            kept,
            renderer=_lightened(kept.renderer),
            noise=replace(kept.noise),
            stars=StarList.at(np.zeros((0, 2))),
            light=np.zeros(()),
        )
    return pickle.dumps(kept, pickle.HIGHEST_PROTOCOL)


def _lightened(renderer: Renderer) -> Renderer:
    """Drop the tables that are larger than the image and quick to make, and keep the slow ones."""
    light = copy(renderer)
    for name in ("_kernel", "_operators"):
        vars(light).pop(name, None)
    return light


def _unpack_and_call(function: Callable[..., Any], *arguments: Any) -> tuple[Any, bytes | None]:
    *shared, packed, frame = arguments
    value, fit = function(pickle.loads(packed), frame, *shared)
    return value, None if fit is None else pack(fit)


@dataclass(frozen=True)
class Store:
    """A private folder of packed frames. They travel with each task, so workers need not see it."""

    folder: Path
    workers: Workers
    progress: Callable[[], object] = lambda: None

    def save(self, index: int, packed: bytes) -> None:
        """Keep what `pack` gave for a frame."""
        try:
            (self.folder / str(index)).write_bytes(packed)
        except OSError as error:
            raise RCAError(
                f"Cannot keep the frames in {self.folder.parent}: {error.strerror}. Set TMPDIR to "
                "a folder with room for 20 bytes a pixel."
            ) from error

    def load(self, frame: Frame) -> Any:
        """Return what is kept of a frame."""
        return pickle.loads(self._packed(frame))

    def map(
        self, function: Callable[..., Any], frames: Sequence[Frame], *shared: Any
    ) -> Iterator[tuple[int, Any]]:
        """Call ``function(kept, frame, *shared)``, for a value, and a fit to keep or None.

        Yields each frame's place in ``frames`` with its value, in any order.
        """
        tasks = ((str(number), (self._packed(one), one)) for number, one in enumerate(frames))
        # One frame is not worth the journey to a worker.
        workers = self.workers if len(frames) > 1 else Workers()
        for outcome in workers.map(_unpack_and_call, tasks, (function, *shared)):
            if outcome.error is not None:
                raise outcome.error
            number = int(outcome.name)
            value, packed = outcome.value
            if packed:
                self.save(frames[number].index, packed)
            self.progress()
            yield number, value

    def _packed(self, frame: Frame) -> bytes:
        return (self.folder / str(frame.index)).read_bytes()
