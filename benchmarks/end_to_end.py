"""From a FITS file to a model: the cost of finding stars unaided, in accuracy."""

import argparse

import numpy as np
from astropy.nddata import NDData
from disc_galaxies import add_galaxies
from measuring import report
from photutils.psf import extract_stars
from scoring import score
from simulated_stars import Optics

from rca_photutils import RCABuilder, find_stars
from rca_photutils._simulation.fields import draw_image

BUILDER = RCABuilder(progress_bar=False)
GALAXY_SHARE = 0.3
SKY = 100.0  # electrons, as the simulated sky noise of 10 implies
SEEDS = (1, 2, 3)


def field(optics, n_stars, rng):
    """Return an image of stars and galaxies at random places, and the stars' true list."""
    n_galaxies = round(n_stars * GALAXY_SHARE / (1 - GALAXY_SHARE))
    xy = rng.uniform(0, np.subtract(optics.shape[::-1], 1), (n_stars + n_galaxies, 2))
    image, truth = draw_image(optics, xy=xy[:n_stars], rng=rng)
    flux = rng.choice(truth["flux"], n_galaxies)
    return add_galaxies(image, optics, xy[n_stars:], flux, rng), truth


def pixel_errors(fwhm, seed):
    optics = Optics(fwhm, seeing=fwhm > 2, seed=seed)
    image, truth = field(optics, 210, np.random.default_rng(seed))
    found = find_stars(NDData(image.data + SKY, image.uncertainty))
    size = len(found[0].data)
    inside = [(size < truth[axis]) & (truth[axis] < 999 - size) for axis in "xy"]
    listed = extract_stars(image, truth[np.all(inside, 0)], size=size)
    return [score(BUILDER(stars).psf.evaluate, optics).pixel for stars in (found, listed)]


def galaxy_rows():
    for fwhm in (1.0, 1.5, 3.0):
        errors = np.array([pixel_errors(fwhm, seed) for seed in SEEDS])
        unaided, listed = np.exp(np.log(errors).mean(0))
        yield {
            "FWHM": fwhm,
            "Unaided": f"{unaided:.4f}",
            "True list": f"{listed:.4f}",
            "Ratio": f"{unaided / listed:.2f}",
            "Worst seed's ratio": f"{(errors[:, 0] / errors[:, 1]).max():.2f}",
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="update the manual's table")
    report("unaided", list(galaxy_rows()), parser.parse_args().write)


if __name__ == "__main__":
    main()
