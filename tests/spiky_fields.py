"""Images of a telescope whose PSF has a halo and four spikes, all given by a formula."""

from dataclasses import dataclass

import numpy as np

REACH = 70
FULL_WELL = 6e4
SKY = 100.0


def spiky_psf(dx, dy, angle=0.4):
    """A core, a halo with 8% of the light and spikes with 4%. The pixels sum to one."""

    def parts(dx, dy):
        z = (dx + 1j * dy) * np.exp(-1j * angle)
        squares = np.abs(z) ** 2
        fade = ((REACH - np.abs(z)) / 20).clip(0, 1)
        spikes = (np.exp(-(z.real**2) / 3) + np.exp(-(z.imag**2) / 3)) / (20 + squares)
        return [(1 + squares / 7) ** -4, fade * (1 + squares / 16) ** -1.4, fade * spikes]

    sums = [part.sum() for part in parts(*np.indices((2 * REACH + 1,) * 2) - REACH)]
    return sum(a * b / c for a, b, c in zip((0.88, 0.08, 0.04), parts(dx, dy), sums, strict=True))


def true_stamp(angle=0.4):
    dy, dx = np.indices((2 * REACH + 1,) * 2) - REACH
    return spiky_psf(dx, dy, angle)


@dataclass
class SpikyField:
    data: np.ndarray
    xy: np.ndarray  # the saturated stars come first
    flux: np.ndarray


def spiky_field(seed=1, angle=0.4, saturated=(3e7, 1.5e7, 8e6, 4e6), extra=0.0, lost="clipped"):
    """Ninety stars, and saturated ones whose cores are clipped, blank or bleeding."""
    rng = np.random.default_rng(seed)
    places = np.array([[90, 95], [270, 100], [100, 270], [265, 260]])[: len(saturated)]
    xy = np.r_[places + rng.uniform(-4, 4, places.shape), rng.uniform(8, 352, (90, 2))]
    flux = np.r_[saturated, np.geomspace(2e3, 3e5, 90)]
    light = np.zeros((360 + 2 * REACH,) * 2)
    dy, dx = np.indices((2 * REACH + 1,) * 2) - REACH
    for (x, y), each in zip(xy, flux, strict=True):
        i, j = round(x), round(y)
        star = each * spiky_psf(dx + i - x, dy + j - y, angle)
        light[j : j + len(star), i : i + len(star)] += star
    counts = rng.poisson(light[REACH:-REACH, REACH:-REACH] + SKY + extra).astype(float)
    if lost == "bleeding":
        for x, y in np.rint(xy[: len(saturated)]).astype(int):
            counts[y - 12 : y + 40, x - 1 : x + 1] = FULL_WELL
    data = np.where(counts < FULL_WELL, counts, np.nan if lost == "blank" else FULL_WELL)
    return SpikyField(data, xy, flux)


def wings_error(stamp, truth):
    """The relative norm of the difference from 12 to 45 pixels, with every radius counting."""
    radius = np.hypot(*np.indices(truth.shape) - REACH)
    weights = radius**2 * ((radius > 12) & (radius < 45))
    return np.linalg.norm(weights * (stamp - truth)) / np.linalg.norm(weights * truth)
