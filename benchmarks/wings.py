"""Draw a bright star of an image before and after its wings are subtracted.

python benchmarks/wings.py image.fits X Y docs/wings.png
"""

import argparse

import numpy as np
from matplotlib.colors import AsinhNorm, LogNorm
from matplotlib.figure import Figure

from rca_photutils import measure_stars, read_image

HALF = 40


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, kind in (("image", str), ("x", int), ("y", int), ("output", str)):
        parser.add_argument(name, type=kind)
    args = parser.parse_args()
    result = measure_stars(args.image, progress_bar=False)
    box = np.s_[args.y - HALF : args.y + HALF + 1, args.x - HALF : args.x + HALF + 1]
    y, x = np.mgrid[box]
    table, wide = result.table, result.psf.with_wings()
    star = table[np.hypot(table["x"] - args.x, table["y"] - args.y).argmin()]
    place = star["x"], star["y"]
    core = result.psf.evaluate(x, y, star["flux"], *place)
    whole = wide.evaluate(x, y, star["flux_total"], *place)
    level = np.median(result.sky[box])
    after = result.residual[box] + result.sky[box] - level
    panels = {
        "The image": read_image(args.image).data[box] - level,
        "Less all stars, but for its wings": after + whole - core,
        "Less its wings too": after,
    }

    noise = np.nanmedian(np.abs(after))
    figure = Figure(figsize=(11, 3.1), layout="constrained")
    *cells, last = figure.subplots(1, 4, subplot_kw={"xticks": [], "yticks": []})
    for axes, (title, image) in zip(cells, panels.items(), strict=True):
        axes.imshow(image, "gray", AsinhNorm(4 * noise, -20 * noise, 400 * noise), origin="lower")
        axes.set_title(title, fontsize=10)
    model = (whole / whole.max()).clip(1e-6)
    last.imshow(model, "magma", LogNorm(), origin="lower")
    last.set_title("The PSF, over six powers of ten", fontsize=10)
    figure.savefig(args.output, dpi=90)


if __name__ == "__main__":
    main()
