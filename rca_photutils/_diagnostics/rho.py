"""The rho statistics of Rowe 2010 and Jarvis et al. 2016, by TreeCorr."""

from typing import Any

import numpy as np
from astropy.table import Table

from .._base.errors import RCAError, listing, positive_number, require
from .._io.catalogs import as_catalog
from .._io.columns import matching
from .._io.files import is_path
from .._io.options import CatalogOptions
from .._io.values import MISSING, numbers
from .._numerics.arrays import Array
from .._psf.sky import spherical

FACTORS = (("δg", "δg"), ("g", "δg"), ("g δT/T", "g δT/T"), ("δg", "g δT/T"), ("g", "g δT/T"))
SHAPE_COLUMNS = ("g1_data", "g2_data", "T_data", "g1_model", "g2_model", "T_model")  # Piff's names
COLUMNS = ("ra", "dec", *SHAPE_COLUMNS)
PIFF_FLAGS = ("flag_psf", "flag_data", "flag_model")
TRUE = ("true", "t", "yes", "1", "1.0")
FALSE = ("false", "f", "no", "0", "0.0", *MISSING)
PATCHES = 25  # of the jackknife, whose errors are then good to 15%
STARS_A_PATCH = 4  # at least, so that none is empty
EXACT_STARS = 3000  # up to here every pair is binned exactly, in about a second
MAX_BINS = 1000  # the jackknife's covariance grows as the square


def rho_statistics(
    tables: Any, *, min_sep: float = 0.5, max_sep: float = 300.0, bin_size: float = 0.1
) -> Table:
    """Correlate the errors of the model's shape over the sky. It needs the ``lensing`` extra.

    The stars of all the chips and exposures are paired. Only the reserved ones count, if there are
    any, and dropped ones never do. The default bins are Piff's. See :doc:`/lensing`.

    Parameters
    ----------
    tables : astropy.table.Table, path-like, or a list of them
        Each a build's ``result.table``, a file from ``--stars``, or Piff's HSM catalogue.
    min_sep, max_sep : float, optional
        The range of separations, in arcminutes.
    bin_size : float, optional
        The bins' width in the natural logarithm of the separation.

    Returns
    -------
    astropy.table.Table
        A row for each bin that holds a pair: the mean separation ``theta`` in arcminutes,
        ``npairs``, and ``rho1`` to ``rho5`` with their jackknife errors ``rho1_err`` and so on.

    Examples
    --------
    >>> from astropy.wcs import WCS
    >>> from rca_photutils import build_psf, rho_statistics, simulate_image
    >>> image, _ = simulate_image(60, shape=(300, 300), rng=1)
    >>> image.wcs = WCS(dict(CTYPE1="RA---TAN", CTYPE2="DEC--TAN", CDELT1=-1e-4, CDELT2=1e-4))
    >>> rho = rho_statistics(build_psf(image, reserve=0.3, progress_bar=False).table, bin_size=1)
    >>> bool(abs(rho["rho1"]).max() < 1e-3)
    True
    """
    for name, value in {"min_sep": min_sep, "max_sep": max_sep, "bin_size": bin_size}.items():
        positive_number(name, value)
    if not 0 < np.log(max_sep / min_sep) < MAX_BINS * bin_size:
        raise RCAError(
            f"`min_sep` {min_sep:g}, `max_sep` {max_sep:g} and `bin_size` {bin_size:g} do not "
            f"make from 1 to {MAX_BINS} bins."
        )
    tables = tables if isinstance(tables, list | tuple) else [tables]
    stars = np.vstack([np.zeros((0, len(COLUMNS) + 1)), *map(_good_stars, tables)])
    stars = stars[stars[:, -1] == stars[:, -1].max(initial=0)]  # the reserved ones, if any
    stars = np.unique(stars, axis=0)  # a table that is given twice adds nothing
    ra, dec, g1, g2, size, g1_model, g2_model, size_model, _ = stars.T
    g = g1 + 1j * g2
    rho = correlations(
        {"ra": ra, "dec": dec, "ra_units": "deg", "dec_units": "deg"},
        g,
        g - g1_model - 1j * g2_model,
        1 - size_model / size,
        {"min_sep": min_sep, "max_sep": max_sep, "bin_size": bin_size, "sep_units": "arcmin"},
    )
    if not len(rho):
        raise RCAError(
            f"Of the {len(stars)} stars that count, too few are {min_sep:g} to {max_sep:g} "
            "arcminutes apart. Add tables, or change `min_sep` and `max_sep`."
        )
    rho["theta"].unit = "arcmin"
    rho.meta.update(stars=len(stars), reserved=bool(stars[0, -1]))
    return rho


