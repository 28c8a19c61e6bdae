"""Filters' names, as observatories write them."""

import pytest

from rca_photutils._calibration.filters import passband


@pytest.mark.parametrize(
    ("name", "band"),
    [
        ("i.00000", "i"),
        ("R Harris c6004", "R"),
        ("r SDSS k1018", "r"),
        ("z' (Astrodon Sloan Gen 2)", "z"),
        ("r DECam SDSS c0002 6415.0 1480.0", "r"),
        ("F606W", "F606W"),
    ],
)
def test_a_makers_name_and_a_serial_number_are_no_part_of_the_band(name, band):
    assert passband(name) == band
