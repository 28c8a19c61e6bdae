"""From one image to its clean, isolated stars."""

import warnings
from collections import Counter
from dataclasses import dataclass, replace
from numbers import Integral, Real

import numpy as np
from photutils.psf import EPSFStar
from scipy.spatial import KDTree

from .._base.errors import RCAError, RCAWarning
from .._base.limits import MAX_STAMP_SIZE, MAX_STARS
from .._math.arrays import Array
from . import stamps
from .frame import Frame
from .locus import flux_limit, stellar_locus
from .peaks import Peaks, cut, detect, smooth
from .seeing import FIRST_KERNEL, Seeing, estimate_seeing
from .shapes import Shapes, measure
from .sky import Scene, subtract_sky

DEFAULT_MAX_STARS = 2000  # a chip; more cost time and add little
CANDIDATES_PER_STAR = 5
GOOD_SNR, POOR_SNR = 20.0, 8.0  # below the first, compact galaxies pass for stars
ENOUGH_STARS = 30  # with fewer, fainter ones are worth their risk
MAX_MASKED_CORE = 0.15
MAX_MASKED_STAMP = 0.5
LOOSE_LOCUS = 0.12  # real stars agree several times better
SKY_BOX_FWHMS = 10
LARGE_IMAGE_PIXELS = 2**21


class NoStarsError(RCAError):
    """An image gave no stars, which need not stop a build from several."""


@dataclass(frozen=True)
class FindOptions:
    """The user's overrides of what would be chosen from the image. See `find_stars`."""

    size: int | None = None
    fwhm: float | None = None
    saturation: float | None = None
    max_stars: int | None = None

    def __post_init__(self) -> None:
        stamps.check_size(self.size)
        for name, kind, most in (
            ("fwhm", Real, MAX_STAMP_SIZE // 2),
            ("saturation", Real, np.inf),
            ("max_stars", Integral, MAX_STARS),
        ):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, kind) and 0 < float(value) <= most):
                raise RCAError(f"{name} is {value!r}. Give a number above 0 and up to {most}.")


@dataclass(frozen=True)
class Listed:
    """A catalogue's positions on one image."""

    xy: Array
    rows: Array  # in the catalogue
    all_stars: bool  # False for a list of everything that was detected


@dataclass(frozen=True)
class Found:
    """An image's stars, and how they were chosen."""

    stars: list[EPSFStar]
    rows: Array  # in the catalogue, if there was one
    fwhm_px: float
    sky: float
    noise: float
    left_out: Counter[str]


def survey(frame: Frame, fwhm_px: float | None, near: Array | None = None) -> tuple:
    """Return the image less its sky, its peaks, and the seeing, judged ``near`` known stars."""
    box_px = 32 if frame.data.size < LARGE_IMAGE_PIXELS else 96
    box_px = max(box_px, SKY_BOX_FWHMS * (fwhm_px or 0))
    for _ in range(2):
        scene = subtract_sky(frame, box_px)
        peaks, seeing = first_look(scene, frame.name, fwhm_px, near)
        if SKY_BOX_FWHMS * seeing.fwhm_px < 1.5 * box_px:
            break
        box_px = SKY_BOX_FWHMS * seeing.fwhm_px  # the stars were lifting the sky
    if seeing.length_px > 4:  # one peak for each trail or doughnut, and fainter wide stars
        peaks = detect(scene, smooth(scene.data, seeing.window), seeing.window)
    return scene, peaks, seeing


def first_look(
    scene: Scene, name: str, fwhm_px: float | None, near: Array | None
) -> tuple[Peaks, Seeing]:
    """Detect sources and estimate the seeing with no knowledge of the PSF."""
    smoothed = smooth(scene.data, FIRST_KERNEL)
    peaks, seeing = detect(scene, smoothed, FIRST_KERNEL), None
    if near is not None and len(peaks.xy):
        close = KDTree(near).query(peaks.xy)[0] < 3
        if close.sum() > len(near) / 3:  # a doughnut has no peak at its centre
            listed = Peaks(peaks.xy[close], peaks.snr[close], peaks.correlation)
            seeing = estimate_seeing(scene, smoothed, listed, fwhm_px)
    seeing = seeing or estimate_seeing(scene, smoothed, peaks, fwhm_px)
    if seeing is None:
        what = "only single pixels, blends or cut-off sources" if len(peaks.xy) else "no sources"
        raise NoStarsError(
            f"Found no stars in {name}: it shows {what} above the noise. Check that this is the "
            "science image (--ext), or use a deeper one."
        )
    return peaks, seeing


