"""The rows' light curves and mean fluxes, one filter at a time."""

import numpy as np
from astropy.table import Table
from scipy.spatial import KDTree

from .._numerics.arrays import TINY, Array
from .._numerics.robust import PRESENT_SIGMA, SURE_SIGMA
from .._numerics.sampling import is_on
from .._photometry import flags
from .frames import by_filter, typical_fwhm
from .light_curves import Curves, error_model, lone_detections, outliers, weighted_mean
from .measurements import Measurements
from .night import Night

STEADY_CHI2 = 2.0  # per degree of freedom: a steady star may reach this by chance
ALIGNED_FWHMS = 0.015  # errors of the alignment and of the PSF seem to move any star this far
MOVED_SHARE = 0.4  # of a curve's changes: it flags simulated drifts of 0.01 to 0.7 FWHM a frame
FEWEST_FOR_VARIABILITY = 5  # epochs, or most of a shorter night's: two may differ by one blemish


def with_fluxes(table: Table, night: Night, source: Array) -> tuple[Table, dict[str, Array]]:
    """Return the table with its mean fluxes, and the epochs' columns ``[frame, row]``.

    Each row gets the light of all the list's stars whose ``source`` it is.
    """
    table = table.copy()
    frames, rows = night.frames, table.columns.pop("row").data
    measured = night.measured.of_sources(source, rows)
    xy = np.array([frame.transform.to_frame(np.c_[table["x"], table["y"]]) for frame in frames])
    # A saturated or cut-off star changes with the seeing and the pointing, and so does a galaxy.
    is_sound = ~measured.has(flags.SATURATED | flags.CLOUD)
    is_sound &= table["flags"].data & (flags.EXTENDED | flags.GLARE) == 0
    is_sound &= [is_on(own, one.shape, -one.fwhm) for one, own in zip(frames, xy, strict=True)]

    error = np.full(measured.flux.shape, np.nan)
    is_outlier = np.zeros(error.shape, bool)
    showings = np.zeros(len(table), int)  # 1 if a single frame shows the source, and more if more
    moves = np.zeros(len(table), bool)
    is_clear = night.stars.is_listed[rows]
    places = night.stars.xy
    apart_fwhms = KDTree(places).query(places[rows], 2)[0][:, 1] / typical_fwhm(frames)
    for suffix, numbers in by_filter(frames).items():
        total = frames[numbers[0]].total
        numbers = sorted(numbers, key=lambda number: frames[number].image.mjd or np.inf)
        field, own = night.measured.of_frames(numbers), measured.of_frames(numbers)
        curves = own.curves.widened(
            *error_model(field.curves.without(field.has(flags.UNCLEAN | flags.CLOUD)))
        )
        is_lone = lone_detections(curves)
        error[numbers], is_outlier[numbers] = curves.error, is_lone | outliers(curves)
        moves |= _moves(curves, own.moved, apart_fwhms)
        is_shown = curves.mean > PRESENT_SIGMA * curves.mean_error
        showings += np.where(is_lone.any(0), 1, is_shown * curves.count)

        kept = curves.without(is_outlier[numbers])
        flux, flux_err = _mean_flux(kept, own, night.blending[rows])
        # The frames' scatter may refute a source that their sum seemed to show.
        is_clear |= (flux > PRESENT_SIGMA * flux_err) | (kept.flux > SURE_SIGMA * kept.error).any(0)
        sound = kept.without(~is_sound[numbers])
        is_enough = sound.count >= min(FEWEST_FOR_VARIABILITY, len(numbers) // 2 + 1)
        table[f"flux{suffix}"] = flux
        table[f"flux_err{suffix}"] = flux_err
        table[f"flux_total{suffix}"] = flux * total
        table[f"n_images{suffix}"] = kept.count
        table[f"variability{suffix}"] = np.where(is_enough, sound.variability, np.nan)

    in_one_image = (showings == 1) & (len(frames) > 1)
    table["flags"] |= np.where(in_one_image, flags.ONE_IMAGE, flags.OUTLIER * is_outlier.any(0))
    moves &= ~(night.has_templates & night.stars.is_listed[rows])  # its host is gone
    moving = flags.MOVING * (moves & ~in_one_image)
    table["flags"] |= moving
    table["flags"] |= flags.DOUBTFUL * ~(is_clear | in_one_image)
    table["flags"] |= flags.NOT_POSITIVE * (table["flux"].data <= 0)
    return table, {
        "x": xy[..., 0],
        "y": xy[..., 1],
        "flux": measured.flux.astype(float),
        "flux_err": error,
        "flags": measured.flags
        | moving
        | is_outlier * np.where(in_one_image, flags.ONE_IMAGE, flags.OUTLIER),
    }


def _moves(curves: Curves, moved: Array, apart_fwhms: Array) -> Array:
    """Return which curves vary because their light moves, to a neighbour or off its place."""
    shifts, changes = (
        np.sqrt(weighted_mean(values**2, curves.weights))
        for values in (moved.astype(float), curves.flux - curves.mean)
    )
    shifts = (shifts - ALIGNED_FWHMS * np.abs(curves.mean)).clip(0)
    # For Gaussian stars, a shift gives about this much to a neighbour, and loses this much more.
    given = 2 * np.exp(-(apart_fwhms**2)) * shifts
    lost = np.log(4) * shifts * (shifts / np.fmax(curves.mean, shifts).clip(TINY))
    return (given + lost > MOVED_SHARE * changes) & (curves.variability > curves.chance_variability)


def _mean_flux(curves: Curves, measured: Measurements, blending: Array) -> tuple[Array, Array]:
    """Return the mean of each curve, and its error."""
    # Weights that follow the flux would pull a variable's mean down, so its scatter joins them.
    excess = curves.count * np.fmax(curves.variability**2 - STEADY_CHI2, 0)
    averaged = Curves(curves.flux, np.hypot(curves.error, curves.mean_error * np.sqrt(excess)))
    # Unresolved stars and a rough sky show in no scatter, and matter less as the list deepens.
    unseen = (measured.flux_err**2 - measured.random_err**2).clip(0)
    unseen = weighted_mean(unseen, curves.weights) / curves.count.clip(1)
    return averaged.mean, np.sqrt((blending * averaged.mean_error) ** 2 + unseen)
