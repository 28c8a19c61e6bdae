"""What comes with the stars: the sources that were considered, and facts about the images."""

import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits

from rca_photutils import simulate_image
from rca_photutils._io.inputs import Inputs
from rca_photutils._pipeline import collect
from rca_photutils._pipeline.collect import collect_stars
from rca_photutils._psf.stars import Cutouts
from rca_photutils._stars import choosing


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    image, _ = simulate_image(40, shape=(250, 250), fwhm=3.0, rng=1)
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -1e-4, "CDELT2": 1e-4}
    path = tmp_path_factory.mktemp("images") / "a.fits"
    fits.writeto(path, image.data, fits.Header({**cards, "FILTER": "r"}))
    return path


def test_the_sources_and_the_images_facts(path):
    found = collect_stars(Inputs.of(path))
    scale = pytest.approx(0.36)
    assert found.meta == {"images": ["a.fits"], "filters": ["r"], "pixel_scale_arcsec": scale}
    chosen = found.sources[found.sources["reason"] == ""]
    assert len(chosen) == len(found.stars)
    assert np.median(chosen["fwhm_px"]) == pytest.approx(3, rel=0.15)  # a Gaussian's, so rough


@pytest.mark.parametrize("size", [5, 9, 13])
def test_resized_cutouts_keep_their_place_on_the_detector(size):
    data = np.random.default_rng(0).normal(size=(1, 9, 9))
    stars = Cutouts.of(data, np.ones_like(data), np.array([[4.2, 3.9]]), np.array([[30, 70]]), [1])
    star = stars.resized(size).to_photutils()[0]
    np.testing.assert_allclose(star.center, (34.2, 73.9))
    assert star.data[72 - star.origin[1], 35 - star.origin[0]] == data[0, 2, 5]
    assert (~star.mask).sum() == min(size, 9) ** 2


def test_the_build_command_loads_no_slow_package_that_it_can_do_without(path):
    script = "import sys; from rca_photutils._cli import main; main(); print(*sys.modules)"
    command = [sys.executable, "-c", script, "build", path.name, "-q"]
    done = subprocess.run(command, cwd=path.parent, capture_output=True, text=True, check=True)
    assert path.with_suffix(".psf.fits").exists()
    assert not {"photutils", "matplotlib", "scipy.signal", "scipy.stats"} & set(done.stdout.split())


def test_many_chips_share_their_stars_unless_a_number_is_given(monkeypatch):
    monkeypatch.setattr(collect, "STARS_IN_ALL", 240)
    images = [simulate_image(150, shape=(400, 400), fwhm=2.0, rng=seed)[0] for seed in (0, 1)]
    for most, fewest, expected in ((None, 110, 120), (140, 130, 140)):
        for chip in collect_stars(Inputs.of(images, None, max_stars=most)).chips:
            assert fewest <= len(chip.stars) <= expected


def test_a_rich_field_gives_the_same_stars_from_fewer_candidates(monkeypatch):
    image = simulate_image(1400, shape=(1000, 1000), fwhm=2.0, rng=0)[0]

    def chosen():
        return collect_stars(Inputs.of([image], None, max_stars=100, size=11)).chips[0]

    few = chosen()
    monkeypatch.setattr(choosing, "FIRST_PER_STAR", 10)
    every = chosen()
    assert len(few.sources) < len(every.sources) / 2
    assert np.isin(few.rows, every.rows).mean() > 0.9
