"""The part of a photometry report that shows an image, its artefacts and its residual."""

import warnings
from typing import Any

import numpy as np
from astropy.nddata import block_reduce
from matplotlib.colors import AsinhNorm
from matplotlib.patches import Patch

from .._detection.artefacts import MEANINGS
from .._numerics.arrays import Array
from .._numerics.robust import PEAK_SIGMA
from .._photometry.measured import Measured
from .._psf import panels
from .page import WIDTH, new_figure, picture

SHOWN_PX = 600  # about a panel's width on the page; a larger image is binned
BRIGHTEST_SIGMA = 300.0  # leaves faint stars visible on the asinh scale
MARK_COLORS = ("lime", "yellow", "cyan", "white")
MARK_POINTS = (0.7, 2.5)  # the smallest side, which is one dot, and the largest
MARKED_AREA = 1200.0  # square points for each kind of artefact: a hundredth of the panel


def image_and_residual(chip: Measured) -> str:
    """Draw the image minus its sky, and the residual."""
    scene = chip.scene
    assert scene is not None
    light = (chip.image.data - scene.sky) / scene.sky_sigma
    residual = scene.residual / scene.sky_sigma
    residual /= np.sqrt(1 + scene.per_count / scene.sky_sigma * (light - residual).clip(0))
    if chip.image.error is not None and chip.image.error_has_photons:
        error = chip.image.error
        residual = np.divide(scene.residual, error, residual, where=error > 0)
    light += scene.artefacts.subtracted  # show the image before any artefact was removed
    step = min(-(-max(chip.shape) // SHOWN_PX), *chip.shape)
    with warnings.catch_warnings(action="ignore"):  # about blocks that are all masked
        light, residual = (step * block_reduce(x, step, np.nanmean) for x in (light, residual))
    figure = new_figure(0.6 + WIDTH / 2 * np.clip(chip.shape[0] / chip.shape[1], 0.3, 1))
    left, right = figure.subplots(1, 2)
    panels.light(left, light, BRIGHTEST_SIGMA).set_norm(AsinhNorm(2, -1, BRIGHTEST_SIGMA))
    panels.signed(right, residual, PEAK_SIGMA)
    _mark_artefacts(left, np.broadcast_to(scene.artefacts.mask, chip.shape), step)
    left.set_title("Image minus sky" + f", binned by {step}" * (step > 1))
    right.set_title("Residual")
    caption = (
        f"{chip.image.name}. The residual runs from -{PEAK_SIGMA:g} sigma in blue to "
        f"{PEAK_SIGMA:g} in red, and is grey where masked. Red spots are missed sources. The same "
        "pattern under every bright star means a poor PSF."
    )
    if found := str(scene.artefacts):
        caption += f" Artefacts removed: {found}."
    return picture(figure, caption)


def _mark_artefacts(axes: Any, mask: Array, step: int) -> None:
    axes.set_autoscale_on(False)
    keys = []
    for (bit, meaning), color in zip(MEANINGS.items(), MARK_COLORS, strict=False):
        y, x = np.nonzero(block_reduce(mask & bit, step))
        if len(x):  # thousands of hot pixels would hide the image, so their marks shrink and fade
            size = np.clip(np.sqrt(MARKED_AREA / len(x)), *MARK_POINTS)
            alpha = min(MARKED_AREA / len(x) / size**2, 1)
            axes.plot(x, y, "s", color=color, markersize=size, markeredgewidth=0, alpha=alpha)
            keys.append(Patch(color=color, label=meaning))
    if keys:
        axes.figure.legend(handles=keys, loc="outside upper left", ncols=len(keys), frameon=False)