def find(frame: Frame, listed: Listed | None, options: FindOptions) -> Found:
    """Find the stars of an image, or check and cut the listed ones."""
    scene, peaks, seeing = survey(frame, options.fwhm, None if listed is None else listed.xy)
    level = options.saturation or frame.saturation
    ceiling = None if level is None else level - scene.level
    return choose(scene, peaks, seeing, listed, options, ceiling, frame.name)


def choose(
    scene: Scene,
    peaks: Peaks,
    seeing: Seeing,
    listed: Listed | None,
    options: FindOptions,
    ceiling: float | None,
    name: str,
    tiles: tuple[int, Array] | None = None,
) -> Found:
    """Select and cut the stars.

    If the scene is made of ready stamps, ``tiles`` holds their half side and the whole-pixel
    offset of each listed one from its place on the detector.
    """
    trusted = listed is not None and listed.all_stars
    most = options.max_stars or (MAX_STARS if trusted else DEFAULT_MAX_STARS)
    if listed is None:
        rows = np.flatnonzero(peaks.snr > POOR_SNR * 0.7)[: CANDIDATES_PER_STAR * max(most, 200)]
        listed = Listed(peaks.xy[rows].astype(float), rows, all_stars=False)
        if not len(rows):
            raise NoStarsError(f"The sources in {name} are too faint. Use a deeper image.")
    shapes = measure(scene, listed.xy, seeing.window)
    offsets = np.zeros((len(shapes), 2), int) if tiles is None else tiles[1]
    reasons = _unusable(shapes, listed, seeing)
    if trusted:
        _check_match(shapes, listed, reasons, name)
    _classify(shapes, offsets, reasons, seeing, peaks.correlation, ceiling, trusted, name)
    chosen = np.flatnonzero(reasons == "")
    if not len(chosen):
        raise NoStarsError(_nothing_left(name, reasons))

    half = int(options.size) // 2 if options.size else None
    half = half or stamps.choose_half(scene, shapes[chosen], seeing)
    half = half if tiles is None else min(half, tiles[0])
    best = _spread(shapes.xy[chosen] + offsets[chosen], shapes.snr[chosen])
    reasons[chosen[best[most:]]] = "beyond --max-stars"
    chosen = np.sort(chosen[best[:most]])
    data, error, spoilt = _cut(scene, shapes[chosen], seeing, half, peaks.correlation)
    reasons[chosen] = spoilt
    keep = spoilt == ""
    if not keep.any():
        raise NoStarsError(_nothing_left(name, reasons))
    chosen = chosen[keep]
    corners = np.rint(shapes.xy[chosen]).astype(int) - half
    centres, rows = shapes.xy[chosen] - corners, listed.rows[chosen]
    stars = stamps.make_stars(data[keep], error[keep], centres, corners + offsets[chosen], rows + 1)
    noise = float(np.median(scene.noise[::7, ::7]))
    return Found(stars, rows, seeing.fwhm_px, scene.level, noise, Counter(reasons[reasons != ""]))


def _unusable(shapes: Shapes, listed: Listed, seeing: Seeing) -> Array:
    """Return, for each source, why it cannot be measured, or an empty string."""
    reasons = np.full(len(shapes), "", object)
    close = KDTree(shapes.xy).query_pairs(max(1, seeing.fwhm_px / 2), output_type="ndarray")
    reasons[close[:, 1]] = "repeated"
    moved = np.hypot(*(shapes.xy - listed.xy).T)
    reasons[moved > max(2.5, seeing.length_px / 2)] = "blended"
    reasons[shapes.snr < (3 if listed.all_stars else POOR_SNR)] = "faint"
    reasons[shapes.masked > MAX_MASKED_CORE] = "masked or at the edge"
    return reasons


