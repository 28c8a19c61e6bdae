"""The public functions from images to stars and to a model."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._base.errors import RCAError, quietly
from .._detection.bayer import flatten_bayer
from .._io.files import stem
from .._io.image import Image
from .._io.inputs import Inputs, each_chip, settings_for
from .._photometry.model_wings import add_wings
from .._psf.builder import RCABuilder
from .._psf.footprint import Footprint
from .._psf.result import RCAResult
from .._stars.choosing import ChipStars
from .._stars.star_set import StarSet
from .collect import collect_stars

if TYPE_CHECKING:
    from photutils.psf import EPSFStars

MOST_CHIPS = 3  # of an exposure give its wings: they share its optics, and more only cost time


def find_stars(
    image: Any,
    catalog: Any = None,
    *,
    size: int | None = None,
    fwhm: float | None = None,
    saturation: float | None = None,
    max_stars: int | None = None,
    **reading: Any,
) -> "EPSFStars":
    """Find the clean, isolated stars of an image, and cut them out with the sky removed.

    Parameters
    ----------
    image : path-like, array_like or `~astropy.nddata.NDData`
        One image, with or without its sky, or an LDAC catalogue with ``VIGNET``. It is not
        changed.
    catalog : path-like, `~astropy.table.Table`, `~astropy.coordinates.SkyCoord` or array, optional
        The stars to use, instead of searching for them.
    size : int, optional
        The stamps' odd side in pixels. By default they reach to where the wings fade.
    fwhm : float, optional
        The stars' rough width in pixels, if other sources are taken for them.
    saturation : float, optional
        The pixel value, sky included, from which the detector is not linear.
    max_stars : int, optional
        The most stars to keep, spread over the field. By default a whole catalogue, or else 1000.
        In `build_psf`, more than six chips or exposures share 6000, with at least 100 for each.
    **reading
        The settings of `read_image` and `read_catalog`, such as ``ext`` and ``columns``.

    Returns
    -------
    photutils.psf.EPSFStars
        Stamps with their neighbours masked. With a catalogue, each star's ``id_label`` is its row,
        counted from 1.

    Examples
    --------
    >>> from rca_photutils import find_stars, simulate_image
    >>> image, truth = simulate_image(40, shape=(200, 200), fwhm=2.0, rng=1)
    >>> stars = find_stars(image, size=15)
    >>> len(stars) > 30, stars[0].shape
    (True, (15, 15))
    """
    finding = {"size": size, "fwhm": fwhm, "saturation": saturation, "max_stars": max_stars}
    found = collect_stars(Inputs.of([image], catalog, **finding, **reading))
    if "chip" in found.labels:
        raise RCAError(
            f"{image} holds the chips {', '.join(dict.fromkeys(found.labels['chip']))}. Choose one "
            "with `ext`, or model them together with build_psf."
        )
    for footprint in _selectable(found):  # one, unless the stars came as stamps
        for star in found.stars:
            star.wcs_large = footprint.wcs
    return found.stars


def build_psf(
    images: Any | Sequence[Any],
    catalog: Any = None,
    *,
    color_column: str | None = None,
    builder: RCABuilder | None = None,
    **settings: Any,
) -> RCAResult:
    """Build one PSF model from one or several images, as ``rca-psf build`` does.

    Parameters
    ----------
    images : path-like, array_like, `~astropy.nddata.NDData`, or a list of them
        Several images are exposures, labelled by file name or else by their place in the list.
        A mosaic's chips are labelled by extension name.
    catalog : optional
        As for `find_stars`. With several images, one catalogue in sky coordinates or a list with
        one for each.
    color_column : str, optional
        The catalogue's column of colours, or two to subtract, as in ``"g-r"``.
    builder : RCABuilder, optional
        The builder to use instead of the default one.
    **settings
        Any setting of `find_stars`, `read_image`, `read_catalog` or `RCABuilder`. With
        ``files_are="chips"``, several images are the chips of one exposure.

    Returns
    -------
    RCAResult
        The model, and an account of its fit.

    Examples
    --------
    >>> from rca_photutils import build_psf, simulate_image
    >>> image, truth = simulate_image(40, shape=(200, 200), fwhm=2.0, rng=1)
    >>> result = build_psf(image, progress_bar=False)
    >>> result.converged, round(float(result.psf.fwhm(100, 100)))
    (True, 2)
    """
    building = settings_for(RCABuilder, settings)
    builder = builder or RCABuilder()
    builder = replace(builder, **building) if building else builder
    finding = {name: value for name, value in settings.items() if name not in building}
    inputs = Inputs.of(images, catalog, color_column=color_column, **finding)
    return build_model(builder, collect_stars(inputs), inputs)


def build_model(builder: RCABuilder, found: StarSet, inputs: Inputs) -> RCAResult:
    """Fit the stars that were found, and add the wings that their images show."""
    result = builder._fit(found.cutouts, **found.labels, footprints=_selectable(found))
    result.psf.meta.update(found.meta)
    return replace(result, psf=add_wings(result, found, _images_with_wings(found, inputs)))


def _selectable(found: StarSet) -> list[Footprint]:
    """Return the footprints. If all the stars are on one chip or exposure, only that one's."""
    first = next(chip.labels for chip in found.chips if len(chip.stars))
    lone = [kind for kind in ("chip", "exposure") if kind in first and kind not in found.labels]
    return [
        each
        for each in found.footprints
        if all(getattr(each, kind) == first[kind][0] for kind in lone)
    ]


def _images_with_wings(found: StarSet, inputs: Inputs) -> Iterator[tuple[ChipStars, Image]]:
    """Yield the first chips of each exposure. Several are read again, which spares the memory."""
    wanted = {chip.name: chip for chip in found.chips if chip.shows_wings or chip.wings}
    kept = [(chip, chip.image) for chip in wanted.values() if chip.image]
    if len(kept) == len(wanted):
        yield from kept
        return
    counts: Counter[Any] = Counter()
    with quietly():  # given already
        for chip in each_chip(replace(inputs, catalog=None)):
            if chip.name in wanted and counts[chip.exposure] < MOST_CHIPS:
                counts[chip.exposure] += 1
                yield wanted[chip.name], flatten_bayer(chip.read(inputs.finding.saturation))


def model_name(image: str) -> str:
    """Return the default name of an image's model."""
    return stem(Path(image).name) + ".psf.fits"
