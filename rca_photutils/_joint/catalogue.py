"""From frames that are placed to the finished tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from astropy.table import Table

from .._base.errors import NoStarsError, RCAError
from .._base.limits import MAX_STARS
from .._numerics.arrays import Array
from .._photometry.fit import Fit
from .._photometry.listing import check_positions, listed_first, listed_rows, without_repeats
from .._photometry.star_list import StarList
from .epoch import fit_epoch, measure_epoch
from .first_look import FirstLook
from .frames import Frame, covering_grid
from .measurements import Measurements
from .shared_list import SharedFit, Solution, first_list
from .sources import detected_rows, source_table
from .spikes import with_spikes
from .store import Store
from .tables import with_fluxes


@dataclass(frozen=True)
class Catalogue:
    """The stars, their light curves, and the first frame's fit with them."""

    table: Table
    epochs: Table
    fit: Fit


def make_catalogue(
    store: Store,
    frames: Sequence[Frame],
    looks: Mapping[int, FirstLook],
    listed: StarList | None,
    threshold: float,
) -> Catalogue:
    """Fit one list of stars to all the frames, and then each star's flux to each frame."""
    placements = {frame.index: frame.placement for frame in frames}
    fwhm = _typical_psf(frames, looks)[0]
    solution = _solve(store, frames, looks, listed, threshold)
    stars = solution.stars
    epochs = store.map(measure_epoch, placements, stars)
    measured = Measurements.gather(epochs, frames, len(stars))

    table = source_table(solution, measured, fwhm)
    if listed is None:
        source = table["source"].data
        table = detected_rows(table, threshold, fwhm)
        _check_count(len(table), threshold)
    else:
        source = table["row"].data
        table = listed_rows(table, listed, fwhm)
    rows = table["row"].data
    table.remove_columns(["significance", "source", "row"])
    measured = measured.of_sources(source, rows)
    table, light_curves = with_fluxes(table, measured, solution.blending[rows], frames)
    if listed is None:
        table, light_curves = with_spikes(table, light_curves, frames, looks)
    first = frames[0]
    return Catalogue(
        table, light_curves, fit_epoch(store.load(first.index), first.placement, stars)[1]
    )


def _solve(
    store: Store,
    frames: Sequence[Frame],
    looks: Mapping[int, FirstLook],
    listed: StarList | None,
    threshold: float,
) -> Solution:
    """Fit the list on a grid that covers all the frames, and return it on the first's pixels."""
    low, high = covering_grid(frames, looks)
    placements = {
        frame.index: replace(frame.placement, transform=frame.placement.transform.with_origin(low))
        for frame in frames
    }
    fwhm, area = _typical_psf(frames, looks)
    shape = tuple((high - low + 1).astype(int)[::-1].tolist())
    shared = SharedFit(store, placements, shape, fwhm, area, threshold)
    stars = first_list(looks, placements)
    _check_count(len(stars) + (listed is not None), threshold)
    stars = shared.deepen(stars)
    if listed is not None:
        listed = _shifted(listed, -low)
        check_positions(listed, stars, fwhm, frames[0].name)
        stars = listed_first(stars, without_repeats(listed, fwhm), fwhm)
    solution = shared.settle(stars)
    return replace(solution, stars=_shifted(solution.stars, low))


def _shifted(stars: StarList, offset: Array) -> StarList:
    return replace(stars, xy=stars.xy + offset, listed_xy=stars.listed_xy + offset)


def _typical_psf(frames: Sequence[Frame], looks: Mapping[int, FirstLook]) -> tuple[float, float]:
    """Return the median FWHM and noise-equivalent area, in the first frame's pixels."""
    zoom = np.array([frame.placement.transform.magnification for frame in frames])
    fwhm = [looks[frame.index].guides.fwhm for frame in frames] / zoom
    area = [looks[frame.index].area for frame in frames] / zoom**2
    return float(np.median(fwhm)), float(np.median(area))


def _check_count(count: int, threshold: float) -> None:
    if not count:
        raise NoStarsError(
            f"Found no sources in the images above {threshold:g} sigma. Lower `threshold`, or "
            "give their positions with `catalog`."
        )
    if count > MAX_STARS:
        raise RCAError(f"Found over {MAX_STARS:,} sources in the images. Raise `threshold`.")
