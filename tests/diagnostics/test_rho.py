import numpy as np
import pytest
from exact_psf import exact_psf
from numpy.testing import assert_allclose
from simulated_stars import Optics, simulate_stars

from rca_photutils._diagnostics.held_out import gather_evidence
from rca_photutils._diagnostics.rho import BINS, DECADES, rho_statistics
from rca_photutils._diagnostics.sample import Sample


def compared(optics, psf, seed=0, n=120):
    stars = simulate_stars(optics, n, size=15, rng=seed).stars()
    return gather_evidence(Sample.of(stars), psf, None).comparisons[0]


def test_a_uniform_shear_error():
    rho = rho_statistics(compared(Optics(), exact_psf(Optics(), stretch=(1.02, 0.98))))
    assert_allclose(rho.value[0, -4:], 0.04**2, rtol=0.25)  # the bins with many pairs


def test_values_agree_with_treecorr():
    treecorr = pytest.importorskip("treecorr")
    comparison = compared(Optics(), exact_psf(Optics(), degree=1))
    fits, rows = comparison.fits, comparison.rows
    x, y = comparison.sample.xy[rows].T
    model = fits.model_ellipticity[rows]
    e, de, e_size = (
        treecorr.Catalog(x=x, y=y, g1=g[:, 0], g2=g[:, 1], w=comparison.weights["ellipticity"])
        for g in (model, fits.ellipticity[rows], model * fits.size[rows])
    )
    diagonal = np.hypot(np.ptp(x), np.ptp(y))
    gg = treecorr.GGCorrelation(
        min_sep=diagonal / 10**DECADES, max_sep=diagonal, nbins=BINS, brute=True
    )
    pairs = ((de,), (e, de), (e_size,), (de, e_size), (e, e_size))
    for ours, pair in zip(rho_statistics(comparison).value, pairs, strict=True):
        gg.process(*pair, num_threads=1)
        assert_allclose(ours, gg.xip, atol=1e-5 * np.abs(ours).max())


@pytest.mark.parametrize(
    "optics", [Optics(), Optics(2.0, "elongated", variation=0)], ids=["varying", "constant"]
)
def test_bars_cover_zero_as_often_as_they_should(optics):
    psf = exact_psf(optics)
    statistics = [rho_statistics(compared(optics, psf, seed, 50)) for seed in range(20)]
    scores = np.hstack([rho.value / rho.sigma for rho in statistics])
    # A field's bins move together in rho 2 and 5, so those have only some 20 independent draws.
    assert_allclose(np.sqrt(np.mean(scores**2, axis=1)), 1, atol=0.4)
    assert 0.9 < np.mean(np.abs(scores) < 2) < 0.99
