"""Each filter's light curves, on the flux scale of its first frame and with their true errors."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._base.errors import RCAWarning
from .._numerics.arrays import Array
from .._photometry import flags
from .._photometry.star_list import StarList
from .flags import CLOUD
from .flux_scale import Scales, comparison_stars, flux_scales, scales_of_one
from .frames import Frame, by_filter
from .light_curves import Curves
from .measurements import Measurements

UNCLEAN = flags.SATURATED | flags.EXTENDED | flags.POOR_FIT
OWN_LIGHT = 0.75  # a source with less, such as a part of a galaxy, changes with the seeing


def on_one_scale(
    measured: Measurements, frames: Sequence[Frame], stars: StarList, has_templates: bool
) -> tuple[Measurements, list[str]]:
    """Divide each flux by its scale. Also return what the user must know of a poor field."""
    scale, error = np.ones((2, *measured.flux.shape), measured.flux.dtype)
    bits = measured.flags.copy()
    notes = []
    for numbers in by_filter(frames).values():
        own = [frames[number] for number in numbers]
        scales, note = _scales(
            measured.of_frames(numbers), own, stars, stars.is_listed & has_templates
        )
        scale[numbers] = scales.values
        error[numbers] = scales.errors
        bits[numbers] |= CLOUD * scales.is_clouded
        if note:
            warnings.warn(note, RCAWarning, stacklevel=2)
            notes.append(note)
    bits[np.isnan(scale)] = flags.UNFITTED
    scaled = replace(measured, flags=bits, scale=scale, scale_err=error)
    return scaled.with_fluxes(measured.flux, measured.random_err, measured.flux_err), notes


def _scales(
    measured: Measurements, frames: Sequence[Frame], stars: StarList, is_transient: Array
) -> tuple[Scales, str | None]:
    xy = np.array([frame.to_frame(stars.xy) for frame in frames])
    rough = np.array([[frame.counts / frames[0].counts] for frame in frames]) / _areas(frames, xy)
    curves = Curves(measured.flux / rough, measured.random_err / rough)
    curves = curves.without(
        measured.has(UNCLEAN) | is_transient | ~(measured.mean("own_light") > OWN_LIGHT)
    )
    comparisons = comparison_stars(curves)
    if len(comparisons) > 2:
        scales = flux_scales(curves, comparisons, xy, frames[0].conditions.fwhm, is_transient)
        return replace(scales, values=scales.values * rough), None
    # Two stars cannot tell which of them varies. The target is listed first, or the brighter.
    order = np.where(stars.is_listed, stars.row, np.inf)[comparisons]
    others = comparisons[np.argsort(order, kind="stable")]
    if len(others) == 2 or (len(others) == 1 and stars.is_listed.any() and np.isinf(order[0])):
        scales = scales_of_one(curves, others[-1])
        x, y = stars.xy[others[-1]]
        return replace(scales, values=scales.values * rough), (
            f"The star at ({x:.1f}, {y:.1f}) is the only comparison star, so each light curve is a "
            "ratio to it, and shows its changes too."
        )
    note = (
        "No comparison star is bright and unsaturated, so the light curves follow the transparency."
    )
    return Scales.even(np.ones(xy.shape[:2]), others), note if len(frames) > 1 else None


def _areas(frames: Sequence[Frame], xy: Array) -> Array:
    """Return the pixels' area under each star over that on the first frame, which is calibrated."""
    areas = np.ones(xy.shape[:2])
    for number, frame in enumerate(frames):
        if frame.image.pixel_area is not None:
            areas[number] = frame.image.pixel_area(xy[number])
    return areas / areas[0]
