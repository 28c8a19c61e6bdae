"""Few stars or none among galaxies, seams, plates, and the chips of a mosaic."""

import json

import numpy as np
import pytest
from astropy.io import fits
from moffat_fields import draw, lattice, moffat
from scipy.signal import fftconvolve
from scipy.spatial import KDTree

from rca_photutils import RCAError, RCAWarning, build_psf, find_stars, measure_stars
from rca_photutils._io.inputs import Inputs
from rca_photutils._pipeline.collect import collect_stars

SIDE = 400
NOISE = 20
V, U = np.mgrid[-20:21, -20:21]


def galaxies(rng, fwhm=3.5):
    """160 discs, of which the brighter are the larger, in noise."""
    image = np.zeros((SIDE + 40, SIDE + 40))
    for x, y in rng.integers(0, SIDE, (160, 2)):
        flux = min(2000 / rng.random(), 1e5)
        radius = (flux / 3000) ** 0.3 * rng.lognormal(0, 0.35)
        turned = (U + 1j * V) * np.exp(1j * rng.uniform(0, np.pi))
        disc = np.exp(-np.hypot(turned.real, turned.imag / rng.uniform(0.3, 1)) / radius)
        image[y : y + 41, x : x + 41] += flux * disc / disc.sum()
    return rng.normal(fftconvolve(image, moffat(fwhm)(U, V), "valid"), NOISE)


def deep_field(rng, count):
    xy = rng.permutation(lattice(rng, SIDE, 50))[:count]
    return galaxies(rng) + draw(SIDE, xy, np.geomspace(2e5, 2e4, count), moffat(3.5)), xy


def are_among(xy, others):
    return KDTree(others).query(xy)[0] < 1


@pytest.mark.parametrize("seed", range(4))
def test_four_stars_among_galaxies_give_the_stars_width(seed):
    image, _ = deep_field(np.random.default_rng(seed), 4)
    with pytest.warns(RCAWarning, match="Only"):
        psf = build_psf(image, progress_bar=False).psf
    assert psf.fwhm() == pytest.approx(3.5, rel=0.03)  # the typical galaxy is 40% wider


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("job", [find_stars, measure_stars])
def test_galaxies_alone_are_refused(job, seed):
    with pytest.raises(RCAError, match="point sources"):
        job(galaxies(np.random.default_rng(seed)))


@pytest.mark.parametrize("name", ["nircam_uds", "miri_uds"])
def test_real_deep_fields_with_three_stars(real_data, name):
    labels = json.loads((real_data / "frames" / f"{name}.json").read_text())
    found = find_stars(real_data / "frames" / f"{name}.fits").center_flat
    assert (KDTree(found).query(labels["stars"])[0] < 2).all()
    assert (KDTree(found).query(labels["not_stars"])[0] > 2).all()


@pytest.mark.parametrize("step", [30, 60])
def test_both_sides_of_a_seam_keep_their_stars(step):
    rng = np.random.default_rng(step)
    xy = lattice(rng, SIDE, step)
    flux = rng.uniform(4e4, 1e5, len(xy))
    soft = xy[:, 0] > SIDE / 2
    image = draw(SIDE, xy[soft], flux[soft], moffat(3.7))
    image += draw(SIDE, xy[~soft], flux[~soft], moffat(3))
    assert len(find_stars(rng.normal(image, NOISE))) == len(xy)


@pytest.mark.parametrize(("fwhm", "change"), [(3.45, r"\+1[1-7]%"), (2.7, "-(8|9|10|11)%")])
def test_a_strip_too_narrow_to_follow_is_named(fwhm, change):
    rng = np.random.default_rng(0)
    xy = lattice(rng, 600, 40)
    flux = rng.uniform(4e4, 1e5, len(xy))
    odd = np.abs(xy[:, 0] - 310) < 15
    image = draw(600, xy[odd], flux[odd], moffat(fwhm)) + draw(600, xy[~odd], flux[~odd], moffat(3))
    with pytest.warns(RCAWarning, match=rf"strip from \(3\d\d, \d\d\) to \(3\d\d, 5.* {change}"):
        find_stars(rng.normal(image, NOISE))


