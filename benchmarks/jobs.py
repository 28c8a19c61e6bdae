"""The time and memory of every job that users run, beside a peer or a baseline.

Each job runs once in a running Python that has already done it on a tiny input, and once as a
command. A cell is wall seconds / processor seconds / MB added at the peak. A ratio is of wall
seconds. A peer that is not installed is left out.
"""

import argparse
import compileall
import contextlib
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import crowded
import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from end_to_end import SKY, field
from measuring import Meter, isolated, report
from photutils.psf import PSFPhotometry, SourceGrouper
from simulated_stars import Optics, simulate_stars

import rca_photutils as rca
from rca_photutils._base.threads import cores
from rca_photutils._simulation.fields import draw_image
from rca_photutils._simulation.night import write_night

SEED = 5200  # nothing was tuned on this one
PIXELS_PER_STAR = 4000
GROUP, GROUP_STEP_PX = 5, 4
CHIP_SHAPE = (4096, 2048)
QUIET = {"progress_bar": False}
RCA_PSF = [sys.executable, "-c", "from rca_photutils._cli import main; raise SystemExit(main())"]
EXTRACTOR = shutil.which("source-extractor") or shutil.which("sex")
COLUMNS = {
    "stars": "VIGNET(35,35) X_IMAGE Y_IMAGE FLUX_RADIUS FLUX_APER(1) FLUXERR_APER(1) ELONGATION "
    "FLAGS SNR_WIN",
    "fluxes": "XPSF_IMAGE YPSF_IMAGE FLUX_PSF FLUXERR_PSF FLAGS",
}


def once(write):
    """Turn ``write(folder, size)`` into a function of the size that lists the folder's images."""

    def images(size):
        folder = Path(f"{write.__name__}-{size}")
        if not folder.exists():
            folder.mkdir()
            write(folder, size)
        return sorted(map(str, folder.glob("*.fits")))

    return images


