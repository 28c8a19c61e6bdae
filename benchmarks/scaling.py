"""How time and memory grow with the stars and the chips, and how fast photometry is."""

import argparse
import time

import numpy as np
from measuring import Meter, isolated, report
from photutils.psf import EPSFStars, PSFPhotometry, SourceGrouper
from simulated_stars import Optics, simulate_stars

from rca_photutils import RCABuilder
from rca_photutils._simulation.fields import draw_image

BUILDER = RCABuilder(progress_bar=False)
PARTS = ("stars", "mosaic", "photometry")
GROUP_STEP_PX = 4
REPEATS = 2  # of photometry, whose best time counts


def build(n_stars):
    stars = simulate_stars(Optics(), n_stars).stars()
    with Meter() as meter:
        BUILDER(stars)
    return meter.seconds, meter.total_mb


def build_mosaic(n_chips, per_chip, jointly):
    # Each chip has its own pattern of aberrations, so the PSF jumps at every edge.
    chips = [simulate_stars(Optics(seed=c), per_chip, rng=c).stars() for c in range(n_chips)]
    together = EPSFStars([star for chip in chips for star in chip.all_stars])
    with Meter() as meter:
        if jointly:
            BUILDER(together, chip=np.repeat(np.arange(n_chips), per_chip))
        else:
            for chip in chips:
                BUILDER(chip)
    return meter.seconds, meter.total_mb


def photometry_seconds(n_stars, group_size):
    psf = BUILDER(simulate_stars(Optics(), n_stars).stars()).psf
    middles = draw_image(Optics(), n_stars // group_size)[1]
    in_a_row = GROUP_STEP_PX * (np.arange(group_size) - (group_size - 1) / 2)
    xy = [(x + offset, y) for x, y in middles.iterrows("x", "y") for offset in in_a_row]
    image, truth = draw_image(Optics(), xy=xy)
    grouper = SourceGrouper(1.5 * GROUP_STEP_PX) if group_size > 1 else None
    guesses = truth["x", "y"]
    guesses.round(0)

    def seconds(model):
        photometry = PSFPhotometry(model.copy(), fit_shape=7, aperture_radius=4, grouper=grouper)
        start = time.perf_counter()
        photometry(image.data, error=image.uncertainty.array, init_params=guesses)
        return time.perf_counter() - start

    models = (psf.to_gridded(), psf)
    return np.min([[seconds(model) for model in models] for _ in range(REPEATS)], axis=0)


def rows(titles, measurements):
    """Table rows, each with its time over that of the one before."""
    before = None
    for title, (seconds, mb) in zip(titles, measurements, strict=True):
        yield {
            "Job": title,
            "Seconds": f"{seconds:.2f}",
            "Time over the row above": f"{seconds / before:.2f}" if before else "",
            "Peak MB": f"{mb:.0f}" if mb else "",
        }
        before = seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--stars", type=int, default=300, help="per chip, and in the least field")
    parser.add_argument("--chips", type=int, default=36)
    parser.add_argument("--write", action="store_true", help="update the manual's table")
    args = parser.parse_args()
    n = args.stars
    table = []
    if "stars" in args.parts:
        counts = [n, 10 * n, 100 * n]
        table += rows([f"{c:,} stars" for c in counts], [isolated(build, c) for c in counts])
    if "mosaic" in args.parts:
        titles = [f"{args.chips} chips of {n} stars, {how}" for how in ("one by one", "jointly")]
        table += rows(titles, [isolated(build_mosaic, args.chips, n, j) for j in (False, True)])
    if "photometry" in args.parts:
        for size, how in ((1, "singly"), (2, "in pairs"), (5, "in fives")):
            titles = [f"{n} stars fitted {how}, {name}" for name in ("GriddedPSFModel", "RCAPSF")]
            times = isolated(photometry_seconds, n, size)
            table += rows(titles, [(seconds, None) for seconds in times])
    report("scaling", table, args.write)


if __name__ == "__main__":
    main()
