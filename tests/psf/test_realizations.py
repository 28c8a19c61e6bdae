"""The stated uncertainty against the true error, over many noisy copies of one field."""

from functools import cache

import numpy as np
import pytest
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal
from photutils.psf import PSFPhotometry
from scoring import sample
from simulated_stars import Optics, simulate_stars

from rca_photutils import RCAPSF, RCABuilder, RCAError

OPTICS = Optics(1.8)
PLACES = 125 + 250 * np.indices((4, 4)).reshape(2, -1).T
OFFSETS = np.linspace(-5, 5, 21)

build = RCABuilder(progress_bar=False)


@cache
def built(seed=0, n=80):
    return build(simulate_stars(OPTICS, n, size=13, rng=seed).stars()).psf


def shapes(images):
    """Two ellipticities and the logarithm of a size, under a fixed Gaussian window."""
    x, y = np.meshgrid(OFFSETS, OFFSETS)
    window = np.exp(-(x**2 + y**2) / 3)
    flux, size, e1, e2 = np.tensordot(
        window * [x**0, x**2 + y**2, x**2 - y**2, 2 * x * y], images, ([1, 2], [1, 2])
    )
    return np.array([e1 / size, e2 / size, np.log(size / flux)])


def measured(psf, places=PLACES):
    return shapes(sample(psf.evaluate, places, OFFSETS))


def scatter(psf, places=PLACES, n=20):
    return np.std([measured(model, places) for model in psf.realizations(n, rng=0)], 0, ddof=1)


# The scatter leaves out what the stars do not reveal. These optics' size varies by only 0.6%,
# which 80 stars seldom detect, so size is held to the same limit from 200.
@pytest.mark.parametrize(("n", "rows"), [(80, [0, 1]), (200, [2])], ids=["ellipticity", "size"])
def test_the_scatter_is_the_true_error(n, rows):
    truth = shapes(OPTICS.render(PLACES, OFFSETS, OFFSETS))
    models = [built(seed, n) for seed in range(8)]
    errors = np.array([measured(psf) - truth for psf in models])[:, rows]
    stated = np.array([scatter(psf, n=10) for psf in models])[:, rows]
    assert 1 / 1.4 < np.sqrt(np.mean(errors**2) / np.mean(stated**2)) < 1.4


def test_realizations_centre_on_the_model():
    psf = built()
    draws = np.array([measured(model, PLACES[5:7]) for model in psf.realizations(400, rng=1)])
    assert np.all(np.abs(draws.mean(0) - measured(psf, PLACES[5:7])) < 4 * draws.std(0) / 20)


def test_the_scatter_grows_where_stars_are_sparse():
    rng = np.random.default_rng(0)
    xy = np.r_[rng.uniform(0, [400, 1000], (120, 2)), rng.uniform([400, 0], 1000, (6, 2))]
    psf = build(simulate_stars(OPTICS, xy=xy, size=13).stars()).psf
    dense, sparse = (scatter(psf, [(x, 300), (x, 700)])[:2].mean() for x in (200, 850))
    assert sparse > 1.5 * dense


def test_a_frame_with_few_stars_is_less_certain_whenever_it_is_selected():
    focus = np.repeat([0, 0.7], [100, 3])
    stars = simulate_stars(OPTICS, len(focus), size=13, focus=focus).stars()
    psf = build(stars, exposure=focus).psf
    rich, poor = (scatter(psf.select(exposure=e), PLACES[5:7])[2].mean() for e in psf.exposures)
    assert poor > rich
    before, after = psf.select(exposure=0.7).realizations(1, 5), psf.realizations(1, 5)
    assert_allclose(before[0].image(9, 9), after[0].select(exposure=0.7).image(9, 9), atol=1e-7)


def test_a_seed_gives_the_same_models_after_writing_and_reading(tmp_path):
    built().write(tmp_path / "psf.fits")
    first, second = built().realizations(2, rng=3)
    again = RCAPSF.read(tmp_path / "psf.fits").realizations(1, np.random.default_rng(3))[0]
    assert_allclose(again.image(9, 9), first.image(9, 9), atol=1e-7)
    assert np.abs(second.image(9, 9) - first.image(9, 9)).max() > 1e-4


def test_a_constant_psf_has_an_error_that_is_the_same_everywhere():
    stars = simulate_stars(Optics(1.8, variation=0), 30, size=13).stars()
    psf = RCABuilder(n_components=1, progress_bar=False)(stars).psf
    here, there = scatter(psf, PLACES[:2]).T
    assert here.min() > 1e-4
    assert_allclose(here, there)


def test_the_error_reaches_a_flux():
    y, x = np.indices((41, 41))
    data, start = built().evaluate(x, y, 1000, 20.2, 19.7), Table({"x": [20], "y": [20]})
    fluxes = [
        PSFPhotometry(model, 7, aperture_radius=4)(data, init_params=start)["flux_fit"][0]
        for model in built().realizations(12, rng=0)
    ]
    assert 1 < np.std(fluxes) < 30  # eighty stars fix a flux to about a percent, at a corner
    assert abs(np.mean(fluxes) - 1000) < np.std(fluxes)


def test_the_error_reaches_galsim():
    pytest.importorskip("galsim")
    models = built().realizations(6, rng=0)
    drawn = [
        model.to_galsim(*PLACES[5]).drawImage(nx=21, ny=21, scale=0.5, method="no_pixel").array
        for model in models
    ]
    ours = np.array([measured(model, PLACES[5:6])[:, 0] for model in models]).T
    assert np.abs(shapes(np.array(drawn)) - ours).max() < 0.1 * ours.std(1).min()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda psf: psf.realizations(-1), "`n` is -1"),
        (lambda psf: psf.realizations(2.5), "whole number"),
        (lambda psf: psf.realizations(2, rng="seed"), "`rng` is 'seed'"),
        (lambda psf: psf.realizations(1)[0].realizations(1), "no uncertainty"),
    ],
)
def test_bad_requests(call, message):
    with pytest.raises(RCAError, match=message):
        call(built())


def test_drawing_leaves_the_model_as_it_was():
    before = built().image(9, 9)
    built().realizations(2)
    assert_array_equal(built().image(9, 9), before)
