"""From aligned frames and the deepest frame's own fit to every star's flux in every frame."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from .._base.errors import NoStarsError, RCAError
from .._base.limits import MAX_STARS
from .._numerics.arrays import Array
from .._photometry.errors import Errors, statistical_errors
from .._photometry.fit import Fit
from .._photometry.image_fit import FitOptions, fit_image
from .._photometry.learning import Learning
from .._photometry.listing import check_positions, listed_first, without_repeats
from .._photometry.search import Grid
from .._photometry.star_list import StarList
from .frame_fit import fit_frame, measure_frame, solve_fluxes
from .frame_psf import Reference, pooled_psf
from .frames import Frame, by_filter, covering_grid, typical_fwhm
from .measurements import Measurements
from .reading import Reader
from .shared_list import SharedFit
from .store import RestartError, Store, pack
from .transform import IDENTITY

KEY_FRAMES = 4  # deepen the list round by round, to twice one frame's depth. The rest get one pass.


@dataclass(frozen=True)
class Night:
    """The fitted frames, and the list's stars in them."""

    frames: list[Frame]
    first: Fit  # of the first frame
    measured: Measurements
    stars: StarList
    errors: Errors  # from all the frames together
    blending: Array  # the factor by which the errors of positions widen that of the mean flux
    notes: tuple[str, ...] = ()  # what the user must know of a poor field
    left_out: tuple[str, ...] = ()  # the names of the images that could not be used
    has_templates: bool = False  # so that the listed stars are free of their hosts


def fit_deepest(
    reader: Reader, store: Store, frames: Sequence[Frame], learning: Learning, options: FitOptions
) -> tuple[Reference, StarList]:
    """Fit the deepest frame as a single image. A poor field's PSF is pooled over the frames."""
    deepest = max(frames, key=lambda frame: frame.depth)
    image = reader.read_again(deepest)[1]
    try:
        try:
            fit = fit_image(image, deepest.psf or learning, options)
        except NoStarsError:
            pooled = pooled_psf(store, frames, deepest, learning.builder)
            fit = fit_image(image, pooled, options)
    except RCAError:  # a fault of the field or of the settings, which the next frame would share
        raise
    except Exception as error:
        store.fail(deepest, error)
        raise RestartError from error
    if not len(fit.stars):
        raise NoStarsError(f"Found no sources in {image.name}. Lower `threshold`.")
    store.save(deepest.index, pack(fit))
    return Reference.of(deepest, fit.renderer, learning.builder), deepest.in_list(fit.stars)


def fit_night(
    store: Store,
    frames: Sequence[Frame],
    reference: Reference,
    stars: StarList,
    listed: StarList | None,
    threshold: float,
) -> Night:
    """Improve the reference's ``stars`` on a few frames, then on all, and measure them in each."""
    keys, others = _keys_and_others(frames)
    stars = _with_new_stars(stars, [key for key in keys if key.index != reference.index])
    # The first frame's own fit defines the list's pixels and flux scale.
    ((_, (first, _)),) = store.map(fit_frame, keys[:1], stars, reference, None)
    stars = first.from_list(stars)
    fitted = store.map(fit_frame, keys[1:], stars, reference, None)
    keys = [replace(first, transform=IDENTITY, scale=1.0), *(frame for _, (frame, _) in fitted)]

    fwhm = typical_fwhm(keys)
    area = store.load(first).renderer.area
    origin, shape = covering_grid(frames)
    shared = SharedFit(store, origin, Grid(shape, fwhm, area, threshold))
    if len(keys) > 1:
        stars = _with_new_stars(shared.deepen(stars, keys), others)
    if len(stars) > MAX_STARS:
        raise RCAError(f"Found over {MAX_STARS:,} sources in the images. Raise `threshold`.")
    if listed is not None:
        check_positions(listed, stars, fwhm, first.image.name)
        stars = listed_first(stars, without_repeats(listed, fwhm), fwhm)

    if len(frames) == 1 and listed is None:
        return _measure(store, keys, stars)
    search = shared.search(frames)
    total = shared.weigh(stars, keys, search)
    for _, (frame, evidence) in store.map(fit_frame, others, stars, reference, search):
        keys.append(frame)
        total += evidence
    frames = sorted(store.kept(keys), key=lambda frame: frame.index)
    return _measure(store, frames, shared.settle(stars, frames, total))


def _keys_and_others(frames: Sequence[Frame]) -> tuple[list[Frame], list[Frame]]:
    """Choose as keys the first frame, the deepest in each filter, and then the next deepest."""
    shallowness = np.array([-frame.depth for frame in frames])
    ranks = np.zeros(len(frames))
    for numbers in by_filter(frames).values():
        ranks[numbers] = shallowness[numbers].argsort().argsort()
    ranks[0] = -1
    ordered = [frames[number] for number in np.lexsort((shallowness, ranks))]
    return ordered[:KEY_FRAMES], ordered[KEY_FRAMES:]


def _with_new_stars(stars: StarList, frames: Sequence[Frame]) -> StarList:
    """Add these frames' bright stars that the list lacks: transients, and those of new sky."""
    for frame in frames:
        own = frame.in_list(frame.stars)
        is_new = KDTree(stars.xy).query(own.xy)[0] > frame.fwhm_in_list
        stars += own[is_new]
    return stars


def _measure(store: Store, frames: list[Frame], stars: StarList) -> Night:
    """Solve for every flux in every frame. The sum of their evidence gives the list's errors."""
    measured = Measurements.empty(len(frames), len(stars))
    total = None
    for number, (evidence, table) in store.map(measure_frame, frames, stars, len(frames) == 1):
        measured.put(number, table)
        total = evidence if total is None else total + evidence
    assert total is not None
    kept = store.kept(frames)
    if len(kept) < len(frames):
        return _measure(store, kept, stars)

    fwhm = typical_fwhm(frames)
    errors = statistical_errors(total.equations, stars, fwhm)
    fixed = replace(stars, is_fixed=np.ones(len(stars), bool))
    blending = (errors.flux / statistical_errors(total.equations, fixed, fwhm).flux).clip(1)
    solve_fluxes(first := store.load(frames[0]), frames[0], stars, len(frames) == 1)
    return Night(frames, first, measured, stars, errors, blending)
