"""Running the real PSFEx on star stamps."""

import shutil
import subprocess
import tempfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table
from scipy.ndimage import shift

from .._base.errors import RCAError
from .._numerics.arrays import Array
from .._numerics.moments import windowed_centroids
from .._psf.model import RCAPSF

# Section 5.2. Everything else keeps PSFEx's default.
PAPER = {"PSF_SAMPLING": "0.5", "PSF_SIZE": "42,42", "PSFVAR_DEGREES": "2"}
# Always solve for super-resolved pixels, refit the centres, and trust bright pixels more.
TUNED = PAPER | {
    "PSF_SIZE": "43,43",
    "BASIS_TYPE": "PIXEL",
    "PSF_RECENTER": "Y",
    "PSF_ACCURACY": "0.003",
    "SAMPLE_AUTOSELECT": "N",
}
# The catalogue holds only stars, so the cuts are wide. SAMPLE_AUTOSELECT stays on by default:
# without it PSFEx takes the middle of SAMPLE_FWHMRANGE as the FWHM, and does not super-resolve.
_ALWAYS = {
    "SAMPLE_VARIABILITY": "1.0",
    "SAMPLE_FWHMRANGE": "0.5,10",
    "SAMPLE_MINSN": "1",
    "CHECKPLOT_TYPE": "NONE",
    "CHECKIMAGE_TYPE": "NONE",
    "WRITE_XML": "N",
    "NTHREADS": "1",
}
MASKED = -1e30  # SourceExtractor's mark for a pixel that is not to be used
WINDOW_SIGMA_PX = 1.5  # wide enough that an undersampled star's centroid is not drawn to a pixel
MAX_CENTROID_PX = 1.4  # from the middle; any further, and it has followed noise or a neighbour


def available() -> bool:
    """Say whether ``psfex`` is on the path."""
    return shutil.which("psfex") is not None


def fit(stamps: Array, errors: Array, origins: Array, options: Mapping[str, str]) -> RCAPSF:
    """Return PSFEx's model of the stars. The arguments are `write_catalog`'s and `run`'s."""
    with tempfile.TemporaryDirectory() as folder:
        catalog = Path(folder, "stars.cat")
        write_catalog(catalog, stamps, errors, origins)
        return RCAPSF.read(run(catalog, options))


def run(catalog: Path, options: Mapping[str, str]) -> Path:
    """Run PSFEx on one thread, and return the path of the model it wrote beside ``catalog``."""
    command = ["psfex", catalog.name, "-c", "/dev/null"]
    for name, value in {**_ALWAYS, **options}.items():
        command += [f"-{name}", value]
    done = subprocess.run(
        command, cwd=catalog.parent, capture_output=True, text=True, errors="replace", check=False
    )
    model = catalog.with_suffix(".psf")
    if done.returncode or not model.exists():
        last_words = " ".join(done.stderr.split())[-300:]
        raise RCAError(f"psfex failed ({last_words}). Check its installation and its options.")
    return model


def write_catalog(
    path: Path, stamps: Array, errors: Array, origins: Array, gain: float = 0.0
) -> None:
    """Write the FITS_LDAC catalogue that SourceExtractor would have made of these stars.

    ``stamps`` are ``[star, y, x]``, odd-sized, centred on each star's pixel, and NaN where masked.
    ``errors`` broadcasts to them; PSFEx takes their median as the sky noise. ``origins`` are the
    zero-based ``(x, y)`` of each stamp's first pixel. A ``gain`` of 0 means no photon noise.
    """
    errors = np.broadcast_to(errors, stamps.shape)
    usable = np.isfinite(stamps)
    light = np.where(usable, stamps, 0.0)
    middle = (np.array(stamps.shape[:0:-1]) - 1) / 2
    offsets = np.moveaxis(np.indices(stamps.shape[1:])[::-1], 0, -1) - middle
    start = np.tile(middle, (len(stamps), 1))
    centres = windowed_centroids(light, start, WINDOW_SIGMA_PX, MAX_CENTROID_PX, steps=12) - middle
    distance = np.linalg.norm(offsets - centres[:, None, None], axis=-1)
    aperture = usable & (distance <= 0.6 * middle.min())  # beyond is mostly noise
    flux = light.sum((1, 2), where=aperture)
    flux_error = np.sqrt(np.sum(errors**2, axis=(1, 2), where=aperture))
    x, y = (origins + middle + centres + 1).T
    columns = {
        "X_IMAGE": x,
        "Y_IMAGE": y,
        "FLUX_APER": flux,
        "FLUXERR_APER": flux_error,
        "SNR_WIN": flux / flux_error,
        "FLUX_RADIUS": _half_light_radii(light, distance, flux),
        "ELONGATION": np.ones(len(x)),  # read only to select stars
        "VIGNET": _vignets(np.where(usable, stamps, MASKED), centres),
    }
    objects = Table({name: column.astype("f4") for name, column in columns.items()})
    objects["FLAGS"] = np.zeros(len(x), "i2")
    header = _image_header(origins.max(0) + 2 * middle + 1, float(np.nanmedian(errors)), gain)
    hdus = [fits.PrimaryHDU(), header, fits.BinTableHDU(objects, name="LDAC_OBJECTS")]
    fits.HDUList(hdus).writeto(path)


def _vignets(stamps: Array, centres: Array) -> Array:
    """Move each stamp so that its middle is the pixel nearest the centroid, as PSFEx assumes."""
    moves = -np.rint(centres[:, ::-1])
    moved = [shift(s, move, order=0, cval=MASKED) for s, move in zip(stamps, moves, strict=True)]
    return np.array(moved)


def _half_light_radii(light: Array, distance: Array, flux: Array) -> Array:
    radii = np.arange(0.1, light.shape[1] / 2, 0.1)
    inside = [np.sum(light * np.clip(radius - distance + 0.5, 0, 1), (1, 2)) for radius in radii]
    growth = np.maximum.accumulate(inside).T
    return np.array([np.interp(f / 2, curve, radii) for f, curve in zip(flux, growth, strict=True)])


def _image_header(size: Array, sky_noise: float, gain: float) -> fits.BinTableHDU:
    header = fits.Header({"SIMPLE": True, "BITPIX": -32, "NAXIS": 2})
    header.update(NAXIS1=int(size[0]), NAXIS2=int(size[1]), SEXBKDEV=sky_noise, SEXGAIN=float(gain))
    # As one string the cards keep their trailing blanks, without which PSFEx finds no END.
    text = header.tostring(padding=False) + "/".rjust(80)
    column = fits.Column("Field Header Card", f"{len(text)}A", array=[text])
    table = fits.BinTableHDU.from_columns([column], name="LDAC_IMHEAD")
    table.header["TDIM1"] = f"(80,{len(text) // 80})"
    return table
