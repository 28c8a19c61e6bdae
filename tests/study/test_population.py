import numpy as np
import pytest
from astropy.table import Table
from cosmos_catalog import catalog
from scipy.stats import ks_2samp

from rca_photutils import RCAError
from rca_photutils._study.population import draw_galaxy, read_catalog


def test_catalog_columns(tmp_path):
    catalog().write(tmp_path / "fits.fits")
    single, double = rows = read_catalog(tmp_path / "fits.fits")
    np.testing.assert_allclose(single[0], [5, 2.04, 0.4, 0, 1 / 3], atol=1e-12)
    np.testing.assert_allclose(double, [[2, 4, 0.2, -0.25, 0], [6, 1, 0.7, 0.6, 0]], atol=1e-12)
    (part,) = draw_galaxy(np.random.default_rng(0), rows[:1], 0.5)
    assert (part.index, part.radius_arcsec, abs(part.shape)) == pytest.approx((2, 0.2, 1 / 3))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda table: table[2:], "usable fit"),
        (lambda table: table[:0], "usable fit"),
        (lambda table: table["hlr", "flux"], "COSMOS.*use_bulgefit"),
        (lambda table: Table({**table.columns, "hlr": [1, 2, 3]}), "COSMOS"),
    ],
)
def test_unusable_catalog(tmp_path, spoil, message):
    spoil(catalog()).write(tmp_path / "fits.fits")
    with pytest.raises(RCAError, match=message):
        read_catalog(tmp_path / "fits.fits")


def test_unreadable_catalog(tmp_path):
    with pytest.raises(RCAError, match="no file"):
        read_catalog(tmp_path / "fits.fits")
    (tmp_path / "fits.fits").write_text("x,y\n1,2\n")
    with pytest.raises(RCAError, match="COSMOS"):
        read_catalog(tmp_path / "fits.fits")


def test_default_population_resembles_cosmos(real_data):
    rows, rng = read_catalog(real_data / "cosmos_fits.fits"), np.random.default_rng(0)
    assert len(rows) == 100
    real = [draw_galaxy(rng, row[None], 1) for row in rows]
    drawn = [draw_galaxy(rng, None, 1) for _ in range(2000)]
    for trait in (
        len,
        lambda parts: parts[0].radius_arcsec,
        lambda parts: parts[-1].radius_arcsec,
        lambda parts: parts[0].index,
        lambda parts: abs(parts[-1].shape),
    ):
        assert (
            ks_2samp(*([trait(each) for each in sample] for sample in (real, drawn))).pvalue > 0.05
        )
