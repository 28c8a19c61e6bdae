"""A study's folder: its settings, and the finished chunks from which a stopped run resumes."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
from tqdm import tqdm

from .._base.atomic import atomic_path
from .._base.errors import RCAError, warn
from .._base.reading import reading
from .._base.workers import Workers
from .._numerics.arrays import Array


class StudyFolder:
    """A folder that is new, empty, or was made with the same ``identity``."""

    def __init__(self, path: Path, identity: Mapping[str, Any], progress_bar: bool) -> None:
        self.chunks = path / "chunks"
        self.progress_bar = progress_bar
        record = path / "settings.json"
        text = json.dumps(identity, indent=2)
        if record.exists():
            with reading(record, "a study's settings"):
                old, new = json.loads(record.read_bytes()), json.loads(text)
                changes = [
                    f"{x} was {old.get(x)} and is now {new[x]}" for x in new if old.get(x) != new[x]
                ]
            if changes:
                raise RCAError(
                    f"{path} holds a study with other settings: {'; '.join(changes)}. Repeat its "
                    "settings, or give another folder."
                )
        elif any(path.glob("[!.]*")):
            raise RCAError(f"{path} holds other files. Give a new or empty folder.")
        path.mkdir(parents=True, exist_ok=True)
        with atomic_path(record, overwrite=True) as scratch:
            scratch.write_text(text + "\n", encoding="utf-8")
        self.chunks.mkdir(exist_ok=True)

    def complete(
        self, title: str, pool: Workers, work: Callable, tasks: dict[str, tuple], *shared: Any
    ) -> None:
        """Save the arrays that ``work(*shared, *task)`` returns, for each task not yet done."""
        done = {path.stem for path in self.chunks.glob("*.npz")} & set(tasks)
        missing = (task for task in tasks.items() if task[0] not in done)
        outcomes = pool.map(work, missing, shared)
        hidden = not (self.progress_bar and tasks)
        for outcome in tqdm(outcomes, title, len(tasks), initial=len(done), disable=hidden):
            if outcome.error:
                raise outcome.error
            with atomic_path(self.chunks / f"{outcome.name}.npz", overwrite=True) as scratch:
                np.savez(scratch, **outcome.value, warnings=np.array(outcome.warnings, str))

    def load(self, name: str) -> dict[str, Array]:
        """Read a finished chunk, and repeat the warnings that its task gave."""
        path = self.chunks / f"{name}.npz"
        try:
            with path.open("rb") as stream:
                arrays = dict(np.load(stream, allow_pickle=False))
        except (OSError, ValueError, EOFError, BadZipFile) as error:
            raise RCAError(f"{path} is damaged. Delete it, and run the study again.") from error
        for message in arrays.pop("warnings", ()):
            warn(f"{name}: {message}")
        return arrays
