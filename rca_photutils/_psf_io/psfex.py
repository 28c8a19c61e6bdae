"""Reading PSFEx's ``.psf`` files (Bertin 2011): one PSF_DATA table for each chip."""

import re
from math import comb, prod
from numbers import Real

import numpy as np
from astropy.io import fits

from .._base import limits
from .._base.errors import RCAError, warn
from .._field.labels import Label, Labels
from .._field.polynomial import ChipPolynomials, Polynomial, exponents
from .._field.psf_field import PSFField
from .._numerics.arrays import Array
from .._numerics.sampling import half_extent_px, regrid

LANCZOS_ORDER = 3  # as in PSFEx, whose samples are fitted through it, and in GalSim's reader
MAX_VARIABLES = 16  # far above the four that PSFEx allows
MAX_TERMS = 10_000  # a polynomial of degree 10 in four variables has 1,001
MAX_SAMPLES = 2**27  # of all chips on their common grid: 1 GB
STEP_RANGE_PX = (0.01, 100.0)  # far beyond any real sampling, either way
PIXEL_POSITION = re.compile(r"([XY])(WIN|PEAK|PSF|MODEL)?_IMAGE(_DBL)?")
OTHER_POSITION = re.compile(r"[XY]\w*_(WORLD|FOCAL|MAMA)|(ALPHA|DELTA)\w*|\w*_[XY]")

ChipTable = tuple[fits.Header, Array]  # its cards, and its PSF_MASK


def psfex_tables(hdus: fits.HDUList) -> dict[Label, ChipTable]:
    """Return each chip's table in an open file. Chips that have no name are numbered from 1."""
    found: list[ChipTable] = []
    for hdu in hdus:
        columns = {str(value).upper() for value in hdu.header["TTYPE*"].values()}
        if isinstance(hdu, fits.BinTableHDU) and "PSF_MASK" in columns:
            is_merged = "PSFAXIS1" in columns
            found += map(_unmerged, hdu.data) if is_merged else [(hdu.header, hdu.data["PSF_MASK"])]
    names = [header.get("CCDNAME", "") for header, _ in found]
    are_named = all(names) and len(set(names)) == len(names)
    return dict(zip(names if are_named else range(1, len(found) + 1), found, strict=True))


def _unmerged(row: fits.FITS_record) -> ChipTable:
    """Undo the Legacy Surveys' merging, which makes columns of the cards and pads the arrays."""
    cells = {name.upper(): row[name] for name in row.array.names}
    cube = np.array(cells["PSF_MASK"], ndmin=3)
    names = filter(re.compile(r"(POL|PSF)\w{1,5}|CCDNAME").fullmatch, cells)
    cards = {x: cells[x] for x in names if np.isscalar(cells[x]) and cells[x] == cells[x]}  # no NaN
    return fits.Header(cards), cube[tuple(slice(cells.get(f"PSFAXIS{n}")) for n in (3, 2, 1))]


def read_psfex(tables: dict[Label, ChipTable], name: str) -> PSFField:
    """Return the model in these chips' tables. Cards that other tools drop are inferred."""
    # PSFEx marks a chip on which it accepted no star by a zero step.
    empty = [chip for chip, (header, _) in tables.items() if header.get("PSF_SAMP") == 0]
    if len(empty) == len(tables):
        raise RCAError(
            f"{name} holds no model: PSFEx accepted no star. Loosen its SAMPLE settings, or "
            "use `rca-psf build`."
        )
    if empty:
        warn(f"PSFEx accepted no star on chips {empty} of {name}, which are left out.")
    fields = {chip: _chip(*table, name) for chip, table in tables.items() if chip not in empty}
    return next(iter(fields.values())) if len(tables) == 1 else _mosaic(fields, name)


def _number(header: fits.Header, key: str, default: float | None = None) -> float:
    value = header.get(key, default)
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise ValueError(f"{key} is {'missing' if value is None else repr(value)}")
    return float(value)


def _count(header: fits.Header, key: str, low: int, high: int, default: int | None = None) -> int:
    value = _number(header, key, default)
    if not (value.is_integer() and low <= value <= high):
        raise ValueError(f"{key} is {value:g}, not a whole number from {low} to {high}")
    return int(value)


def _chip(header: fits.Header, values: Array, name: str) -> PSFField:
    step = _number(header, "PSF_SAMP", 1.0)  # SourceExtractor's default
    if not STEP_RANGE_PX[0] <= step <= STEP_RANGE_PX[1]:
        raise ValueError(f"PSF_SAMP is {step:g}")
    cube = _cube(header, values)
    powers = _powers(header, len(cube))
    axes, centre, span = _variables(header, powers, name)
    # Any other variable is held at its zero point, where the terms that contain it vanish.
    kept = ~powers[:, ~axes.any(1)].any(1)
    cube = cube[kept]
    fluxes = cube.sum((1, 2)) * step**2
    if not fluxes[0] > 0:
        raise ValueError("its PSF has no positive flux")
    polynomial = Polynomial(powers[kept] @ axes, centre, span, fluxes / fluxes[0])
    bounds = np.c_[centre - abs(span) / 2, centre + abs(span) / 2].ravel()
    return PSFField(cube / fluxes[0], polynomial, 1 / step, bounds, LANCZOS_ORDER)


