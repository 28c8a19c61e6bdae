"""The public function from images to every star's flux."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from tqdm import tqdm

from .._base.errors import RCAError, warn
from .._calibration.artificial import joint_target, lone_target
from .._calibration.calibration import Calibration
from .._calibration.metadata import describe_run
from .._io.chips import Chip
from .._io.files import is_path
from .._io.headers import subarray
from .._io.inputs import Inputs, each_chip, map_chips, settings_for
from .._io.placing import LostRows
from .._joint.reading import check_night
from .._photometry.image_fit import FitOptions
from .._photometry.learning import Learning
from .._photometry.measured import Measured
from .._psf.builder import RCABuilder
from .._psf.footprint import Footprint
from .._psf.model import RCAPSF, with_footprint
from .._results.result import Photometry, Run, make_result
from .._stars.model_labels import labels_in, on_subarray
from .build import build_model
from .collect import collect_stars
from .joint import measure_jointly
from .photometry import measure_chip

ModelOf = Callable[[Chip], "RCAPSF | Learning | None"]  # None skips the chip


@dataclass(frozen=True)
class Request:
    """What the user wants, besides the inputs and the model. See `measure_stars`."""

    options: FitOptions
    asked: dict[str, Any]  # the model's chip, exposure and color
    builder: RCABuilder
    calibration: Calibration = field(default_factory=Calibration)
    joint: bool = False
    workers: int | None = None
    scheduler: Any = None
    keep_images: bool = True
    progress_bar: bool = False


def measure_stars(
    images: Any | Sequence[Any],
    psf: Any = None,
    catalog: Any = None,
    *,
    fixed: bool = False,
    joint: bool = False,
    template: Any = None,
    threshold: float = 5.0,
    gain: float | None = None,
    fit_size: int | None = None,
    zero_point: float | None = None,
    reference: Any = None,
    reference_column: str | Sequence[str] | Mapping[str, str] | None = None,
    reference_color: str | None = None,
    workers: int | None = 1,
    scheduler: Any = None,
    progress_bar: bool = True,
    **settings: Any,
) -> Photometry:
    """Measure the position and flux of every star, however crowded the image is.

    Parameters
    ----------
    images : path-like, array_like, `~astropy.nddata.NDData`, or a list of them
        As for `build_psf`, with or without their sky. They are not changed. A folder stands for
        its FITS images, in order of name.
    psf : RCAPSF or path-like, optional
        The model. By default a lone image's is learnt in the fit, with neighbours subtracted, and
        several images get that of `build_psf`.
    catalog : optional
        The sources to report, as for `build_psf`. Their unlisted neighbours are fitted too.
    fixed : bool, optional
        Whether the catalogue's positions are kept.
    joint : bool, optional
        Whether the images show one field, and get one list of stars. See :doc:`/light_curves`.
    template : path-like or a list, optional
        With ``joint``, the images in which the catalogue's sources are known to be absent. Each
        source's host galaxy is taken from them. Any that ``images`` lacks is added to them.
    threshold : float, optional
        The significance, in sigma, of the faintest source to report.
    gain : float, optional
        Electrons per unit of the image. By default the header's, or else learnt from the stars.
    fit_size : int, optional
        The odd side of the square on which each star is fitted. By default it follows the PSF
        and the star's brightness.
    zero_point : float, optional
        The magnitude of a source whose ``flux_total`` is one. By default the header's.
    reference : optional
        A catalogue with magnitudes, to which each image's zero point is fitted.
    reference_column : str, list or dict, optional
        The columns of those magnitudes, or each filter's, as in ``{"V": "Vmag"}``. By default
        ``mag``, or those that are named after the filters.
    reference_color : str, optional
        The column, or the difference as in ``"g-r"``, for a colour term. By default the usual one
        for the filters, if the catalogue has it. ``"none"`` fits no such term.
    workers : int or None, optional
        With ``joint``, the number of processes. None gives one for each core.
    scheduler : str, optional
        With ``joint``, the address of a running Dask scheduler.
    progress_bar : bool, optional
        Whether to show progress.
    **settings
        Any setting of `build_psf`, and the ``chip``, ``exposure`` or ``color`` of a model to use.

    Returns
    -------
    result
        ``result.table`` has a row for each star, with the columns of :doc:`/photometry`.
        ``result.psf`` is the model, ``result.sky`` the sky, and ``result.residual`` the image less
        the sky and the stars. For several images or chips, the last two are lists. With ``joint``
        these three are the first image's, ``result.epochs`` has every flux, and
        ``result.light_curve(id)`` one source's.
        ``result.artificial_stars(n, rng=None)`` measures the completeness: see :doc:`/calibration`.

    Examples
    --------
    >>> from rca_photutils import measure_stars, simulate_image
    >>> image, truth = simulate_image(40, shape=(200, 200), fwhm=2.0, rng=1)
    >>> result = measure_stars(image, progress_bar=False)
    >>> len(result.table)
    40
    """
    asked = {kind: settings.pop(kind, None) for kind in ("chip", "exposure", "color")}
    building = settings_for(RCABuilder, settings)
    builder = replace(settings.pop("builder", None) or RCABuilder(), **building, progress_bar=False)
    reading = {name: value for name, value in settings.items() if name not in building}
    request = Request(
        FitOptions(threshold, fit_size, gain, fixed),
        asked,
        builder,
        Calibration.of(zero_point, reference, reference_column, reference_color),
        joint=joint,
        workers=workers,
        scheduler=scheduler,
        progress_bar=progress_bar,
    )
    inputs = Inputs.of(images, catalog, **reading).with_templates(template)
    return measure_inputs(inputs, psf, request)


def measure_inputs(inputs: Inputs, psf: Any, request: Request) -> Photometry:
    """Get a model, measure the images apart or together, and calibrate the result."""
    if (request.options.fixed or inputs.listing.color_column) and inputs.catalog is None:
        raise RCAError("`fixed` and `color_column` need a catalogue. Give one with `catalog`.")
    if not request.joint and (request.scheduler or request.workers not in (None, 1)):
        raise RCAError("`workers` and `scheduler` need `joint=True`. Add it, or leave them out.")
    if inputs.templates and not (request.joint and inputs.catalog is not None):
        raise RCAError("`template` needs `joint=True`, and the sources' positions as `catalog`.")
    if request.joint:
        check_night(inputs)
    if request.calibration.reference and (filters := inputs.filters()):
        request.calibration.reference.columns_of(filters)  # or it would refuse after the fit
    chips: Iterator[Chip] = iter(()) if request.joint else each_chip(inputs)
    is_alone = False
    if psf is None and len(inputs.images) == 1 and not request.joint:
        chips = chain([first := next(chips)], chips)  # a compressed file is slow to open twice
        is_alone = first.is_alone
    model = _model(inputs, psf, request, is_alone)
    groups = [request.options, inputs.reading, inputs.listing, inputs.finding]
    meta = describe_run(
        inputs.images,
        inputs.catalog,
        psf,
        [*groups, request.builder] if psf is None else groups,
        files_are=inputs.files_are,
        joint=request.joint,
        template=[inputs.images[place] for place in inputs.templates] or None,
        zero_point=request.calibration.given,
        reference=request.calibration.reference_name,
        **request.asked,
    )
    is_listed = inputs.catalog is not None
    run = Run(request.calibration, is_listed, meta, request.progress_bar)
    model_of = partial(
        _model_of_chip, model, inputs=inputs, asked=request.asked, is_ours=psf is None
    )
    result = (_together if request.joint else partial(_apart, chips))(
        inputs, model, model_of, request, run
    )
    if isinstance(model, Learning):
        first, image = result._chips[0].chip, result._chips[0].image
        shape, origin = result._chips[0].shape, subarray(image.header)[:2]
        footprint = Footprint(None, None, shape, image.wcs, origin)
        result = replace(result, psf=with_footprint(result.psf, footprint))
        paths = filter(is_path, inputs.images)
        names = [Path(path).name for path in paths if first.name.startswith(str(path))]
        result.psf.meta["images"] = names[:1]
    return result


def _apart(
    chips: Iterator[Chip],
    inputs: Inputs,
    model: "RCAPSF | Learning",
    model_of: ModelOf,
    request: Request,
    run: Run,
) -> Photometry:
    """Measure each chip on its own."""
    lost = LostRows()

    def measure(chip: Chip) -> Measured | None:
        own = model_of(chip)
        if own is None:
            return None
        done = measure_chip(chip, own, inputs, request.options, request.keep_images, bar.update)
        lost.note(chip, done.table["id"])
        return done

    with tqdm(desc="Fitting", unit=" rounds", disable=not request.progress_bar) as bar:
        measured = map_chips(chips, measure)
    lost.warn()
    psf = measured[0].psf if isinstance(model, Learning) else model
    return make_result(measured, psf, run, partial(lone_target, options=request.options))


def _together(
    inputs: Inputs, model: "RCAPSF | Learning", model_of: ModelOf, request: Request, run: Run
) -> Photometry:
    """Measure one list of stars in all the frames, as ``joint=True`` asks."""
    measure = partial(
        measure_jointly,
        options=request.options,
        learning=Learning(request.builder, inputs.finding),
        workers=request.workers,
        scheduler=request.scheduler,
    )
    measured, frames = measure(inputs, model_of, progress_bar=request.progress_bar)
    psf = measured.psf if isinstance(model, Learning) else model
    again = partial(measure, replace(inputs, catalog=None, templates=()))
    threshold = request.options.threshold
    target_of = partial(joint_target, frames=frames, threshold=threshold, again=again)
    return make_result([measured], psf, run, target_of)


def _model(inputs: Inputs, psf: Any, request: Request, is_alone: bool) -> "RCAPSF | Learning":
    """Return the given model, or one for all the chips, or how each learns its own in the fit."""
    asked = request.asked
    builder = request.builder
    if psf is not None:
        psf = RCAPSF.read(psf) if is_path(psf) else psf
        if not isinstance(psf, RCAPSF):
            raise RCAError(f"`psf` is a {type(psf).__name__}. Give an RCAPSF or its file, or none.")
        if inputs.listing.color_column and asked["color"] is None and psf.color_range is None:
            raise RCAError(
                "This model has no colour. Leave out `color_column`, or build one with it."
            )
        return psf
    if any(value is not None for value in asked.values()):
        raise RCAError("`chip`, `exposure` and `color` choose within a model. Give it with `psf`.")
    if inputs.listing.color_column:
        return build_model(builder, collect_stars(inputs), inputs).psf
    unlisted = replace(inputs, catalog=None)  # the sources to measure need not be good PSF stars
    if request.joint or is_alone:
        return Learning(builder, inputs.finding)
    return build_model(builder, collect_stars(unlisted), unlisted).psf


def _model_of_chip(
    psf: "RCAPSF | Learning", chip: Chip, inputs: Inputs, asked: dict[str, Any], is_ours: bool
) -> "RCAPSF | Learning | None":
    """Return a chip's PSF, or None to skip it. ``is_ours`` says that the user gave no model."""
    if isinstance(psf, Learning):
        return psf
    try:
        labels = labels_in(psf, chip, asked, alone=len(inputs.images) == 1)
    except RCAError:
        if not is_ours:
            raise
        return None  # it gave our model no stars, and was said to be left out
    if labels is None:
        return None
    if chip.in_mosaic and not (psf.chips or inputs.reading.extensions or asked["chip"]):
        message = "The model is of one chip, but is used on all. Choose it with `ext`."
        warn(message)
    return on_subarray(psf.select(**labels, color=asked["color"]), chip)
