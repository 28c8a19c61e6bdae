"""The wings that the fit learns, against the formula that drew the image."""

from functools import cache

import numpy as np
import pytest
from scipy import ndimage, signal
from scipy.spatial import KDTree
from spiky_fields import REACH, spiky_field, spiky_psf, true_stamp, wings_error

from rca_photutils import build_psf, measure_stars
from rca_photutils._detection.cutouts import cut, paste, resized
from rca_photutils._detection.saturation import blank_cores
from rca_photutils._photometry import flags, image_fit
from rca_photutils._photometry.rendering import Renderer
from rca_photutils._photometry.star_list import StarList
from rca_photutils._photometry.wing_pattern import Stack, agreed_pattern
from rca_photutils._photometry.wing_stars import Residual

Y, X = np.indices((360, 360))


@cache
def measured(lost):
    field = spiky_field(lost=lost)
    return field, measure_stars(field.data, progress_bar=False)


def whole(psf):
    renderer = Renderer(psf, (360, 360))
    return resized(renderer.whole, REACH) / renderer.total


def rows_at(table, xy):
    distance, rows = KDTree(np.c_[table["x"], table["y"]]).query(xy)
    return table[rows], distance


@pytest.mark.parametrize("lost", ["clipped", "blank", "bleeding"])
def test_saturated_stars_give_the_wings_and_get_their_fluxes(lost):
    field, result = measured(lost)
    assert wings_error(whole(result.psf), true_stamp()) < 0.15  # a round profile has 0.55
    rows, distance = rows_at(result.table, field.xy[:4])
    assert distance.max() < 0.3
    assert (rows["flags"] & flags.SATURATED).all()
    np.testing.assert_allclose(rows["flux_total"], field.flux[:4], rtol=0.06)


def test_total_fluxes_include_the_wings():
    field, result = measured("clipped")
    rows, _ = rows_at(result.table, field.xy[-30:])
    assert np.median(rows["flux"] / field.flux[-30:]) < 0.96
    assert np.median(rows["flux_total"] / field.flux[-30:]) == pytest.approx(1, abs=0.01)


def test_spikes_are_neither_stars_nor_sky():
    field, result = measured("clipped")
    table = result.table[result.table["flags"] == 0]
    assert len(table) > 60
    assert np.sum(KDTree(field.xy).query(np.c_[table["x"], table["y"]])[0] > 2) <= 1
    assert np.percentile(np.abs(result.sky - 100), 99) < 10  # which is the noise of one pixel


def test_a_given_psf_keeps_its_wings_and_finds_a_star_beside_a_spike(monkeypatch):
    field, result = measured("clipped")
    monkeypatch.setattr(image_fit, "refit_wings", None)
    place = field.xy[0] + 40 * np.array([np.cos(0.55), np.sin(0.55)])  # 6 pixels off the spike
    star = 8e3 * spiky_psf(X - place[0], Y - place[1])
    table = measure_stars(spiky_field(extra=star).data, result.psf, progress_bar=False).table
    row, distance = rows_at(table, place)
    assert distance < 0.3 and row["flags"] == 0
    assert row["flux_total"] == pytest.approx(8e3, abs=3 * row["flux_err"])
    assert row["flux_err"] < 800


def test_a_listed_star_on_a_spike_is_flagged_as_lost_in_glare():
    field, result = measured("clipped")
    place = field.xy[0] + 20 * np.array([np.cos(0.4), np.sin(0.4)])
    star = 5e3 * spiky_psf(X - place[0], Y - place[1])
    data = spiky_field(extra=star).data
    table = measure_stars(data, result.psf, place[None], fixed=True, progress_bar=False).table
    assert table["flags"][0] & flags.GLARE


@pytest.mark.parametrize(
    ("offset", "axes"), [((0, 0), (45, 25)), ((25, -20), (15, 15))], ids=["nebula", "ghost"]
)
def test_what_surrounds_one_star_is_not_in_the_psf(offset, axes):
    def glow(dx, dy):
        return 150 / (1 + np.hypot((dx - offset[0]) / axes[0], (dy - offset[1]) / axes[1]) ** 8)

    field = spiky_field()
    x, y = field.xy[0]
    psf = build_psf(spiky_field(extra=glow(X - x, Y - y)).data, progress_bar=False).psf
    dy, dx = np.indices(true_stamp().shape) - REACH
    shape = glow(dx, dy) * (np.hypot(dx, dy) > 15)
    share = field.flux[0] * np.vdot(whole(psf) - true_stamp(), shape) / np.vdot(shape, shape)
    assert abs(share) < 0.2  # a stack weighted by noise would take 0.75


