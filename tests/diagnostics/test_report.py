import os
import shutil
import subprocess
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
from exact_psf import exact_psf
from scipy.ndimage import laplace
from simulated_stars import Optics, simulate_stars

from rca_photutils import RCABuilder, RCAError, write_report
from rca_photutils._diagnostics.held_out import compare_held_out, same_recipe
from rca_photutils._diagnostics.sample import Sample
from rca_photutils._diagnostics.verdict import judge
from rca_photutils._psf.model import field_of, model_of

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
    path, stars = tmp_path_factory.mktemp("report") / "page.html", field.stars()
    result = RCABuilder(n_components=1, progress_bar=False)(stars)
    return path, write_report(path, stars, result, chip=HOSTILE, title=HOSTILE), result


def test_flags_a_constant_psf_before_anything_else(constant):
    path, verdict, result = constant
    text = Page(path.read_text("utf-8")).text
    assert verdict.passed is False and verdict.held_out
    headings = [
        "Do not trust",
        "Shapes and sizes",
        "Rho",
        "Stars, models",
        "across the field",
        "Dropped",
    ]
    places = [text.index(heading) for heading in headings]
    assert places == sorted(places) and "constant over the field" in text
    assert result.table["dropped"][0] in text[places[-1] :]


def test_is_self_contained_and_text_stays_text(constant):
    page = Page(constant[0].read_text("utf-8"))
    assert page.tags.count("img") == 5 and "script" not in page.tags
    assert all(link.startswith("data:") for link in page.links)
    assert page.text.count(HOSTILE) == 4  # the title twice, and the chip in two captions


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
def test_loads_in_a_browser_without_errors(constant, tmp_path):
    command = "chromium --headless --disable-background-networking --dump-dom"
    if hasattr(os, "geteuid") and os.geteuid() == 0:  # it will not start otherwise
        command += " --no-sandbox"
    options = ["--enable-logging=stderr", f"--user-data-dir={tmp_path}", constant[0].as_uri()]
    run = subprocess.run(
        command.split() + options, capture_output=True, encoding="utf-8", check=True, timeout=120
    )
    assert "CONSOLE" not in run.stderr  # where refused or failed loads are logged
    page = Page(run.stdout)
    assert "Do not trust this model:" in page.text and page.tags.count("img") == 5


def test_builds_and_passes_a_good_model(field, tmp_path):
    verdict = write_report(tmp_path / "page.html", field.stars())
    assert verdict.passed and verdict.held_out
    text = Page((tmp_path / "page.html").read_text("utf-8")).text
    assert verdict.headline in text and "constant over the field" not in text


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


def test_brightness_is_allowed_for_and_shown(tmp_path):
    field = simulate_stars(Optics(2.5), 120, size=15, peaks=(1e3, 3e4))
    # Charge spills to the neighbouring pixels, in proportion to the star's flux.
    spill = 0.125 * field.flux / field.flux.max()
    field.data[:] += spill[:, None, None] * np.array([laplace(stamp) for stamp in field.data])
    # A tenth in width, which is more than the builder would believe unasked.
    built = RCABuilder(brightness=True, progress_bar=False)(field.stars()).psf
    assert same_recipe(built).brightness is True
    psf = model_of(replace(field_of(built), stars=None), built.meta)  # spares the refits
    assert write_report(tmp_path / "a.html", field.stars(), psf).passed
    assert "wider than a faint one" in (tmp_path / "a.html").read_text("utf-8")
    comparisons = compare_held_out(Sample.of(field.stars()), psf.select(flux=0), None)
    assert judge(comparisons)[0].passed is False


def test_optics_are_shown_and_refitted(field, tmp_path):
    psf = exact_psf(field.optics)
    psf.meta["optics"] = {"used": True, "cutoff": 0.9, "obscuration": 0.3, "blur": 0.1}
    assert same_recipe(psf).optics
    write_report(tmp_path / "a.html", field.stars(), psf)
    text = Page((tmp_path / "a.html").read_text("utf-8")).text
    assert "cutoff 0.900" in text
