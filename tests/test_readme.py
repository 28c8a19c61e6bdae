"""The README's examples and then the start page's, typed in order into a copy of the clone."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

from astropy.table import Table

from rca_photutils._cli import main

ROOT = Path(__file__).parents[1]
EXAMPLES = re.compile(
    r"^ *((?:rca-psf|mkdir) [^#\n]*|python \S*examples/\S+)|^```python\n(.*?)```", re.M | re.S
)


def test_examples_run_in_order(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    text = "".join((ROOT / page).read_text("utf-8") for page in ("README.md", "docs/start.rst"))
    names = {}
    for command, code in EXAMPLES.findall(text):
        match shlex.split(command):
            case ["mkdir", new, "&&", "cd", entered]:
                Path(new).mkdir()
                monkeypatch.chdir(entered)
            case ["python", script]:
                runpy.run_path(script)
            case ["rca-psf", *arguments]:
                assert main(arguments) == 0, command
            case _:
                assert code, command
                exec(code, names)
    assert (tmp_path / "psf.html").exists()
    for path in ("stars.ecsv", "tutorial/image.ecsv"):
        assert (Table.read(tmp_path / path)["flags"] == 0).sum() > 290  # of 300 simulated stars