@once
def frame(folder, side):
    optics = Optics(3.0, seeing=True, shape=(side, side), seed=SEED)
    image, truth = field(optics, max(side**2 // PIXELS_PER_STAR, 30), np.random.default_rng(SEED))
    fits.writeto(folder / "frame.fits", (image.data + SKY).astype("f4"))
    truth["x", "y"].write(folder / "frame.csv")


@once
def night(folder, frames):
    write_night(folder, frames, side=570, stars=300, seed=SEED)


@once
def crowded_night(folder, frames):
    write_night(folder, frames, side=250, stars=800, seed=SEED)


@once
def mosaic(folder, chips):
    pixels = crowded.simulate(CHIP_SHAPE[0], 40_000, SEED)[0]
    hdus = fits.HDUList()
    hdus.append(fits.PrimaryHDU())
    for chip in range(chips):
        wcs = WCS(naxis=2)
        wcs.wcs.ctype, wcs.wcs.cdelt = ["RA---TAN", "DEC--TAN"], [-5e-5, 5e-5]
        wcs.wcs.crpix = -1.02 * np.multiply(divmod(chip, 4), CHIP_SHAPE[::-1])
        data = pixels[:, 60 * chip :][:, : CHIP_SHAPE[1]]
        hdus.append(fits.ImageHDU(data, wcs.to_header(), f"CCD{chip}"))
    hdus.writeto(folder / "mosaic.fits")


@once
def survey_frame(folder, side):
    fits.writeto(folder / "frame.fits", crowded.simulate(side, side**2 // 1000, SEED)[0])


@once
def model(folder, side):
    psf = rca.build_psf(frame(side), **QUIET).psf
    psf.write(folder / "model.fits")
    rca.export_psf(psf, folder / "model.psf")


def psfex_model(side):
    import galsim.des

    return galsim.des.DES_PSFEx(str(Path(model(side)[0]).with_suffix(".psf")))


# Each function below prepares a job for an input of some size, and returns the call to be timed.


class Commands(list):
    def __call__(self):
        for each in self:
            subprocess.run(each, check=True, capture_output=True)


def command(verb, inputs=None, options=""):
    def prepare(size):
        given = options.format("{}", size=size, folder=tempfile.mkdtemp(dir=".")).split()
        return Commands([[*RCA_PSF, verb, *(inputs(size) if inputs else ()), *given]])

    return prepare


def call(name, inputs, **settings):
    return lambda size: partial(getattr(rca, name), inputs(size), **settings, **QUIET)


def astromatic(inputs, measure):
    """SourceExtractor and PSFEx on each image, and then SourceExtractor's PSF photometry."""

    def prepare(size):
        if not (EXTRACTOR and shutil.which("psfex")):
            raise ImportError("SourceExtractor or PSFEx")
        Path("filter").write_text("CONV NORM\n1 2 1\n2 4 2\n1 2 1\n")
        for name, columns in COLUMNS.items():
            Path(name).write_text(columns.replace(" ", "\n") + "\n")
        extract = (
            f"{EXTRACTOR} {{}} -c /dev/null -FILTER_NAME filter -CATALOG_TYPE FITS_LDAC -GAIN 1 "
            "-PHOT_APERTURES 12 -PARAMETERS_NAME"
        )
        steps = [
            f"{extract} stars -CATALOG_NAME s.cat",
            "psfex s.cat -c /dev/null -CHECKPLOT_TYPE NONE -CHECKIMAGE_TYPE NONE -WRITE_XML N",
            f"{extract} fluxes -CATALOG_NAME f.cat -PSF_NAME s.psf",
        ][: 2 + measure]
        return Commands(step.format(image).split() for image in inputs(size) for step in steps)

    return prepare


def stamps(count):
    return partial(rca.RCABuilder(**QUIET), simulate_stars(Optics(seed=SEED), count).stars())


def listed(side):
    (image,) = frame(side)
    return partial(rca.measure_stars, image, catalog=Path(image).with_suffix(".csv"), **QUIET)


def artificial(side):
    measure = call("measure_stars", frame)(side)
    return lambda: measure().artificial_stars(200, rng=0)


def psf_report(side):
    (image,), (path,) = frame(side), model(side)
    page = Path(tempfile.mkdtemp(dir="."), "page.html")
    return lambda: rca.write_report(page, rca.find_stars(image), rca.RCAPSF.read(path))


def export(side):
    return partial(rca.export_psf, rca.RCAPSF.read(*model(side)), "out.psf", overwrite=True)


def places(count):
    return np.random.default_rng(SEED).uniform(20, 630, (count, 2))


def evaluate(count, gridded=False):
    psf = rca.RCAPSF.read(*model(650))
    psf, (dy, dx) = psf.to_gridded() if gridded else psf, np.mgrid[-5:6, -5:6]
    return lambda: [psf.evaluate(x // 1 + dx, y // 1 + dy, 1.0, x, y) for x, y in places(count)]


def groups(count, gridded=False):
    optics, psf = (
        Optics(3.0, seeing=True, shape=(650, 650), seed=SEED),
        rca.RCAPSF.read(*model(650)),
    )
    middles = draw_image(optics, count // GROUP)[1]
    in_a_row = GROUP_STEP_PX * (np.arange(GROUP) - GROUP // 2)
    xy = [(x + offset, y) for x, y in middles.iterrows("x", "y") for offset in in_a_row]
    image, truth = draw_image(optics, xy=xy)
    guesses = truth["x", "y"]
    guesses.round(0)
    grouper = SourceGrouper(1.5 * GROUP_STEP_PX)
    fit = PSFPhotometry(psf.to_gridded() if gridded else psf, 7, aperture_radius=4, grouper=grouper)
    return partial(fit, image.data, error=image.uncertainty.array, init_params=guesses)


def draws(count, psfex=False, moments=False):
    import galsim

    ours, theirs = rca.RCAPSF.read(*model(650)), psfex_model(650)

    def draw(x, y):
        profile = theirs.getPSF(galsim.PositionD(x, y)) if psfex else ours.to_galsim(x, y)
        image = profile.drawImage(nx=25, ny=25, scale=1, method="no_pixel")
        return image.FindAdaptiveMom() if moments else None

    return lambda: [draw(x, y) for x, y in places(count)]


def shapes(count):
    return partial(rca.RCAPSF.read(*model(650)).shapes, *places(count).T)


def importing(statement):
    return lambda _: Commands([[sys.executable, "-c", statement]])


@dataclass(frozen=True)
class Job:
    sizes: tuple[int, ...]  # the first is tiny, and warms Python up
    unit: str
    python: Callable | None
    command: Callable | None
    against: str = ""
    baseline: Callable | None = None


PAIR = "SourceExtractor, PSFEx"
TRIO = "SourceExtractor, PSFEx, SourceExtractor"
SIDE = "{0} x {0}"
SIDES = (250, 650, 2048)
OUT = "-o {folder}/out.fits "
PHOTOMETRY = call("measure_stars", frame)


def building(sizes, unit, inputs):
    peer = PAIR, astromatic(inputs, False)
    return Job(sizes, unit, call("build_psf", inputs), command("build", inputs, OUT), *peer)


def measuring(sizes, unit, inputs, joint=False):
    python = call("measure_stars", inputs, joint=joint)
    options = OUT + joint * "--joint --epochs {folder}/epochs.fits"
    peer = astromatic(inputs, True)
    return Job(sizes, unit, python, command("photometry", inputs, options), TRIO, peer)


def beside_photometry(python, options, sizes=SIDES):
    ours = command("photometry", frame, OUT + options)
    return Job(sizes, SIDE, python, ours, "``measure_stars``", PHOTOMETRY)


def beside_build(python, ours):
    return Job((250, 650, 1300), SIDE, python, ours, "``build_psf``", call("build_psf", frame))


def many(sizes, python, against, baseline):
    return Job(sizes, "{} positions", python, None, against, baseline)


TITLES = (
    "Job",
    "Input",
    "Python",
    "Python's ratio",
    "Command",
    "Command's ratio",
    "Baseline",
    "Which is",
)
STUDY = "-o {folder} --galaxies {size} --fit-galaxies 12 --stars 100 --positions 20 --snr 35 -q"
JOBS = {
    "stamps": Job((30, 300, 3000), "{} stars", stamps, None, "300 stars", lambda _: stamps(300)),
    "build": building((250, 1300, 4096), SIDE, frame),
    "batch": Job(
        (2, 2, 12),
        "{} frames",
        None,
        command("batch", night, "-o {folder}"),
        PAIR,
        astromatic(night, False),
    ),
    "photometry": measuring(SIDES, SIDE, frame),
    "catalog": beside_photometry(listed, "--catalog {0}.csv"),
    "artificial stars": beside_photometry(artificial, "--artificial-stars 200", (250, 400, 800)),
    "photometry report": beside_photometry(None, "--report {folder}/page.html"),
    "night": measuring((2, 4, 24), "{} frames", night, joint=True),
    "crowded night": measuring((2, 3, 6), "{} frames", crowded_night, joint=True),
    "report": beside_build(
        psf_report,
        command("report", lambda side: [*frame(side), "--psf", *model(side)], "-o {folder}/a.html"),
    ),
    "export": beside_build(export, command("export", model, "-o {folder}/out.psf")),
    "read a model": Job(
        SIDES,
        SIDE,
        lambda side: partial(rca.RCAPSF.read, *model(side)),
        command("info", model),
        "``DES_PSFEx``",
        lambda side: partial(psfex_model, side),
    ),
    "evaluate": many(
        (5, 300, 3000), evaluate, "``GriddedPSFModel``", partial(evaluate, gridded=True)
    ),
    "PSFPhotometry, in fives": many(
        (5, 30, 300), groups, "``GriddedPSFModel``", partial(groups, gridded=True)
    ),
    "GalSim draws": many((5, 100, 1000), draws, "``DES_PSFEx``", partial(draws, psfex=True)),
    "shapes": many(
        (5, 100, 1000), shapes, "``DES_PSFEx`` and HSM", partial(draws, psfex=True, moments=True)
    ),
    "study": Job(
        (40, 40, 400),
        "{} galaxies",
        None,
        command("study", None, STUDY + " --models default"),
        "the published recipe",
        command("study", None, STUDY + " --models published"),
    ),
    "start-up": Job(
        (0, 0),
        "",
        importing("from rca_photutils import build_psf"),
        command("--help"),
        "``import photutils.psf``",
        importing("import photutils.psf"),
    ),
}
LARGE_JOBS = {
    "mosaic": Job((0, 32), "{} chips of 2048 x 4096", None, command("build", mosaic, OUT)),
    "survey frame": Job((0, 9000), SIDE, None, command("photometry", survey_frame, OUT)),
}


def measure(folder, name, way, size):
    """Return the wall seconds, processor seconds and added MB, or None if there is no such job."""
    job = (JOBS | LARGE_JOBS)[name]
    prepare = getattr(job, way)
    if not prepare:
        return None
    with contextlib.chdir(folder), warnings.catch_warnings(action="ignore"):
        try:
            timed = prepare(size)
        except ImportError:
            return None
        if not isinstance(timed, Commands):
            prepare(job.sizes[0])()
        with Meter() as meter:
            timed()
    return meter.seconds, meter.processor_seconds, meter.added_mb


def row(folder, name, job, size):
    ways = "python", "command", "baseline"
    *ours, base = (isolated(measure, folder, name, way, size, one_core=False) for way in ways)
    cells = ["{:.2f} / {:.2f} / {:.0f}".format(*each) if each else "" for each in (*ours, base)]
    ratios = [f"{each[0] / base[0]:.2f}" if each and base else "" for each in ours]
    values = (
        name,
        job.unit.format(size),
        cells[0],
        ratios[0],
        cells[1],
        ratios[1],
        cells[2],
        job.against,
    )
    print(*values, sep=" | ", file=sys.stderr, flush=True)
    return dict(zip(TITLES, values, strict=True))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help=f"any of: {', '.join(JOBS | LARGE_JOBS)}")
    parser.add_argument("--small", action="store_true", help="only the smaller inputs")
    parser.add_argument("--memory", action="store_true", help="add a mosaic and a survey frame")
    parser.add_argument("--write", action="store_true", help="update the manual's table")
    args = parser.parse_args()
    names = args.jobs or (JOBS | LARGE_JOBS if args.memory else JOBS)
    compileall.compile_dir(rca.__path__[0], quiet=2)  # as pip does on installing
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name in names:
            job = (JOBS | LARGE_JOBS)[name]
            rows += [row(folder, name, job, size) for size in job.sizes[1 : 2 if args.small else 3]]
    report("jobs", rows, args.write, cores=f"{cores()} cores")


if __name__ == "__main__":
    main()
