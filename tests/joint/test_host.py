import re

import numpy as np
import pytest
from astropy.io import fits
from night_frames import DRIFT, PLACE, TRUE, measure, write_supernova

from rca_photutils import RCAError
from rca_photutils._cli import main


@pytest.fixture(scope="module")
def paths(tmp_path_factory):
    return write_supernova(tmp_path_factory.mktemp("supernova"))


def test_the_host_leaves_the_light_curve_whatever_the_seeing(paths):
    place = PLACE + DRIFT  # on the first image. The frame before it is only given as a template.
    result = measure(paths[1:], catalog=[place + 0.6], template=paths[:2])
    curve = result.light_curve(1)
    assert np.abs(curve["flux"] - TRUE).max() < 3 * curve["flux_err"].max()
    assert curve["flux_err"].max() < 600  # the host's photons alone give about 300
    assert list(curve["flags"][3:]) == [0, 0, 0]
    assert result.table["flags"][0] == 0
    assert [result.table[axis][0] for axis in "xy"] == pytest.approx(place, abs=0.15)


def test_a_template_that_cannot_serve_is_refused(paths, tmp_path):
    with pytest.raises(RCAError, match="`template` needs"):
        measure(paths, template=paths[0])
    with pytest.raises(RCAError, match="Every image is a `template`"):
        measure(paths, catalog=[PLACE], template=paths[0].parent)
    with pytest.raises(RCAError, match=r"no file .*absent\.fits"):
        measure(paths, catalog=[PLACE], template=tmp_path / "absent.fits")
    fits.writeto(tmp_path / "red.fits", fits.getdata(paths[4]), fits.Header({"FILTER": "R"}))
    with pytest.raises(RCAError, match=r"No usable `template` is in the filter of .*red\.fits"):
        measure([paths[0], tmp_path / "red.fits"], catalog=[PLACE], template=paths[0])


def test_the_report_opens_with_a_target_on_a_galaxy(paths, tmp_path, monkeypatch):
    (tmp_path / "sn.csv").write_text("name,x,y\n<b>SN,{},{}\n".format(*PLACE))
    monkeypatch.chdir(tmp_path)
    line = "--joint --fixed --catalog sn.csv -o a.ecsv --report a.html"
    frames = [str(paths[number]) for number in (0, 3, 4)]
    assert main(["photometry", *frames, "--template", frames[0], *line.split()]) == 0
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    headings = re.findall("<h2>(.*?)</h2>", page)[:3]
    assert headings == ["Light curves", "Scatter against flux", "Seeing, sky and transparency"]
    assert "Sources &lt;b&gt;SN," in page
    assert "No star was measured" not in page