def _check_match(shapes: Shapes, listed: Listed, reasons: Array, name: str) -> None:
    """Notice a catalogue of another field, or one that counts pixels from another origin."""
    seen = (reasons == "") & (shapes.snr > 5)
    tried = np.isin(reasons, ("", "faint", "blended"))
    if seen.sum() < min(0.15 * tried.sum(), ENOUGH_STARS * 3):
        raise NoStarsError(
            f"The catalogue misses the stars of {name}: only {seen.sum()} of {tried.sum()} "
            "positions have a source. Check that it is of this field, and its --columns."
        )
    if seen.any():
        dx, dy = np.median((shapes.xy - listed.xy)[seen], 0)
        if min(abs(dx), abs(dy)) > 0.7:
            warnings.warn(
                f"The stars of {name} lie ({dx:+.1f}, {dy:+.1f}) pixels from their listed "
                "positions, and were centred anew. Check the catalogue's --origin, or the WCS.",
                RCAWarning,
                stacklevel=2,
            )


def _classify(
    shapes: Shapes,
    offsets: Array,
    reasons: Array,
    seeing: Seeing,
    correlation: float,
    ceiling: float | None,
    trusted: bool,
    name: str,
) -> None:
    """Mark in ``reasons`` the saturated sources and, unless they are trusted, the non-stars."""
    rows = np.flatnonzero(reasons == "")
    if not len(rows):
        return
    usable = shapes[rows]
    seeds = KDTree(seeing.examples).query(usable.xy)[0] < max(1.5, seeing.fwhm_px / 2)
    usable = replace(usable, xy=usable.xy + offsets[rows])
    stars, swelling, width = stellar_locus(usable, seeds if seeds.any() else ~seeds, correlation)
    saturated = usable.flux > flux_limit(usable, stars, swelling, ceiling)
    if ceiling is not None:
        saturated |= usable.peak >= ceiling
    if not trusted:
        clear = np.sort(usable.snr[stars & ~saturated])[-ENOUGH_STARS:]
        reasons[rows[usable.snr < clear.min(initial=GOOD_SNR)]] = "faint"
        reasons[rows[~stars]] = np.where(swelling[~stars] > 0, "extended or blended", "too sharp")
        if width > LOOSE_LOCUS and stars.sum() > 5:
            warnings.warn(
                f"The sources chosen in {name} differ much in size, so they may not be stars. "
                "Look at them with --report, or give a --catalog.",
                RCAWarning,
                stacklevel=2,
            )
    reasons[rows[saturated & (stars | (swelling > 0))]] = "saturated or non-linear"


def _spread(xy: Array, snr: Array) -> Array:
    """Order stars so that any first few are the best of every part of the field."""
    cells = ((xy - xy.min(0)) / (np.ptp(xy, axis=0) + 1) * 8).astype(int) @ (1, 8)
    order = np.lexsort((-snr, cells))
    ranks = np.arange(len(order)) - np.searchsorted(cells[order], cells[order])
    return order[np.lexsort((-snr[order], ranks))]


def _cut(
    scene: Scene, shapes: Shapes, seeing: Seeing, half: int, correlation: float
) -> tuple[Array, Array, Array]:
    """Return stamps with their neighbours masked, their errors, and why some are spoilt."""
    middle = np.rint(shapes.xy).astype(int).clip(0, np.subtract(scene.data.shape[::-1], 1))
    data, error = cut(scene.data, middle, half), cut(scene.error, middle, half)
    own = stamps.template(scene, shapes, half) * shapes.flux[:, None, None]
    noise = correlation * scene.noise[middle[:, 1], middle[:, 0]]
    others = stamps.neighbours(data, noise, own, seeing)
    reasons = np.full(len(data), "", object)
    reasons[np.isnan(data).mean((1, 2)) > MAX_MASKED_STAMP] = "masked or at the edge"
    data[others] = np.nan
    core = own[0] > 0.1 * own[0].max()
    crowded = others[:, core].any(1) | (np.isnan(data).mean((1, 2)) > MAX_MASKED_STAMP)
    reasons[crowded & (reasons == "")] = "crowded"
    return data, error, reasons


def tally(left_out: Counter[str]) -> str:
    """Return, for example, "12 faint, 3 crowded"."""
    return ", ".join(f"{count} {reason}" for reason, count in left_out.most_common())


def _nothing_left(name: str, reasons: Array) -> str:
    return (
        f"Found no usable stars in {name}; its sources are: {tally(Counter(reasons))}. Check "
        "--saturation and --mask, give the stars with --catalog, or use a deeper image."
    )
