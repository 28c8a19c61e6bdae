"""From images to labelled stars: read each chip, detect its sources, and choose the stars."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.wcs.utils import proj_plane_pixel_area

from .._base.errors import NoStarsError, RCAError, quietly, warn
from .._detection.bayer import flatten_bayer
from .._detection.sources import detect_sources
from .._io.catalogs import colors
from .._io.chips import Chip
from .._io.files import is_path
from .._io.headers import subarray
from .._io.image import Image
from .._io.inputs import Inputs, check_frames, each_chip
from .._io.placing import place, unflagged
from .._photometry.deblended import isolated_or_deblended
from .._psf.focal_plane import focal_plane
from .._psf.footprint import Footprint
from .._psf.model import RCAPSF
from .._stars.choosing import DEFAULT_MAX_STARS, ENOUGH_STARS, ChipStars, choose_stars
from .._stars.cubes import choose_from_cube
from .._stars.model_labels import labels_in
from .._stars.seams import warn_of_strip
from .._stars.sharing import Width, widths_for_doubtful
from .._stars.star_set import StarSet

STARS_IN_ALL = 6000  # by default, shared out among the chips: each takes about 65 kB to fit
WINGS_SIGMA = 1000  # wings are about a thousandth of the peak, so a lower one shows none
SAME_LEVEL = 0.99  # of the stated saturation: clipping that near to it is not worth a note


def collect_stars(inputs: Inputs, psf: "RCAPSF | None" = None, **asked: Any) -> StarSet:
    """Find the stars of every chip of every image.

    With ``psf``, label them as that model does, keeping the chip and exposure that are ``asked``.
    """
    if psf is None:
        check_frames(inputs)
    footprints: dict[str, Footprint] = {}
    found: dict[str, ChipStars | NoStarsError] = {}

    def look_at(chip: Chip, known: Width | None) -> None:
        alone = len(inputs.images) == 1
        labels = _own_labels(chip, inputs) if psf is None else labels_in(psf, chip, asked, alone)
        if labels is None:
            return
        frame = labels.get("chip"), labels.get("exposure")
        color = colors(chip.catalog, inputs.listing.color_column)
        if chip.is_cube and chip.catalog is not None:
            stars = choose_from_cube(chip, inputs.finding)
        else:
            image = flatten_bayer(chip.read(inputs.finding.saturation))
            corner = subarray(image.header)[:2]
            footprints[chip.name] = Footprint(*frame, image.data.shape, image.wcs, corner)
            stars = _choose_from_image(chip, image, inputs, known)
        for kind, label in zip(("chip", "exposure"), frame, strict=True):
            stars.sources[kind] = np.full(len(stars.sources), label, object)
        labels = {kind: [label] * len(stars.stars) for kind, label in labels.items()}
        if color is not None and (psf is None or psf.color_range):
            labels["color"] = color[stars.rows]
        found[chip.name] = replace(stars, labels=labels)

    def look_at_all(widths: dict[str, Width]) -> None:
        for chip in each_chip(inputs):
            try:
                if not widths or chip.name in widths:
                    look_at(chip, widths.get(chip.name))
            except NoStarsError as error:
                found[chip.name] = error.with_traceback(None)  # which would hold the pixels

    look_at_all({})
    if inputs.catalog is None and (widths := widths_for_doubtful(found, footprints)):
        with quietly():  # given already
            look_at_all(widths)
    files = [Path(image).name for image in inputs.images if is_path(image)]
    chips = _with_stars(found, footprints)
    return StarSet.of(chips, list(footprints.values()), files, drop_constant=psf is None)


def _with_stars(
    found: dict[str, ChipStars | NoStarsError], footprints: dict[str, Footprint]
) -> list[ChipStars]:
    """Return the chips that have stars, at least one, and warn of the others."""
    chips = [chip for chip in found.values() if isinstance(chip, ChipStars)]
    errors = {name: error for name, error in found.items() if isinstance(error, NoStarsError)}
    if not chips:
        raise next(iter(errors.values()), RCAError("No image is of that `chip` and `exposure`."))
    starred = [footprints[chip.name] for chip in chips if chip.name in footprints]
    labels = list(dict.fromkeys(each.chip for each in starred if each.chip is not None))
    modelled = focal_plane(list(footprints.values()), labels)[0] if errors else []
    lenders = {each.exposure for each in starred}
    for name, error in errors.items():
        own = footprints.get(name)
        borrows = own and own.chip in modelled and own.exposure in lenders
        warn(f"{error} {'Its neighbours give its PSF' if borrows else 'It is left out'}.")
    return chips


def _choose_from_image(chip: Chip, image: Image, inputs: Inputs, known: Width | None) -> ChipStars:
    """Detect a chip's sources, and choose the stars among them or among those listed."""
    options = inputs.finding
    listed = None if chip.catalog is None else unflagged(place(chip, image), chip)
    chips = len(inputs.images) * (1 if chip.is_alone else chip.n_chips)
    if not (options.max_stars or listed) and chips * DEFAULT_MAX_STARS > STARS_IN_ALL:
        options = replace(options, max_stars=max(STARS_IN_ALL // chips, ENOUGH_STARS))
    fwhm_px, scatter = known or (options.fwhm, None)
    detections = detect_sources(image, fwhm_px, near=listed.xy if listed else None)
    if listed or known:
        found = choose_stars(replace(detections, fwhm_scatter=scatter), listed, options)
    else:
        found = isolated_or_deblended(image, detections, options)
    warn_of_strip(found.sources, found.name)
    notes = (*image.notes, *found.notes)
    if detections.saturation < SAME_LEVEL * (image.saturation or np.inf):
        notes += (f"pixels clip from {detections.saturation:.5g}",)
    bright = min(detections.saturation, found.sky + WINGS_SIGMA * found.noise)
    return replace(
        found,
        notes=notes,
        filter=image.filter,
        pixel_scale_arcsec=_pixel_scale_arcsec(image.wcs),
        shows_wings=bool(np.nanmax(image.data) >= bright),
        image=image if len(inputs.images) == 1 and not chip.in_mosaic else None,
    )


def _pixel_scale_arcsec(wcs: Any) -> float | None:
    if not getattr(wcs, "has_celestial", False):
        return None
    area = proj_plane_pixel_area(wcs.celestial)  # square degrees
    return 3600 * float(area) ** 0.5 if 0 < area < 1 else None  # 1 is the default of a bare WCS


def _own_labels(chip: Chip, inputs: Inputs) -> dict[str, Any]:
    if inputs.files_are == "chips":
        return {"chip": f"{chip.exposure}[{chip.label}]" if chip.in_mosaic else chip.exposure}
    if not chip.in_mosaic:  # lone images in different extensions of their files are one chip
        return {"chip": "", "exposure": chip.exposure}
    # A catalogue's chips are numbered as PSFEx does, to match the mosaic.
    return {"chip": chip.place if chip.is_catalog else chip.label, "exposure": chip.exposure}
