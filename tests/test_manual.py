import re
import shlex
import tomllib
from pathlib import Path

import rca_photutils
from rca_photutils._cli import _parser

ROOT = Path(__file__).parents[1]
PAGES = sorted((ROOT / "docs").glob("*.rst"))


def test_the_reference_lists_exactly_the_public_names():
    page = (ROOT / "docs" / "api.rst").read_text("utf-8")
    assert set(re.findall(r"^\.\. auto\w+:: (\w+)", page, re.M)) == set(rca_photutils.__all__)


def test_the_version_is_the_changelogs_newest():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    newest = re.search(r"^\d[\d.]+$", (ROOT / "CHANGES.rst").read_text("utf-8"), re.M)[0]
    assert settings["tool"]["setuptools_scm"]["fallback_version"] == newest


def test_every_command_is_accepted():
    text = "".join(page.read_text("utf-8") for page in PAGES).replace("\\\n", "")
    commands = re.findall(r"^ +rca-psf (.*)", text, re.M)
    assert commands
    for command in commands:
        _parser().parse_args(shlex.split(command, comments=True))


def test_the_readmes_links_lead_to_files():
    links = re.findall(r"\]\((?!http)(.+?)\)", (ROOT / "README.md").read_text("utf-8"))
    assert links
    assert [link for link in links if not (ROOT / link).exists()] == []


def test_the_code_map_names_only_files_that_exist():
    page = (ROOT / "docs" / "codemap.rst").read_text("utf-8")
    paths = re.findall(r"``(_[\w/.]+)``", page)
    assert paths
    assert [path for path in paths if not (ROOT / "rca_photutils" / path).exists()] == []
