"""The one frame of a night that is fitted from nothing."""

from collections.abc import Sequence

from .._base.errors import NoStarsError
from .._joint.frames import Frame
from .._joint.pooling import pooled_psf
from .._joint.reference import Reference, stars_of
from .._joint.store import Store
from .._photometry.image_fit import FitOptions, fit_image
from .._photometry.learning import Learning
from .._photometry.star_list import StarList
from .joint_frames import Reader


def fit_reference(
    reader: Reader, store: Store, frames: Sequence[Frame], learning: Learning, options: FitOptions
) -> tuple[Reference, StarList]:
    """Find the deepest frame's stars and its PSF, which in a poor field is pooled with others'."""
    frame = max(frames, key=lambda frame: frame.depth)
    image = reader.read_again(frame.index)[1]
    try:
        fit = fit_image(
            image, learning if frame.given_psf is None else frame.given_psf, None, options
        )
    except NoStarsError:
        fit = fit_image(image, pooled_psf(store, frames, frame, learning.builder), None, options)
    if not len(fit.stars):
        raise NoStarsError(f"Found no sources in {image.name}. Lower `threshold`.")
    return Reference.of(frame, fit, learning.builder), stars_of(frame, fit)
