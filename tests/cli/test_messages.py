import io

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from exact_psf import exact_psf
from simulated_stars import Optics

from rca_photutils._cli import _parser, main
from rca_photutils._cli.messages import with_flags


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        ("Raise `max_stars` or `size`.", "Raise --max-stars or --stamp-size."),
        ("`mask='none'`, `overwrite=True`", "--mask none, --overwrite"),
        ("`catalog='{}.csv'`", "--catalog '{}.csv'"),
        ("Lower `band_limit` in `rca-psf build`.", "Lower `band_limit` in `rca-psf build`."),
    ],
)
def test_the_commands_own_options_become_flags(message, shown):
    assert with_flags(message, _parser().parse_args(["build", "a.fits"])) == shown


def test_the_help_of_photometry_begins_with_the_common_options(capsys):
    with pytest.raises(SystemExit):
        main(["photometry", "--help"])
    first_screen = capsys.readouterr().out.partition("more outputs:")[0]
    for flag in ("--output", "--catalog", "--psf", "--reference", "--joint", "--report"):
        assert flag in first_screen
    assert "--bad-bits" not in first_screen


def test_info_escapes_what_the_terminal_cannot_show(tmp_path, monkeypatch):
    psf = exact_psf(Optics(), 0)
    psf.meta["images"] = ["\u00e9toile.fits"]
    psf.write(tmp_path / "psf.fits")
    monkeypatch.setattr("sys.stdout", io.TextIOWrapper(printed := io.BytesIO(), "ascii"))
    assert main(["info", str(tmp_path / "psf.fits")]) == 0
    assert rb"\xe9toile.fits" in printed.getvalue()


def test_photometry_says_when_unseen_wings_leave_magnitudes_rough(tmp_path, capsys):
    rng = np.random.default_rng(0)
    y, x = np.indices((200, 200)) % 40 - 20.3
    star = (1 + (x**2 + y**2) / 2) ** -1.5  # wings as r**-3, which sink in the noise
    fits.writeto(tmp_path / "a.fits", rng.normal(60 * star), fits.Header({"MAGZP": 25}))
    assert main(["photometry", str(tmp_path / "a.fits"), "-o", str(tmp_path / "a.ecsv")]) == 0
    error = Table.read(tmp_path / "a.ecsv").meta["total_er"]
    assert f"wings are uncertain by {error:.0%}" in "".join(capsys.readouterr())
