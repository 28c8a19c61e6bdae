"""One source's light curve, and its picture."""

from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table
from astropy.time import Time
from astropy.timeseries import TimeSeries

from .._base.errors import RCAError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TIME_LABELS = {"bjd_tdb": "BJD (TDB)", "mjd": "MJD"}  # the better first


class LightCurve(TimeSeries):
    """An astropy `~astropy.timeseries.TimeSeries` of one source, which can draw itself."""

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the flux and its error against time. Flagged epochs are hollow.

        Parameters
        ----------
        ax : `~matplotlib.axes.Axes`, optional
            Where to draw. By default on a new figure of pyplot's.
        **style
            Passed to `~matplotlib.axes.Axes.errorbar`.

        Returns
        -------
        `~matplotlib.axes.Axes`
            The axes.
        """
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.figure(layout="constrained").add_subplot()
        draw_curve(ax, self, **style)
        return ax


def light_curve_of(epochs: Table, source: Any) -> LightCurve:
    """Return a source's epochs that have a time, in order of time."""
    is_own = np.asarray(epochs["id"]) == source if np.isscalar(source) else np.zeros(1, bool)
    if not is_own.any():
        ids = epochs["id"]
        raise RCAError(
            f"No source has the id {source!r}. Give one from the table's column 'id', which runs "
            f"from {ids.min()} to {ids.max()}."
        )
    rows = epochs[is_own & np.isfinite(epochs["mjd"])]
    if not len(rows):
        raise RCAError(
            "No image has a time. Add DATE-OBS or MJD-OBS to their headers, or use the fluxes in "
            "`result.epochs`."
        )
    rows = rows[np.argsort(rows["mjd"], kind="stable")]
    if time_column(rows) == "bjd_tdb":
        time = Time(rows["bjd_tdb"].data, format="jd", scale="tdb")
    else:
        time = Time(rows["mjd"].data, format="mjd", scale="utc")
    first = ["flux", "flux_err", "flags"]
    rows = rows[first + [name for name in rows.colnames if name not in (*first, "id")]]
    return LightCurve(data=rows, time=time, meta={**epochs.meta, "id": int(source)})


def time_column(rows: Table) -> str | None:
    """Return the name of the best time that all these epochs have."""
    names = [name for name in TIME_LABELS if name in rows.colnames]
    return next((name for name in names if np.isfinite(rows[name]).all()), None)


def time_axis(axes: "Axes", rows: Table) -> np.ndarray:
    """Label the horizontal axis, and return the place of each row on it."""
    name = time_column(rows)
    axes.locator_params("x", nbins=6)
    if name is None or not np.ptp(rows[name]):
        axes.set_xlabel("image")
        axes.locator_params("x", integer=True)
        return np.arange(1, len(rows) + 1)
    start = np.floor(np.min(rows[name]))
    axes.set_xlabel(f"{TIME_LABELS[name]} \N{MINUS SIGN} {start:.0f}")
    return np.asarray(rows[name]) - start


def filters_of(rows: Table) -> np.ndarray:
    """Return each row's filter. The names are empty if the night has only one."""
    return np.asarray(rows["filter"] if "filter" in rows.colnames else [""] * len(rows))


def draw_curve(axes: "Axes", rows: Table, **style: Any) -> None:
    """Draw one source's epochs, with a colour for each filter."""
    time = time_axis(axes, rows)
    flux, error, flags = (np.asarray(rows[name]) for name in ("flux", "flux_err", "flags"))
    filters = filters_of(rows)
    for name in dict.fromkeys(filters):
        # Matplotlib would take text between dollars for a formula.
        own = {"fmt": "o", "ms": 4, "elinewidth": 0.7, "label": name.replace("$", r"\$")} | style
        clean, flagged = ((filters == name) & which for which in (flags == 0, flags != 0))
        drawn = axes.errorbar(time[clean], flux[clean], error[clean], **own)
        own |= {"color": drawn[0].get_color(), "markerfacecolor": "white", "label": None}
        axes.errorbar(time[flagged], flux[flagged], error[flagged], **own)
    axes.set_ylabel("flux")
    if filters[0]:
        axes.legend()
