import pickle

import numpy as np

from rca_photutils._io.image import Image
from rca_photutils._joint.store import pack
from rca_photutils._photometry.exposure import prepare
from rca_photutils._photometry.first_psf import moffat_psf
from rca_photutils._photometry.rendering import Renderer
from rca_photutils._photometry.rounds import start_fit
from rca_photutils._photometry.star_list import StarList


def test_a_fitted_frame_takes_the_15_bytes_a_pixel_that_the_manual_states():
    rng = np.random.default_rng(0)
    shape = (400, 400)
    renderer = Renderer(moffat_psf(2 * np.eye(2), 10, shape), shape)
    stars = StarList.at(rng.uniform(0, 400, (50, 2)), np.geomspace(50, 1e5, 50))
    data = renderer.draw(stars) + rng.normal(size=shape).astype(np.float32)
    fit = start_fit(prepare(Image("frame", data)), renderer, stars)
    packed = pack(fit)
    assert len(packed) < 15 * data.size
    (again := pickle.loads(packed)).put(fit.stars)
    assert np.array_equal(again.light, fit.light)
    np.testing.assert_allclose(again.residual, fit.residual, atol=1e-3)