def test_the_spikes_of_a_hexagonal_mirror_around_one_bright_star_are_no_stars():
    v, u = np.indices((768, 768)) - 384
    pupil = np.all(
        [np.abs(u * np.cos(a) + v * np.sin(a)) < 83 for a in np.radians([0, 60, 120])], 0
    )
    sharp = np.abs(np.fft.fftshift(np.fft.fft2(pupil))) ** 2
    colors = [
        ndimage.map_coordinates(sharp, np.array([v, u]) * k + 384, order=1)
        for k in np.linspace(0.9, 1.1, 5)
    ]
    psf = ndimage.uniform_filter(sum(colors), 3)  # with two samples to a pixel
    rng = np.random.default_rng(1)
    half_pixels = np.indices((5, 5)).reshape(2, -1).T * 80 + rng.integers(30, 50, (25, 2))
    points = np.zeros((400, 400))
    points[half_pixels[:, 1], half_pixels[:, 0]] = np.insert(np.geomspace(3e3, 1.5e5, 24), 12, 3e6)
    light = signal.fftconvolve(points, 4 * psf[1:, 1:] / psf.sum(), "same")[::2, ::2]
    table = measure_stars(rng.poisson(light + 50).astype(float), progress_bar=False).table
    is_false = KDTree(half_pixels / 2).query(np.c_[table["x"], table["y"]])[0] > 2
    assert np.sum(~is_false) >= 24
    assert np.sum(is_false & (table["flags"] == 0)) <= 10


def test_noise_adds_no_light_where_the_wings_are_far_below_it():
    noise = np.random.default_rng(0).normal(size=(2, 101, 101)).astype("f4")
    profile = np.full((101, 101), 0.003)
    pattern = agreed_pattern(Stack(noise, *[np.ones_like(noise)] * 2, 0.1), 0 * profile, profile)
    assert (profile + pattern).clip(0).mean() == pytest.approx(0.003, rel=0.1)


def test_cutouts_of_a_residual_are_those_of_the_whole_one():
    field, result = measured("clipped")
    data = field.data.astype("f4")
    renderer = Renderer(result.psf, data.shape, 10.0)
    stars = StarList.at(field.xy[:20], field.flux[:20] / 10)
    expected = np.where(data < 2e4, data / 10 - renderer.draw(stars), np.nan)
    found = Residual(data, 10.0, 2e4).less(renderer, stars).cut(stars.pixels, 60)
    np.testing.assert_allclose(found, cut(expected, stars.pixels, 60, np.nan), atol=0.01)


def test_only_holes_at_the_summits_of_stars_are_saturated():
    data = 3e5 * spiky_psf(X - 100, Y - 100) + 3e5 * spiky_psf(X - 200, Y - 200)
    core = (data > 1e4) & (X < 150)
    is_blank = core | ((X == 203) & (Y == 200)) | (X == 197) | (X > 340)
    np.testing.assert_array_equal(blank_cores(np.where(is_blank, np.nan, data)), core)


@pytest.mark.parametrize("half", [2, 25])
def test_large_and_small_stamps_are_cut_and_pasted_alike(half):
    rng = np.random.default_rng(1)
    image = rng.normal(size=(40, 70))
    pixels = rng.integers(-40, 110, (50, 2))
    padded = np.pad(image, 100)
    expected = [
        padded[y - half :, x - half :][: 2 * half + 1, : 2 * half + 1] for x, y in pixels + 100
    ]
    np.testing.assert_array_equal(cut(image, pixels, half), expected)
    stamps, pasted = rng.normal(size=np.shape(expected)), np.zeros(image.shape)
    paste(pasted, pixels, stamps)
    assert np.vdot(pasted, image) == pytest.approx(np.vdot(stamps, expected))
