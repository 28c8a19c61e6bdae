"""From the measured chips to one result, with magnitudes, units and metadata."""

from collections.abc import Callable, Sequence

from .._calibration.artificial import Target
from .._calibration.magnitudes import set_unit, shared_unit, stacked, with_magnitudes
from .._calibration.metadata import describe_chips, describe_columns
from .._joint.flags import MEANINGS
from .._photometry.measured import Measured
from .._psf.model import RCAPSF
from .result import Photometry, Run


def make_result(
    chips: Sequence[Measured], psf: RCAPSF, run: Run, target_of: Callable[[Measured], Target]
) -> Photometry:
    """Stack and calibrate the chips. A joint fit is one chip, and has epochs."""
    first = chips[0]
    calibrated = run.calibration.solve(chips)
    limits = run.is_listed or first.epochs is not None
    pairs = [
        with_magnitudes(chip, chip.epochs, one, limits=limits)
        for chip, one in zip(chips, calibrated, strict=True)
    ]
    table, epochs = stacked([table for table, _ in pairs]), pairs[0][1]
    unit = shared_unit(chips)
    for band in first.bands:
        set_unit(table, unit, band.suffix)
    meta = run.meta | describe_chips(chips, calibrated)
    if first.left_out:
        meta["left_out"] = list(first.left_out)
    meanings = None if epochs is None else MEANINGS
    table.meta = meta | describe_columns(table.colnames, meanings)
    if epochs is not None:
        set_unit(epochs, unit)
        epochs.meta = meta | describe_columns(epochs.colnames, meanings)
    zero_points = [one.zero_points[0] for one in calibrated]
    return Photometry(table, psf, epochs, chips, zero_points, run, target_of)
