from importlib.util import find_spec

import pytest

collect_ignore_glob = [] if find_spec("galsim") else ["test_*.py"]


@pytest.fixture(scope="session")
def small_field():
    from rca_photutils._study.optics import simulate_field
    from rca_photutils._study.settings import Settings

    settings = Settings(stars=30, positions=6)
    return simulate_field(settings), settings
