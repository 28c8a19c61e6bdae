"""Leave-one-out, against refits, and on few and dirty stars."""

import warnings

import defects
import numpy as np
import pytest
from core_residual import residual
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from photutils.psf import EPSFStars
from scoring import score
from simulated_stars import Optics, simulate_stars

from rca_photutils import RCAPSF, RCABuilder, RCAWarning, stars_from_stamps, write_report
from rca_photutils._psf.selection import star_labels
from rca_photutils._psf.stars import to_cutouts
from rca_photutils._simulation.fields import SKY_SIGMA
from rca_photutils._solvers.rca.coefficient_prior import first_prior
from rca_photutils._solvers.rca.design import make_design
from rca_photutils._solvers.rca.iteration import LEAST_SKILL
from rca_photutils._solvers.rca.prediction import Measurements, Prediction, skill
from rca_photutils._solvers.rca.regression import Regression

GRID = 100.0 * np.mgrid[:5, :5].reshape(2, -1).T


def both_models(stars):
    with warnings.catch_warnings(action="ignore", category=RCAWarning):
        return [RCABuilder(n_components=n, progress_bar=False)(stars).psf for n in (None, 1)]


def predicted(precision, values):
    design = make_design(GRID, star_labels(len(GRID), None, None, None))
    posterior = Regression(design, precision, precision * values).solve(first_prior(design))
    measured = Measurements.of(design.source, precision, precision * values)
    return posterior, measured, Prediction.of_field(posterior.at_stars(), measured, 0.0)


def test_the_closed_form_is_the_refit_without_each_star(rng):
    precision, values = rng.uniform(1, 20, len(GRID)), rng.normal(size=len(GRID))
    prediction = predicted(precision, values)[2]
    for star in range(len(GRID)):
        others = np.arange(len(GRID)) != star
        refit = predicted(precision * others, values)[0].at_stars()
        assert prediction.values[star] == pytest.approx(refit.values[star], abs=1e-5)
        assert prediction.variances[star] == pytest.approx(refit.variances[star], rel=1e-5)


@given(st.integers(0, len(GRID) - 1), st.floats(0, 8), st.floats(-100, 100))
def test_one_odd_source_has_no_skill_however_bright(star, brightness, oddness):
    values = np.random.default_rng(star).normal(0, 0.1, len(GRID))
    precision = np.full(len(GRID), 100.0)
    values[star] = oddness
    precision[star] *= 10**brightness
    posterior, measured, prediction = predicted(precision, values)
    assert skill(prediction, measured, posterior) < LEAST_SKILL


def test_a_trend_has_skill(rng):
    values = rng.normal(GRID[:, 0] / 200, 0.1)
    posterior, measured, prediction = predicted(np.full(len(GRID), 100.0), values)
    assert skill(prediction, measured, posterior) > 5 * LEAST_SKILL


def mixed_stars(count, seed, colour_scatter=1.0):
    """Stars of one PSF with unstated colours, a quarter of them spoilt, and the sky's errors."""
    rng = np.random.default_rng(seed)
    optics = Optics(1.5, variation=0, seed=seed)
    color = rng.normal(0, colour_scatter, count)
    field = simulate_stars(optics, count, size=13, peaks=(2e3, 5e4), color=color, rng=rng)
    for star in range(count // 4):
        (defects.neighbour, defects.cosmic_ray, defects.galaxy)[star % 3](field, star, rng)
    field.error[:] = SKY_SIGMA
    return field


@pytest.mark.parametrize(("count", "seed"), [(8, 0), (12, 1), (16, 2), (16, 3), (30, 4)])
def test_few_dirty_stars_do_as_well_as_a_constant(count, seed):
    field = mixed_stars(count, seed)
    ours, constant = (score(psf.evaluate, field.optics).pixel for psf in both_models(field.stars()))
    assert ours <= 1.05 * constant


def test_exposures_of_the_same_sources_keep_their_own_seeing():
    fields = [simulate_stars(Optics(fwhm, seeing=True), 20, size=13) for fwhm in (2.0, 2.6)]
    stars = EPSFStars([star for field in fields for star in field.stars()])
    psf = RCABuilder(progress_bar=False)(stars, exposure=np.repeat([0, 1], 20)).psf
    for exposure, field in enumerate(fields):
        assert score(psf.select(exposure=exposure).evaluate, field.optics).size < 0.05


def test_failed_trials_leave_no_trace():
    ours, constant = both_models(mixed_stars(12, 1).stars())
    assert_array_equal(ours.components, constant.components)


def test_mixed_stars_are_named_in_the_result_the_file_and_the_report(tmp_path):
    stars = mixed_stars(20, 0, colour_scatter=2).stars()
    with pytest.warns(RCAWarning, match="too few to show.*Add stars") as caught:
        result = RCABuilder(progress_bar=False)(stars)
    message = str(caught[0].message)
    result.psf.write(tmp_path / "psf.fits")
    assert message in str(result)
    assert message in RCAPSF.read(tmp_path / "psf.fits").meta["warnings"]
    assert message in str(write_report(tmp_path / "psf.html", stars, result))


@pytest.mark.parametrize("count", [10, 16, 30])
def test_few_hubble_stars_do_as_well_as_a_constant(real_data, count):
    stamps, xy = (np.load(real_data / f"acs_{name}.npy") for name in ("stars", "positions"))
    stars = to_cutouts(stars_from_stamps(stamps, xy - 1)).resized(15)
    order = np.random.default_rng(count).permutation(len(stars))
    models = both_models(stars[order[:count]].to_photutils())
    ours, constant = (residual(psf.evaluate, stars[order[-50:]]) for psf in models)
    assert ours < 1.06 * constant  # the median of 50 stars is good to about 3%


def test_the_residual_of_a_true_model_is_the_noise():
    field = simulate_stars(Optics(2.0), 20, size=11, peaks=(300, 300))
    core = np.s_[:, 2:9, 2:9]
    noise = np.linalg.norm(field.error[core], axis=(1, 2)) * np.sqrt(45 / 49)  # four are fitted

    def truth(x, y, flux, x_0, y_0):
        return field.optics.render(np.array([x_0, y_0]), x[0] - x_0, y[:, 0] - y_0)[0]

    expected = np.median(noise / np.linalg.norm(field.data[core], axis=(1, 2)))
    assert_allclose(residual(truth, to_cutouts(field.stars())), expected, rtol=0.1)
