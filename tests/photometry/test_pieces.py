"""A listed source keeps its own light: all of it, and no other's."""

import numpy as np
import pytest

from rca_photutils import measure_stars

FWHM = 2.5
EXTENDED = 2**18


def gaussians(xy, flux, fwhm):
    sigma = np.reshape(fwhm, (-1, 1)) / 2.355
    across, up = np.exp(-((np.arange(200) - xy.T[..., None]) ** 2) / 2 / sigma**2) / sigma
    return up.T * flux @ across / (2 * np.pi)


def test_a_wide_source_keeps_its_flux_and_a_star_leaves_its_neighbours_theirs():
    rng = np.random.default_rng(0)
    xy = np.mgrid[15:200:24, 15:200:24].reshape(2, -1).T + rng.uniform(-2, 2, (64, 2))
    wide, double, hosted = [9, 20, 35, 42], [13, 50], 29
    widths = np.where(np.isin(np.arange(64), wide), 1.16 * FWHM, FWHM)
    light = gaussians(xy, 5e4, widths) + gaussians(xy[double] + (2.2, 1.2), 2e4, FWHM)
    light += gaussians(xy[[hosted]] + (3, 0), 1e5, 4 * FWHM)
    listed = xy[[*wide, *double, hosted]]
    table = measure_stars(
        rng.poisson(light + 200), None, listed, gain=1, n_components=1, progress_bar=False
    ).table
    assert table["flux_total"][:6].data == pytest.approx(5e4, rel=0.05)
    assert np.c_[table["x"], table["y"]][:6] == pytest.approx(listed[:6], abs=0.1)
    assert (table["flags"][:4] & EXTENDED).all()
    assert table["flux_total"][6] < 7e4  # the galaxy has twice the star's light