def _cube(header: fits.Header, values: Array) -> Array:
    """Return the basis ``[term, y, x]``, with the PSF's centre in the middle."""
    most = limits.MAX_STAMP_SIZE * limits.MAX_OVERSAMPLING
    sides = values.shape if values.ndim >= 3 else (None, None)  # a row for all terms, or for each
    shape = [_count(header, f"PSFAXIS{axis}", 1, most, sides[-axis]) for axis in (2, 1)]
    terms = _count(header, "PSFAXIS3", 1, MAX_TERMS, values.size // prod(shape))
    if values.size != terms * prod(shape) or values.size > MAX_SAMPLES:
        raise ValueError(f"PSF_MASK has {values.size} values, too many or not as PSFAXIS says")
    if not np.isfinite(values).all():
        raise ValueError("PSF_MASK holds NaN or infinite values")
    # PSFEx centres a PSF on sample ``size // 2``, which for an even size is not the middle.
    cube = np.array(values, float).reshape(terms, *shape)
    return np.pad(cube, [(0, 0), *((0, 1 - size % 2) for size in shape)])


def _powers(header: fits.Header, terms: int) -> Array:
    """Return the exponents ``[term, variable]``."""
    variables = _count(header, "POLNAXIS", 0, MAX_VARIABLES, len(header["POLZERO*"]))
    groups = [_count(header, f"POLGRP{i + 1}", 1, MAX_VARIABLES, 1) - 1 for i in range(variables)]
    implied = next((n for n in range(terms) if comb(n + variables, n) == terms), None)
    degrees = [
        _count(header, f"POLDEG{group + 1}", 0, MAX_TERMS, None if any(groups) else implied)
        for group in range(max(groups, default=-1) + 1)
    ]
    expected = prod(comb(degree + groups.count(g), degree) for g, degree in enumerate(degrees))
    if expected != terms:
        raise ValueError(f"its polynomial has {expected} terms but PSF_MASK has {terms}")
    return exponents(groups, degrees)


def _variables(header: fits.Header, powers: Array, name: str) -> tuple[Array, Array, Array]:
    """Return which variable is x and which y, as ``[variable, (x, y)]``, and their scaling."""
    axes = np.zeros((powers.shape[1], 2), int)
    centre = np.zeros(2)
    span = np.ones(2)
    for i in np.flatnonzero(powers.any(0)):
        label = str(header.get(f"POLNAME{i + 1}", "")).strip().upper()
        zero, scale = (_number(header, f"{key}{i + 1}") for key in ("POLZERO", "POLSCAL"))
        if match := PIXEL_POSITION.fullmatch(label):
            axis = "XY".index(match[1])
            if axes[:, axis].any() or abs(scale) < 1e-6:
                raise ValueError(f"{label} appears twice, or its POLSCAL is zero")
            axes[i, axis] = 1
            centre[axis] = zero - 1  # PSFEx is one-based
            span[axis] = scale
        elif not label or OTHER_POSITION.fullmatch(label):
            raise RCAError(
                f"The PSF in {name} varies with {label!r}, which is not a SourceExtractor pixel "
                "position. Rerun PSFEx with PSFVAR_KEYS X_IMAGE,Y_IMAGE."
            )
        else:
            warn(f"The PSF in {name} also varies with {label!r}, which is held at {zero:g}.")
    return axes, centre, span


def _mosaic(chips: dict[Label, PSFField], name: str) -> PSFField:
    """Put the chips on one grid: PSFEx may give each a sampling of its own."""
    fields = list(chips.values())
    samplings = {field.oversampling for field in fields}
    common = max(samplings)
    order = LANCZOS_ORDER
    if len(samplings) > 1:  # interpolating a second time must then lose next to nothing
        common *= 2
        order = PSFField.lanczos_order
    half = np.max([half_extent_px(f.components, f.oversampling) for f in fields], axis=0)
    if sum(len(f.components) for f in fields) * np.prod(2 * half * common + 1) > MAX_SAMPLES:
        raise RCAError(f"The chips of {name} are too large to hold together. Split the file.")
    cubes = [regrid(f.components, f.oversampling, common, half, LANCZOS_ORDER) for f in fields]
    polynomials = tuple(f.coefficients for f in fields if isinstance(f.coefficients, Polynomial))
    corners = np.array([field.bounds for field in fields])
    bounds = np.where([True, False] * 2, corners.min(0), corners.max(0))
    coefficients = ChipPolynomials(polynomials, Labels(chips=tuple(chips)))
    return PSFField(np.concatenate(cubes), coefficients, common, bounds, order)
