import numpy as np
import pytest
from photutils.psf import extract_stars
from simulated_stars import Optics, simulate_stars

from rca_photutils import RCAError, simulate_image


def normalised_residuals(stars, optics, xy, flux):
    for star, (x, y), amount in zip(stars.all_stars, xy, flux, strict=True):
        ny, nx = star.shape
        dx, dy = star.origin[0] + np.arange(nx) - x, star.origin[1] + np.arange(ny) - y
        yield (star.data - amount * optics.render([x, y], dx, dy)[0]) * star.weights


def test_stamps_are_the_truth_plus_their_stated_noise():
    field = simulate_stars(Optics(kind="comatic"), 50, size=(9, 12), centre_error_px=1)
    residuals = np.array([*normalised_residuals(field.stars(), field.optics, field.xy, field.flux)])
    assert residuals.shape == (50, 9, 12)
    assert residuals.std() == pytest.approx(1, abs=0.04)  # four standard errors
    assert 0.8 < np.abs(field.stars().center_flat - field.xy).max() <= 1


def test_the_image_holds_the_catalogue():
    image, catalog = simulate_image(30, shape=(200, 300), rng=3)
    stars, xy = extract_stars(image, catalog, size=13), np.c_[catalog["x"], catalog["y"]]
    residuals = [*normalised_residuals(stars, Optics(shape=(200, 300)), xy, catalog["flux"])]
    assert np.std(residuals) == pytest.approx(1, abs=0.04)
    assert np.array_equal(image.data, simulate_image(30, shape=(200, 300), rng=3)[0].data)


@pytest.mark.parametrize(
    "bad", [{"n_stars": 0}, {"shape": (9, 90)}, {"shape": 99}, {"fwhm": np.nan}, {"color": [1]}]
)
def test_bad_settings_are_named(bad):
    with pytest.raises(RCAError, match=next(iter(bad))):
        simulate_image(**bad)
