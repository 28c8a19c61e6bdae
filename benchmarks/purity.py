"""Purity and completeness of the unflagged rows, beside SourceExtractor with PSFEx."""

import argparse
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table
from crowded import AREA, FWHM, SKY, moffat, ours, simulate
from measuring import report
from scipy import signal
from scipy.spatial import KDTree

SIDE = 600
STARS = 600
NOISE = np.sqrt(SKY)
Y, X = np.indices((SIDE, SIDE))
COLUMNS = {
    "first": "X_IMAGE Y_IMAGE FLUX_APER FLUXERR_APER FLUX_RADIUS ELONGATION SNR_WIN FLAGS "
    "VIGNET(29,29)",
    "second": "XPSF_IMAGE YPSF_IMAGE FLUX_PSF FLUXERR_PSF FLAGS SPREAD_MODEL SPREADERR_MODEL",
}
KERNEL = "CONV NORM\n1 2 1\n2 4 2\n1 2 1\n"


def detector(rng):
    """Banding, a step, two warm columns, and 150 cosmic rays."""
    image = rng.normal(0, NOISE / 2, (SIDE, 1)) + 2 * NOISE * (X >= SIDE // 2)
    image += 12 * NOISE * np.isin(X, (131, 470)) * (Y > 200)
    for start in rng.uniform(8, SIDE - 8, (150, 2)) @ (1, 1j):
        track = start + np.arange(rng.integers(1, 7)) * np.exp(2j * np.pi * rng.uniform())
        image[track.imag.astype(int), track.real.astype(int)] += NOISE * rng.uniform(10, 200)
    return image


def galaxies(rng):
    """Forty discs, and a satellite's trail."""
    image = np.zeros((SIDE, SIDE))
    for x, y in rng.uniform(0, SIDE, (40, 2)):
        offset = (X - x + 1j * (Y - y)) * np.exp(2j * np.pi * rng.uniform())
        radius = np.hypot(offset.real, rng.uniform(1, 2.5) * offset.imag) / rng.uniform(1.5, 4)
        image += NOISE * rng.uniform(10, 100) * np.exp(-radius)
    image += 40 * NOISE * np.exp(-((Y - 100 - 0.6 * X) ** 2))
    light = signal.fftconvolve(image, moffat(*np.mgrid[-14:15, -14:15]), "same")
    return rng.poisson(light.clip(0))


FRAMES = {"Clean": lambda rng: 0, "Bad detector": detector, "Galaxies, trail": galaxies}


def astromatic(data):
    """Run both at their defaults. A star has a SPREAD_MODEL near zero, and is not cut off."""
    extract = "source-extractor a.fits -c /dev/null -FILTER_NAME kernel -CATALOG_TYPE FITS_LDAC "
    extract += "-GAIN 1 -PHOT_APERTURES 15 -SATUR_LEVEL 1e9"
    commands = (
        f"{extract} -PARAMETERS_NAME first -CATALOG_NAME first.cat",
        "psfex first.cat -c /dev/null -CHECKPLOT_TYPE NONE -CHECKIMAGE_TYPE NONE -WRITE_XML N",
        f"{extract} -PARAMETERS_NAME second -CATALOG_NAME second.cat -PSF_NAME first.psf",
    )
    with tempfile.TemporaryDirectory() as folder:
        fits.writeto(Path(folder, "a.fits"), data)
        Path(folder, "kernel").write_text(KERNEL)
        for name, columns in COLUMNS.items():
            Path(folder, name).write_text(columns.replace(" ", "\n"))
        for command in commands:
            subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
        rows = Table.read(Path(folder, "second.cat"), hdu=2)
    is_star = np.abs(rows["SPREAD_MODEL"]) < 0.003 + 3 * rows["SPREADERR_MODEL"]
    is_star &= (rows["FLAGS"] < 4) & (rows["FLUX_PSF"] > 5 * rows["FLUXERR_PSF"])
    return Table({"x": rows["XPSF_IMAGE"] - 1, "y": rows["YPSF_IMAGE"] - 1, "flags": ~is_star})


def shares(table, xy, flux):
    rows = np.c_[table["x"], table["y"]][table["flags"] == 0]
    is_wanted = (flux > 10 * np.sqrt(flux + AREA * SKY)) & (np.abs(xy - SIDE / 2) < 290).all(1)
    return {
        "Purity": f"{np.mean(KDTree(xy).query(rows)[0] < FWHM):.1%}",
        "Completeness": f"{np.mean(KDTree(rows).query(xy[is_wanted])[0] < FWHM / 2):.1%}",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="update the manual's table")
    args = parser.parse_args()
    programs = {"measure_stars": ours}
    if shutil.which("source-extractor") and shutil.which("psfex"):
        programs["SourceExtractor, PSFEx"] = astromatic
    stars, xy, flux = simulate(SIDE, STARS)
    rows = []
    for frame, defects in FRAMES.items():
        data = (stars + defects(np.random.default_rng(0))).astype("f4")
        for name, program in programs.items():
            with warnings.catch_warnings(action="ignore"):
                rows.append({"Frame": frame, "Program": name} | shares(program(data), xy, flux))
    report("purity", rows, args.write)


if __name__ == "__main__":
    main()