def test_a_strip_as_wide_as_four_stars_spacing_is_followed():
    rng = np.random.default_rng(0)
    xy = lattice(rng, 800, 40)
    flux = rng.uniform(4e4, 1e5, len(xy))
    odd = np.abs(xy[:, 0] - 410) < 80
    image = draw(800, xy[odd], flux[odd], moffat(3.5)) + draw(800, xy[~odd], flux[~odd], moffat(3))
    psf = build_psf(rng.normal(image, NOISE), progress_bar=False).psf
    assert psf.fwhm([410, 150], 400) == pytest.approx([3.5, 3], rel=0.02)


def test_the_peaks_of_a_satellites_trail_are_no_stars():
    rng = np.random.default_rng(0)
    xy = lattice(rng, SIDE, 90)
    y, x = np.indices((SIDE, SIDE))
    trail = 600 * np.exp(-((y - 0.9 * x - 60) ** 2) / 7)
    image = rng.poisson(draw(SIDE, xy, np.geomspace(4e3, 2e4, len(xy)), moffat(3)) + trail + 100)
    found = find_stars(image).center_flat
    assert len(found) > 0.8 * len(xy) and are_among(found, xy).all()


def test_the_brighter_fatter_effect_costs_no_star():
    rng = np.random.default_rng(0)
    xy = lattice(rng, SIDE, 40)
    flux = rng.permutation(np.geomspace(1e4, 1e6, len(xy)))
    image = sum(
        draw(SIDE, [place], [light], moffat(3 * (1 + 0.02 * light / 1e6)))
        for place, light in zip(xy, flux, strict=True)
    )
    assert len(find_stars(rng.normal(image, NOISE))) == len(xy)


def test_a_plate_whose_stars_all_swell_gives_its_fainter_ones():
    rng = np.random.default_rng(0)
    xy = lattice(rng, 600, 25)
    flux = rng.permutation(np.geomspace(1e4, 1e6, len(xy)))
    image = 2000 * np.log1p(draw(600, xy, flux, moffat(3)) / 2000)
    kept = are_among(xy, find_stars(rng.normal(image, NOISE)).center_flat)
    assert kept.sum() > len(xy) / 5 and flux[kept].max() < 2e5


def test_chips_with_few_stars_or_none_are_judged_by_the_others(tmp_path):
    rng = np.random.default_rng(0)
    hdus, stars = [fits.PrimaryHDU()], {}
    for chip, count in enumerate([15, 0, 1, 0, 1, 2]):
        image, stars[f"C{chip}"] = deep_field(rng, count)
        cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRPIX1": -SIDE * chip}
        header = fits.Header({**cards, "CDELT1": -1e-4, "CDELT2": 1e-4})
        hdus.append(fits.ImageHDU(image, header, f"C{chip}"))
    fits.HDUList(hdus).writeto(tmp_path / "a.fits")
    with pytest.warns(RCAWarning, match=r"C[13].*neighbours give its PSF"):
        found = collect_stars(Inputs.of(tmp_path / "a.fits"))
    assert len(found.footprints) == 6
    assert set(found.labels["chip"]) == {"C0", "C2", "C4", "C5"}
    used = found.sources[found.sources["reason"] == ""]
    assert sum(are_among([(row["x"], row["y"])], stars[row["chip"]])[0] for row in used) == 19
    assert np.ptp(used["fwhm_px"]) < 0.5  # so the galaxies among them are hardly resolved


@pytest.mark.parametrize("seed", range(2))
def test_faint_galaxies_that_each_pass_for_a_star_do_not_widen_the_psf(seed):
    rng = np.random.default_rng(seed)
    xy = rng.permutation(lattice(rng, 600, 35))
    image = draw(600, xy[:40], np.geomspace(4e3, 2e5, 40), moffat(3.2))
    for place in xy[40:]:
        flux, fwhm = 3e3 * 8 ** rng.random(), 3.2 * (1 + rng.exponential(0.04))
        image += draw(600, [place], flux, moffat(fwhm))
    psf = build_psf(rng.normal(image, NOISE), progress_bar=False).psf
    assert psf.fwhm() == pytest.approx(3.2, rel=0.006)  # with the galaxies it is 2.7% wider
