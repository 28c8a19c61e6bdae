"""One model for each of many images, in parallel."""

import hashlib
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from .._base.atomic import as_path, check_output
from .._base.errors import RCAError, warn
from .._base.workers import Outcome, start_workers
from .._io.files import beside
from .._io.inputs import Inputs, check_outputs
from .._io.options import COMPANIONS
from .._psf.builder import RCABuilder
from .._psf.model import RCAPSF
from .build import build_model, model_name
from .collect import collect_stars

FINGERPRINT = "batch_fingerprint"  # key in a model's meta


def model_paths(images: Sequence[str], folder: str) -> dict[str, Path]:
    """Return where each image's model goes."""
    owners: dict[Path, str] = {}
    for image in images:
        path = (as_path(folder) / model_name(image)).absolute()
        if owners.setdefault(path, image) != image:
            raise RCAError(
                f"{owners[path]} and {image} would both give {path.name}. Run them with "
                "different output folders."
            )
    # With the models beside the images, a second run's *.fits matches them too.
    return {image: path for path, image in owners.items() if Path(image).absolute() not in owners}


def build_each(
    inputs: Inputs, builder: RCABuilder, paths: dict[str, Path], overwrite: bool, **cluster: Any
) -> Iterator[Outcome]:
    """Build the models at ``paths`` that are missing or out of date.

    Each outcome's value says what was built, and is None if the model was done already.
    """
    if not paths:
        return
    tasks = [(image, (_for_worker(inputs, image), path)) for image, path in paths.items()]
    first = next(iter(paths.values()))
    with start_workers(**cluster, n_tasks=len(tasks), isolate=True) as workers:
        first.parent.mkdir(parents=True, exist_ok=True)
        check_output(first.with_name("trial"), overwrite=True)
        yield from workers.map(_build_one, tasks, shared=(builder, overwrite))


def _build_one(builder: RCABuilder, overwrite: bool, inputs: Inputs, path: Path) -> str | None:
    check_outputs([path], inputs.files(), overwrite=True)
    fingerprint = _fingerprint(inputs, builder)
    is_there = path.exists() and path.stat().st_size > 0 and not overwrite
    if is_there:
        before = RCAPSF.read(path).meta.get(FINGERPRINT)
        if before is None:  # not a batch's own work, so not ours to replace
            warn(
                f"{path} is kept, but no batch made it, so it may be of other pixels or options. "
                "Build it again with `overwrite=True`."
            )
        if before in (None, fingerprint):
            return None
    result = build_model(builder, collect_stars(inputs), inputs)
    result.psf.meta[FINGERPRINT] = fingerprint
    result.psf.write(path, overwrite=True)
    changed = ", again because its files or the options have changed" if is_there else ""
    return f"{sum(result.table['dropped'] == '')} stars{changed}"


def _fingerprint(inputs: Inputs, builder: RCABuilder) -> str:
    """Return a digest of the options and the files' contents, wherever the files now are."""
    text = repr((inputs, builder))
    for name in sorted(inputs.files(), key=len, reverse=True):
        path = name if os.path.isfile(name) else name.rpartition("[")[0]
        if os.path.isfile(path):
            with open(path, "rb") as stream:
                digest = hashlib.file_digest(stream, "sha256").hexdigest()
            text = text.replace(repr(path)[1:-1], digest)
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()


def _for_worker(inputs: Inputs, image: str) -> Inputs:
    """Return the inputs of one image, with absolute paths: a worker may be in another folder."""

    def absolute(pattern: Any) -> Any:
        name = beside(pattern, image)
        is_file = name and any(
            os.path.exists(as_path(x)) for x in (name, name.rpartition("[")[0] or name)
        )
        return os.path.abspath(as_path(name)) if is_file else pattern

    companions = {role: absolute(getattr(inputs.reading, role)) for role in COMPANIONS}
    return replace(
        inputs,
        images=[os.path.abspath(as_path(image))],
        catalog=absolute(inputs.catalog),
        reading=replace(inputs.reading, **companions),
    )
