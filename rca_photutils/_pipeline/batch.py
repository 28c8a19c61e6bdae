"""One model for each of many images, in parallel."""

import hashlib
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from .._base.atomic import as_path, check_output, check_outputs
from .._base.errors import RCAError
from .._base.reading import existing_file
from .._base.workers import Outcome, start_workers
from .._io.files import fill_pattern, split_extension
from .._io.inputs import Inputs
from .._io.options import COMPANIONS
from .._psf.builder import RCABuilder
from .._psf.model import RCAPSF
from .._psf_io.provenance import creator
from .build import build_model, model_name
from .collect import collect_stars

# Keys in a model's meta. If any of the three is unchanged, the model is of the same image.
FINGERPRINT = "batch_fingerprint"
IMAGE_DIGEST = "batch_image_digest"
IMAGE_PATH = "batch_image"  # from the model's folder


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
    (image,) = inputs.images
    digests = {name: _digest(name) for name in inputs.files() if os.path.isfile(name)}
    record = {
        FINGERPRINT: _fingerprint(repr((inputs, builder)), digests),
        IMAGE_DIGEST: digests.get(image),
        IMAGE_PATH: os.path.relpath(existing_file(image).resolve(), path.parent.resolve()),
    }
    why = ""
    if path.exists() and path.stat().st_size > 0 and not overwrite:
        before = RCAPSF.read(path).meta
        if not any(before.get(key) == value for key, value in record.items()):
            raise RCAError(
                f"{path} is the model of {before.get(IMAGE_PATH, 'an unknown image')}, and is "
                "kept. Give another folder, or replace it with `overwrite=True`."
            )
        if before.get(FINGERPRINT) != record[FINGERPRINT]:
            why = ", again because its files or the options have changed"
        elif before.get("creator") != creator():
            why = f", again because {before.get('creator')} built it"
        else:
            return None
    result = build_model(builder, collect_stars(inputs), inputs)
    result.psf.meta.update(record)
    result.psf.write(path, overwrite=True)
    return f"{sum(result.table['dropped'] == '')} stars{why}"


def _digest(path: str) -> str:
    with open(path, "rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _fingerprint(options: str, digests: dict[str, str]) -> str:
    """Return a digest of the options and the files' contents, wherever the files now are."""
    for path in sorted(digests, key=len, reverse=True):
        options = options.replace(repr(path)[1:-1], digests[path])
    return hashlib.sha256(options.encode(errors="replace")).hexdigest()


def _for_worker(inputs: Inputs, image: str) -> Inputs:
    """Return the inputs of one image, with absolute paths: a worker may be in another folder."""

    def absolute(pattern: Any) -> Any:
        name = fill_pattern(pattern, image)
        is_file = name and split_extension(name)[0].exists()
        return os.path.abspath(as_path(name)) if is_file else pattern

    companions = {role: absolute(getattr(inputs.reading, role)) for role in COMPANIONS}
    return replace(
        inputs,
        images=[os.path.abspath(as_path(image))],
        catalog=absolute(inputs.catalog),
        reading=replace(inputs.reading, **companions),
    )
