"""The user's images, catalogues and settings, and the loop over their chips."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from astropy.io import fits
from astropy.table import Table

from .._base.atomic import identity
from .._base.errors import NoStarsError, RCAError, warn
from .._base.limits import MAX_FRAMES
from .._base.reading import existing_file
from .catalogs import as_catalog
from .chips import Chip, chips_of
from .files import fill_pattern, is_path, split_extension, with_folders_opened
from .headers import filter_name
from .options import CatalogOptions, FindOptions, ImageOptions

Result = TypeVar("Result")
OPTIONS = {"reading": ImageOptions, "listing": CatalogOptions, "finding": FindOptions}
SETTINGS = ["files_are", *(part.name for kind in OPTIONS.values() for part in fields(kind))]


@dataclass(frozen=True)
class Inputs:
    """Everything that turns a user's files into stars."""

    images: Sequence[Any]
    catalog: Any  # one for all images, a pattern with {}, or a list with one for each
    reading: ImageOptions
    listing: CatalogOptions
    finding: FindOptions
    files_are: str
    # The indices of the images that lack the listed sources. A batch's fingerprint uses the repr.
    templates: tuple[int, ...] = field(default=(), repr=False)

    @classmethod
    def of(cls, images: Any, catalog: Any = None, **settings: Any) -> "Inputs":
        """Check the settings, whose names are in `SETTINGS`, and hand each to its step."""
        for name in settings.keys() - SETTINGS:
            raise TypeError(f"There is no setting {name!r}. Choose from: {', '.join(SETTINGS)}.")
        files_are = settings.get("files_are", "exposures")
        if files_are not in ("exposures", "chips"):
            raise RCAError(f"`files_are` is {files_are!r}. Give 'exposures' or 'chips'.")
        if isinstance(images, fits.HDUList) and len(images) > 1:
            raise RCAError("An HDUList may hold noise and masks too. Give its file, or one HDU.")
        images = list(images) if isinstance(images, list | tuple | Iterator) else [images]
        if any(hasattr(one, "all_stars") or hasattr(one, "cutout_center") for one in images):
            raise RCAError(
                "These are stars that have been cut out, and not images. Give the image, or build "
                "their PSF with RCABuilder()(stars)."
            )
        options = {step: kind(**settings_for(kind, settings)) for step, kind in OPTIONS.items()}
        images = with_folders_opened(images, [catalog, *options["reading"].locations])
        return cls(images, catalog, files_are=files_are, **options)

    def with_templates(self, given: Any) -> "Inputs":
        """Mark these images as templates, and add those of them that are not among the images."""
        if given is None:
            return self
        given = with_folders_opened(given if isinstance(given, list | tuple) else [given])
        if not given:
            raise RCAError("`template` is empty. Give at least one image, or leave it out.")
        images = {identity(image): image for image in self.images}
        added = {identity(one): one for one in given if identity(one) not in images}
        for path in filter(is_path, added.values()):
            existing_file(path)
        joined = [*self.images, *added.values()]
        wanted = set(map(identity, given))
        places = tuple(k for k, image in enumerate(joined) if identity(image) in wanted)
        return replace(self, images=joined, templates=places)

    def files(self) -> list[Any]:
        """Return the name of every file that may be read."""
        paths = list(filter(is_path, self.images))
        patterns = [self.catalog, *self.reading.locations]
        names = (
            fill_pattern(one, path) for one in patterns if is_path(one) and one for path in paths
        )
        return paths + [str(split_extension(name)[0]) for name in names]

    def filters(self) -> list[str | None]:
        """Return the filter of each chip that can be read."""
        found = []
        for image in self.images:
            with suppress(RCAError):  # which is reported when it is measured
                chips = chips_of(image, self.reading, "the image")
                found += [filter_name(chip.header) for chip in chips]
        return found


def settings_for(kind: Any, settings: dict[str, Any]) -> dict[str, Any]:
    """Return those of the settings that are fields of a dataclass."""
    return {part.name: settings[part.name] for part in fields(kind) if part.name in settings}


def check_frames(inputs: Inputs) -> None:
    """Refuse at once more chips and exposures than one model can hold."""
    count = len(inputs.images)
    if 1 < count <= MAX_FRAMES:
        count *= sum(1 for _ in chips_of(inputs.images[0], inputs.reading, "image 0"))
    if count > MAX_FRAMES:
        raise RCAError(
            f"The images hold {count:,} chips in all, and one model holds at most {MAX_FRAMES:,}. "
            "Build them in groups, or one model for each with rca-psf batch."
        )


def map_chips(chips: Iterable[Chip], work: Callable[[Chip], Result | None]) -> list[Result]:
    """Work on each chip. Skip those that give None, and warn of those that have no stars."""
    results = []
    failures = []
    for chip in chips:
        try:
            if (result := work(chip)) is not None:
                results.append(result)
        except NoStarsError as error:
            failures.append(error)
    if not results:
        raise failures[0] if failures else RCAError("No image is of that `chip` and `exposure`.")
    for failure in failures:
        warn(f"{failure} It is left out.")
    return results


def each_chip(inputs: Inputs) -> Iterator[Chip]:
    """Yield every chip of every image, with its catalogue."""
    if not len(inputs.images):
        raise RCAError("There are no images. Give at least one.")
    for image in filter(is_path, inputs.images):
        existing_file(image)  # a misspelt last name should not cost the work on the others
    exposures = exposure_labels(inputs.images)
    for index, (table, is_shared) in enumerate(_catalogs(inputs)):
        image = inputs.images[index]
        name = f"image {index}" if len(exposures) > 1 else "the image"
        for chip in chips_of(image, inputs.reading, name):
            if table is not None and chip.is_catalog:
                raise RCAError(f"{chip.name} is a catalogue itself. Leave out `catalog`.")
            if table is not None:
                chip = replace(chip, catalog=table, shares_catalog=is_shared)
            yield replace(chip, path=image, exposure=exposures[index])


def _catalogs(inputs: Inputs) -> Iterator[tuple[Table | None, bool]]:
    """Yield each image's catalogue, and whether other images share it."""
    given = inputs.catalog
    count = len(inputs.images)
    if is_path(given) and "{}" in str(given) and all(map(is_path, inputs.images)):
        given = [fill_pattern(given, image) for image in inputs.images]
    if not (isinstance(given, list | tuple) and given and all(map(_is_whole_catalog, given))):
        table = None if given is None else as_catalog(given, inputs.listing)
        yield from [(table, count > 1)] * count
    elif len(given) == count:
        yield from ((as_catalog(one, inputs.listing), False) for one in given)
    else:
        raise RCAError(
            f"There are {len(given)} catalogues for {count} images. Give one for each, or one in "
            "sky coordinates for all."
        )


def _is_whole_catalog(item: Any) -> bool:
    return is_path(item) or isinstance(item, Table) or np.ndim(item) == 2


def exposure_labels(images: Sequence[Any]) -> list[Any]:
    """Name files by as little of their paths as tells them apart, and arrays by number."""
    paths = [Path(os.path.abspath(image)) for image in images if is_path(image)]
    if len(set(paths)) < len(paths):
        ((twice, _),) = Counter(paths).most_common(1)
        raise RCAError(f"{twice} is given twice. Give each image once.")
    depth = 1
    while len({path.parts[-depth:] for path in paths}) < len(paths):
        depth += 1
    names = iter("/".join(path.parts[-depth:]) for path in paths)
    return [next(names) if is_path(image) else i for i, image in enumerate(images)]
