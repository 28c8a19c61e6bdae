"""A picture of the true PSF, the models and their residuals."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._psf import panels
from .optics import Optics

PLACES = ((0.1, 0.9), (0.5, 0.5), (0.9, 0.1))  # as fractions of the detector
OFFSETS_PX = np.linspace(-3.5, 3.5, 43)  # hold the core and the first rings
RESIDUAL_REACH = 0.1  # of the peak


def draw(figure: Any, optics: Optics, models: Mapping[str, Callable[..., Any]]) -> None:
    """Fill a Matplotlib figure with a row for each place. ``models`` are ``evaluate`` methods."""
    figure.set(size_inches=(2.1 * (1 + 2 * len(models)), 7), layout_engine="constrained")
    grid = figure.subplots(len(PLACES), 1 + 2 * len(models))
    dx, dy = np.meshgrid(OFFSETS_PX, OFFSETS_PX)
    for row, (x, y) in zip(grid, np.multiply(PLACES, optics.shape[::-1]), strict=True):
        (truth,) = optics.render([x, y], OFFSETS_PX, OFFSETS_PX)
        panels.light(row[0], truth, truth.max())
        row[0].set(title="Truth", ylabel=f"x = {x:.0f}, y = {y:.0f}")
        for name, left, right in zip(models, row[1::2], row[2::2], strict=True):
            model = models[name](x + dx, y + dy, 1.0, x, y)
            model *= (truth**2).sum() / (model * truth).sum()  # each has its own unit of flux
            panels.light(left, model, truth.max())
            panels.signed(right, model - truth, RESIDUAL_REACH * truth.max())
            left.set_title(name)
            right.set_title("minus truth")
    figure.suptitle(f"7 pixels across. Dark red or blue is {RESIDUAL_REACH:.0%} of the peak.")
