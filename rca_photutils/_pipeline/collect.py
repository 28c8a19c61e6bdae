"""From images to labelled stars: file, image, sources, stars, one chip at a time."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table, vstack
from astropy.wcs.utils import proj_plane_pixel_area

from .._base.errors import RCAError
from .._base.limits import MIN_STARS
from .._detection.bayer import flatten_bayer
from .._detection.sources import detect_sources
from .._field.wings import Wings
from .._io.catalogs import colors
from .._io.chips import Chip
from .._io.files import is_path
from .._io.image import Image
from .._io.placing import place, unflagged
from .._psf.cutouts import Cutouts
from .._psf.model import RCAPSF
from .._stars.choosing import ChipStars, choose_stars, tally
from .._stars.cubes import choose_from_cube
from .._stars.options import FindOptions
from .deblended import isolated_or_deblended
from .inputs import Inputs, check_frames, map_chips
from .model_labels import labels_in

if TYPE_CHECKING:
    from photutils.psf import EPSFStars

SCALE_AGREEMENT = 0.1  # chips whose pixels differ more than this have no one scale
WINGS_SIGMA = 1000  # wings are about a thousandth of the peak, so a lower one shows none
SAME_LEVEL = 0.99  # of the stated saturation


@dataclass(frozen=True)
class Frame:
    """A chip with stars bright enough to show their wings."""

    name: str
    rows: slice  # its stars among all
    wings: Wings | None  # if a fit of the whole image has learnt them already


@dataclass(frozen=True)
class StarSet:
    """Stars, ready for ``builder(stars, **labels)``."""

    cutouts: Cutouts
    labels: dict[str, Any]  # those of color, chip and exposure that apply; one value per star
    notes: list[str]  # what was found, for the user
    sources: Table  # flux, fwhm_px and reason ("" for a star) of all that were considered
    meta: dict[str, Any]  # what a model should record of its images
    inputs: Inputs
    frames: list[Frame]
    only_image: Image | None  # kept if there is no other

    @cached_property
    def stars(self) -> "EPSFStars":
        """The cutouts as photutils' stars."""
        return self.cutouts.to_photutils()


def collect_stars(inputs: Inputs, psf: "RCAPSF | None" = None, **asked: Any) -> StarSet:
    """Find the stars of every chip of every image.

    With ``psf``, label them as that model does, keeping the chip and exposure that are ``asked``.
    """
    if psf is None:
        check_frames(inputs)

    frames: list[Frame] = []
    images: list[Image] = []
    count = 0

    def labelled_stars(chip: Chip) -> ChipStars | None:
        nonlocal count
        alone = len(inputs.images) == 1
        labels = _own_labels(chip, inputs) if psf is None else labels_in(psf, chip, asked, alone)
        if labels is None:
            return None
        color = colors(chip.catalog, inputs.listing.color_column)
        images.clear()
        if chip.is_cube and chip.catalog is not None:
            found = choose_from_cube(chip, inputs.finding)
        else:
            images.append(flatten_bayer(chip.read(inputs.finding.saturation)))
            found, frame = stars_of(chip, images[0], inputs.finding, count)
            frames.extend([frame] if frame else [])
        count += len(found.stars)
        labels = {kind: [label] * len(found.stars) for kind, label in labels.items()}
        if color is not None and (psf is None or psf.color_range):
            labels["color"] = color[found.rows]
        return replace(found, labels=labels)

    chips = map_chips(inputs, labelled_stars)
    labels = _pool_labels(chips, drop_constant=psf is None)
    notes = list(map(_describe, chips))
    sources = vstack([chip.sources for chip in chips])
    is_only = len(chips) == len(frames) == len(images) == 1 and images[0].name == frames[0].name
    meta, only_image = _meta(inputs, chips), images[0] if is_only else None
    return StarSet(_pool_stars(chips), labels, notes, sources, meta, inputs, frames, only_image)


