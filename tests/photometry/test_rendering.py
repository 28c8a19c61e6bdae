from dataclasses import replace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from simulated_stars import Optics, simulate_stars

from rca_photutils import RCABuilder
from rca_photutils._detection import cutouts
from rca_photutils._photometry.rendering import Renderer
from rca_photutils._photometry.star_list import StarList

ROUNDING = 5e-4  # of linear interpolation between steps of phase, at an undersampled peak


def test_stamps_and_derivatives_are_the_models_own(renderer, stars, varying_psf):
    dy, dx = np.mgrid[-3:4, -3:4]
    for jacobian, xy, (i, j) in zip(
        renderer.jacobians(stars, 3), stars.xy, stars.pixels, strict=True
    ):
        assert_allclose(jacobian[0], varying_psf.evaluate(i + dx, j + dy, 1, *xy), atol=ROUNDING)
        for axis, step in enumerate(1e-3 * np.eye(2)):
            ahead, behind = (
                varying_psf.evaluate(i + dx, j + dy, 1, *xy + s) for s in (step, -step)
            )
            # The table's slope is that at the middle of a step, up to 1/40 of a pixel away.
            assert_allclose(jacobian[1 + axis], (ahead - behind) / 2e-3, atol=0.02)
            moved = [renderer.stamps(StarList.at([xy + s / 10]), 3)[0] for s in (step, -step)]
            assert_allclose(jacobian[1 + axis], np.subtract(*moved) / 2e-4, atol=2e-3)


def test_each_star_is_drawn_in_its_own_colour():
    color = np.random.default_rng(0).uniform(-1, 1, 60)
    field = simulate_stars(Optics(), 60, size=9, color=color)
    psf = RCABuilder(progress_bar=False)(field.stars(), color=color).psf
    stars = replace(StarList.at(np.full((3, 2), 300.2)), color=np.array([-0.8, 0.7, np.nan]))
    stamps = Renderer(psf, (600, 600)).stamps(stars, 2)
    y, x = np.mgrid[298:303, 298:303]
    for stamp, value in zip(stamps, stars.color, strict=True):
        assert_allclose(
            stamp, psf.select(color=value).evaluate(x, y, 1, 300.2, 300.2), atol=ROUNDING
        )
    assert np.abs(stamps[0] - stamps[1]).max() > 10 * ROUNDING


@given(st.integers(0, 9), st.integers(5, 20), st.integers(0, 1000))
def test_paste_is_the_transpose_of_cut(half, width, seed):
    rng = np.random.default_rng(seed)
    image = rng.normal(size=(12, width))
    pixels = rng.integers(-3, 22, (8, 2))
    stamps = rng.normal(size=(8, 2 * half + 1, 2 * half + 1))
    pasted = np.zeros_like(image)
    cutouts.paste(pasted, pixels, stamps)
    assert_allclose(
        (pasted * image).sum(), (cutouts.cut(image, pixels, half) * stamps).sum(), atol=1e-9
    )


def test_the_wings_under_each_star_are_those_of_the_image(renderer, stars):
    stars = replace(stars, xy=stars.xy.clip(0, 39), flux=np.geomspace(1, 1e7, len(stars)))
    expected = stars.values_in(renderer.wing_power(stars, 1))
    assert expected.min() < expected.max()
    assert_allclose(renderer.wing_power_at(stars), expected, rtol=1e-5)
