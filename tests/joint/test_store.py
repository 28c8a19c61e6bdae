import pickle

import numpy as np

from rca_photutils._io.image import Image
from rca_photutils._joint.store import pack
from rca_photutils._photometry.exposure import prepare
from rca_photutils._photometry.first_psf import moffat_psf
from rca_photutils._photometry.fit import first_fit, refit_stars
from rca_photutils._photometry.rendering import Renderer
from rca_photutils._photometry.star_list import StarList


def test_a_fitted_frame_takes_the_25_bytes_a_pixel_that_the_manual_states():
    rng = np.random.default_rng(0)
    shape = (400, 400)
    renderer = Renderer(moffat_psf(2 * np.eye(2), 10, shape), shape)
    stars = StarList.at(rng.uniform(0, 400, (50, 2)), np.geomspace(50, 1e5, 50))
    data = renderer.draw(stars) + rng.normal(size=shape).astype(np.float32)
    fit = refit_stars(first_fit(prepare(Image("frame", data)), renderer, stars))
    packed = pack(fit)
    assert len(packed) < 25 * data.size
    assert np.array_equal(pickle.loads(packed).with_stars(fit.stars).light, fit.light)