def correlations(
    places: dict[str, Any], g: Array, g_error: Array, size_error: Array, bins: dict[str, Any]
) -> Table:
    """Tabulate rho for complex shears. ``places`` and ``bins`` are TreeCorr's settings."""
    treecorr = require("treecorr", "lensing")
    rho = Table({"theta": [], "npairs": []})
    if len(g) < 2 * STARS_A_PATCH:
        return rho
    count = min(PATCHES, len(g) // STARS_A_PATCH)
    patch = treecorr.Catalog(**places, npatch=count, rng=np.random.default_rng(0)).patch
    patch = np.unique(patch, return_inverse=True)[1]
    fields = {
        name: treecorr.Catalog(**places, g1=values.real, g2=values.imag, patch=patch)
        for name, values in {"g": g, "δg": g_error, "g δT/T": g * size_error}.items()
    }
    bins = bins | ({"bin_slop": 0} if len(g) <= EXACT_STARS else {})
    for number, factors in enumerate(FACTORS, 1):
        pairs = treecorr.GGCorrelation(**bins, var_method="jackknife", cross_patch_weight="simple")
        pairs.process(*(fields[name] for name in dict.fromkeys(factors)), num_threads=1)
        if number == 1:
            rho = Table({"theta": pairs.meanr, "npairs": pairs.npairs.astype(int)})
        rho[f"rho{number}"], rho[f"rho{number}_err"] = pairs.xip, np.sqrt(pairs.varxip)
    return rho[rho["npairs"] > 0]


def _good_stars(table: Any) -> Array:
    """Return the `COLUMNS` and ``reserve`` of the stars that were measured and not dropped."""
    if not (is_path(table) or isinstance(table, Table)):
        raise RCAError(f"Got a {type(table).__name__}. Give result.table, or a file from --stars.")
    name = str(table) if is_path(table) else "the table"
    table = as_catalog(table, CatalogOptions(columns=("ra", "dec")))
    if missing := [column for column in SHAPE_COLUMNS if not matching(table.colnames, column)]:
        raise RCAError(f"{name} lacks {listing(missing)}. Write it with rca-psf build --stars.")
    places = spherical(table["skycoord"])
    if not np.nan_to_num(places).any():  # as Piff writes them
        raise RCAError(f"{name} has no sky positions. Build from an image with a WCS.")
    stars = np.column_stack([places, *(numbers(table, name, each) for each in SHAPE_COLUMNS)])
    is_good = np.isfinite(stars).all(1) & (stars[:, COLUMNS.index("T_data")] > 0)

    def words(column: str) -> Array:  # a text file has no Booleans, and its blanks are masked
        found = matching(table.colnames, column)
        cells: Any = np.ma.asarray(table[found[0]] if found else [""] * len(table)).astype(str)
        return np.char.lower(np.char.strip(cells.filled("")))

    for column in ("dropped", *PIFF_FLAGS):
        is_good &= np.isin(words(column), FALSE)
    if unclear := sorted(set(words("reserve").tolist()) - {*TRUE, *FALSE}):
        raise RCAError(f"{name} has {listing(unclear)} in column 'reserve'. Write True or False.")
    return np.c_[stars, np.isin(words("reserve"), TRUE)][is_good]
