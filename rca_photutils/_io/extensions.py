"""Which extensions of a FITS file are images of the sky, and which describe them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from .._base.errors import RCAError
from .._base.reading import reading
from .headers import keyword, text
from .instruments import CHIP_CARDS

ExtensionName = str | int | tuple[str, int]

# The first role with a word in the extension's name wins: "Error image" is an error.
ROLE_WORDS = {
    "other": "AREA CON CTX CONTEXT SAMP TIME EXP EXPTIME EXPMAP COV COVERAGE POISSON RNOISE FLAT "
    "WCSDVARR D2IMARR BKG BACKGROUND SKY PSF MODEL SEG SEGMAP PREVIEW THUMBNAIL "
    "REALIZATION REALIZATIONS FRACTIONS BACKGROUNDS ZODI",
    "weight": "WHT WGT WT WEIGHT WEIGHTS WEIGHTMAP IVAR INVVAR IVM INVERSE INVERSEVARIANCE",
    "variance": "VAR VARIANCE STAT VARIANCEUNCERTAINTY",
    "error": "ERR ERRS ERROR ERRORS SIG SIGMA UNC UNCERT UNCERTAINTY RMS NOISE STD STDDEV "
    "STDDEVUNCERTAINTY",
    "mask": "DQ MASK MSK BPM FLAG FLAGS FLG QUAL QUALITY BADPIX DQMASK",
    "science": "SCI SCIENCE",
}
_ROLES = {role: set(words.split()) for role, words in ROLE_WORDS.items()}
_ROLE_OR_FILLER = set.union(*_ROLES.values(), {"IMAGE", "IMG", "DATA", "MAP"})
MOST_COLORS = 4  # a last axis this short is the colour, as in arrays from picture libraries
IMAGE_NAMES = ("IMAGE", "DATA", "FLUX")  # if one is there, other unknown names are not chips


@dataclass(frozen=True, eq=False)
class Extension:
    """An extension of an open file that holds an image."""

    hdu: Any
    path: Path
    index: int
    name: str
    version: int
    label: str  # unique in the file
    role: str | None
    shape: tuple[int, ...]  # without axes of length 1

    def is_named(self, ext: ExtensionName) -> bool:
        """Whether a user's ``2``, ``"sci"`` or ``"SCI,2"`` means this extension."""
        wanted = ",".join(map(str, ext)) if isinstance(ext, tuple) else str(ext)
        names = (self.label, self.name, f"{self.name},{self.version}")
        if wanted.isdigit():
            return int(wanted) == self.index
        return wanted.upper().replace(", ", ",") in (name.upper() for name in names)

    @property
    def owner(self) -> tuple[frozenset[str], int]:
        """What a chip's extensions have in common: CCD1_SCI and CCD1_ERR, or an EXTVER."""
        return frozenset(_words(self.name) - _ROLE_OR_FILLER), self.version

    def pixels(self) -> np.ndarray:
        """Return the pixels in native byte order, leaving no cached copy."""
        with reading(self.path):
            if self.hdu.data is None:
                raise ValueError("an image has no pixels")
            data = np.squeeze(self.hdu.data)
        del self.hdu.data
        return data if data.dtype.isnative else data.byteswap(True).view(data.dtype.newbyteorder())


def _words(name: str) -> set[str]:
    return set(re.findall(r"[A-Z]+|\d+", name.upper()))


def role_of(header: fits.Header) -> str | None:
    """Return the key of `ROLE_WORDS` that an extension's names suggest."""
    # CCDData names every uncertainty UNCERT and puts its kind in UTYPE.
    names = (_words(text(header, card)) for card in ("UTYPE", "EXTNAME", "EXTTYPE", "DES_EXT"))
    return next((role for words in names for role in _ROLES if words & _ROLES[role]), None)


def is_table(hdu: Any) -> bool:
    """Whether an extension is a table, and not a compressed image."""
    return isinstance(hdu, fits.BinTableHDU | fits.TableHDU) and not hdu.is_image


