"""The stars of all the chips together, with their labels."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table, vstack

from .._base.errors import RCAError
from .._base.limits import MIN_STARS
from .._psf.footprint import Footprint
from .._psf.stars import Cutouts
from .choosing import ChipStars, tally

if TYPE_CHECKING:
    from photutils.psf import EPSFStars

SCALE_AGREEMENT = 0.1  # chips whose pixels differ more than this are of different cameras


@dataclass(frozen=True)
class StarSet:
    """Stars, ready for ``builder(stars, **labels)``."""

    chips: list[ChipStars]
    cutouts: Cutouts
    labels: dict[str, Any]  # those of color, chip and exposure that apply; one value per star
    meta: dict[str, Any]  # what a model should record of its images
    footprints: list[Footprint]  # of every image's chips, those with no stars too

    @classmethod
    def of(
        cls,
        chips: list[ChipStars],
        footprints: list[Footprint],
        files: list[str],
        drop_constant: bool,
    ) -> "StarSet":
        """Pool the chips of these files. ``drop_constant`` omits a label that all stars share."""
        kept = set() if drop_constant else {"chip", "exposure"}
        if len({each.chip for each in footprints if each.wcs is not None}) > 1:
            kept.add("chip")  # those without stars take their PSF from the others
        labels = _pool_labels(chips, kept)
        stars = _pool_stars(chips)
        ends = np.cumsum([len(chip.stars) for chip in chips])
        # As views of the pooled stamps, the chips' own take no memory.
        chips = [
            replace(c, stars=stars[end - len(c.stars) : end])
            for c, end in zip(chips, ends, strict=True)
        ]
        return cls(chips, stars, labels, _meta(chips, files), footprints)

    @cached_property
    def stars(self) -> "EPSFStars":
        """The cutouts as photutils' stars."""
        return self.cutouts.to_photutils()

    @property
    def sources(self) -> Table:
        """The `source_table` of every chip, with the columns ``chip`` and ``exposure``."""
        return vstack([chip.sources for chip in self.chips])

    @property
    def notes(self) -> list[str]:
        """What was found on each chip, for the user."""
        return list(map(str, self.chips))


def _meta(chips: list[ChipStars], files: list[str]) -> dict[str, Any]:
    meta: dict[str, Any] = {"images": files} if files else {}
    if filters := [chip.filter for chip in chips if chip.filter]:
        meta["filters"] = list(dict.fromkeys(filters))
    scales = np.array([chip.pixel_scale_arcsec for chip in chips], float)
    if np.ptp(scales) < SCALE_AGREEMENT * scales.min():
        meta["pixel_scale_arcsec"] = float(np.median(scales))
    return meta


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


def _pool_labels(chips: list[ChipStars], kept: set[str]) -> dict[str, Any]:
    labels: dict[str, Any] = {}
    for chip in chips:
        for kind, values in chip.labels.items():
            labels.setdefault(kind, []).extend(values)
    for kind in ("chip", "exposure"):
        if kind not in kept and len(set(labels.get(kind, ()))) == 1:
            del labels[kind]
    if "" in labels.get("chip", ()):
        raise RCAError("Some images are mosaics and some are not. Build the two kinds apart.")
    return labels
