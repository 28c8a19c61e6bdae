"""The colour-magnitude diagram of a photometry report."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from matplotlib.figure import Figure

from .._calibration.filters import blueness
from .._calibration.magnitudes import magnitude
from .._numerics.arrays import Array
from .._results.result import Photometry
from . import page
from .figures import WIDTH

SHOWN_DIAGRAMS = 3
LARGEST_ERROR = 0.2  # of a colour that is drawn, in magnitudes


def color_magnitude(result: Photometry) -> Iterator[str]:
    """Yield the section on each pair of filters, if the images are in several."""
    bands = {band.image.filter or "unknown": band for band in result._chips[0].bands}
    if len(bands) == 1 and len({chip.image.filter for chip in result._chips}) == 1:
        return
    yield page.tag("h2", "Colour and magnitude")
    if len(bands) == 1:
        yield page.tag("p", "The diagram needs one list of stars for all filters. Add --joint.")
    for line in result.table.meta.get("zp_other", []):
        yield page.tag("p", line)
    table = result.table
    pairs = combinations(sorted(bands, key=blueness, reverse=True), 2)
    for names in list(pairs)[:SHOWN_DIAGRAMS]:
        suffixes = [bands[name].suffix for name in names]
        flux, error = (np.array([table[c + end] for end in suffixes]) for c in ("flux", "flux_err"))
        is_calibrated = all("mag" + end in table.colnames for end in suffixes)
        mags = [table["mag" + end] for end in suffixes] if is_calibrated else magnitude(flux, 0)
        relative = error / np.where(flux > 0, flux, np.nan)
        shown = np.hypot(*relative) < LARGEST_ERROR
        figure = _diagram(np.array(mags)[:, shown], table["flags"].data[shown] != 0, names)
        caption = (
            f"{shown.sum()} of {len(table)} sources, whose colours are good to about "
            f"{LARGEST_ERROR} magnitudes. Flagged ones are orange."
        )
        remark = " A filter has no zero point, so the magnitudes are instrumental."
        yield page.picture(figure, caption + remark * (not is_calibrated))


def _diagram(mags: Array, is_flagged: Array, names: tuple[str, str]) -> Figure:
    blue, red = mags
    figure = Figure((WIDTH, 0.7 * WIDTH), layout="constrained")
    axes = figure.subplots()
    size = np.clip(100 / np.sqrt(len(red) + 1), 1, 12)
    for rows, color in ((is_flagged, "tab:orange"), (~is_flagged, "black")):
        axes.scatter((blue - red)[rows], red[rows], size, color, linewidths=0)
    axes.set_xlabel(" - ".join(names), parse_math=False)
    axes.set_ylabel(names[1], parse_math=False)
    axes.invert_yaxis()
    return figure
