import subprocess
import sys

import pytest

EXTRAS = {"dask", "distributed", "galsim", "matplotlib", "treecorr"}


def imported_by(code):
    script = f"import sys\ntry:\n    {code}\nfinally:\n    print(*sys.modules, file=sys.stderr)"
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    return set(done.stderr.split())


@pytest.mark.parametrize(
    "code", ["import rca_photutils", "from rca_photutils._cli import main; main(['--help'])"]
)
def test_the_package_and_its_help_import_nothing_heavy(code):
    imported = imported_by(code)
    assert "rca_photutils" in imported
    assert imported & {*EXTRAS, "astropy", "numpy", "photutils", "scipy"} == set()


def test_the_public_names_add_no_extra_to_what_photutils_imports():
    added = imported_by("from rca_photutils import *") - imported_by("import photutils.psf")
    assert "rca_photutils" in added
    assert added & EXTRAS == set()


@pytest.mark.parametrize(
    ("command", "unused"),
    [
        ("info", {"astropy.table", "numba", "photutils"}),
        ("rho", {"astropy.modeling", "numba", "photutils"}),
        ("demo", {"astropy.table", "matplotlib", "numba", "photutils", "scipy"}),
        ("build", {"matplotlib", "photutils", "scipy.optimize"}),
        ("photometry", {"matplotlib", "photutils"}),
    ],
)
def test_a_command_imports_only_what_its_job_needs(command, unused):
    assert imported_by(f"import rca_photutils._cli.{command}") & unused == set()
