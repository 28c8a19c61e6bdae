"""Run the manual's jobs, and save what they print in output/ and what they draw in images/.

The pictures of real stars are redrawn only with --spitzer, which names spitzer_example_image.fits
of astropy/photutils-datasets.
"""

import argparse
import contextlib
import doctest
import io
import re
import shutil
import subprocess
import tempfile
import textwrap
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table
from matplotlib.colors import AsinhNorm, LogNorm
from matplotlib.figure import Figure
from PIL import Image

from rca_photutils import RCAPSF, measure_stars, read_image

DOCS = Path(__file__).parent.resolve()
WIDTH = 76  # characters that fit across a page
CORNER = np.s_[:120, :160]
SPITZER_FIELD = np.s_[60:360, 360:720]
SPITZER_STAR = (304, 364)


def run_commands(page):
    """Run a page's first block of shell commands, and save what the last of them prints."""
    text = (DOCS / f"{page}.rst").read_text(encoding="utf-8").replace("\\\n", "")
    block = re.search(r"code-block:: sh\n\n(.*?)\n\n", text, re.S)[1]
    for command in block.splitlines():
        printed = subprocess.check_output(command, shell=True, text=True)
    lines = [textwrap.fill(line, WIDTH, subsequent_indent="    ") for line in printed.splitlines()]
    (DOCS / "output" / f"{page}.txt").write_text("\n".join(lines) + "\n", encoding="utf-8")


def run_python(page):
    """Run a page's Python examples, and return their variables."""
    names = {}
    text = (DOCS / f"{page}.rst").read_text(encoding="utf-8")
    for example in doctest.DocTestParser().get_examples(text):
        exec(example.source, names)
    return names


def save(figure, name, colors=64):
    """Save a figure with a palette, which makes it a third of the size."""
    stream = io.BytesIO()
    figure.savefig(stream, dpi=90)
    picture = Image.open(stream).convert("RGB").quantize(colors, Image.Quantize.MAXCOVERAGE)
    picture.save(DOCS / "images" / f"{name}.png", optimize=True)


def panels(images, norm, size=(8, 3.3)):
    figure = Figure(figsize=size, layout="constrained")
    cells = figure.subplots(1, len(images), subplot_kw={"xticks": [], "yticks": []})
    for axes, (title, image) in zip(cells, images.items(), strict=True):
        axes.imshow(image, "gray", norm, origin="lower")
        axes.set_title(title, fontsize=10)
    return figure


def before_and_after(image, residual):
    images = {"Image": image[CORNER], "Residual": residual[CORNER]}
    return panels(images, AsinhNorm(50, -40, 1000))


def build():
    run_commands("build")
    save(RCAPSF.read("psf.fits").plot(), "psf", colors=128)


def photutils():
    names = run_python("photutils")
    save(before_and_after(names["image"].data, names["residual"]), "photutils", colors=16)


def galsim():
    names = run_python("galsim")
    grid = {"nx": 48, "ny": 48, "wcs": names["wcs"], "method": "no_pixel"}
    stamps = {
        "Galaxy": names["galaxy"].drawImage(**grid),
        "PSF": names["profile"].drawImage(**grid),
        "Convolved": names["stamp"],
    }
    images = {title: stamp.array / stamp.array.max() for title, stamp in stamps.items()}
    save(panels(images, AsinhNorm(0.01, 0, 1), size=(7, 2.6)), "galsim")


def photometry():
    run_commands("photometry")
    table = Table.read("sources.ecsv")
    figure = before_and_after(fits.getdata("image.fits"), fits.getdata("residual.fits"))
    axes = figure.axes[0]
    axes.autoscale(False)
    axes.scatter(table["x"], table["y"], 200, facecolors="none", edgecolors="orange")
    save(figure, "photometry", colors=32)

    table = measure_stars("image.fits", "psf.fits", progress_bar=False).table
    table = table["id", "x", "y", "flux", "flux_err", "flags"][:3]
    table.round(2)
    (DOCS / "output" / "catalog.txt").write_text(f"{table}\n")


def light_curves():
    run_commands("light_curves")
    night = measure_stars("night", catalog="night/target.csv", joint=True, progress_bar=False)
    figure = Figure(figsize=(7, 2.8), layout="constrained")
    night.light_curve(1).plot(figure.subplots())
    save(figure, "transit")


def calibration():
    run_commands("calibration")
    table = Table.read("stars.ecsv")
    stars = table[table["flags"] == 0]
    figure = Figure(figsize=(5, 3.6), layout="constrained")
    axes = figure.subplots(subplot_kw={"xlabel": "B - V", "ylabel": "V"})
    axes.scatter(stars["mag"] - stars["mag_V"], stars["mag_V"], 6, "black", linewidths=0)
    axes.invert_yaxis()
    save(figure, "color_magnitude")


def spitzer(path):
    result = measure_stars(path, progress_bar=False)
    image = read_image(path).data
    noise = np.nanmedian(np.abs(result.residual))
    norm = AsinhNorm(4 * noise, -20 * noise, 400 * noise)
    level = np.median(result.sky[SPITZER_FIELD])
    images = {
        "Image": image[SPITZER_FIELD] - level,
        "Stars and sky subtracted": result.residual[SPITZER_FIELD],
    }
    save(panels(images, norm, size=(9, 4)), "crowded", colors=16)

    column, row = SPITZER_STAR
    box = np.s_[row - 40 : row + 41, column - 40 : column + 41]
    y, x = np.mgrid[box]
    table = result.table
    star = table[np.hypot(table["x"] - column, table["y"] - row).argmin()]
    core = result.psf.evaluate(x, y, star["flux"], star["x"], star["y"])
    whole = result.psf.with_wings().evaluate(x, y, star["flux_total"], star["x"], star["y"])
    level = np.median(result.sky[box])
    after = result.residual[box] + result.sky[box] - level
    images = {
        "Image": image[box] - level,
        "Stars subtracted, wings left": after + whole - core,
        "Wings subtracted too": after,
        "PSF, over six decades": (whole / whole.max()).clip(1e-6),
    }
    figure = panels(images, norm, size=(10, 2.8))
    figure.axes[-1].images[0].set(cmap="magma", norm=LogNorm(1e-6, 1))
    save(figure, "wings")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--spitzer", type=Path, help="redraw only the pictures of this image")
    args = parser.parse_args()
    if args.spitzer:
        spitzer(args.spitzer)
        return
    with tempfile.TemporaryDirectory() as clone:
        shutil.copytree(DOCS.parent / "examples", Path(clone, "examples"))
        folder = Path(clone, "tutorial")
        folder.mkdir()
        with contextlib.chdir(folder):
            subprocess.check_call(["python", "../examples/make_image.py"])
            for job in (build, photutils, galsim, photometry, light_curves, calibration):
                job()


if __name__ == "__main__":
    main()
