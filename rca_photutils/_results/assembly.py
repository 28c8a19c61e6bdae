"""From the measured chips to one result, with magnitudes, units and metadata."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from astropy.table import Table, vstack

from .._base.errors import RCAWarning
from .._calibration.artificial import Target
from .._calibration.magnitudes import add_magnitudes, set_unit, shared_unit
from .._calibration.metadata import describe_chips, describe_columns
from .._calibration.zero_points import Calibration, ZeroPoint, flux_zero_point, from_header
from .._joint.flags import MEANINGS
from .._psf.model import RCAPSF
from .measured import Measured
from .result import Photometry, Run


def make_result(
    chips: Sequence[Measured], psf: RCAPSF, run: Run, target_of: Callable[[Measured], Target]
) -> Photometry:
    """Stack and calibrate the chips. A joint fit is one chip, and has epochs."""
    first = chips[0]
    table = vstack([chip.table for chip in chips]).copy(copy_data=False)
    epochs = None if first.epochs is None else first.epochs.copy(copy_data=False)
    zero_points, notes = _calibrate(table, epochs, chips, run)
    unit = shared_unit(chips)
    for band in first.bands:
        set_unit(table, unit, band.suffix)
    meta = run.meta | describe_chips(chips, zero_points) | notes
    if first.left_out:
        meta["left_out"] = list(first.left_out)
    meanings = None if epochs is None else MEANINGS
    table.meta = meta | describe_columns(table.colnames, meanings)
    if epochs is not None:
        set_unit(epochs, unit)
        epochs.meta = meta | describe_columns(epochs.colnames, meanings)
    return Photometry(table, psf, epochs, chips, zero_points, run, target_of)


def _calibrate(
    table: Table, epochs: Table | None, chips: Sequence[Measured], run: Run
) -> tuple[list[ZeroPoint | None], dict[str, list[str]]]:
    """Add the magnitudes. Return each chip's zero point, and metadata on its other filters'."""
    _check_filters(chips, run.calibration)
    zero_points = [
        run.calibration.zero_point(replace(chip, table=chip.bands[0].stars)) for chip in chips
    ]
    of_flux = [
        flux_zero_point(one, chip.total) for one, chip in zip(zero_points, chips, strict=True)
    ]
    of_rows = np.repeat(of_flux, [len(chip.table) for chip in chips])
    add_magnitudes(table, of_rows, limits=run.is_listed or epochs is not None)
    notes: dict[str, list[str]] = {}
    if epochs is not None:
        of_epochs = np.full(len(epochs), of_flux[0])
        for band in chips[0].bands[1:]:
            name = band.image.filter or "unknown"
            own = from_header(band.image.zero_point, band.image.zero_point_system)
            of_band = flux_zero_point(own, band.total)
            add_magnitudes(table, of_band, limits=True, suffix=band.suffix)
            of_epochs[epochs["filter"] == name] = of_band
            if own:
                notes.setdefault("zp_other", []).append(f"{name} has {own}")
        add_magnitudes(epochs, of_epochs, limits=True)
    return zero_points, notes


def _check_filters(chips: Sequence[Measured], calibration: Calibration) -> None:
    filters = sorted({chip.image.filter for chip in chips if chip.image.filter})
    if len(filters) > 1 and (calibration.given is not None or calibration.reference is not None):
        setting = "`reference`" if calibration.given is None else "`zero_point`"
        message = f"One {setting} serves images in several filters ({', '.join(filters)})."
        warnings.warn(f"{message} Measure each filter by itself.", RCAWarning, stacklevel=2)
