"""A model in a few lines, for a terminal or a notebook."""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from .._base.errors import listing
from .._field.psf_field import PSFField, grid_positions
from .._field.selecting import selected
from .._field.whole import GRID_SIDE, encircled, joined, total_flux
from .._numerics.arrays import Array
from .._numerics.profiles import fwhm_px
from .._psf_io.provenance import provenance

MANY_FRAMES = 16  # beyond this, each frame is measured on a coarser grid
NEGLIGIBLE = 1e-6  # of the PSF's norm: ten times the rounding of single precision
BRIGHTNESS = (
    "a star of flux {brightness_flux:.3g} is {brightness:.2%} +/- {brightness_error:.2%} wider "
    "than a faint one"
)
OPTICS = "cutoff {cutoff:.3f} cycles per pixel, obscuration {obscuration:.2f}, blur {blur:.2f} px"


def is_constant(field: PSFField) -> bool:
    """Say whether the PSF is the same all over the field."""
    images = field.images(grid_positions(field.bounds, GRID_SIDE))
    return bool(np.ptp(images, axis=0).max() <= NEGLIGIBLE * np.abs(images).max())


def _describe_fwhm(field: PSFField, meta: dict[str, Any]) -> str:
    """Give the median FWHM, and its range over the field and the frames."""
    labels = field.labels
    choices = (range(len(names)) or [None] for names in (labels.chips, labels.exposures))
    frames = [selected(field, chip, exposure, None, None) for chip, exposure in product(*choices)]
    xy = grid_positions(field.bounds, GRID_SIDE if len(frames) <= MANY_FRAMES else 2)
    widths = np.array([fwhm_px(frame.images(xy), field.oversampling) for frame in frames])
    low, median, high = np.percentile(widths, [0, 50, 100])
    varies = len(frames) > 1 or not is_constant(field)

    def in_unit(scale: float, unit: str) -> str:
        spread = f" ({scale * low:#.3g} to {scale * high:#.3g})" if varies else ""
        return f"{scale * median:#.3g} {unit}{spread}"

    parts = [in_unit(1, "px")]
    if isinstance(scale := meta.get("pixel_scale_arcsec"), float):
        parts.append(in_unit(scale, "arcsec"))
    if all(map(is_constant, frames)):
        parts.append("constant over the field")
    return ", ".join(parts)


def _describe_wings(field: PSFField) -> dict[str, str]:
    """Give the wings' reach and flux, and the curve of growth at radii that double."""
    wings = field.wings
    if wings is None:
        return {}
    total = total_flux(replace(field, is_whole=False))
    text = f"to {wings.radius_px} px, with {total:.3f} +/- {total * wings.total_error:.3f} times "
    text += "the core's flux in all" + ", included in this model" * field.is_whole
    if own := sum(each is not None for each in field.exposure_wings):
        text += f"; {own} of the exposures differ"
    radii = 2 ** np.arange(1, np.log2(wings.radius_px)).astype(int)
    steps = zip(curve_of_growth(field, radii), radii, strict=True)
    return {"Wings": text, "Growth": ", ".join(f"{share:.1%} in {r} px" for share, r in steps)}


def curve_of_growth(field: PSFField, radii_px: Array) -> Array:
    """Return the share of the whole PSF's light within each radius, in mid-field."""
    core, wings = encircled(joined(field), np.append(radii_px, np.inf))
    growth = core @ field.coefficients(field.middle)[0] + wings
    return growth[:-1] / growth[-1]


def summarize(field: PSFField, meta: dict[str, Any]) -> dict[str, str]:
    """Return what a user wants to know first, by heading."""
    height, width = np.array(field.components.shape[1:]) / field.oversampling
    count = len(field.components)
    rows = {
        "FWHM": _describe_fwhm(field, meta),
        "Field": "x from {:.0f} to {:.0f}, y from {:.0f} to {:.0f}".format(*field.bounds)
        if field.bounds.any()
        else "",
        "WCS": "kept" if any(each.wcs for each in field.placements) else "",
        "Grid": f"{width:.0f} x {height:.0f} px, oversampling {field.oversampling:.3g}, "
        f"{count} component{'s' * (count > 1)}",
        "Chips": listing(field.labels.chips),
        "Exposures": listing(field.labels.exposures),
        "Colours": " to ".join(f"{color:.3g}" for color in field.labels.colors[::2]),
    }
    rows |= _describe_wings(field)
    rows["Brightness"] = _fill(BRIGHTNESS, meta.get("choices"))
    rows["Optics"] = _fill(OPTICS, meta.get("optics"))
    rows["Warnings"] = " ".join(build_warnings(meta))
    rows |= {heading: listing(values) for heading, values in provenance(meta).items()}
    return {heading: text for heading, text in rows.items() if text}


def build_warnings(meta: dict[str, Any]) -> list[str]:
    """Return the warnings that the model's build gave."""
    messages = meta.get("warnings")
    return list(map(str, messages)) if isinstance(messages, list) else []


def _fill(template: str, values: Any) -> str:
    """Fill in a template, or return nothing if the model does not record all of its values."""
    try:
        return template.format(**values)
    except (KeyError, TypeError, ValueError):
        return ""


def as_text(rows: dict[str, str]) -> str:
    """Format a summary in two columns, without any control codes that a file's text holds."""
    width = max(map(len, rows)) + 2
    lines = (f"{heading + ':':{width}}{text}" for heading, text in rows.items())
    return "\n".join("".join(c if c.isprintable() else "?" for c in line) for line in lines)