def list_images(path: Path, hdus: fits.HDUList, one_color: bool) -> list[Extension]:
    """Return every image extension. With ``one_color``, a cube gets the shape of one plane."""
    with reading(path):
        shapes = {i: hdu.shape for i, hdu in enumerate(hdus) if hdu.is_image and 0 not in hdu.shape}
    names = {i: text(hdus[i].header, "EXTNAME").replace("COMPRESSED_IMAGE", "") for i in shapes}
    versions = {i: keyword(hdus[i].header, "EXTVER", 1) for i in shapes}
    images = []
    for index, name in names.items():
        hdu, version = hdus[index], versions[index]
        namesakes = [versions[i] for i in names if names[i].upper() == name.upper()]
        label = name if len(namesakes) == 1 else f"{name},{version}"
        if not name or name.isdigit() or namesakes.count(version) > 1:
            label = str(index)
        shape = tuple(length for length in shapes[index] if length > 1)
        if one_color:
            shape = shape[:2] if len(shape) == 3 and shape[-1] <= MOST_COLORS else shape[-2:]
        if len(shape) >= 2:
            role = role_of(hdu.header)
            images.append(Extension(hdu, path, index, name, version, label, role, shape))
    return images


def choices(images: Sequence[Extension]) -> str:
    """Return the extensions as a user may name them."""
    return ", ".join(x.label if x.label.isdigit() else f"{x.index} ({x.label})" for x in images)


def named(path: Path, images: list[Extension], ext: ExtensionName) -> list[Extension]:
    """Return the extensions that ``ext`` names; at least one."""
    if not (found := [image for image in images if image.is_named(ext)]):
        raise RCAError(f"{path} has no image extension {ext!r}. Choose from: {choices(images)}.")
    return found


def is_mosaic(images: Sequence[Extension]) -> bool:
    """Whether these are evidently chips. Nameless extensions may be an image and its weights."""
    return len(images) > 1 and all(
        x.role or (x.name and x.index > 0) or any(card in x.hdu.header for card in CHIP_CARDS)
        for x in images
    )


def evident_chips(path: Path, images: list[Extension], take_all: bool) -> list[Extension]:
    """Return the images of the sky. Without ``take_all``, several must look like a mosaic."""
    found = [x for x in images if x.role == "science"] or [x for x in images if x.role is None]
    if not found and len(images) == 1:
        return images
    if found and not take_all:
        if found[0].index > 0:
            found = [x for x in found if x.name.upper() in IMAGE_NAMES] or found
        else:
            found = [x for x in found if x.shape == found[0].shape]  # the rest are previews
    if not (len(found) == 1 or is_mosaic(found) or (found and take_all)):
        raise RCAError(
            f"Cannot tell which extension of {path} is the image: {choices(found or images)}. "
            "Choose one with `ext`, or use `ext='all'` for a mosaic."
        )
    return found


def describing(chip: Extension, chips: list[Extension], maps: list[Extension]) -> list[Extension]:
    """Return the one of these noise maps or masks, if any, that is of one of a file's ``chips``.

    Names and versions decide first, then the order in the file, then the shape.
    """
    maps = [x for x in maps if x is not chip]
    fitting = [x for x in maps if x.shape == chip.shape]
    owned = [x for x in fitting if x.owner == chip.owner]
    if len(owned) == 1:
        return owned
    if len(chips) > 1:
        if len(maps) == len(chips) and maps[chips.index(chip)] in fitting:
            return [maps[chips.index(chip)]]
        owners = {other.owner for other in chips}
        fitting = owned or [x for x in fitting if x.owner not in owners]
    if len(fitting) > 1:
        raise RCAError(
            f"In {fitting[0].path}, several extensions could describe image {chip.label}: "
            f"{choices(fitting)}. Name one with `error`, `variance`, `weight` or `mask`."
        )
    return fitting
