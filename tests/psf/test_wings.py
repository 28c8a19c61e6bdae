"""The whole PSF as users get it: from a build, as a model, as an image, and in other programs."""

from dataclasses import replace

import galsim
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from photutils.psf import PSFPhotometry
from scipy import optimize, signal
from spiky_fields import REACH, spiky_field, spiky_psf, true_stamp, wings_error

from rca_photutils import (
    RCAPSF,
    RCAError,
    RCAWarning,
    build_psf,
    export_psf,
    measure_stars,
    simulate_image,
)
from rca_photutils._cli import main
from rca_photutils._psf.model import field_of, model_of

SIDE = 2 * REACH + 1
RADIUS = np.hypot(*np.indices((SIDE, SIDE)) - REACH)
DY, DX = np.mgrid[-40:41, -40:41]


@pytest.fixture(scope="module")
def plain():
    psf = build_psf(spiky_field().data, progress_bar=False).psf
    psf.meta["pixel_scale_arcsec"] = 0.2
    return psf


@pytest.fixture(scope="module")
def wide(plain):
    return plain.with_wings()


@pytest.fixture
def saved(plain, tmp_path):
    plain.write(tmp_path / "psf.fits")
    return str(tmp_path / "psf.fits")


def test_a_build_learns_the_wings_and_the_curve_of_growth(wide):
    assert wings_error(wide.stamp(180, 180, SIDE), true_stamp()) < 0.15  # a round one has 0.55
    radii = [5, 10, 20, 40, 1000]
    expected = [true_stamp()[radius >= RADIUS].sum() for radius in radii]
    assert_allclose(wide.encircled_energy(radii), expected, atol=0.01)
    assert wide.stamp(180, 180).sum() == pytest.approx(1, abs=0.003)


def test_the_wings_join_the_core_with_no_step(wide):
    ratio = wide.stamp(180, 180, SIDE) / true_stamp().clip(1e-30)
    assert_allclose([ratio[RADIUS.round() == r].mean() for r in range(4, 20)], 1, atol=0.15)


def test_the_plain_model_is_as_without_wings(plain):
    bare = model_of(replace(field_of(plain), wings=None))
    assert plain.bounding_box == bare.bounding_box
    for model in (plain, bare.with_wings()):
        assert (model.evaluate(DX, DY, 1, 0.3, 0.1) == bare.evaluate(DX, DY, 1, 0.3, 0.1)).all()
        assert (model.image(5, 5) == bare.image(5, 5)).all()
        assert model.encircled_energy(5) == bare.encircled_energy(5)


def test_faint_stars_give_no_wings():
    image, _ = simulate_image(40, shape=(200, 200), fwhm=2.0, rng=1)
    noise = np.random.default_rng(0).normal(0, 100, image.data.shape)
    assert field_of(build_psf(image.data + noise, progress_bar=False).psf).wings is None


