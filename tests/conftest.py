import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real images, which are not ours to distribute."""
    beside = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("RCA_TEST_DATA", beside))
    if not folder.is_dir():
        pytest.skip("no real data: set RCA_TEST_DATA")
    return folder
