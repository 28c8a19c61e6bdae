"""A PSF file written by the release at commit af2a30c opens, whole, in every later one.

That release wrote data/format_2_*, from simulated stars, and recorded in format_2.json what it
read back from them. Neither they nor these tests are ever edited.
"""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rca_photutils import RCAPSF

DATA = Path(__file__).parent / "data"
CASES = json.loads((DATA / "format_2.json").read_text(encoding="ascii"))
ROUNDING = 1e-6  # the files are in single precision, and a peak is about 0.3


@pytest.mark.parametrize("saved_again", [False, True])
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"])
def test_format_2_gives_the_released_values(case, saved_again, tmp_path):
    psf = RCAPSF.read(DATA / case["file"])
    if saved_again:
        psf.write(tmp_path / "psf.fits")
        psf = RCAPSF.read(tmp_path / "psf.fits")
    x, y = case["xy"]
    dy, dx = np.mgrid[-2:3, -2:3].reshape(2, -1)
    where = round(x) + dx, round(y) + dy, 1, x, y
    chosen = psf.select(**case["select"])
    layout = psf.oversampling, list(psf.components.shape), [list(psf.chips), list(psf.exposures)]

    assert psf.meta == case["meta"]
    assert layout == (case["oversampling"], case["shape"], case["labels"])
    assert psf.extent == pytest.approx(case["extent"])
    assert_allclose(chosen.evaluate(*where), case["pixels"], atol=ROUNDING)
    assert chosen.fwhm(x, y) == pytest.approx(case["fwhm"], rel=1e-3)
    assert chosen.encircled_energy(2, x, y) == pytest.approx(case["encircled_energy"], rel=1e-3)
    draws = [draw.evaluate(*where) for draw in chosen.realizations(200, rng=0)]
    # 200 draws give a scatter to 5%, however they are made.
    assert np.std(draws, axis=0).mean() == pytest.approx(case["scatter"], rel=0.15)
