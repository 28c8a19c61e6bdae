import shutil
import subprocess
import sys
from html.parser import HTMLParser

import pytest
from exact_psf import exact_psf

from rca_photutils import RCABuilder, RCAError, RCAWarning, write_report
from rca_photutils._simulation.fields import simulate_stars
from rca_photutils._simulation.optics import Optics

HOSTILE = '</title><script>alert("$\\frac{")</script> & é'


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def field():
    field = simulate_stars(Optics(), 100, size=15)
    field.data[0] *= -1
    return field


@pytest.fixture(scope="module")
def constant(field, tmp_path_factory):
    """The report on a constant PSF fitted to a varying field, with awkward text everywhere."""
    pytest.importorskip("treecorr")
    path, stars = tmp_path_factory.mktemp("report") / "page.html", field.stars()
    stars.all_stars[0].id_label = HOSTILE
    result = RCABuilder(n_components=1, progress_bar=False)(stars)
    return path, write_report(path, stars, result, chip=HOSTILE, title=HOSTILE), result


def test_flags_a_constant_psf_before_anything_else(constant):
    path, verdict, result = constant
    text = Page(path.read_text("utf-8")).text
    assert verdict.passed is False and verdict.held_out
    headings = ["Do not trust", "across the field", "Components", "Stars, models", "Rho", "Dropped"]
    places = [text.index(heading) for heading in headings]
    assert places == sorted(places)
    assert result.table["dropped"][0] in text[places[-1] :]


def test_is_self_contained_and_text_stays_text(constant):
    page = Page(constant[0].read_text("utf-8"))
    assert page.tags.count("img") == 6 and "script" not in page.tags
    assert all(link.startswith("data:") for link in page.links)
    assert page.text.count(HOSTILE) >= 5


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
def test_loads_in_a_browser_without_errors(constant, tmp_path):
    command = "chromium --headless --no-sandbox --disable-background-networking --dump-dom"
    options = ["--enable-logging=stderr", f"--user-data-dir={tmp_path}", constant[0].as_uri()]
    run = subprocess.run(
        command.split() + options, capture_output=True, encoding="utf-8", check=True, timeout=120
    )
    assert "CONSOLE" not in run.stderr  # where refused or failed loads are logged
    page = Page(run.stdout)
    assert "Do not trust this model." in page.text and page.tags.count("img") == 6


def test_builds_and_passes_a_good_model_even_without_treecorr(field, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "treecorr", None)
    with pytest.warns(RCAWarning, match=r"no rho statistics.*\[report\]"):
        verdict = write_report(tmp_path / "page.html", field.stars())
    assert verdict.passed and verdict.held_out
    assert verdict.headline in (tmp_path / "page.html").read_text("utf-8")


@pytest.mark.filterwarnings("ignore::rca_photutils.RCAWarning")
def test_three_stars_cannot_be_held_out(tmp_path):
    verdict = write_report(tmp_path / "page.html", simulate_stars(Optics(3), 3, size=15).stars())
    assert verdict.passed is None and not verdict.held_out


def test_refusals(field, tmp_path):
    path = tmp_path / "page.html"
    with pytest.raises(RCAError, match="Give an RCAPSF"):
        write_report(path, field.stars(), "psf.fits")
    path.write_text("mine")
    with pytest.raises(RCAError, match="already exists"):
        write_report(path, field.stars(), exact_psf(field.optics, 0))
    assert path.read_text() == "mine"
