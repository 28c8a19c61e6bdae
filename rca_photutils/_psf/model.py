"""The PSF model that photutils fits with."""

from copy import deepcopy
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.modeling import Fittable2DModel, Parameter

from .._base.atomic import PathLike
from .._base.errors import RCAError, warn, whole_number
from .._field.harmonic_field import realization
from .._field.labels import Label, Labels
from .._field.psf_field import PSFField
from .._field.selecting import selected
from .._field.whole import encircled, reach, sampled, whole_images
from .._numerics.arrays import Array
from .._numerics.profiles import fwhm_px
from .._psf_io.rca import write_rca
from .._psf_io.reading import read_psf
from .adapters import gridded_psf, image_psf, interpolated_image, wcs_jacobian
from .evaluator import Evaluator
from .footprint import Footprint, placed
from .photutils_private import forget_grouped_models, registering_star
from .positions import OnChip, is_sky, locate, locate_one, pixel_positions
from .selection import label_index, one_number, require_selected
from .summary import as_text, summarize

MAX_STAMP_SAMPLES = 8193  # along a side, which takes half a gigabyte

if TYPE_CHECKING:
    from astropy.table import Table
    from photutils.psf import GriddedPSFModel, ImagePSF


class RCAPSF(Fittable2DModel):
    """A super-resolved effective PSF whose shape follows ``x_0`` and ``y_0``.

    Get one from `RCABuilder` or from `RCAPSF.read`, not by calling the class. Positions are
    zero-based, and the values include the response of a whole detector pixel.

    Examples
    --------
    >>> from rca_photutils import RCABuilder, find_stars, simulate_image
    >>> image, _ = simulate_image(60, shape=(300, 300), rng=1)
    >>> psf = RCABuilder(progress_bar=False)(find_stars(image, size=13)).psf
    >>> print(f"{psf.fwhm(50, 200):.0f} px, {psf.encircled_energy(2, 50, 200):.1f} within 2 px")
    2 px, 0.9 within 2 px
    >>> psf.evaluate([49, 50, 51], 200, flux=10, x_0=50, y_0=200).round()
    array([1., 3., 1.])
    >>> psf.image([50, 250], [200, 20]).shape
    (2, 39, 39)
    >>> len(psf.realizations(5, rng=1))
    5
    """

    flux = Parameter(default=1.0, description="Total flux of the source")
    x_0 = Parameter(default=0.0, description="Zero-based x of the source's centre")
    y_0 = Parameter(default=0.0, description="Zero-based y of the source's centre")

    # Or astropy would take the type annotations of `evaluate` for units.
    input_units = None
    return_units = None

    def __init__(self, _evaluator: Any = None, /, **kwargs: Any) -> None:
        if not isinstance(_evaluator, Evaluator):
            raise RCAError("Get an RCAPSF from RCABuilder()(stars).psf or from RCAPSF.read(path).")
        self._evaluator = _evaluator
        super().__init__(**kwargs)

    def _with(self, field: PSFField) -> "RCAPSF":
        model = self.copy()
        model._evaluator = Evaluator(field)
        return model

    @property
    def _field(self) -> PSFField:
        return self._evaluator.field

    @property
    def oversampling(self) -> float:
        """Samples per pixel: a whole number, except in some PSFEx files."""
        return self._field.oversampling

    @property
    def components(self) -> Array:
        """The oversampled components ``[component, y, x]`` of the core, read-only."""
        return self._field.components

    @property
    def extent(self) -> tuple[float, ...]:
        """``(x_min, x_max, y_min, y_max)`` of the region that the stars covered."""
        return tuple(self._field.bounds.tolist())

    @property
    def chips(self) -> tuple[Label, ...]:
        """The chips that `select` chooses among."""
        return self._field.labels.chips

    @property
    def exposures(self) -> tuple[Label, ...]:
        """The exposures that `select` chooses among."""
        return self._field.labels.exposures

    @property
    def color_range(self) -> tuple[float, ...] | None:
        """The stars' lowest and highest colour, or None if there is no colour to select."""
        return self._field.labels.colors[::2] or None

    def evaluate(self, x: Any, y: Any, flux: Any = None, x_0: Any = None, y_0: Any = None) -> Any:
        """Compute pixel values.

        Parameters
        ----------
        x, y : array_like
            Centres of the pixels.
        flux, x_0, y_0 : float, optional
            The source. Each defaults to the parameter's current value.

        Returns
        -------
        numpy.ndarray or astropy.units.Quantity
            The values, in the unit of ``flux``. They are zero outside `bounding_box`.
        """
        if flux is None:
            flux = self.flux.value if self.flux.unit is None else self.flux.quantity
        x_0 = self.x_0.value if x_0 is None else x_0
        y_0 = self.y_0.value if y_0 is None else y_0
        model = self
        if (star := registering_star()) is not None:
            labels = vars(star).get("rca_labels", {})
            own = {kind: labels[kind] for kind in labels if getattr(labels_of(self), f"{kind}s")}
            model = self.select(flux=star.flux, **own)
            x, y, (x_0, y_0) = x - x_0 + star.center[0], y - y_0 + star.center[1], star.center
        return np.asanyarray(flux) * model._evaluator(x, y, x_0, y_0, slopes=False)[0]

    def fit_deriv(self, x: Any, y: Any, flux: Any, x_0: Any, y_0: Any) -> list[Any]:
        """Compute the derivatives of `evaluate`.

        Parameters
        ----------
        x, y : array_like
            Centres of the pixels.
        flux, x_0, y_0 : float
            The source.

        Returns
        -------
        list of numpy.ndarray
            The derivatives by ``flux``, ``x_0`` and ``y_0``, the change of shape included.
        """
        values, by_x, by_y = self._evaluator(x, y, x_0, y_0, slopes=True)
        flux = np.asanyarray(flux)
        return [values.copy(), flux * by_x, flux * by_y]

    def bounding_box(self) -> tuple[tuple[float, float], tuple[float, float]]:
        """Return ``((y_min, y_max), (x_min, x_max))``, outside which the model is zero."""
        dy, dx = reach(self._evaluator.modelled)
        x, y = self.x_0.value, self.y_0.value
        return (y - dy, y + dy), (x - dx, x + dx)

    def _parameter_units_for_data_units(self, inputs: Any, outputs: Any) -> dict[str, Any]:
        # astropy's documented hook for fitting data that have a unit.
        return {"flux": outputs[self.outputs[0]]}

    def copy(self) -> "RCAPSF":
        """Return a model with its own parameters, which shares this one's arrays."""
        forget_grouped_models(type(self))
        return deepcopy(self)

    def __repr__(self) -> str:
        # photutils asks for this at every call, so it measures the PSF at one place only.
        frames = max(len(self.chips), 1) * max(len(self.exposures), 1)
        what = f"{frames} frames" if frames > 1 else f"FWHM {self.fwhm():#.3g} px"
        return f"{super().__repr__()[:-1]}: {what}, oversampling {self.oversampling:.3g}>"

    def __str__(self) -> str:
        return f"{super().__str__()}\n{as_text(summarize(self._field, self.meta))}"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:  # for notebooks
        printer.text(str(self))

    def image(self, x: Any, y: Any) -> Array:
        """Compute the oversampled PSF at one position or at many.

        Parameters
        ----------
        x, y : float or array_like
            Positions on the detector.

        Returns
        -------
        numpy.ndarray
            Shape ``(*positions, ny, nx)``, centred on the middle. The samples sum to
            ``oversampling**2``, on average over the field.
        """
        xy = pixel_positions(self._evaluator, x, y)
        images = whole_images(self._evaluator.modelled, xy.reshape(-1, 2), self.oversampling)
        return images.reshape(xy.shape[:-1] + images.shape[1:])

    def stamp(
        self,
        x: Any,
        y: Any = None,
        size: int | None = None,
        oversampling: int = 1,
        *,
        pixel: bool = True,
    ) -> Array:
        """Draw the PSF as a plain array in the chip's axes, centred on its middle sample.

        Parameters
        ----------
        x, y : float or array_like
            Positions on the detector, or a `~astropy.coordinates.SkyCoord` in their place.
        size : int, optional
            The odd side in pixels. By default, all of the model. More is padded with zeros.
        oversampling : int, optional
            Samples per pixel. The side has ``size * oversampling``, or one more to be odd.
        pixel : bool, optional
            Whether the pixel's response is left in. See :doc:`/galaxies`.

        Returns
        -------
        numpy.ndarray
            Shape ``(*positions, side, side)``. A stamp sums to the share of the light that it
            holds. Among several positions, one on no chip gives NaN.
        """
        positions = locate(self._evaluator, x, y)
        oversampling = whole_number("oversampling", oversampling, 1, MAX_STAMP_SAMPLES)
        widest = 2 * int(reach(self._evaluator.modelled).max()) + 1
        size = widest if size is None else size
        size = whole_number("size", size, 1, MAX_STAMP_SAMPLES // oversampling)
        if size % 2 == 0:
            raise RCAError(f"`size` is {size}. Give an odd number of pixels, such as {widest}.")
        if size > widest:
            message = f"`size` is {size}, and the model is {widest} pixels wide. The rest is zeros."
            if self._field.wings and not self._field.is_whole:
                message += " For the wings, use with_wings() or --wings."
            warn(message)
        half = size * oversampling // 2
        offsets = np.arange(-half, half + 1) / oversampling

        def draw(chip: OnChip, part: slice) -> Array:
            images = sampled(chip.model.modelled, chip.xy[part], offsets, offsets, pixel)
            return images / oversampling**2

        return positions.measure("Stamps", draw, len(offsets), len(offsets))

    def shapes(self, x: Any, y: Any = None) -> "Table":
        """Measure the PSF's adaptive moments, the pixel's own width included.

        Parameters
        ----------
        x, y : float or array_like
            Positions on the detector, or a `~astropy.coordinates.SkyCoord` in their place.

        Returns
        -------
        astropy.table.Table
            A row for each position: ``chip``, ``x``, ``y``, the reduced shear ``g1`` and ``g2``,
            the size ``T``, and ``g1_err``, ``g2_err`` and ``T_err``. Shapes are in pixels for
            ``x, y``, and else on the sky. Among several positions, one on no chip gives NaN. See
            :doc:`/lensing`.
        """
        from astropy.table import Table

        def measure(chip: OnChip, part: slice) -> Array:
            return np.c_[chip.xy[part], chip.model.moments(chip.xy[part], chip.jacobians(part))]

        positions = locate(self._evaluator, x, y)
        values = positions.measure("Shapes", measure, 8).reshape(-1, 8)
        table = Table(values, names=("x", "y", "g1", "g2", "T", "g1_err", "g2_err", "T_err"))
        table["T"].unit = table["T_err"].unit = "arcsec2" if is_sky(x) else "pix2"
        table.add_column(positions.chip_labels(), 0, "chip")
        return table

    def with_wings(self) -> "RCAPSF":
        """Return the model of all the light that the stars show. See :doc:`/wings`.

        Returns
        -------
        RCAPSF
            A new model. It sums to one over its larger extent, so its ``flux`` is the total.
            Without measured wings it equals this one.
        """
        has_wings = bool(self._field.wings or self._field.exposure_wings)
        return self._with(replace(self._field, is_whole=has_wings))

    def fwhm(self, x: Any = None, y: Any = None) -> Any:
        """Measure the full width at half maximum, the pixel's own width included.

        Parameters
        ----------
        x, y : float or array_like, optional
            Positions on the detector, or a `~astropy.coordinates.SkyCoord` in their place. By
            default, the middle of `extent`.

        Returns
        -------
        float or numpy.ndarray
            In pixels: the diameter of the disc whose area is that above half of the peak.
        """

        def measure(chip: OnChip, part: slice) -> Array:
            return fwhm_px(chip.model.field.images(chip.xy[part]), self.oversampling)

        return locate(self._evaluator, x, y, anywhere=True).measure("FWHM", measure)[()]

    def encircled_energy(self, radius: Any, x: Any = None, y: Any = None) -> Any:
        """Measure the share of the model's flux that lies within a circle about the centre.

        Parameters
        ----------
        radius : float or array_like
            In pixels. It broadcasts against the positions.
        x, y : float or array_like, optional
            Positions on the detector. By default, the middle of `extent`.

        Returns
        -------
        float or numpy.ndarray
            The share, with the pixel's own blur. It reaches 1 at the model's edge: light beyond
            the stamps is counted only by the model of `with_wings`.
        """
        xy = pixel_positions(self._evaluator, x, y)
        radius = _radii(radius, xy.shape[:-1])
        radii, index = np.unique(np.append(radius, np.inf), return_inverse=True)
        core, wings = encircled(self._evaluator.modelled, radii)
        coefficients = self._field.coefficients(xy.reshape(-1, 2))
        coefficients = coefficients.reshape(*xy.shape[:-1], len(self.components))
        index = index[:-1].reshape(radius.shape)
        inside = (coefficients * core[index]).sum(-1) + wings[index]
        return inside / (coefficients @ core[-1] + wings[-1])

    def plot(self, figure: Any = None) -> Any:
        """Draw the PSF across the field, its FWHM and shape, its profile and curve of growth.

        Parameters
        ----------
        figure : matplotlib.figure.Figure, optional
            An empty figure to draw in. By default, a new one of pyplot's.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        from .plot import FIGURE_SIZE, draw_model

        require_selected(self._field.labels)
        if figure is None:
            from matplotlib import pyplot

            figure = pyplot.figure(figsize=FIGURE_SIZE, layout="constrained")
        draw_model(figure, self._field)
        return figure

    def to_image_psf(self, x: float, y: float) -> "ImagePSF":
        """Freeze the PSF at one position.

        Parameters
        ----------
        x, y : float
            The position on the detector.

        Returns
        -------
        photutils.psf.ImagePSF
            A unit-flux model centred at that position.
        """
        chip = locate_one(self._evaluator, x, y)
        return image_psf(chip.model.modelled, chip.xy)

    def to_gridded(self) -> "GriddedPSFModel":
        """Approximate the model on a 9 x 9 grid that spans `extent`, or 3 x 3 with wings.

        Returns
        -------
        photutils.psf.GriddedPSFModel
            A unit-flux model.
        """
        require_selected(self._field.labels)
        return gridded_psf(self._evaluator.modelled)

    def to_galsim(self, x: Any, y: Any = None, wcs: Any = None) -> Any:
        """Give the PSF at one position to GalSim.

        Parameters
        ----------
        x, y : float
            The zero-based position on the detector. With a `~astropy.coordinates.SkyCoord` in
            their place, the profile is in arcseconds, with u west and v north.
        wcs : galsim.BaseWCS or astropy.wcs.WCS, optional
            With it, the profile at ``x, y`` is in world units instead of pixels.

        Returns
        -------
        galsim.GSObject
            An interpolated image of unit flux. Draw it with ``method="no_pixel"``.
        """
        chip = locate_one(self._evaluator, x, y)
        if chip.sky and wcs is not None:
            raise RCAError("With a SkyCoord the model uses its own WCS. Leave out wcs.")
        jacobian = chip.jacobians()[0] if wcs is None else wcs_jacobian(wcs, chip.xy)
        return interpolated_image(chip.model.modelled, chip.xy, jacobian)

    def select(
        self,
        *,
        color: float | None = None,
        chip: Label | None = None,
        exposure: Label | None = None,
        flux: float | None = None,
    ) -> "RCAPSF":
        """Return the model for one colour, chip, exposure or flux.

        Parameters
        ----------
        color : float, optional
            Held within `color_range`. Without it, or for NaN, the stars' median applies.
        chip, exposure : int, float or str, optional
            One of `chips` and one of `exposures`. What is left out can be selected later.
        flux : float, optional
            Of the star, in the units of the stars that were fitted, and held within twice the
            brightest. Without it the source is faint. A model that does not depend on flux, or
            whose flux was selected already, stays as it is.

        Returns
        -------
        RCAPSF
            A new model.
        """
        if color is not None and not self.color_range:
            raise RCAError(
                "This model has no colour to select: its stars had none, or all had the same, or "
                f"one was selected already. Leave out color={color!r}, or build with color=."
            )
        color = one_number("color", color, unknown=np.nan)
        flux = one_number("flux", flux, unknown=0.0)
        chip_index = label_index("chip", chip, self.chips)
        exposure_index = label_index("exposure", exposure, self.exposures)
        return self._with(selected(self._field, chip_index, exposure_index, color, flux))

    def realizations(self, n: int, rng: Any = None) -> list["RCAPSF"]:
        """Draw models whose scatter is this model's uncertainty.

        Parameters
        ----------
        n : int
            How many.
        rng : numpy.random.Generator or int, optional
            The source of randomness, or its seed.

        Returns
        -------
        list of RCAPSF
            Models with this one's labels.
        """
        n = whole_number("n", n, 0, 10**6)
        if self._field.errors is None:
            raise RCAError(
                "This model carries no uncertainty: PSFEx files, the published recipe and "
                "realizations have none. Use a model from RCABuilder()."
            )
        try:
            rng = np.random.default_rng(rng)
        except (TypeError, ValueError) as error:
            raise RCAError(f"`rng` is {rng!r}. Give a NumPy Generator or a seed.") from error
        return [self._with(realization(self._field, rng)) for _ in range(n)]

    def write(self, path: PathLike, overwrite: bool = False) -> None:
        """Save the PSF and ``meta``, but not the source's parameters, as FITS.

        Parameters
        ----------
        path : str or os.PathLike
            The file, which is written whole or not at all.
        overwrite : bool, optional
            Whether an existing file may be replaced.
        """
        write_rca(path, self._field, self.meta, overwrite)

    @classmethod
    def read(cls, path: PathLike) -> "RCAPSF":
        """Open a file from `write`, a ``.psf`` file from PSFEx, a grid of PSFs, or one's image.

        Parameters
        ----------
        path : str, os.PathLike or photutils.psf.GriddedPSFModel
            The file, which may be in STDPSF's or STPSF's format, or a gridded model itself.

        Returns
        -------
        RCAPSF
            The model.
        """
        field, meta = read_psf(path)
        return cls(Evaluator(field), meta=meta)


def _radii(radius: Any, positions: tuple[int, ...]) -> Array:
    if str(getattr(radius, "unit", None) or "pix") != "pix":
        raise RCAError(f"`radius` is in {radius.unit}. Give it in pixels.")
    try:
        radius = np.asarray(radius, float)
        np.broadcast_shapes(radius.shape, positions)
    except (TypeError, ValueError) as error:
        raise RCAError(f"`radius` must be numbers that match x and y ({error}).") from error
    if not (radius >= 0).all():
        raise RCAError("A `radius` is negative or NaN. Give pixels, from 0.")
    return radius


# For the other layers. These are functions so that users do not see them on the class.


def field_of(psf: RCAPSF) -> PSFField:
    """Return the arrays behind a model."""
    return psf._evaluator.field


def labels_of(psf: RCAPSF) -> Labels:
    """Return the chips, exposures and colours that are still to be selected."""
    return psf._field.labels


def model_of(field: PSFField, meta: dict[str, Any] | None = None) -> RCAPSF:
    """Wrap a field as a model."""
    return RCAPSF(Evaluator(field), meta=meta)


def with_footprint(psf: RCAPSF, footprint: Footprint) -> RCAPSF:
    """Return the model of one frame, knowing where that frame lies."""
    return model_of(placed(field_of(psf), [footprint], Labels()), psf.meta)
