import re

import numpy as np
import pytest
from matplotlib.image import imread

from rca_photutils import read_catalog, read_image
from rca_photutils._cli import main


def test_the_demo_beats_a_constant_psf(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo"]) == 0
    out, err = capsys.readouterr()
    assert err == ""
    ours, theirs = map(float, re.findall(r"by ([\d.]+)%", out))
    assert ours < theirs
    assert imread(tmp_path / "rca-psf-demo.png").std() > 0.1


@pytest.mark.parametrize(
    ("name", "cause"),
    [("old.png", "already exists"), ("new.fits", "no picture"), ("no/new.png", "does not exist")],
)
def test_a_bad_output_is_refused_before_any_work(tmp_path, capsys, name, cause):
    (tmp_path / "old.png").touch()
    assert main(["demo", "-o", str(tmp_path / name)]) == 1
    out, err = capsys.readouterr()
    assert out == ""
    assert cause in err
    assert [path.name for path in tmp_path.iterdir()] == ["old.png"]


def test_a_night_is_written_once_with_its_target_on_the_first_frame(tmp_path, capsys):
    folder = tmp_path / "a night"
    assert main(["demo", "--night", str(folder)]) == 0
    assert f"rca-psf photometry '{folder}' --joint" in capsys.readouterr().out
    image = read_image(folder / "frame000.fits")
    y, x = image.wcs.world_to_array_index(read_catalog(folder / "target.csv")["skycoord"][0])
    assert image.data[y, x] > 50 * np.median(image.data)
    assert main(["demo", "--night", str(folder)]) == 1
    assert "already exists" in capsys.readouterr().err
