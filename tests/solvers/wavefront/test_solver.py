"""Builds with optics, against a telescope that is drawn by other means."""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import defects
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scoring import sample, score
from simulated_stars import Optics, simulate_stars
from telescope import Telescope

from rca_photutils import RCAPSF, RCABuilder, RCAError, RCAWarning, measure_stars
from rca_photutils._numerics.moments import adaptive_moments
from rca_photutils._solvers.wavefront import solver

TELESCOPE = Telescope()
PEAKS = (1e3, 2e4)
with_optics = RCABuilder(optics=True, progress_bar=False)
without = RCABuilder(progress_bar=False)


@cache
def usual():
    made = simulate_stars(TELESCOPE, 60, size=(15, 17), peaks=PEAKS)
    defects.galaxy(replace(made, optics=Optics(TELESCOPE.fwhm)), 3, np.random.default_rng(0))
    made.data[5, 6:8, 7] = np.nan
    return made, with_optics(made.stars())


def test_the_optics_halve_the_error():
    made, result = usual()
    ours = score(result.psf.evaluate, TELESCOPE, xy=made.xy)
    default = score(without(made.stars()).psf.evaluate, TELESCOPE, xy=made.xy)
    assert ours.pixel < default.pixel / 2
    assert ours.ellipticity < default.ellipticity
    assert ours.size < default.size
    assert ours.flux < 0.003


def test_photometry_works_with_the_model():
    xy = np.c_[np.linspace(100, 400, 12), np.linspace(100, 300, 12)]
    new = simulate_stars(TELESCOPE, xy=xy, peaks=PEAKS, rng=1)
    image = np.random.default_rng(2).normal(0, 10, (320, 420))
    for stamp, (x, y) in zip(new.data, new.origins, strict=True):
        image[y : y + len(stamp), x : x + len(stamp)] = stamp
    table = measure_stars(image, usual()[1].psf, xy, gain=1, progress_bar=False).table
    scale = np.median(table["flux"] / new.flux)
    in_stamp = new.data[:, 3:-3, 2:-2].sum() / new.flux.sum()  # the model's are 15 x 17
    assert scale == pytest.approx(in_stamp, abs=0.03)
    assert np.std((table["flux"] - scale * new.flux) / table["flux_err"]) < 1.5
    assert_allclose(np.c_[table["x"], table["y"]], xy, atol=0.1)


def test_the_pupil_and_the_aberrations_are_found():
    optics = usual()[1].optics
    assert optics["cutoff"] == pytest.approx(TELESCOPE.cutoff, rel=0.02)
    assert optics["obscuration"] == pytest.approx(TELESCOPE.obscuration, abs=0.03)
    assert optics["blur"] == pytest.approx(TELESCOPE.blur, abs=0.06)
    assert "sign" in optics["note"]
    xy = np.reshape(np.meshgrid(optics["x"], optics["y"]), (2, -1)).T
    names = "focus", "astigmatism_0", "astigmatism_45", "coma_x", "coma_y"
    found = np.transpose([np.ravel(optics[name]) for name in names])
    assert np.std(found - TELESCOPE.aberrations(xy), 0).max() < 0.003  # they vary by about 0.02
    assert_allclose(found.mean(0), TELESCOPE.aberrations(xy).mean(0), atol=0.005)


def test_the_table_and_the_model_reproduce_the_stars():
    made, result = usual()
    assert result.converged
    assert list(np.flatnonzero(result.table["dropped"] != "")) == [3]
    assert result.choices["n_components"] == len(result.psf.components)
    y, x = np.indices(made.data.shape[1:])
    deviates = []
    for row, (x0, y0), data, error in zip(
        result.table, made.origins, made.data, made.error, strict=True
    ):
        model = result.psf.evaluate(x + x0, y + y0, row["flux"], row["x"], row["y"])
        deviates.append((data - model) / error)
    assert np.nanmean(np.delete(deviates, 3, 0) ** 2) == pytest.approx(1, abs=0.06)
    assert result.psf.image(*made.xy.T).sum((1, 2)).mean() == pytest.approx(
        result.psf.oversampling**2, rel=0.005
    )


def test_a_file_keeps_the_model_and_the_optics(tmp_path):
    psf = usual()[1].psf
    psf.write(tmp_path / "psf.fits")
    read = RCAPSF.read(tmp_path / "psf.fits")
    assert_array_equal(read.image(300, 400), psf.image(300, 400))
    assert read.meta["optics"] == usual()[1].optics
    assert_array_equal(*(each.realizations(1, 0)[0].image(300, 400) for each in (read, psf)))


