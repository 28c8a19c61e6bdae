import numpy as np
import pytest
from simulated_stars import Optics, simulate_stars

from rca_photutils import RCABuilder
from rca_photutils._photometry.rendering import Renderer
from rca_photutils._photometry.star_list import StarList


@pytest.fixture(scope="session")
def varying_psf():
    return RCABuilder(progress_bar=False)(simulate_stars(Optics(), 60, size=13).stars()).psf


@pytest.fixture
def renderer(varying_psf):
    return Renderer(varying_psf, (40, 50))


@pytest.fixture
def stars():
    rng = np.random.default_rng(1)
    return StarList.at(rng.uniform(-1, 40, (40, 2)), rng.uniform(5, 9, 40))
