"""The default builder against a known truth, on every kind of PSF and input that it should take."""

import warnings
from dataclasses import replace
from functools import cache, partial

import defects
import numpy as np
import pytest
from photutils.psf import EPSFStar, EPSFStars
from scoring import sample, score
from simulated_stars import Optics, simulate_stars

from rca_photutils import RCABuilder, RCAError, RCAWarning
from rca_photutils._simulation.fields import SKY_SIGMA

# On a hundred of these stars, a fit that knows the optics and learns only how the aberrations vary
# errs by about 0.004 in ellipticity and size, and 0.002 in flux. The limits are three to four
# times that, and the pixels carry the noise of the mean PSF too. A constant PSF errs by 0.04 in
# the pixels and 0.06 in ellipticity.
GOOD = {"pixel": 0.02, "ellipticity": 0.012, "size": 0.012, "flux": 0.008}

simulate_stars = partial(simulate_stars, peaks=(1e3, 3e4))


def usual_field(n=100, **settings):
    return simulate_stars(Optics(), n, size=15, **settings)


def build(stars, **settings):
    return RCABuilder(progress_bar=False, **settings)(stars)


def assert_good(result, optics, slack=1.0, radius_px=None):
    errors = vars(score(result.psf.evaluate, optics, radius_px=radius_px))
    misses = [f"{k} {errors[k]:.4f}" for k in GOOD if not errors[k] < slack * GOOD[k]]
    assert not misses, ", ".join(misses)
    assert result.converged


@cache
def usual_result():
    return build(usual_field().stars())


def pixels(result):
    return sample(result.psf.evaluate, [(200, 700), (900, 100)], np.linspace(-4, 4, 17))


def assert_like_the_usual_result(result, tolerance):
    expected = pixels(usual_result())
    assert np.abs(pixels(result) - expected).max() < tolerance * expected.max()


@pytest.mark.parametrize(
    ("fwhm", "kind", "seeing", "size"),
    [
        (0.9, "round", False, 13),
        (1.1, "comatic", False, 15),
        (1.2, "elongated", True, 15),
        (2.0, "comatic", False, 19),
        (2.5, "elongated", False, 25),
        (3.0, "round", True, 21),
        (4.0, "doughnut", False, 23),
        (10.0, "doughnut", True, 47),
        (10.0, "round", True, 47),
    ],
)
def test_any_width_and_shape(fwhm, kind, seeing, size):
    field = simulate_stars(Optics(fwhm, kind, seeing, seed=1), size=size)
    # At under one pixel, each star holds fewer numbers about the core than the core has.
    assert_good(build(field.stars()), field.optics, slack=1.5 if fwhm < 1 else 1)


@pytest.mark.parametrize(
    ("fwhm", "size", "n"), [(1.3, 7, 100), (1.5, (11, 21), 100), (1.5, (16, 12), 100), (6, 101, 40)]
)
def test_any_stamp(fwhm, size, n):
    field = simulate_stars(Optics(fwhm), n, size=size)
    radius_px = min(np.min(size) / 2 - 1, 3 * fwhm)
    assert_good(build(field.stars()), field.optics, radius_px=radius_px)


@pytest.mark.parametrize(("fwhm", "kind"), [(1.2, "round"), (2, "elongated"), (5, "doughnut")])
def test_centres_that_start_a_pixel_off(fwhm, kind):
    field = simulate_stars(Optics(fwhm, kind), size=int(13 + 3 * fwhm), centre_error_px=1.2)
    result = build(field.stars())
    assert_good(result, field.optics)
    errors = np.c_[result.table["x"], result.table["y"]] - field.xy
    assert np.median(np.abs(errors)) < 0.03 * fwhm  # the faintest star's own error


@pytest.mark.parametrize("peak", [1e-20, 1e9])
def test_the_unit_does_not_matter(peak):
    field = usual_field()
    unit = peak / field.data.max()
    result = build(replace(field, data=unit * field.data, error=unit * field.error).stars())
    assert_like_the_usual_result(result, 1e-3)  # rounding in float32, through every iteration
    np.testing.assert_allclose(result.table["flux"] / unit, usual_result().table["flux"], rtol=1e-3)


@pytest.mark.parametrize("dtype", [">f4", ">f8", ">i4", "<i8", "float16"])
def test_any_dtype(dtype):
    field = usual_field()
    unit = 32 if dtype == "float16" else 1  # photutils sums a stamp in its own type
    data = (np.rint(field.data) / unit).astype(dtype)
    stars = replace(field, data=data, error=field.error / unit).stars()
    assert_like_the_usual_result(build(stars), 3e-3)  # rounding adds a little noise


@pytest.mark.parametrize("seed", [0, 100, 101, 102])
def test_unsigned_counts_on_a_sky_that_was_left_in(seed):
    field = usual_field(rng=seed)
    stars = replace(field, data=np.rint(field.data + 100).astype("u2")).stars()
    assert_good(build(stars), field.optics, slack=1.5)


@pytest.mark.parametrize("errors", ["missing", "sky only", "ten times too small"])
def test_errors_that_cannot_be_trusted(errors):
    field = usual_field()
    stated = {"missing": 1.0, "sky only": SKY_SIGMA, "ten times too small": field.error / 10}
    field.error[:] = stated[errors]
    result = build(field.stars())
    assert_good(result, field.optics)
    assert np.sum(result.table["dropped"] != "") <= 3


