"""Which of a fit's stars are reported, and the columns that name them."""

from contextlib import suppress

import numpy as np
from astropy.table import Column, Table

from .._base.errors import NoStarsError, RCAError
from .._base.limits import MAX_STARS
from .._io.chips import Chip
from .._io.image import Image
from .._photometry import flags
from .._photometry.listing import listed_rows
from .._photometry.star_list import StarList
from .._photometry.table import INNER_COLUMNS

RELEASED_COLUMNS = 10  # id to flags. The first release put ra, dec, image and chip right after.
CALIBRATED_COLUMNS = ("mag", "mag_err", "mag_limit", "flux_limit")  # may be added later


def reported_rows(
    fitted: Table, found: Table, listed: StarList | None, threshold: float, fwhm: float, name: str
) -> Table:
    """Return the ``listed`` stars' rows among all those ``fitted``, or else those ``found``."""
    if listed is not None:
        table = listed_rows(fitted, listed, fwhm)
        if (table["flags"] == flags.UNFITTED).all():
            raise NoStarsError(f"Every source on {name} is masked. Check `mask` and `saturation`.")
    elif not len(found):
        raise NoStarsError(
            f"Found no sources in {name} above {threshold:g} sigma. Lower `threshold`, or give "
            "their positions with `catalog`."
        )
    elif len(found) > MAX_STARS:
        raise RCAError(f"Found over {MAX_STARS:,} sources in {name}. Raise `threshold`.")
    else:
        table = found.copy(copy_data=False)
        table.add_column(np.arange(1, len(table) + 1), 0, "id")
    table.remove_columns(INNER_COLUMNS)
    return table


def add_names(table: Table, chip: Chip, image: Image, alone: bool) -> None:
    """Add where each source is on the sky, and which image it is in."""
    columns = []
    with suppress(ValueError, AttributeError):  # no WCS, or coordinates that astropy does not know
        sky = image.wcs.pixel_to_world(table["x"].data, table["y"].data).icrs
        columns += [Column(sky.ra.deg, "ra", unit="deg"), Column(sky.dec.deg, "dec", unit="deg")]
    if not alone:
        columns.append(Column([chip.exposure] * len(table), "image"))
    if chip.in_mosaic:
        columns.append(Column([chip.label] * len(table), "chip"))
    table.add_columns(columns, [RELEASED_COLUMNS] * len(columns))
    # The model's own names, by which photutils' make_model_image draws a table.
    table["x_0"] = table["x"]
    table["y_0"] = table["y"]


def carry_columns(table: Table, catalog: Table) -> None:
    """Append the catalogue's plain columns, with ``_in`` after a name that is taken."""
    for name in catalog.colnames:
        column = catalog[name]
        if isinstance(column, Column) and column.ndim == 1 and column.dtype.kind != "O":
            while name.lower() in (*map(str.lower, table.colnames), *CALIBRATED_COLUMNS):
                name += "_in"
            table[name] = column
