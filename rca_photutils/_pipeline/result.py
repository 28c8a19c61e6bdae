"""What `measure_stars` returns, and how the chips' fluxes become its calibrated tables."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from astropy.table import Table, vstack
from tqdm import tqdm

from .._base.errors import RCAWarning
from .._calibration import artificial
from .._calibration.magnitudes import add_magnitudes, set_unit, shared_unit
from .._calibration.metadata import describe_chips, describe_columns
from .._calibration.zero_points import INSTRUMENTAL, Calibration, ZeroPoint, flux_zero_point
from .._psf.model import RCAPSF
from .image_fit import FitOptions
from .lone_trials import lone_target
from .photometry import Measured


@dataclass(frozen=True)
class Run:
    """What the result needs to know of the call that made it."""

    options: FitOptions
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
    _zero_points: Sequence[ZeroPoint | None]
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
        artificial.check_count(n)
        rng = np.random.default_rng(rng)
        tables = []
        counts = map(len, np.array_split(range(n), len(self._chips)))
        with tqdm(desc="Adding", total=n, unit=" stars", disable=not self._run.progress_bar) as bar:
            for chip, zero_point, count in zip(self._chips, self._zero_points, counts, strict=True):
                if count:
                    of_flux = flux_zero_point(zero_point or INSTRUMENTAL, chip.total)
                    target = self._target_of(chip)
                    tables.append(artificial.try_stars(target, count, of_flux, rng, bar.update))
        stars = vstack(tables)
        set_unit(stars, self.table["flux"].unit)
        stars.meta = {**self.table.meta, **artificial.describe_trials(stars)}
        stars.meta["mags"] = "zp - 2.5 log10(flux_total), with zp = 0 where it is unknown"
        return stars

    def __repr__(self) -> str:
        images = len(self._chips) if self.epochs is None else len(set(self.epochs["image"]))
        return f"<Photometry: {len(self.table)} rows from {images} image(s)>"


def separate_result(chips: Sequence[Measured], psf: RCAPSF, run: Run) -> Photometry:
    """Join the tables of chips that were each measured alone, and have their own zero points."""
    _check_filters(chips, run.calibration)
    zero_points = [run.calibration.zero_point(chip) for chip in chips]
    of_flux = [
        flux_zero_point(one, chip.total) for one, chip in zip(zero_points, chips, strict=True)
    ]
    table = vstack([chip.table for chip in chips]).copy(copy_data=False)
    add_magnitudes(table, np.repeat(of_flux, [len(c.table) for c in chips]), limits=run.is_listed)
    set_unit(table, shared_unit(chips))
    table.meta = run.meta | describe_chips(chips, zero_points) | describe_columns(table.colnames)
    target_of = partial(lone_target, options=run.options)
    return Photometry(table, psf, None, chips, zero_points, run, target_of)


def _check_filters(chips: Sequence[Measured], calibration: Calibration) -> None:
    filters = sorted({chip.image.filter for chip in chips if chip.image.filter})
    if len(filters) > 1 and (calibration.given is not None or calibration.reference is not None):
        setting = "`reference`" if calibration.given is None else "`zero_point`"
        message = f"One {setting} serves images in several filters ({', '.join(filters)})."
        warnings.warn(f"{message} Measure each filter by itself.", RCAWarning, stacklevel=2)
