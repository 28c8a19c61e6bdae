"""Everything that needs a private name of photutils, and why."""

import sys
from typing import Any


def forget_grouped_models(model_class: type) -> None:
    """Keep grouped fits from using another instance's PSF.

    Before 3.1, photutils caches its model of a group by class name and group size, with the first
    instance that it saw inside. It copies the model after each group, which calls this.
    """
    cache = getattr(sys.modules.get("photutils.psf._components"), "_FLAT_MODEL_CACHE", None)
    if cache:
        name = f"{model_class.__module__}.{model_class.__name__}"
        for key in [key for key in list(cache) if name in key]:
            cache.pop(key, None)


def registering_star() -> Any:
    """Return the `EPSFStar` whose ``register_epsf`` called the caller, or None.

    That method, and so ``compute_residual_image``, passes the cutout's coordinates. Only the star
    knows its place in the image, and photutils offers no way to ask for it.
    """
    frame = sys._getframe(1).f_back
    if frame is None or frame.f_code.co_qualname != "EPSFStar.register_epsf":
        return None
    return frame.f_locals["self"]


def mark_fitted(star: Any, dropped: bool) -> None:
    """Make a refitted `EPSFStar` agree with `EPSFStars.all_good_stars` and with its new flux."""
    star._excluded_from_fit = dropped
    vars(star).pop("_data_values_normalized", None)
