"""The metadata that record how a table was made.

Keys have at most eight letters, and values are numbers, text, or lists of those. So the metadata
fit a FITS header as they are, whoever writes the table.
"""

from collections.abc import Sequence
from dataclasses import fields
from importlib.metadata import version
from typing import Any

import numpy as np

from .._field.psf_field import grid_positions
from .._field.whole import encircled, psf_radius_px
from .._io.files import is_path
from .._photometry import flags
from .._photometry.measured import Measured
from .._psf.model import RCAPSF, field_of
from .._psf_io.provenance import creator
from .calibration import Calibrated

LIBRARIES = ("numpy", "scipy", "astropy", "photutils")


def describe_run(
    images: Sequence[Any], catalog: Any, psf: Any, groups: Sequence[Any], **chosen: Any
) -> dict[str, Any]:
    """Return the version, the inputs, and every setting of the dataclasses ``groups``."""
    settings = {part.name: getattr(group, part.name) for group in groups for part in fields(group)}
    settings |= {**chosen, "progress_bar": None}
    meta: dict[str, Any] = {
        "creator": creator(),
        "version": version("rca-photutils"),
        "software": [f"{name} {version(name)}" for name in LIBRARIES],
        "images": [_named(image) for image in images],
        "psf": "built from the images" if psf is None else _named(psf),
        "settings": [f"{k}={_named(v)}" for k, v in settings.items() if v is not None],
    }
    if catalog is not None:
        meta["catalog"] = _named(catalog)
    return meta


def _named(value: Any) -> str:
    """Return a name or a number as it is, and the type of data that are in memory."""
    if is_path(value) or np.isscalar(value):
        return str(value)
    if isinstance(value, list | tuple) and all(is_path(x) or np.isscalar(x) for x in value):
        return ",".join(map(str, value))
    return f"<{type(value).__name__}>"


def describe_chips(chips: Sequence[Measured], calibrated: Sequence[Calibrated]) -> dict[str, Any]:
    """Return what is known of each chip: a value for one, and lists in their order for several."""
    facts = [
        {
            "measured": chip.image.name,
            "unit": chip.image.unit,
            "filter": chip.image.filter,
            "mjd": chip.image.mjd,
            "mjd_from": chip.image.time and chip.image.time.origin,
            "pix_area": chip.image.pixel_area and str(chip.image.pixel_area),
            "fwhm": chip.fwhm,
            "total_r": psf_radius_px(field_of(chip.psf)),
            "total_er": _total_error(chip.psf),
            "notes": " ".join(chip.note.split()),
            **one.zero_points[0].meta,
        }
        for chip, one in zip(chips, calibrated, strict=True)
    ]
    meta: dict[str, Any] = {}
    for key in dict.fromkeys(key for one in facts for key in one if one[key] is not None):
        values = ["unknown" if one.get(key) is None else np.array(one[key]).item() for one in facts]
        meta[key] = values[0] if len(values) == 1 else values
    for band, zero_point in zip(chips[0].bands[1:], calibrated[0].zero_points[1:], strict=True):
        if zero_point.meta:
            name = band.image.filter or "unknown"
            meta.setdefault("zp_other", []).append(f"{name} has {zero_point}")
    return meta


def _total_error(psf: RCAPSF) -> float:
    """Return the relative error of ``flux_total``.

    Wings that could not be measured fall as about r**-3, whether from diffraction or from the
    air. As much light then lies beyond the PSF's radius as between half that radius and it.
    """
    field = field_of(psf)
    if field.wings:
        return field.wings.total_error
    core, _ = encircled(field, psf_radius_px(field) * np.array([0.5, 1]))
    inner, outer = core @ field.coefficients(grid_positions(field.bounds, 3)).mean(0)
    return float(abs(1 - inner / outer))


def describe_flags(is_joint: bool) -> list[str]:
    """Return the meaning of each flag."""
    meanings = flags.MEANINGS | (flags.JOINT_MEANINGS if is_joint else {})
    return [f"{bit}: {meaning}" for bit, meaning in meanings.items()]
