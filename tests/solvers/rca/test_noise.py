import numpy as np
import pytest

from rca_photutils._solvers.rca.nuisance import NuisancePrior
from rca_photutils._solvers.rca.weights import learn_noise, pixel_weights, star_weights

learn_sky = NuisancePrior(1).learn_sky


def test_recovers_the_three_terms_despite_cosmic_rays(rng):
    light = 10 ** rng.uniform(-3, 1.5, (300, 9, 9))
    variance = rng.uniform(1, 2, light.shape) * 1e-5
    residual = rng.normal(0, np.sqrt(100 * variance + 0.02 * light + 0.01 * light**2))
    residual[rng.random(light.shape) < 0.002] += 1000
    noise = None
    for _ in range(3):
        noise = learn_noise(residual, variance, light, np.ones(light.shape, bool), noise)
    assert (noise.a, noise.b, noise.c) == pytest.approx((100, 0.02, 0.01), rel=0.12)


def test_a_faint_patch_is_rejected_though_none_of_its_pixels_stands_out(rng):
    deviates = rng.normal(size=(200, 11, 11)).astype("f4")
    assert pixel_weights(deviates).mean() > 0.999
    deviates[:, 4:7, 4:7] += 2.5
    assert np.median(pixel_weights(deviates)[:, 5, 5]) < 0.15


def test_a_third_of_bad_stars_do_not_hide_one_another(rng):
    chi2 = rng.chisquare(20, 300) / 20
    chi2[:100] *= 30
    weights = star_weights(chi2, np.ones(300, bool))
    assert weights[:100].max() < 0.2
    assert weights[100:].min() > 0.9


@pytest.mark.parametrize(("mean", "sigma"), [(0, 0), (0, 3), (5, 0), (5, 3)])
def test_the_skys_level_and_spread(rng, mean, sigma):
    flux = 10 ** rng.uniform(0, 2, 400)
    prior = learn_sky(rng.normal(mean, np.hypot(sigma, 1), 400), np.ones(400), flux, False)
    assert prior.sky_mean == pytest.approx(mean, abs=0.6)  # three standard errors
    assert np.sqrt(prior.sky_variance) == pytest.approx(sigma, rel=0.25, abs=1e-9)


def test_wings_are_not_taken_for_sky_among_stars_of_one_flux(rng):
    flux = rng.normal(1, 0.1, 3000)
    skies = 0.5 - 0.5 * flux + rng.normal(0, 0.3, 3000)  # wider PSFs seem fainter
    assert learn_sky(skies, np.full(3000, 0.09), flux, False) == NuisancePrior(1)
