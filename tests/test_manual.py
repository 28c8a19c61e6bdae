import re
from pathlib import Path

import rca_photutils


def test_the_reference_lists_exactly_the_public_names():
    page = (Path(__file__).parents[1] / "docs" / "api.rst").read_text(encoding="utf-8")
    assert set(re.findall(r"^\.\. auto\w+:: (\w+)", page, re.M)) == set(rca_photutils.__all__)
