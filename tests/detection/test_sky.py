"""The sky's level and noise, against known truths."""

import numpy as np
import pytest
from scipy import stats

from rca_photutils._detection.averages import medians, middle_mean
from rca_photutils._detection.sky import subtract_sky
from rca_photutils._io.image import as_image
from rca_photutils._numerics.robust import median
from rca_photutils._photometry.noise import ONES, Noise
from rca_photutils._photometry.sky import Sky


@pytest.mark.parametrize("seed", range(5))
def test_the_robust_averages_are_numpys_and_scipys(seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(100, 3, (6, 1000)) + rng.pareto(1, (6, 1000))
    values[rng.random(values.shape) < 0.2] = np.nan
    np.testing.assert_allclose(median(values), np.nanmedian(values, 1))
    np.testing.assert_allclose(medians(values), np.nanmedian(values, 1), 1e-6)
    trimmed = [stats.trim_mean(row[np.isfinite(row)], 0.25) for row in values]
    np.testing.assert_allclose(middle_mean(values), trimmed, atol=0.05)  # a third of its noise
    assert np.isnan(median(values, least=1000)).all()


@pytest.mark.parametrize("mean", [3.3, 10.5, 100.25])
def test_whole_counts_do_not_round_the_sky(mean):
    counts = np.random.default_rng(0).poisson(mean, (300, 300))
    subtracted = subtract_sky(as_image(counts), 32)
    assert subtracted.level == pytest.approx(mean - 1 / 6, abs=0.1)  # the middle of a Poisson law
    assert subtracted.typical_noise == pytest.approx(mean**0.5, rel=0.1)


def test_the_sky_follows_a_gradient_to_the_edges():
    y, x = np.mgrid[:300, :411]
    noise = np.random.default_rng(0).normal(0, 5, x.shape)
    for box in (32, 96):
        subtracted = subtract_sky(as_image(1000 + 0.1 * x - 0.05 * y + noise), box)
        assert (
            np.abs(subtracted.in_sigmas(slice(None)) * subtracted.typical_noise - noise).max() < 1.5
        )  # a tenth of one box's rise, plus noise
        assert np.median(subtracted.noise) == pytest.approx(5, rel=0.03)


def test_the_sky_is_stiff_where_it_is_empty_and_follows_a_cloud():
    y, x = np.indices((200, 301))
    truth = 0.02 * x + 30 * np.exp(-((x - 60) ** 2 + (y - 100) ** 2) / (2 * 5**2))
    data = (truth + np.random.default_rng(0).normal(size=truth.shape)).astype("f4")
    one = np.ones_like(data)
    model = Sky.of_medians(data, fwhm=2.0)
    for _ in range(10):
        model = model.improved(data - model.image(), one, 0 * one, Noise(one, ONES, ONES, 0, 0))
    sky = model.image()
    assert np.abs(sky - truth)[85:115, 45:75].max() < 1  # of 30
    assert (sky - truth)[:, 150:].std() < 0.04  # a mean over 600 pixels would do as well
