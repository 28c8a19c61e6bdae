"""Which extensions of a FITS file are images of the sky, and which describe them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from astropy.io import fits

from .._base.errors import RCAError
from .headers import keyword, text
from .instruments import CHIP_CARDS

Extension = str | int | tuple[str, int]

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


@dataclass(frozen=True)
class Plane:
    """An extension that holds an image."""

    index: int
    name: str
    version: int
    label: str  # unique in the file
    role: str | None
    shape: tuple[int, ...]  # without axes of length 1
    has_chip_card: bool  # one that places it in a mosaic

    def matches(self, ext: Extension) -> bool:
        """Whether a user's ``2``, ``"sci"`` or ``"SCI,2"`` means this extension."""
        wanted = ",".join(map(str, ext)) if isinstance(ext, tuple) else str(ext)
        names = (self.label, self.name, f"{self.name},{self.version}")
        if wanted.isdigit():
            return int(wanted) == self.index
        return wanted.upper().replace(", ", ",") in (name.upper() for name in names)

    @property
    def owner(self) -> tuple[frozenset[str], int]:
        """What a chip's planes have in common: CCD1_SCI and CCD1_ERR, or an EXTVER."""
        return frozenset(_words(self.name) - _ROLE_OR_FILLER), self.version


def _words(name: str) -> set[str]:
    return set(re.findall(r"[A-Z]+|\d+", name.upper()))


def role_of(header: fits.Header) -> str | None:
    """Return the key of `ROLE_WORDS` that an extension's names suggest."""
    # CCDData names every uncertainty UNCERT and puts its kind in UTYPE.
    for name in ("UTYPE", "EXTNAME", "EXTTYPE", "DES_EXT"):
        words = _words(text(header, name))
        for role, known in _ROLES.items():
            if words & known:
                return role
    return None


def is_table(hdu: Any) -> bool:
    """Whether an extension is a table, and not a compressed image."""
    return isinstance(hdu, fits.BinTableHDU | fits.TableHDU) and not hdu.is_image


def list_planes(hdus: fits.HDUList, one_color: bool) -> list[Plane]:
    """Return every image extension. With ``one_color``, a cube gets the shape of one plane."""
    images = {i: hdu for i, hdu in enumerate(hdus) if hdu.is_image and 0 not in hdu.shape}
    names = {i: text(hdu.header, "EXTNAME") for i, hdu in images.items()}
    names = {i: "" if name == "COMPRESSED_IMAGE" else name for i, name in names.items()}
    versions = {i: keyword(hdu.header, "EXTVER", 1) for i, hdu in images.items()}
    planes = []
    for index, hdu in images.items():
        name = names[index]
        version = versions[index]
        namesakes = [versions[i] for i in images if names[i].upper() == name.upper()]
        label = name if len(namesakes) == 1 else f"{name},{version}"
        if not name or name.isdigit() or namesakes.count(version) > 1:
            label = str(index)
        shape = tuple(length for length in hdu.shape if length > 1)
        if one_color:
            shape = shape[:2] if len(shape) == 3 and shape[-1] <= MOST_COLORS else shape[-2:]
        is_chip = any(card in hdu.header for card in CHIP_CARDS)
        if len(shape) >= 2:
            planes.append(Plane(index, name, version, label, role_of(hdu.header), shape, is_chip))
    return planes


def choices(planes: Sequence[Plane]) -> str:
    """Return the extensions as a user may name them."""
    return ", ".join(p.label if p.label.isdigit() else f"{p.index} ({p.label})" for p in planes)


def named_planes(path: Path, planes: list[Plane], ext: Extension) -> list[Plane]:
    """Return the extensions that ``ext`` names; at least one."""
    found = [plane for plane in planes if plane.matches(ext)]
    if not found:
        raise RCAError(f"{path} has no image extension {ext!r}. Choose from: {choices(planes)}.")
    return found


def is_mosaic(planes: Sequence[Plane]) -> bool:
    """Whether these are evidently chips. Nameless extensions may be an image and its weights."""
    return all(p.has_chip_card or p.role or (p.name and p.index > 0) for p in planes)


def science_planes(
    path: Path, planes: list[Plane], ext: Sequence[Extension] = (), taken: Sequence[str] = ()
) -> list[Plane]:
    """Return the chips of a file: those asked for, or else the evident ones.

    ``taken`` names the extensions that the user has given another role.
    """
    if ext and list(ext) != ["all"]:
        return list(dict.fromkeys(p for one in ext for p in named_planes(path, planes, one)))
    free = [p for p in planes if not any(p.matches(name) for name in taken)]
    found = [p for p in free if p.role == "science"] or [p for p in free if p.role is None]
    if found and found[0].index > 0 and not ext:
        found = [p for p in found if p.name.upper() in IMAGE_NAMES] or found
    if not found and len(free) == 1:
        return free
    if found and found[0].index == 0 and not ext:
        found = [p for p in found if p.shape == found[0].shape]  # the rest are previews
    if not found or (len(found) > 1 and not is_mosaic(found) and not ext):
        raise RCAError(
            f"Cannot tell which extension of {path} is the image: {choices(found or planes)}. "
            "Choose one with `ext`, or use `ext='all'` for a mosaic."
        )
    return found


def companion(path: Path, chip: Plane, chips: list[Plane], offered: list[Plane]) -> Plane | None:
    """Return the one of ``offered`` that describes ``chip``, one of the file's ``chips``.

    Names and versions decide first, then the order in the file, then the shape.
    """
    offered = [plane for plane in offered if plane is not chip]
    fitting = [plane for plane in offered if plane.shape == chip.shape]
    owned = [plane for plane in fitting if plane.owner == chip.owner]
    if len(owned) == 1:
        return owned[0]
    if len(chips) > 1:
        if len(offered) == len(chips) and offered[chips.index(chip)] in fitting:
            return offered[chips.index(chip)]
        owners = {other.owner for other in chips}
        fitting = owned or [plane for plane in fitting if plane.owner not in owners]
    if len(fitting) > 1:
        raise RCAError(
            f"In {path}, several extensions could describe image {chip.label}: "
            f"{choices(fitting)}. Name one with `error`, `variance`, `weight` or `mask`."
        )
    return fitting[0] if fitting else None
