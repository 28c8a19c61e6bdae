import os
import shutil
import signal
import subprocess
import sys
import time

import pytest
from astropy.table import Table
from cosmos_catalog import catalog

from rca_photutils._cli import main

pytest.importorskip("galsim")

SMALL = "--stars 20 --positions 5 --snr 200 --models default --galaxies 1000 --fit-galaxies 24"
TABLES = ("psf_errors", "psf_residuals", "shear_bias", "bias_by_size", "ksb_failures")
FIGURES = ("psf_errors", "psf_whiskers", "bias_by_size")


def arguments(folder, *extra):
    # Few Sérsic indices spare each worker most of its start-up.
    galaxies = folder.parent / "cosmos.fits"
    catalog().write(galaxies, overwrite=True)
    return ["study", "-o", str(folder), "--catalog", str(galaxies), *SMALL.split(), *extra]


def command(folder, *extra):
    script = "import sys; from rca_photutils._cli import main; sys.exit(main())"
    return [sys.executable, "-c", script, *arguments(folder, *extra)]


def tables(folder):
    return [(folder / f"{name}.ecsv").read_text() for name in TABLES]


def chunks(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.glob("chunks/galaxies-*.npz")}


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    folder = tmp_path_factory.mktemp("serial")
    assert main(arguments(folder, "--workers", "1", "--quiet")) == 0
    return folder


def test_tables_and_figures(serial):
    biases = Table.read(serial / "shear_bias.ecsv")
    assert set(biases["method", "model"].iterrows()) == {
        (method, model) for method in ("ksb", "fit") for model in ("known", "default")
    }
    removed = Table.read(serial / "ksb_failures.ecsv")["galaxies"][-1]
    assert set(biases["galaxies"]) == {1000 - removed, 24}
    for name in FIGURES:
        assert (serial / f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_killed_on_a_local_cluster_then_resumed(serial, tmp_path, capsys):
    run = command(tmp_path, "--workers", "2")
    with subprocess.Popen(run, cwd=tmp_path, start_new_session=True) as process:
        while not chunks(tmp_path) and process.poll() is None:
            time.sleep(0.005)
        os.killpg(process.pid, signal.SIGKILL)
    finished = chunks(tmp_path)
    assert 0 < len(finished) < len(chunks(serial))
    assert main(arguments(tmp_path, "--workers", "1")) == 0
    assert "10/10" in capsys.readouterr().err  # the progress bar
    assert tables(tmp_path) == tables(serial)
    assert finished.items() <= chunks(tmp_path).items()


def test_named_scheduler_gives_the_same_tables(serial, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=2, **options) as cluster:
        assert main(arguments(tmp_path, "--scheduler", cluster.scheduler_address)) == 0
        assert cluster.scheduler.n_tasks >= len(chunks(serial))
    assert tables(tmp_path) == tables(serial)


def test_malformed_scheduler_address(tmp_path, capsys):
    pytest.importorskip("distributed")
    assert main(arguments(tmp_path, "--scheduler", "tpc://127.0.0.1")) == 1
    assert "No Dask scheduler answers at tpc://" in capsys.readouterr().err


def test_other_settings_are_refused(serial, capsys):
    before = tables(serial)
    assert main(arguments(serial, "--seed", "2")) == 1
    assert "seed was 1 and is now 2" in capsys.readouterr().err
    assert main(["study", "-o", str(serial), *SMALL.split()]) == 1
    assert "catalog was" in capsys.readouterr().err
    assert tables(serial) == before


def test_a_folder_of_other_files_is_refused(tmp_path, capsys):
    (tmp_path / "psf_errors.ecsv").write_text("mine")
    assert main(arguments(tmp_path)) == 1
    assert "holds other files" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["psf_errors.ecsv"]


def test_damaged_chunk_is_named(serial, tmp_path, capsys):
    shutil.copytree(serial, tmp_path, dirs_exist_ok=True)
    (tmp_path / "chunks" / "galaxies-000002.npz").write_bytes(b"PK\x03\x04")
    assert main(arguments(tmp_path, "--workers", "1")) == 1
    assert "galaxies-000002.npz is damaged" in capsys.readouterr().err


def test_without_psfex_it_says_what_it_left_out(serial, tmp_path, capsys, monkeypatch):
    shutil.copytree(serial, tmp_path, dirs_exist_ok=True)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert main(arguments(tmp_path, "--workers", "1", "--models", "psfex-tuned", "default")) == 0
    assert "leaves out psfex-tuned" in capsys.readouterr().err
    assert Table.read(tmp_path / "psf_errors.ecsv").meta["left_out"] == ["psfex-tuned"]


@pytest.mark.parametrize(
    "options",
    [
        "--galaxies 30",
        "--galaxies -4",
        "--fit-galaxies 1004",
        "--snr nan",
        "--snr 0",
        "--models piff",
        "--seed -1",
        "--stars 3",
        "--size-factor nan",
        "--workers 0",
    ],
)
def test_bad_option_is_named_before_any_work(options, tmp_path, capsys):
    assert main(arguments(tmp_path / "new", *options.split())) == 1
    assert options.split()[0] in capsys.readouterr().err
    assert not (tmp_path / "new").exists()
