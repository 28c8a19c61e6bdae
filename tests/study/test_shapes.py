from dataclasses import replace

import galsim
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from rca_photutils._study import galaxies
from rca_photutils._study.ksb import ksb, round_weight
from rca_photutils._study.optics import SAMPLE_ARCSEC
from rca_photutils._study.population import Part, draw_galaxy
from rca_photutils._study.shapes import BULGE_AND_DISC, ForwardModel, forward_fit


def render(parts, shear, psf, offset):
    return galaxies.render(parts, galaxies.shear_matrix(complex(*shear))[None], psf, offset)[0]


def galsim_stamp(parts, shear, psf, offset):
    """The independent answer: GalSim's FFT, with room for the wings."""
    params = galsim.GSParams(folding_threshold=1e-3)
    galaxy = galsim.Add(
        [
            galsim.Sersic(part.index, part.radius_arcsec, flux=part.flux).shear(
                galsim.Shear(complex(part.shape))
            )
            for part in parts
        ]
    ).shear(g1=shear[0], g2=shear[1])
    blur = galsim.InterpolatedImage(galsim.Image(psf, scale=SAMPLE_ARCSEC), "lanczos15")
    options = {"nx": 42, "ny": 42, "scale": SAMPLE_ARCSEC, "dtype": float, "method": "no_pixel"}
    return galsim.Convolve(galaxy, blur, gsparams=params).drawImage(offset=offset, **options).array


@settings(max_examples=6)
@given(
    index=st.sampled_from([0.5, 1.0, 4.0]),
    radius=st.floats(0.08, 0.6),
    shape=st.complex_numbers(max_magnitude=0.6),
    offset=st.tuples(st.floats(-0.5, 0.5), st.floats(-0.5, 0.5)),
)
def test_galaxies_match_galsim(small_field, index, radius, shape, offset):
    arguments = (Part(2.0, index, radius, shape),), (0.03, -0.04), small_field[0].truth[0], offset
    expected = galsim_stamp(*arguments)
    # GalSim drops frequencies of under a thousandth of the flux.
    assert np.abs(render(*arguments) - expected).max() < 1e-3 * expected.max()


def test_derivatives(small_field):
    model = ForwardModel(small_field[0].known[0], 42, BULGE_AND_DISC)
    at = np.array([0.3, -0.6, 3.0, 0.5, -0.8, 0.4, 0.7])
    for derivative, step in zip(model(at)[1], 1e-3 * np.eye(7), strict=True):
        numeric = (model(at + step)[0] - model(at - step)[0]) / 2e-3
        # The slope of a table is that of one step, good to about a percent of a step's change.
        assert np.abs(derivative - numeric).max() < 3e-3 * np.abs(numeric).max()


def test_forward_fit_is_unbiased_on_its_own_model(small_field):
    field, rng = small_field[0], np.random.default_rng(1)
    true, found = [], []
    for position, radius in enumerate([0.1, 0.15, 0.2, 0.3, 0.4, 0.6]):
        shape, fraction = rng.uniform(0.1, 0.5) * np.exp(2j * np.pi * rng.uniform()), rng.uniform()
        parts = Part(fraction, 4.0, radius, shape), Part(1 - fraction, 1.0, radius, shape)
        stamp = galsim_stamp(parts, (0, 0), field.truth[position], rng.uniform(-0.5, 0.5, 2))
        true.append([shape.real, shape.imag])
        found.append(forward_fit(stamp, field.known[position, None])[0])
    true, found = np.array(true), np.array(found)
    each_m = np.sum(true * found, 1) / np.sum(true**2, 1) - 1
    assert np.abs(each_m).max() < 0.002


def test_warm_start_does_not_hide_a_difference(small_field):
    field = small_field[0]
    stamp = render((Part(1, 2.0, 0.2, 0.2j),), (0, 0), field.truth[0], (0.2, 0.1))
    stamp += np.random.default_rng(0).normal(0, np.sqrt(np.mean(stamp**2) / 50), stamp.shape)
    together = forward_fit(stamp, field.known)
    alone = np.array([forward_fit(stamp, psf[None])[0] for psf in field.known])
    assert np.abs(together - alone).max() < 0.01 * np.ptp(alone, axis=0).max()


def test_ksb_returns_shear_and_marks_failures(small_field):
    psf = galsim.Gaussian(sigma=1.5).shear(g2=0.03).drawImage(nx=42, ny=42, scale=1).array
    stamp = render((Part(1, 0.5, 0.25, 0),), (0.04, 0), psf, (0, 0))
    shape, failed = ksb(np.array([stamp, 0 * stamp]), psf[None], round_weight(psf)[None])
    np.testing.assert_allclose(shape, [[0.04, 0]], atol=2e-4)
    assert np.isnan(failed).all()


def test_ksb_has_galsims_shapes_and_failures(small_field):
    field, rng = small_field[0], np.random.default_rng(0)
    drawn = [draw_galaxy(rng, None, factor) for factor in np.geomspace(0.03, 5, 40)]
    # Two indices spare GalSim a table for each.
    drawn = [[replace(part, index=1.0 + 3 * (part.index > 2)) for part in each] for each in drawn]
    stamps = np.array([render(each, (0, 0), field.truth[0], (0.3, -0.2)) for each in drawn])
    stamps += 0.02 * stamps.max((1, 2), keepdims=True) * rng.normal(size=stamps.shape)
    expected = np.full((len(stamps), len(field.known), 2), np.nan)
    for i, j in np.ndindex(expected.shape[:2]):
        images = galsim.Image(stamps[i]), galsim.Image(field.known[j].copy())
        found = galsim.hsm.EstimateShear(*images, shear_est="KSB", strict=False)
        if not found.error_message and np.hypot(found.corrected_g1, found.corrected_g2) <= 1:
            expected[i, j] = found.corrected_g1, found.corrected_g2
    assert 0 < np.isnan(expected).mean() < 0.5
    weights = np.array([round_weight(psf.copy()) for psf in field.known])
    np.testing.assert_allclose(ksb(stamps, field.known, weights), expected, atol=1e-5)
