"""Write image.fits, a simulated field of 300 stars, to try the commands on."""

from pathlib import Path

from astropy.io import fits

from rca_photutils import simulate_image

if Path("image.fits").exists():
    raise SystemExit("image.fits exists already. Use it, or run this in another folder.")

image, truth = simulate_image(300, shape=(500, 500), fwhm=1.5, rng=1)
science = fits.ImageHDU(image.data, name="SCI")
error = fits.ImageHDU(image.uncertainty.array, name="ERR")
fits.HDUList([fits.PrimaryHDU(), science, error]).writeto("image.fits")
