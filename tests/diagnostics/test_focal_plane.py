import numpy as np
import pytest
from exact_psf import exact_psf
from numpy.testing import assert_allclose
from simulated_stars import Optics, simulate_stars

from rca_photutils._diagnostics.focal_plane import PlaneStars
from rca_photutils._diagnostics.held_out import compare_held_out
from rca_photutils._diagnostics.sample import Sample

pytest.importorskip("treecorr")


def rho_of(optics, psf, seed=0, n=120):
    stars = simulate_stars(optics, n, size=15, rng=seed).stars()
    return PlaneStars.of(compare_held_out(Sample.of(stars), psf, None)[0]).rho()


def test_a_uniform_shear_error():
    rho = rho_of(Optics(), exact_psf(Optics(), stretch=(1.02, 0.98)))
    assert_allclose(rho["rho1"][-4:], 0.02**2, rtol=0.25)  # the bins with many pairs


def test_bars_cover_zero_as_often_as_they_should():
    optics = Optics(2.0, "elongated")
    psf = exact_psf(optics)
    tables = [rho_of(optics, psf, seed, 60) for seed in range(10)]
    scores = np.hstack([[t[f"rho{n}"] / t[f"rho{n}_err"] for n in "12345"] for t in tables])
    assert 0.92 < np.mean(np.abs(scores) < 2) < 0.99