@given(half=st.integers(0, 40), factor=st.integers(1, 4), is_wide=st.booleans())
def test_a_stamp_is_the_model_at_its_samples(plain, wide, half, factor, is_wide):
    psf, size = (wide, 2 * half + 1) if is_wide else (plain, 2 * (half // 6) + 1)
    stamp = psf.stamp(100, 200, size, factor)
    assert len(stamp) == size * factor | 1
    dy, dx = (np.indices(stamp.shape) - len(stamp) // 2) / factor
    expected = psf.evaluate(100 + dx, 200 + dy, 1, 100, 200) / factor**2
    assert_allclose(stamp, expected, atol=1e-9)


def test_a_stamp_beyond_the_model_is_padded(plain):
    with pytest.warns(RCAWarning, match="`size` is 101.*zeros.*with_wings"):
        stamp = plain.stamp(100, 200, 101)
    assert stamp.shape == (101, 101) and not stamp[:30].any()
    assert stamp.sum() == pytest.approx(plain.stamp(100, 200).sum())


@pytest.mark.parametrize("name", ["size", "oversampling"])
@pytest.mark.parametrize("value", [0, -3, 10**9 + 1, 5.5, np.nan, "9", True])
def test_a_bad_size_is_refused_by_name(wide, name, value):
    with pytest.raises(RCAError, match=f"`{name}` is"):
        wide.stamp(100, 200, **{name: value})


def test_an_even_size_is_refused(wide):
    with pytest.raises(RCAError, match="`size` is 20"):
        wide.stamp(100, 200, 20)


def test_the_derivatives_include_the_wings(wide):
    point = np.array([2.0, 100.3, 200.2])
    for step, slope in zip(
        1e-5 * np.eye(3), wide.fit_deriv(DX + 100, DY + 200, *point), strict=True
    ):
        ahead, behind = (wide.evaluate(DX + 100, DY + 200, *point + s) for s in (step, -step))
        assert_allclose(slope, (ahead - behind) / 2e-5, rtol=1e-3, atol=1e-8)


def test_photutils_and_the_fit_measure_total_fluxes_with_it(wide):
    star = 1e5 * spiky_psf(DX - 0.3, DY + 0.2)
    start = Table({"x": [40.0], "y": [40.0], "flux": [9e4]})
    for model in (wide, wide.to_image_psf(40, 40), wide.to_gridded()):
        (row,) = PSFPhotometry(model, 21)(star, init_params=start)
        assert row["flux_fit"] == pytest.approx(1e5, rel=0.015)
    noise = np.random.default_rng(0).normal(0, 10, star.shape)
    table = measure_stars(star + noise, wide, progress_bar=False).table
    assert table["flux"][0] == table["flux_total"][0] == pytest.approx(1e5, rel=0.015)
    assert 50 < table.meta["total_r"] < 150 and 0 < table.meta["total_er"] < 0.01


def test_galsim_draws_the_wings(wide):
    drawn = wide.to_galsim(180, 180).drawImage(nx=SIDE, ny=SIDE, scale=1, method="no_pixel")
    assert_allclose(drawn.array, wide.stamp(180, 180, SIDE), rtol=0.01, atol=1e-8)


def test_the_exported_image_gives_galsim_a_galaxys_flux_and_size(saved, tmp_path):
    def fitted(*options):
        path = str(tmp_path / "image.fits")
        assert main(["export", saved, "--format=image", "-o", path, "--overwrite", *options]) == 0
        kernel, header = fits.getdata(path, header=True)
        psf = galsim.InterpolatedImage(galsim.Image(kernel.astype(float), scale=header["PIXSCALE"]))

        def misfit(point):
            model = galsim.Convolve(galsim.Exponential(point[1], flux=point[0]), psf)
            return (
                model.drawImage(nx=81, ny=81, scale=0.2, method="no_pixel").array - seen
            ).ravel()

        return optimize.least_squares(misfit, [0.9, 1.1], diff_step=1e-3, ftol=1e-4).x

    galaxy = galsim.Exponential(1.0).drawImage(nx=81, ny=81, scale=0.2, method="no_pixel")
    seen = signal.fftconvolve(galaxy.array, true_stamp(), "same")
    assert_allclose(fitted("--wings", "--at", "180,180"), 1, atol=0.01)
    assert np.abs(fitted() - 1).max() > 0.02


def test_the_exported_image_is_the_stamp(wide, saved, tmp_path):
    options = ["--wings", "--at=10,20.5", "--size=31", "--oversampling=3"]
    assert main(["export", saved, "--format=image", "-o", str(tmp_path / "a.fits"), *options]) == 0
    image, header = fits.getdata(tmp_path / "a.fits", header=True)
    assert_allclose(image, wide.stamp(10, 20.5, 31, 3), rtol=1e-6)
    assert (header["PIXSCALE"], header["CRPIX1"]) == (pytest.approx(0.2 / 3), 47)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--wings", "--wings needs --format image"),
        ("--format image --degree 2", "--degree needs --format psfex"),
        ("--format image --size 8", "--size is 8"),
        ("--format image --oversampling 0", "--oversampling is 0"),
        ("--format image --at nan,3", "NaN"),
    ],
)
def test_a_bad_export_is_refused_and_writes_nothing(saved, tmp_path, capsys, options, message):
    assert main(["export", saved, "-o", str(tmp_path / "a.fits"), *options.split()]) != 0
    assert message in capsys.readouterr().err
    assert not (tmp_path / "a.fits").exists()


def test_formats_without_wings_refuse_the_wide_model(wide, tmp_path):
    with pytest.raises(RCAError, match="cannot hold wings"):
        export_psf(wide, tmp_path / "a.psf")


def test_a_file_keeps_the_wings_and_which_model_it_was(wide, saved, tmp_path):
    wide.write(tmp_path / "wide.fits")
    for model in (RCAPSF.read(saved).with_wings(), RCAPSF.read(tmp_path / "wide.fits")):
        assert (model.stamp(1, 2) == wide.stamp(1, 2)).all()


def test_the_summary_and_the_plot_show_the_curve_of_growth(plain, wide, saved, capsys):
    main(["info", saved])
    assert f"{wide.encircled_energy(16):.1%} in 16 px" in capsys.readouterr().out
    (axes,) = (a for a in plain.plot(Figure()).axes if a.get_title() == "Curve of growth")
    radii, growth = axes.lines[0].get_data()
    assert_allclose(growth, wide.encircled_energy(radii), atol=1e-6)


def test_exposures_share_their_wings_unless_the_spikes_have_turned():
    images = [spiky_field(seed, angle).data for seed, angle in enumerate((0.4, 0.4, 1.0))]
    wide = build_psf(images, progress_bar=False).psf.with_wings()
    models = [wide.select(exposure=exposure) for exposure in wide.exposures]
    assert field_of(models[0]).wings is field_of(models[1]).wings
    for model, angle in zip(models, (0.4, 0.4, 1.0), strict=True):
        assert wings_error(model.stamp(180, 180, SIDE), true_stamp(angle)) < 0.15
