"""What `measure_stars` returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table, vstack
from tqdm import tqdm

from .._base.errors import RCAError, whole_number
from .._base.limits import MAX_STARS
from .._calibration import artificial, completeness
from .._calibration.calibration import Calibration
from .._calibration.magnitudes import set_unit, shared_unit, stacked, with_magnitudes
from .._calibration.metadata import describe_chips, describe_flags
from .._calibration.zero_points import ZeroPoint
from .._photometry.measured import Measured
from .._psf.model import RCAPSF

if TYPE_CHECKING:
    from .light_curve import LightCurve


@dataclass(frozen=True)
class Run:
    """What the result needs to know of the call that made it."""

    calibration: Calibration
    is_listed: bool  # whether a catalogue chose the rows, which may then be no detections
    meta: dict[str, Any]
    progress_bar: bool


@dataclass(frozen=True, eq=False, repr=False)
class Photometry:
    """What `measure_stars` returns."""

    table: Table
    psf: RCAPSF
    epochs: Table | None
    _chips: Sequence[Measured]
    _zero_points: Sequence[ZeroPoint]
    _run: Run
    _target_of: Callable[[Measured], artificial.Target]

    @property
    def residual(self) -> Any:
        """The image less its sky and stars, or a list of them for several images or chips."""
        return self._images([chip.scene.residual for chip in self._chips if chip.scene])

    @property
    def sky(self) -> Any:
        """The sky, or a list of them."""
        return self._images([chip.scene.sky for chip in self._chips if chip.scene])

    @staticmethod
    def _images(images: list[Any]) -> Any:
        return images[0] if len(images) == 1 else images

    def light_curve(self, id: int) -> "LightCurve":
        """Return one source's flux in each image of a joint fit that has a time.

        Parameters
        ----------
        id : int
            The source's ``id`` in ``table``. With a catalogue that is its row, counted from 1.

        Returns
        -------
        `~astropy.timeseries.TimeSeries`
            ``time``, ``flux``, ``flux_err``, ``flags`` and the other columns of ``epochs``, in
            order of time. That is BJD in TDB if the place on the sky is known, and else MJD in
            UTC. ``plot(ax=None)`` draws it. See :doc:`/light_curves`.
        """
        from .light_curve import light_curve_of

        if self.epochs is None:
            raise RCAError("Light curves need one star list for all images. Add `joint=True`.")
        return light_curve_of(self.epochs, id)

    def artificial_stars(self, n: int, rng: Any = None) -> Table:
        """Add stars to copies of the images, a few at a time, and search and fit those again.

        Parameters
        ----------
        n : int
            The number of stars, which several chips share equally.
        rng : `numpy.random.Generator` or int, optional
            Draws their positions, fluxes and photon noise.

        Returns
        -------
        `~astropy.table.Table`
            A row for each star, with the columns of :doc:`/calibration`. The metadata hold the
            completeness, bias and scatter by magnitude and place.

        Examples
        --------
        >>> from rca_photutils import measure_stars, simulate_image
        >>> image, truth = simulate_image(40, shape=(200, 200), fwhm=2.0, rng=1)
        >>> stars = measure_stars(image, progress_bar=False).artificial_stars(20, rng=1)
        >>> bool(stars["found"][stars["flux_true"].argmax()])
        True
        """
        whole_number("n", n, 1, MAX_STARS)
        rng = np.random.default_rng(rng)
        tables = []
        counts = map(len, np.array_split(range(n), len(self._chips)))
        with tqdm(desc="Adding", total=n, unit=" stars", disable=not self._run.progress_bar) as bar:
            for chip, zero_point, count in zip(self._chips, self._zero_points, counts, strict=True):
                if count:
                    of_flux = partial(zero_point.at, total=chip.total, unknown=0)
                    target = self._target_of(chip)
                    tables.append(artificial.try_stars(target, count, of_flux, rng, bar.update))
        stars = vstack(tables)
        set_unit(stars, self.table["flux"].unit)
        stars.meta = {**self.table.meta, **completeness.summary(stars)}
        return stars

    def __repr__(self) -> str:
        images = len(self._chips) if self.epochs is None else len(set(self.epochs["image"]))
        return f"<Photometry: {len(self.table)} rows from {images} image(s)>"


def make_result(
    chips: Sequence[Measured],
    psf: RCAPSF,
    run: Run,
    target_of: Callable[[Measured], artificial.Target],
) -> Photometry:
    """Stack and calibrate the chips. A joint fit is one chip, and has epochs."""
    first = chips[0]
    calibrated = run.calibration.solve(chips)
    limits = run.is_listed or first.epochs is not None
    pairs = [
        with_magnitudes(chip, one, limits) for chip, one in zip(chips, calibrated, strict=True)
    ]
    table, epochs = stacked([table for table, _ in pairs]), pairs[0][1]
    unit = shared_unit(chips)
    for band in first.bands:
        set_unit(table, unit, band.suffix)
    meta = run.meta | describe_chips(chips, calibrated)
    if first.left_out:
        meta["left_out"] = list(first.left_out)
    table.meta = meta | {"flags": describe_flags(is_joint=epochs is not None)}
    if epochs is not None:
        set_unit(epochs, unit)
        epochs.meta = dict(table.meta)
    zero_points = [one.zero_points[0] for one in calibrated]
    return Photometry(table, psf, epochs, chips, zero_points, run, target_of)