def test_realizations_scatter_as_the_model_errs():
    made, result = usual()
    offsets = np.arange(-12, 13) / 3
    middle = np.full((60, 2), 12.0)

    def distortion(psf):
        return adaptive_moments(sample(psf.evaluate, made.xy, offsets), middle, 2.5).distortion

    draws = [distortion(psf) for psf in result.psf.realizations(12, 0)]
    stated = np.sqrt(np.mean((draws - distortion(result.psf)) ** 2))
    actual = score(result.psf.evaluate, TELESCOPE, xy=made.xy).ellipticity
    assert 0.6 < stated / actual < 1.7  # one field holds only a dozen independent errors


def test_large_aberrations_are_followed():
    telescope = Telescope(cutoff=0.6, obscuration=0.2, strength=2, seed=3)
    made = simulate_stars(telescope, 40, size=19, peaks=PEAKS)
    ours, default = (
        score(build(made.stars()).psf.evaluate, telescope, xy=made.xy)
        for build in (with_optics, without)
    )
    assert ours.pixel < default.pixel / 2
    assert ours.shift_px < 0.02  # the peak moves by half a pixel over the field


def test_each_exposure_has_its_own_focus():
    exposure = np.arange(45) % 3
    focus = np.array([-0.03, 0.0, 0.04])
    made = simulate_stars(TELESCOPE, 45, size=13, peaks=PEAKS, focus=focus[exposure])
    psf = with_optics(made.stars(), exposure=exposure).psf
    for index in range(3):
        error = score(
            psf.select(exposure=index).evaluate, TELESCOPE, xy=made.xy, focus=focus[index]
        )
        assert error.pixel < 0.015  # one star's own noise; another exposure's PSF is 0.1 away


def test_colour_is_left_to_rca():
    color = np.linspace(-2, 2, 60)
    faint = np.divide(PEAKS, 4)  # with brighter stars, RCA alone can tie
    made = simulate_stars(TELESCOPE, 60, size=13, peaks=faint, color=color)
    result = with_optics(made.stars(), color=color)
    assert result.optics["used"]
    right, ignored = (
        score(psf.evaluate, TELESCOPE, xy=made.xy, color=1.5).size
        for psf in (result.psf.select(color=1.5), result.psf)
    )
    assert right < ignored / 2


@pytest.mark.parametrize("count", [1, 6])
def test_the_callers_settings_hold(count):
    stars = simulate_stars(replace(TELESCOPE, strength=0.1 * count), 20, size=13).stars()
    result = replace(with_optics, n_components=count, oversampling=4)(stars)
    assert result.optics["used"]
    assert len(result.psf.components) == count
    assert result.psf.oversampling == 4


def assert_default(stars, reason):
    with pytest.warns(RCAWarning, match=f"optics were not used: {reason}"):
        result = with_optics(stars)
    assert result.optics.keys() == {"used", "note"}
    assert not result.optics["used"]
    assert_array_equal(result.psf.image(100, 200), without(stars).psf.image(100, 200))


def test_seeing_gives_the_default_model_and_a_warning():
    assert_default(simulate_stars(Optics(3.0, seeing=True), 40).stars(), "seeing")


def test_optics_that_predict_worse_are_given_up(monkeypatch):
    def spoilt(*arguments, refine=solver.refine):
        optics = refine(*arguments)
        weights = optics.fit.weights.copy()
        weights[1:, :5] *= -1  # the variation runs the wrong way
        return replace(optics, fit=replace(optics.fit, weights=weights))

    made, _ = usual()  # before the patch, since the first call makes the cached build
    monkeypatch.setattr(solver, "refine", spoilt)
    assert_default(made.stars(), "they predict")


@pytest.mark.parametrize(("scatter", "believed"), [(0.0, True), (0.1, False)])
def test_fewer_parameters_count_only_among_stars_that_are_alike(scatter, believed):
    ones = np.ones((4, 5, 5))
    default = SimpleNamespace(residual=ones, pixel_weights=ones, weight=1.0, dof=100)
    rest = SimpleNamespace(**vars(default), choices={"noise": {"c": scatter**2}})
    rest.residual = 1.2 * ones  # 44 more in chi-square, for 80 fewer parameters
    rest.dof = 5
    assert (solver.advantage(default, rest, optics_dof=15) > 0) == believed


def test_bad_settings_are_refused():
    with pytest.raises(RCAError, match="`optics` is 'yes'"):
        RCABuilder(optics="yes")
    with pytest.raises(RCAError, match="no `optics`"):
        replace(RCABuilder.published(), optics=True)(usual()[0].stars())
