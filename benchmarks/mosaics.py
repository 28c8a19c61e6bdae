"""Time, memory and errors of a whole mosaic's PSF, as the chips grow in number, and beside Piff."""

import argparse
import tempfile
from importlib.metadata import version
from pathlib import Path

import numpy as np
from measuring import Meter, isolated, report
from scipy.spatial import KDTree
from simulated_mosaic import ARCSEC, FWHM_PX, SIDE, SKY, Mosaic

from rca_photutils import build_psf

STARS = 40  # to a chip
CLEAR_PX = 16  # Piff is given the true stars that have no neighbour this near
PROFILE = {"type": "Kolmogorov", "fastfit": True, "include_pixel": True}
# Its profile is the true one, which no real exposure grants.
PIFF_SETTINGS = {
    "Gaussian process": {
        "model": PROFILE,
        "interp": {
            "type": "GP",
            "kernel": "1.5e-4 * VonKarman(500.0)",
            "optimizer": "isotropic",
        },
    },
    "Gaussian process, fixed kernel": {
        "model": PROFILE,
        "interp": {"type": "GP", "kernel": "1.5e-4 * VonKarman(500.0)", "optimizer": "none"},
    },
    "quadratic on each chip": {
        "type": "SingleChip",
        "model": PROFILE,
        "interp": {"type": "Polynomial", "order": 2},
    },
    "pixel grid, quadratic on each chip": {
        "type": "SingleChip",
        "model": {"type": "PixelGrid", "scale": ARCSEC, "size": round(5 * FWHM_PX)},
        "interp": {"type": "BasisPolynomial", "order": 2},
    },
}


def ours(path, mosaic):
    with Meter() as meter:
        psf = build_psf(path, progress_bar=False).psf
    return meter.processor_seconds, meter.total_mb, mosaic.errors_of(psf)


def piff(path, mosaic, stars, settings):
    import piff

    chips = range(len(mosaic.names))
    catalogs = [str(path.with_name(f"{chip}.fits")) for chip in chips]
    for chip in chips:
        own = stars[stars["chip"] == chip]
        xy = np.c_[own["x"], own["y"]]
        is_inside = ((xy > CLEAR_PX / 2) & (xy < SIDE - CLEAR_PX / 2)).all(1)
        own = own[is_inside & (KDTree(xy).query(xy, 2)[0][:, 1] > CLEAR_PX)]
        own["x"], own["y"] = own["x"] + 1, own["y"] + 1
        own.write(catalogs[chip], overwrite=True)
    reading = {
        "image_file_name": [str(path)] * len(chips),
        "image_hdu": {"type": "Eval", "str": "image_num + 1"},
        "cat_file_name": catalogs,
        "sky": SKY,
        "noise": SKY,
        "gain": 1.0,
        "stamp_size": 21,
        "ra": 10.0,
        "dec": 2.0,
    }
    outliers = {"type": "Chisq", "nsigma": 4, "max_remove": 0.05}
    config = {"input": reading, "psf": {**settings, "outliers": outliers}}
    with Meter() as meter:
        psf = piff.process(config, piff.setup_logger(verbose=0))

    def stamp_at(chip, x, y):
        return psf.draw(x + 1, y + 1, chipnum=chip, stamp_size=19, center=True).array

    return meter.processor_seconds, meter.total_mb, mosaic.errors(stamp_at)


def row(builder, chips, seconds, mb, errors):
    return {
        "Builder": builder,
        "Chips": chips,
        "Processor seconds": f"{seconds:.1f}",
        "Peak MB": f"{mb:.0f}",
        "Ellipticity": f"{np.sqrt(np.mean(errors[:, :2] ** 2)):.4f}",
        "Size": f"{np.sqrt(np.mean(errors[:, 2] ** 2)):.2%}",
        "Mean size": f"{errors[:, 2].mean():+.2%}",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chips", type=int, nargs="+", default=[16, 64, 200])
    parser.add_argument("--no-piff", action="store_true")
    parser.add_argument("--write", action="store_true", help="update the manual's table")
    args = parser.parse_args()
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "exposure.fits"
        for chips in sorted(args.chips, reverse=True):
            mosaic = Mosaic(chips, seed=100)
            stars = mosaic.write(path, STARS, swelling=0.01)
            rows.insert(0, row("``build_psf``", chips, *isolated(ours, path, mosaic)))
        for name, settings in {} if args.no_piff else PIFF_SETTINGS.items():
            rows.append(row(f"Piff, {name}", chips, *isolated(piff, path, mosaic, stars, settings)))
    report("mosaics", rows, args.write, [] if args.no_piff else [f"Piff {version('piff')}"])


if __name__ == "__main__":
    main()
