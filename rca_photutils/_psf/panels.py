"""The kinds of panel that pictures of a PSF are made of. Each fills one Matplotlib axes."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm

from .._numerics.arrays import Array

MASKED_COLOR = "0.6"
KEY_INCHES = 0.17  # about the spacing of the whiskers
LEAST_KEY = 0.01  # a smaller ellipticity should look small


def light(axes: Axes, image: Array, peak: float) -> Any:
    """Show an image on an asinh scale, which brings out the wings."""
    axes.set(xticks=[], yticks=[], facecolor=MASKED_COLOR)
    return axes.imshow(image, norm=AsinhNorm(0.02 * peak, 0, peak), cmap="magma", origin="lower")


def signed(axes: Axes, image: Array, reach: float) -> Any:
    """Show an image from ``-reach`` in blue to ``reach`` in red."""
    axes.set(xticks=[], yticks=[], facecolor=MASKED_COLOR)
    return axes.imshow(image, vmin=-reach, vmax=reach, cmap="RdBu_r", origin="lower")


def whiskers(
    axes: Axes, xy: Array, ellipticity: Array, name: str = "e", key: float | None = None
) -> None:
    """Map ``[position, (e1, e2)]`` as sticks along the major axis, beside one of length ``key``."""
    e = ellipticity @ [1, 1j]
    key = key or whisker_key(ellipticity)
    stick = np.abs(e) * np.exp(0.5j * np.angle(e))
    style: dict[str, Any] = {"headwidth": 1, "headlength": 0, "headaxislength": 0}
    style |= {"pivot": "middle", "units": "inches", "width": 0.014, "scale": key / KEY_INCHES}
    sticks = axes.quiver(*xy.T, stick.real, stick.imag, **style)
    axes.quiverkey(sticks, 0.06, 1.06, key, f"{name} = {key:g}", labelpos="E")
    axes.set_title(" ", pad=14)  # makes room for the key
    as_field(axes)


def whisker_key(ellipticity: Array) -> float:
    """Return a round length that nine in ten of ``[position, (e1, e2)]`` do not pass by much."""
    return float(f"{max(np.percentile(np.hypot(*ellipticity.T), 90), LEAST_KEY):.1g}")


def as_field(axes: Axes) -> None:
    """Label a map of the detector, and draw it in its own proportions."""
    axes.set(xlabel="x (pixels)", ylabel="y (pixels)", aspect="equal")
