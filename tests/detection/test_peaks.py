"""Local maxima, against a maximum filter and constructed ties."""

import tracemalloc

import numpy as np
import pytest
from scipy import ndimage

from rca_photutils._base.threads import one_thread
from rca_photutils._detection import strips
from rca_photutils._detection.peaks import local_maxima, matched_filter
from rca_photutils._detection.sources import detect_sources
from rca_photutils._io.image import as_image
from rca_photutils._simulation.night import expose


@pytest.mark.parametrize("seed", range(12))
def test_maxima_are_those_of_a_maximum_filter(seed):
    rng = np.random.default_rng(seed)
    image = rng.normal(size=rng.integers(1, 60, 2)).astype("f4")
    image[rng.random(image.shape) < 0.1] = np.nan
    half = rng.integers(1, 5)
    threshold = rng.normal(size=image.shape) if seed % 2 else 0.5
    known = np.nan_to_num(image, nan=-np.inf)
    highest = ndimage.maximum_filter(known, 2 * half + 1, mode="constant", cval=-np.inf)
    expected = np.argwhere((image == highest) & (image > threshold))[:, ::-1]
    np.testing.assert_array_equal(local_maxima(image, threshold, half), expected)


@pytest.mark.parametrize("half", [1, 2, 3])
def test_a_tie_gives_one_peak(half):
    y, x = np.mgrid[:40, :60]
    image = (np.hypot(x - 15, y - 20) < 9).astype("f4")  # a clipped star
    image[5, [40, 40 + half]] = 2  # within reach of each other
    image[30, [40, 41 + half]] = 2  # just beyond it
    expected = [[40, 5], [15, 20], [40, 30], [41 + half, 30]]
    assert local_maxima(image, 0.5, half).tolist() == expected


@pytest.mark.parametrize("shape", [(5, 7), (60, 75), (131, 33)])
def test_strips_leave_no_seam(monkeypatch, shape):
    monkeypatch.setattr(strips, "CACHED_PIXELS", 23)
    rng = np.random.default_rng(0)
    image = rng.uniform(0.1, 1, shape).astype("f4")
    kernel = rng.uniform(size=(7, 7))
    expected = ndimage.correlate(image, kernel, mode="constant")
    np.testing.assert_allclose(strips.correlate(image, kernel), expected, 1e-4)


@pytest.mark.parametrize("slant", [0, 0.8])
def test_the_filter_keeps_a_stars_significance_and_the_noises_scatter(slant):
    y, x = np.mgrid[-7:8, -7:8]
    star = (1 + (x**2 + y**2 - 2 * slant * x * y) / 4) ** -2.5
    weights = np.random.default_rng(0).uniform(0.5, 2, (215, 215)).astype("f4")
    image = np.pad(star, 100).astype("f4")
    best = np.sqrt(np.sum(weights * image**2))
    assert 0.98 * best < matched_filter(image, weights, star).significance[107, 107] <= best
    noise = np.random.default_rng(1).normal(size=image.shape) / np.sqrt(weights)
    scatter = matched_filter(noise.astype("f4"), weights, star).significance.std()
    assert scatter == pytest.approx(1, abs=0.04)


def test_nothing_above_the_threshold():
    found = local_maxima(np.zeros((9, 9), "f4"), 1, 2)
    assert found.shape == (0, 2) and found.dtype.kind == "i"


def test_detection_makes_no_copy_of_the_image():
    rng = np.random.default_rng(0)
    data = expose(rng.uniform(0, 2000, (60, 2)), np.full(60, 3e4), (2000, 2000), 3.0, rng)
    image = as_image(data)
    detect_sources(image, None)  # which compiles
    tracemalloc.start()
    with one_thread():
        found = detect_sources(image, None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(found.peaks.xy) >= 58
    assert peak < image.data.nbytes / 2  # a mask is a quarter