def stars_of(
    chip: Chip, image: Image, options: FindOptions, first_row: int
) -> tuple[ChipStars, Frame | None]:
    """Detect a chip's sources, and choose the stars among them or among those listed."""
    listed = None if chip.catalog is None else unflagged(place(chip, image), chip)
    detections = detect_sources(image, options.fwhm, near=listed.xy if listed else None)
    if detections.saturation < SAME_LEVEL * (image.saturation or np.inf):
        clipping = f"pixels clip from {detections.saturation:.5g}"
        image = replace(image, notes=(*image.notes, clipping))
    if listed is None:
        found, wings = isolated_or_deblended(image, detections, options)
    else:
        found, wings = choose_stars(detections, listed, options), None
    scale = _pixel_scale_arcsec(image.wcs)
    found = replace(found, notes=image.notes, filter=image.filter, pixel_scale_arcsec=scale)
    bright = min(detections.saturation, found.sky + WINGS_SIGMA * found.noise)
    if not (len(found.stars) and (wings or np.nanmax(image.data) >= bright)):
        return found, None
    return found, Frame(chip.name, slice(first_row, first_row + len(found.stars)), wings)


def _pixel_scale_arcsec(wcs: Any) -> float | None:
    if not getattr(wcs, "has_celestial", False):
        return None
    area = proj_plane_pixel_area(wcs.celestial)  # square degrees
    return 3600 * float(area) ** 0.5 if 0 < area < 1 else None  # 1 is the default of a bare WCS


def _meta(inputs: Inputs, chips: list[ChipStars]) -> dict[str, Any]:
    meta: dict[str, Any] = {}
    if images := [Path(image).name for image in inputs.images if is_path(image)]:
        meta["images"] = images
    if filters := [chip.filter for chip in chips if chip.filter]:
        meta["filters"] = list(dict.fromkeys(filters))
    scales = np.array([chip.pixel_scale_arcsec for chip in chips], float)
    if np.ptp(scales) < SCALE_AGREEMENT * scales.min():
        meta["pixel_scale_arcsec"] = float(np.median(scales))
    return meta


def _own_labels(chip: Chip, inputs: Inputs) -> dict[str, Any]:
    if inputs.files_are == "chips":
        return {"chip": f"{chip.exposure}[{chip.label}]" if chip.in_mosaic else chip.exposure}
    if not chip.in_mosaic:  # lone images in different extensions of their files are one chip
        return {"chip": "", "exposure": chip.exposure}
    # A catalogue's chips are numbered as PSFEx does, to match the mosaic.
    return {"chip": chip.place if chip.is_catalog else chip.label, "exposure": chip.exposure}


def _pool_stars(chips: list[ChipStars]) -> Cutouts:
    count = sum(len(chip.stars) for chip in chips)
    if count < MIN_STARS:
        left_out = tally(sum((chip.left_out for chip in chips), Counter()))
        raise RCAError(
            f"Found only {count} usable stars, and a PSF needs {MIN_STARS} (left out: "
            f"{left_out or 'none'}). Add exposures, or give more stars with `catalog`."
        )
    # Each chip chose its own size; the widest PSF among them must fit.
    sizes = [chip.stars.size for chip in chips]
    widest = np.argmax([chip.fwhm_px for chip in chips])
    size = max(int(np.median(sizes)) | 1, sizes[widest])
    return Cutouts.joined([chip.stars.resized(size) for chip in chips])


def _pool_labels(chips: list[ChipStars], drop_constant: bool) -> dict[str, Any]:
    labels: dict[str, Any] = {}
    for chip in chips:
        for kind, values in chip.labels.items():
            labels.setdefault(kind, []).extend(values)
    for kind in ("chip", "exposure"):
        if drop_constant and len(set(labels.get(kind, ()))) == 1:
            del labels[kind]
    if "" in labels.get("chip", ()):
        raise RCAError("Some images are mosaics and some are not. Build the two kinds apart.")
    return labels


def _describe(chip: ChipStars) -> str:
    notes = f" ({', '.join(chip.notes)})" if chip.notes else ""
    left_out = f"; left out {tally(chip.left_out)}" if chip.left_out else ""
    return (
        f"{chip.name}{notes}: sky {chip.sky:.4g}, noise {chip.noise:.3g}, FWHM about "
        f"{chip.fwhm_px:.1f} px\n  {len(chip.stars)} stars{left_out}"
    )
