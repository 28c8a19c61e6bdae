import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from photutils.psf import AiryDiskPSF
from scipy.ndimage import gaussian_filter, uniform_filter
from simulated_stars import KINDS, Optics


@given(st.floats(0.9, 10), st.sampled_from(KINDS), st.booleans(), st.floats(-0.5, 0.5))
def test_every_psf_is_positive_and_has_unit_flux(fwhm, kind, seeing, phase):
    optics = Optics(fwhm, kind, seeing)
    offsets = np.arange(-80, 81) + 0.99 * phase
    image = optics.render([300, 700], offsets, offsets, color=-1, focus=0.5)
    assert image.sum() == pytest.approx(1, abs=1e-9)
    assert image.min() > -1e-6 * image.max()  # the seeing's transfer function is cut at 1e-6


def test_matches_an_airy_pattern_blurred_in_real_space():
    offsets = np.arange(-120, 121) / 15
    airy = AiryDiskPSF(radius=1.8 / 1.029 * 1.21967)(*np.meshgrid(offsets, offsets))
    expected = uniform_filter(gaussian_filter(airy, 0.22 * 1.8 * 15), 15)
    image = Optics(2, variation=0).render([0, 0], offsets, offsets)[0]
    assert np.abs(image - expected).max() < 1e-3 * expected.max()  # a 15-point pixel integral


def test_kinds_have_their_shapes():
    offsets = np.arange(-20, 21.0)
    grid = np.stack(np.meshgrid(offsets, offsets)).reshape(2, -1)
    image = {kind: Optics(6, kind).render([500, 500], offsets, offsets)[0] for kind in KINDS}
    core = image["elongated"].ravel() > image["elongated"].max() / 2
    short, long = np.sqrt(np.linalg.eigvalsh(np.cov(grid[:, core])))
    assert long > 2 * short
    assert image["doughnut"][20, 20] < 0.5 * image["doughnut"].max()
    assert (
        np.abs(image["comatic"] - image["comatic"][::-1, ::-1]).max() > 0.1 * image["comatic"].max()
    )


def test_colour_and_focus_widen_each_star_alone():
    peaks = Optics().render([[5, 5]] * 4, [0], [0], color=[-1, 0, 1, 0], focus=[0, 0, 0, 1]).ravel()
    assert peaks[0] > peaks[1] > peaks[2] > peaks[3]
    assert peaks[1] == pytest.approx(Optics().render([5, 5], [0], [0]).item())
