"""Write B.fits and V.fits, a cluster seen through a vignetting lens, and its catalogues.

reference.csv has the standard magnitudes of some stars, and truth.csv those of all.
"""

import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

SIDE, STARS, LISTED, SKY, SEED = 400, 400, 120, 300, 1
VIGNETTING = 0.3  # of the light, lost in the corners
# Each filter's zero point, colour term, FWHM in pixels, and offset of the pointing.
FILTERS = {"B": (26.0, 0.12, 2.9, (0, 0)), "V": (26.3, -0.06, 2.6, (6.4, -3.7))}

rng = np.random.default_rng(SEED)
core = rng.normal(SIDE / 2, SIDE / 8, (STARS // 3, 2))
x, y = np.r_[core, rng.uniform(12, SIDE - 12, (STARS - len(core), 2))].T
v = rng.uniform(11.5, 17, STARS)
is_giant = (v < 13.5) & (rng.random(STARS) < 0.4)
color = np.where(is_giant, 1.5 - 0.25 * (v - 11.5), 0.1 + 0.18 * (v - 11.5))
wcs = WCS({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 132.8, "CRVAL2": 11.8})
wcs.wcs.cdelt = [-3e-4, 3e-4]
truth = Table([*wcs.pixel_to_world_values(x, y), v + color, v], names=["ra", "dec", "B", "V"])
truth.write("truth.csv", overwrite=True)
reference = truth[rng.choice(STARS, LISTED, replace=False)]

rows, columns = np.indices((SIDE, SIDE))
throughput = 1 - VIGNETTING * 2 * ((columns / SIDE - 0.5) ** 2 + (rows / SIDE - 0.5) ** 2)
for name, (zero_point, term, fwhm, (dx, dy)) in FILTERS.items():
    reference[name] += rng.normal(0, 0.01, LISTED)
    width = fwhm**2 / 4 / (2 ** (1 / 3) - 1)  # squared, of a Moffat profile with a power of 3
    light = np.full((SIDE, SIDE), float(SKY))
    fluxes = 10 ** (0.4 * (zero_point + term * color - truth[name]))
    for x_0, y_0, flux in zip(x + dx, y + dy, fluxes, strict=True):
        squared = (columns - x_0) ** 2 + (rows - y_0) ** 2
        light += flux * 2 / (np.pi * width) / (1 + squared / width) ** 3
    wcs.wcs.crpix = [dx, dy]
    header = wcs.to_header()
    header.update({"FILTER": name, "GAIN": 1.0, "MJD-AVG": 60000.25 + dx / 1000})
    pixels = rng.poisson(light * throughput).astype("f4")
    fits.writeto(f"{name}.fits", pixels, header, overwrite=True)
reference.write("reference.csv", overwrite=True)
