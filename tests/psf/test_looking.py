"""A model's FWHM, encircled energy, picture, summary and provenance."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from exact_psf import exact_psf, gaussian_psf
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from simulated_stars import Optics

from rca_photutils import RCAPSF, RCAError
from rca_photutils._numerics.profiles import window_px
from rca_photutils._psf_io.provenance import provenance_cards

FWHM_SIGMAS = np.sqrt(8 * np.log(2))


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.floats(0.6, 3), st.floats(0.6, 3), st.sampled_from([(61, 61), (60, 64)]))
def test_fwhm_of_a_gaussian_is_the_mean_of_its_axes(sigma_x, sigma_y, shape):
    fwhm = gaussian_psf(sigma_x, sigma_y, shape=shape).fwhm()
    assert fwhm == pytest.approx(FWHM_SIGMAS * np.sqrt(sigma_x * sigma_y), rel=2e-3)


def test_fwhm_follows_the_field():
    optics = Optics(variation=3, seed=2)
    xy = np.random.default_rng(0).uniform(100, 900, (6, 2))
    offsets = np.arange(-2, 2, 0.01)
    truth = optics.render(xy, offsets, offsets)
    area = (truth > truth.max((1, 2), keepdims=True) / 2).sum((1, 2)) * 0.01**2
    assert np.ptp(area) > 0.05 * area.mean()
    assert_allclose(exact_psf(optics).fwhm(*xy.T), 2 * np.sqrt(area / np.pi), rtol=5e-3)


@pytest.mark.parametrize("shape", [(61, 61), (60, 64)])
def test_profiles_of_a_gaussian(shape):
    psf = gaussian_psf(1.5, shape=shape)
    radii = np.array([0, 0.3, 1, 2.5, 6, 20, 1e9, np.inf])
    falloff = np.exp(-(radii**2) / (2 * 1.5**2))
    assert_allclose(psf.encircled_energy(radii), 1 - falloff, atol=1e-6)


def test_window_of_a_gaussian():
    assert_allclose(window_px(gaussian_psf(2).components[0], 2, 21), 2, rtol=1e-4)


def test_radii_and_positions_broadcast():
    psf = exact_psf(Optics(variation=3))
    table = psf.encircled_energy([[1], [2]], [100, 500, 900], 300)
    assert table.shape == (2, 3)
    assert table[1, 2] == pytest.approx(psf.encircled_energy(2 * u.pix, 900, 300))
    assert psf.fwhm([], []).shape == psf.encircled_energy(1, [], []).shape == (0,)


@pytest.mark.parametrize("radius", [-1, np.nan, "wide", [1, 2, 3], 1 * u.arcsec])
def test_bad_radii_are_refused(radius):
    with pytest.raises(RCAError, match="`radius`"):
        gaussian_psf(1).encircled_energy(radius, [1, 2], [1, 2])


def test_plot_keeps_the_field_in_proportion():
    figure = exact_psf(Optics(shape=(400, 1200))).plot(Figure())
    (field,) = (axes for axes in figure.axes if axes.get_xlabel() == "x (pixels)")
    assert field.get_aspect() == 1
    assert "encircled energy" in [axes.get_ylabel() for axes in figure.axes]


def test_summaries():
    psf = gaussian_psf(2 / FWHM_SIGMAS)
    psf.meta.update(pixel_scale_arcsec=0.25, images=["<b>\x1b[2J.fits"])
    assert "FWHM 2.00 px" in repr(psf)
    assert "2.00 px, 0.500 arcsec, constant over the field" in str(psf)
    assert "\x1b" not in str(psf)
    assert "constant" not in str(exact_psf(Optics()))


def test_summary_of_a_model_with_a_choice_to_make(request):
    psf = RCAPSF.read(request.config.rootpath / "tests/release/data/labelled.fits.gz")
    assert "4 frames" in repr(psf) and "N, S" in str(psf)
    with pytest.raises(RCAError, match="select"):
        psf.fwhm()


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.text(min_size=1, max_size=200).map(lambda text: f"a{text}.fits"))
def test_any_name_survives_a_header(name):
    meta = {"images": [name], "filters": ["F160W"], "settings": {"oversampling": 3}}
    header = fits.Header.fromstring(fits.Header(provenance_cards(meta)).tostring())
    assert header["IMAGE1"].encode().decode("unicode_escape") == name
    assert (header["FILTER"], header["SETTINGS"]) == ("F160W", "oversampling=3")