@pytest.mark.parametrize("defect", defects.DEFECTS)
def test_one_spoilt_star_in_ten(defect):
    field, rng = usual_field(110), np.random.default_rng(1)
    for star in range(11):
        defect(field, star, rng)
    result = build(field.stars())
    assert_good(result, field.optics)
    dropped = np.asarray(result.table["dropped"] != "")
    assert dropped[11:].sum() <= 3
    if defect in (defects.galaxy, defects.saturated):  # no part of these is the PSF
        assert dropped[:11].sum() >= 10
    if defect is defects.nans:
        assert dropped[:11].sum() <= 2


def test_every_defect_at_once_with_no_errors():
    field, rng = usual_field(124), np.random.default_rng(2)
    for star, defect in enumerate(4 * defects.DEFECTS):
        defect(field, star, rng)
    field.error[np.isfinite(field.error)] = 1
    assert_good(build(field.stars()), field.optics, slack=1.25)


def test_a_sky_is_fitted_only_where_it_is_needed():
    field = usual_field()
    sky = np.random.default_rng(0).normal(0, 3 * SKY_SIGMA, 100)
    result = build(replace(field, data=field.data + sky[:, None, None]).stars())
    assert_good(result, field.optics)
    # A flat wing of the PSF passes for a sky in proportion to flux, so that much cannot be known.
    error = np.asarray(result.table["sky"]) - sky
    error -= field.flux * (error @ field.flux) / (field.flux @ field.flux)
    assert np.std(error) < 2 * SKY_SIGMA / 15  # twice the mean's error
    assert result.choices["fit_sky"]
    assert not usual_result().choices["fit_sky"]


def test_the_choices_follow_the_stars():
    sharp = build(simulate_stars(Optics(1.0), 60, size=11).stars())
    wide = build(simulate_stars(Optics(6.0, variation=0), 60, size=29).stars())
    assert sharp.choices["oversampling"] > wide.choices["oversampling"]
    assert sharp.choices["band_limit"] > 2 * wide.choices["band_limit"]
    assert sharp.choices["n_components"] > wide.choices["n_components"]


@pytest.mark.parametrize(
    "setting",
    [{"oversampling": 4}, {"oversampling": 7}, {"n_components": 15}, {"maxiters": 200}],
    ids=str,
)
def test_more_of_anything_does_no_harm(setting):
    field = usual_field()
    result = build(field.stars(), **setting)
    assert_good(result, field.optics)
    usual = score(usual_result().psf.evaluate, field.optics)
    assert score(result.psf.evaluate, field.optics).pixel < 1.3 * usual.pixel
    if "oversampling" in setting:
        assert result.psf.oversampling == setting["oversampling"]


@pytest.mark.parametrize("seed", range(2))
def test_a_few_dozen_very_bright_stars_show_the_variation(seed):
    # Their misfit to a constant PSF dwarfs their noise, and must not be learnt as noise.
    field = simulate_stars(Optics(2.0), 48, size=13, peaks=(1e4, 1e5), rng=seed)
    assert_good(build(field.stars()), field.optics)


def test_a_dozen_stars_give_a_nearly_constant_psf():
    field = simulate_stars(Optics(2.0, variation=0), 12, size=15)
    result = build(field.stars())
    assert_good(result, field.optics, slack=1.25)
    here, there = pixels(result)
    assert np.linalg.norm(here - there) < 0.01 * np.linalg.norm(here)


def test_stars_at_one_pixel_phase_bring_a_warning_and_no_invented_structure():
    xy = np.random.default_rng(0).integers(0, 1000, (60, 2))
    field = simulate_stars(Optics(1.3, variation=0), xy=xy, size=13)
    with pytest.warns(RCAWarning, match="phase"):
        psf = build(field.stars()).psf
    offsets = np.linspace(-4, 4, 33)
    model = sample(psf.evaluate, [(500, 500)], offsets)[0]
    truth = field.optics.render([500, 500], offsets, offsets)[0]
    error = np.abs(model / model.max() - truth / truth.max())
    assert error[::4, ::4].max() < 0.02  # where the stars were sampled
    assert error.max() < 0.1  # elsewhere, no worse than interpolating their pixels


def test_a_fit_that_is_cut_short_says_so():
    with pytest.warns(RCAWarning):
        result = build(usual_field(centre_error_px=1).stars(), maxiters=1)
    assert not result.converged
    assert np.isfinite(pixels(result)).all()


@pytest.mark.parametrize("seed", range(3))
def test_pure_noise_is_never_taken_for_a_psf(seed):
    noise = np.random.default_rng(seed).normal(size=(40, 13, 13))
    stars = EPSFStars([EPSFStar(s, origin=(20 * i, 20 * (i % 7))) for i, s in enumerate(noise)])
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", RCAWarning)
        try:
            result = build(stars)
        except RCAError:
            return  # a refusal is as clear as a warning
    assert said
    assert not result.converged
    assert np.isfinite(pixels(result)).all()


def test_stars_with_no_noise_converge():
    field = simulate_stars(Optics(2.0), 60, size=15)
    x, y = (field.origins - field.xy).T[..., None] + np.arange(15)
    clean = field.flux[:, None, None] * field.optics.render(field.xy, x, y)
    result = build(replace(field, data=clean, error=np.ones_like(clean)).stars())
    assert_good(result, field.optics, slack=0.25)


def test_a_sky_that_swamps_the_stars_is_not_taken_for_a_psf():
    field = usual_field(30)
    with pytest.warns(RCAWarning, match="sky was subtracted"):
        assert not build(replace(field, data=field.data + 1e6).stars()).converged
