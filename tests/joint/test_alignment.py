from dataclasses import replace

import numpy as np
import pytest
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st

from rca_photutils._detection.peaks import Scores
from rca_photutils._io.image import Image
from rca_photutils._joint import alignment
from rca_photutils._joint.evidence import Search, _on_grid
from rca_photutils._joint.frames import Frame
from rca_photutils._joint.transform import IDENTITY, fit_transform
from rca_photutils._numerics.sampling import is_on
from rca_photutils._photometry.star_list import StarList

SHAPE = (400, 500)
NOISE_PX = 0.02


def sky(seed, count=1500):
    rng = np.random.default_rng(seed)
    return rng.uniform(-500, 1000, (count, 2)), rng.pareto(1, count) + 1


def seen(xy, flux, rng, wcs=None, junk=0):
    """A frame on which the stars lie at xy, with some lost and some invented."""
    on = is_on(xy, SHAPE) & (rng.uniform(size=len(xy)) < (0.85 if junk else 1))
    xy = np.r_[xy[on], rng.uniform(0, 400, (junk, 2))]
    flux = np.r_[flux[on], rng.pareto(1, junk) + 1] * rng.normal(1, 0.03, len(xy))
    order = np.argsort(-flux)
    xy = xy[order] + rng.normal(0, NOISE_PX, xy.shape)
    guides = StarList.at(xy, flux[order])
    image = Image("frame", np.empty((0, 0)), wcs=wcs)
    return Frame(image, SHAPE, 1.0, guides, np.full(len(xy), NOISE_PX), guides, np.eye(2), 2.5)


def align_all(frames):
    numbered = [replace(frame, index=index) for index, frame in enumerate(frames)]
    return {frame.index: frame for frame in alignment.align_all(numbered)}


def moved(xy, angle=0.0, flip=False, zoom=1.0, shift=(0, 0)):
    z = (xy - (250, 200)) @ (1, -1j if flip else 1j) * zoom * np.exp(1j * angle)
    return np.c_[z.real, z.imag] + (250, 200) + shift


@given(
    seed=st.integers(0, 1000),
    angle=st.floats(0, 2 * np.pi),
    flip=st.booleans(),
    zoom=st.floats(0.8, 1.25),
    shift=st.tuples(st.floats(-120, 120), st.floats(-120, 120)),
)
def test_any_turn_flip_zoom_and_drift_is_found(seed, angle, flip, zoom, shift):
    rng = np.random.default_rng(seed)
    xy, flux = sky(seed)
    there = moved(xy, angle, flip, zoom, shift)
    placement = align_all([seen(xy, flux, rng), seen(there, 0.5 * flux, rng, junk=20)])[1]
    both = is_on(xy, SHAPE) & is_on(there, SHAPE)
    assert np.abs(placement.transform.to_frame(xy[both]) - there[both]).max() < 5 * NOISE_PX
    assert placement.scale == pytest.approx(0.5, rel=0.05)


@given(seed=st.integers(0, 1000), count=st.sampled_from([100, 400, 8000]))
def test_unrelated_fields_are_not_aligned(seed, count):
    rng = np.random.default_rng(seed)
    frames = [seen(*sky(seed + offset, count), rng) for offset in (0, 5000)]
    assert list(align_all(frames)) == [0]


def test_a_frame_that_has_drifted_off_the_first_is_placed_through_the_others():
    rng = np.random.default_rng(1)
    xy, flux = sky(1)
    frames = [seen(xy - (shift, 0), flux, rng) for shift in (0, 560, 280)]
    place = align_all(frames)[1].transform.to_frame(np.array([[800.0, 200.0]]))
    assert place[0] == pytest.approx([240, 200], abs=0.1)


def test_a_stray_first_frame_does_not_take_the_others_with_it():
    rng = np.random.default_rng(2)
    xy, flux = sky(2)
    frames = [seen(*sky(3), rng), seen(xy, flux, rng), seen(xy + 9, flux, rng)]
    assert list(align_all(frames)) == [1, 2]


def test_a_wcs_that_is_off_by_pixels_aligns_what_patterns_cannot():
    def wcs(matrix, error):
        made = WCS(naxis=2)
        made.wcs.ctype = ["RA---TAN", "DEC--TAN"]
        made.wcs.cd = 1e-5 * np.linalg.inv(matrix)
        made.wcs.crpix = np.add((1, 1), error)
        return made

    rng = np.random.default_rng(3)
    xy, flux = sky(3)
    shear = np.array([[1.0, 0.4], [0.0, 0.7]])
    first = seen(xy, flux, rng, wcs(np.eye(2), 0))
    second = seen(xy @ shear.T, flux, rng, wcs(shear, (6, -9)))
    transform = align_all([first, second])[1].transform
    assert transform.to_frame(np.array([[100.0, 200.0]]))[0] == pytest.approx([180, 140], abs=0.05)


def test_a_distortion_is_fitted_inverted_and_put_on_a_grid():
    rng = np.random.default_rng(4)
    xy = rng.uniform(0, 400, (300, 2))
    there = moved(xy, 0.3) + 2 * ((xy - 200) / 200) ** 3
    transform = fit_transform(
        xy, there + rng.normal(0, 0.01, xy.shape), np.full(300, 0.01), IDENTITY
    )
    assert np.abs(transform.to_frame(xy) - there).max() < 0.02
    assert np.abs(transform.to_list(transform.to_frame(xy)) - xy).max() < 1e-6
    frame = replace(seen(xy, np.ones(300), rng), transform=transform)
    search = Search(np.array([60.0, 80]), (250, 300), 1.0)
    pixels = np.array([[0, 0], [37, 201], [299, 209]])
    for axis, ramp in enumerate(np.indices(SHAPE, "f4")[::-1]):
        grid = _on_grid(Scores(ramp, np.ones_like(ramp)), frame, search)[
            0, pixels[:, 1], pixels[:, 0]
        ]
        assert grid == pytest.approx(transform.to_frame(pixels + search.origin)[:, axis], abs=0.01)


@pytest.mark.parametrize("seed", range(5))
def test_evenly_spaced_stars_are_not_matched_to_their_neighbours(seed):
    rng = np.random.default_rng(seed)
    lattice = np.stack(np.meshgrid(*[np.arange(-50.0, 51, 20)] * 2), -1).reshape(-1, 2)
    xy = np.add(lattice, (250, 200)) + rng.uniform(-2, 2, lattice.shape)
    flux = rng.uniform(1, 100, len(xy))
    there = moved(xy, np.pi / 2, shift=(1, 0))
    placement = align_all([seen(xy, flux, rng), seen(there, flux, rng)])[1]
    assert placement.transform.to_frame(xy) == pytest.approx(there, abs=0.1)


@pytest.mark.parametrize(("angle", "flux"), [(0.0, [3, 2]), (0.0, [1, 2]), (np.pi / 2, [3, 2])])
def test_two_stars_are_placed_though_they_turn_or_swap_ranks(angle, flux):
    rng = np.random.default_rng(5)
    xy = np.array([[200.0, 150], [280, 230]])
    there = moved(xy, angle, shift=(7, -3))
    placement = align_all([seen(xy, np.array([3, 2]), rng), seen(there, np.array(flux), rng)])[1]
    assert placement.transform.to_frame(xy) == pytest.approx(there, abs=0.15)
