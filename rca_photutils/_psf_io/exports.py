"""A PSF field approximated in other programs' formats."""

import numpy as np
from astropy.io import fits

from .._field.polynomial import exponents, monomials
from .._field.psf_field import PSFField, grid_positions
from .._numerics.arrays import Array
from .._numerics.profiles import fwhm_px
from .._numerics.sampling import half_extent_px, regrid
from .gridded import STDPSF_OVERSAMPLING
from .psfex import LANCZOS_ORDER

MAX_DEGREE = 10  # the most that SourceExtractor takes
MAX_CHOSEN_DEGREE = 6  # higher ones swing too widely just outside the fitted region
GOOD_ENOUGH = 2e-3  # relative RMS error; half of what the readers' interpolation costs
FIT_SIDE = 33  # positions along each axis: three for each degree of the highest polynomial
MARGIN = 0.05  # of the stars' span, also fitted, since a detector reaches past its outer stars
# SourceExtractor and GalSim interpolate with short kernels, which need this many samples across
# the FWHM to stay within about 0.4% of the peak.
SAMPLES_PER_FWHM = 8
MAX_REFINEMENT = 4  # enough for a core two samples wide, the sharpest that a grid can hold
# SourceExtractor's fitting box is at least 2 * PSF_FWHM * PSF_SAMP pixels wide, rounded down. In a
# box under six pixels wide it gives up, and silently reports no flux.
MIN_HALF_BOX_PX = 3.1
STDPSF_SIDE = 9  # photutils takes some other grid sizes for particular instruments' mosaics


def psfex_file(field: PSFField, degree: int | None) -> fits.HDUList:
    """Fit the field with a polynomial: of ``degree``, or the lowest that is good enough."""
    low, high = field.bounds.reshape(2, 2).T
    centre = (low + high) / 2
    span = np.maximum(high - low, 1.0)
    xy = grid_positions(np.c_[centre - span / 2, centre + span / 2], FIT_SIDE, MARGIN)
    degree, mixing = _fit_polynomial(field, xy, (xy - centre) / span, degree)
    cube = np.tensordot(mixing, field.components, 1)
    fwhm = float(fwhm_px(cube[:1], field.oversampling)[0])
    sampling = field.oversampling
    if field.lanczos_order > LANCZOS_ORDER:  # a model from PSFEx was made for their kernel
        sampling *= min(np.ceil(SAMPLES_PER_FWHM / (fwhm * sampling)), MAX_REFINEMENT)
    # Square, which SourceXtractor++ requires.
    half = np.full(2, half_extent_px(cube, field.oversampling).max())
    cube = regrid(cube, field.oversampling, sampling, half, field.lanczos_order)

    terms, height, width = cube.shape
    column = fits.Column(
        "PSF_MASK", f"{cube.size}E", dim=f"({width}, {height}, {terms})", array=cube[None]
    )
    table = fits.BinTableHDU.from_columns([column], name="PSF_DATA")
    table.header["POLNAXIS"] = 2
    for axis, label in enumerate(("X_IMAGE", "Y_IMAGE")):
        table.header[f"POLGRP{axis + 1}"] = 1
        table.header[f"POLNAME{axis + 1}"] = label
        table.header[f"POLZERO{axis + 1}"] = centre[axis] + 1, "one-based"
        table.header[f"POLSCAL{axis + 1}"] = span[axis]
    table.header.update(POLNGRP=1, POLDEG1=degree, PSF_SAMP=1 / sampling)
    table.header["PSF_FWHM"] = max(fwhm, MIN_HALF_BOX_PX * sampling), "sizes SourceExtractor's fit"
    table.header["FWHM_PX"] = fwhm, "the PSF's FWHM in detector pixels"
    table.header.update(PSFNAXIS=3, PSFAXIS1=width, PSFAXIS2=height, PSFAXIS3=terms)
    return fits.HDUList([fits.PrimaryHDU(), table])


def _fit_polynomial(
    field: PSFField, xy: Array, scaled: Array, degree: int | None
) -> tuple[int, Array]:
    """Return the degree, and each term's share of each component."""
    coefficients = field.coefficients(xy)
    flat = field.components.reshape(len(field.components), -1)
    overlaps = flat @ flat.T
    for trial in range(MAX_CHOSEN_DEGREE + 1) if degree is None else [degree]:
        design = monomials(scaled, exponents([0, 0], [trial]))
        mixing = np.linalg.lstsq(design, coefficients, rcond=None)[0]
        lost, whole = (
            ((c @ overlaps) * c).sum() for c in (design @ mixing - coefficients, coefficients)
        )
        if lost <= GOOD_ENOUGH**2 * whole:
            break
    return trial, mixing


def stdpsf_file(field: PSFField) -> fits.HDUList:
    """Sample the field on a grid, in STScI's standard format for effective PSFs."""
    low, high = field.bounds.reshape(2, 2).T
    spacing = np.ceil((high - np.floor(low)) / (STDPSF_SIDE - 1)).clip(1)  # nodes are whole pixels
    xs, ys = (np.floor(low) + spacing * np.arange(STDPSF_SIDE)[:, None]).T
    images = field.images(np.stack(np.meshgrid(xs, ys), -1).reshape(-1, 2))
    half = half_extent_px(images, field.oversampling)
    images = regrid(images, field.oversampling, STDPSF_OVERSAMPLING, half, field.lanczos_order)
    hdu = fits.PrimaryHDU(images.astype(np.float32))
    hdu.header.update(NXPSFS=STDPSF_SIDE, NYPSFS=STDPSF_SIDE)
    for prefix, nodes in (("IPSFX", xs), ("JPSFY", ys)):
        for index, node in enumerate(nodes, 1):
            hdu.header[f"{prefix}{index:02d}"] = int(node) + 1, "one-based"
    return fits.HDUList([hdu])
