import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rca_photutils._study.bias import BiasSums, jackknife
from rca_photutils._study.figures import select
from rca_photutils._study.galaxies import CONTROLS, _control, measure_pairs, set_shear
from rca_photutils._study.models import KNOWN, PSFBank
from rca_photutils._study.moments import (
    first_order_bias,
    gaussian_psf,
    hsm_moments,
    predicted_shape,
    to_matrix,
)
from rca_photutils._study.population import Part
from rca_photutils._study.psf_errors import error_table, residual_table
from rca_photutils._study.settings import SETS, Settings

TRUE = np.array([[0.05, -0.02, 3.0], [0.02, 0.04, 3.3], [-0.03, 0.0, 3.1]])
ERROR = np.array([0.02, -0.01, 0.3])


@pytest.fixture(scope="module")
def bank():
    known, wrong = (
        [gaussian_psf(each, 42) for each in moments] for moments in (TRUE, TRUE + ERROR)
    )
    return PSFBank.of(np.array(known), {KNOWN: np.array(known), ("default", 35.0): np.array(wrong)})


def invented_chunk(seed, pairs=408, noise=0.0):
    """Shapes with m = 0.01, c = 0.002 and alpha = 0.1; twice those with the second PSF."""
    rng = np.random.default_rng(seed)
    shear = np.array([set_shear(Settings(), pair % SETS) for pair in range(pairs)])
    psf_e = np.repeat(rng.normal(0, 0.05, (pairs // 2, 2)), 2, 0)
    psf_e -= psf_e.mean(0)
    bias = (0.01 * shear + 0.002 + 0.1 * psf_e)[:, None] * [[1], [2]]
    intrinsic = rng.normal(0, 0.2, (pairs, 1, 1, 2)) * np.reshape([1, -1], (2, 1, 1))
    shapes = (shear[:, None] + bias)[:, None] + intrinsic + rng.normal(0, noise, (pairs, 2, 2, 2))
    chunk = {"pair": np.arange(pairs), "shear": shear, "psf_e": psf_e}
    chunk["sersic_radius"] = np.full(pairs, 0.2)
    return chunk | {name: shapes.copy() for name in ("ksb", "fit", *CONTROLS)}


def summed(bank, *chunks):
    sums = BiasSums(bank, 35.0)
    for chunk in chunks:
        sums.add(chunk)
    return sums


def test_invented_biases_are_recovered(bank):
    chunk = invented_chunk(0)
    row = select(summed(bank, chunk).bias_table(), method="ksb", model="default", component=2)[0]
    for name, value in {"m": 0.01, "c": 0.002, "alpha": 0.1}.items():
        assert row[name] == pytest.approx(2 * value)
        assert row[f"delta_{name}"] == pytest.approx(value)
    differences = chunk["ksb"][:, :, 1, 1] - chunk["ksb"][:, :, 0, 1]
    assert row["relative_error"] == pytest.approx(np.mean(differences**2))


def test_error_bars_match_the_noise(bank):
    chunk = invented_chunk(1, pairs=2040, noise=0.05)
    row = select(summed(bank, chunk).bias_table(), method="fit", model="default", component=1)[0]
    expected = 0.05 / np.sqrt(np.sum(chunk["shear"][:, 0] ** 2))
    # A jackknife of 102 groups knows an error to about 10%.
    assert row["delta_m_err"] == pytest.approx(expected, rel=0.3)
    assert row["m_err"] == pytest.approx(expected / np.sqrt(2), rel=0.3)


def test_a_failure_leaves_every_psf_and_is_counted(bank):
    chunk = invented_chunk(2)
    chunk["ksb"][5, 1, 1] = np.nan
    chunk["ksb"][4, :, 0] = 100  # its twin, with the PSF that did not fail
    sums = summed(bank, chunk)
    assert list(sums.failure_table()["galaxies"]) == [0, 1, 1, 4]
    table = sums.bias_table()
    assert set(select(table, method="ksb")["galaxies"]) == {812}
    assert set(select(table, method="fit")["galaxies"]) == {816}
    np.testing.assert_allclose(select(table, method="ksb", model="known")["m"], 0.01)


@given(st.lists(st.floats(-10, 10), min_size=3, max_size=20))
def test_jackknife_of_a_mean_is_its_standard_error(values):
    mean, error = jackknife(np.divide, np.array(values), np.ones(len(values)))
    assert mean == pytest.approx(np.mean(values), abs=1e-9)
    assert error == pytest.approx(np.std(values, ddof=1) / np.sqrt(len(values)), abs=1e-9)


def test_psf_errors_of_known_gaussians(bank):
    np.testing.assert_allclose(hsm_moments(bank.images[0, 1])[:3], TRUE[1], atol=2e-3)
    row = error_table(residual_table(bank, np.zeros((3, 2))))[0]
    expected = [0.02, 0.01, np.sqrt(np.mean((0.3 / TRUE[:, 2]) ** 2))]
    np.testing.assert_allclose(list(row["e1", "e2", "size"]), expected, atol=1e-3)


def test_prediction_expands_to_the_papers_formula():
    galaxy, model = np.array([0.3, -0.2, 40.0]), TRUE[0] + 1e-3 * ERROR
    g = predicted_shape(to_matrix(galaxy), TRUE[0], model)
    m, c = first_order_bias(galaxy[2], TRUE[0], model)
    np.testing.assert_allclose(2 * g / (1 + g @ g) - galaxy[:2], m * galaxy[:2] + c, rtol=1e-3)


def test_gaussian_control_matches_the_prediction(bank):
    settings = Settings(galaxies=120, fit_galaxies=120)
    part = [[1, 1.0, 0.35, 0.3, 0], [0, 1, 1, 0, 0]]
    sums = summed(bank, measure_pairs(bank, np.array([part]), settings, range(60)))
    measured, predicted = (
        select(sums.size_table(), method=method) for method in ("gaussian-fit", "prediction")
    )
    assert np.all(predicted["delta_m"] > 5 * predicted["delta_m_err"])
    for name in ("delta_m", "delta_c"):
        assert np.all(np.abs(measured[name] - predicted[name]) < predicted[f"{name}_err"])


@pytest.mark.parametrize(("shape", "ratio"), [(0.02, 1.0), (0.3, 1.35), (0.5, 2.35)])
def test_ksb_follows_the_prediction_only_for_round_gaussians(shape, ratio):
    moments, zero = np.array([[0, 0, 2.5], [0, 0, 2.75]]), np.zeros(2)
    noise = np.zeros((1, 42, 42))
    shapes = _control(Part(1, 0.5, 0.2, shape), np.eye(2)[None], moments, zero, noise)
    (by_ksb,), (predicted,) = shapes["gaussian-ksb"], shapes["prediction"]
    assert np.diff(by_ksb[:, 0]) / np.diff(predicted[:, 0]) == pytest.approx(ratio, rel=0.02)


def test_twins_differ_only_in_the_sign_of_the_shear(bank):
    chunk = measure_pairs(bank, None, Settings(galaxies=12, fit_galaxies=0), range(2))
    np.testing.assert_allclose(chunk["shear"][0], -chunk["shear"][1])
    shapes = chunk["ksb"][:, :, 0]
    assert np.abs(shapes[0] - shapes[1]).max() < 0.15
    assert np.all(shapes[:, 0] * shapes[:, 1] < 0)  # the members are turned by 90 degrees
