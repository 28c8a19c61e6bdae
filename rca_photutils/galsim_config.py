"""An RCA model as the PSF of a GalSim configuration file.

Listing this module under ``modules`` registers the input ``rca_psf`` and the object type
``RCAPSF``.
"""

from pathlib import Path
from typing import Any

from ._base.errors import RCAError, require
from ._psf.model import RCAPSF

__all__: list[str] = []

_galsim = require("galsim", "galsim")
_LABELS = {"chip": str, "exposure": str, "color": float}
_WITHOUT_PIXEL = ("no_pixel", "sb")


class _Input:
    """The model of one file. With ``nproc``, workers reach its public methods through a proxy."""

    _req_params = {"file_name": str}  # noqa: RUF012 - GalSim reads these from the class
    _opt_params = {"dir": str}  # noqa: RUF012

    def __init__(self, file_name: str, dir: str = "") -> None:
        self._psf = RCAPSF.read(Path(dir, file_name))

    def profile(self, x: float, y: float, labels: dict[str, Any]) -> Any:
        """Return the profile at a zero-based position, in pixels."""
        return (self._psf.select(**labels) if labels else self._psf).to_galsim(x, y)


def _build(config: dict, base: dict, ignore: list, gsparams: dict, logger: Any) -> tuple[Any, bool]:
    """Build the PSF of the current object, which is never safe to reuse for another."""
    model = _galsim.config.GetInputObj("rca_psf", config, base, "RCAPSF")
    optional = {"flux": float, "num": int, "image_pos": _galsim.PositionD, **_LABELS}
    params, _ = _galsim.config.GetAllParams(config, base, opt=optional, ignore=ignore)
    position = params.get("image_pos", base.get("image_pos"))
    if position is None:
        raise _galsim.GalSimConfigError(
            "RCAPSF needs each object's position. Give image_pos or world_pos in the image field, "
            "or image_pos in the psf field."
        )
    zero_based = position - base.get("image_origin", _galsim.PositionI(1, 1))
    labels = {name: params[name] for name in _LABELS if name in params}
    try:
        profile = model.profile(zero_based.x, zero_based.y, labels)
    except RCAError as error:
        raise _galsim.GalSimConfigError(f"RCAPSF: {error}") from error
    if "wcs" in base:
        profile = base["wcs"].toWorld(profile, image_pos=position)
    _warn_of_second_pixel(base, logger)
    return profile.withFlux(params.get("flux", 1.0)).withGSParams(**gsparams), False


def _warn_of_second_pixel(base: dict, logger: Any) -> None:
    method = base.get("stamp", {}).get("draw_method", "auto")
    if isinstance(method, str) and method not in _WITHOUT_PIXEL and "_rca_warned" not in base:
        base["_rca_warned"] = True
        _galsim.config.LoggerWrapper(logger).warning(
            "RCAPSF already includes the pixel, and draw_method %s adds it again. "
            "Set draw_method: no_pixel.",
            method,
        )


_galsim.config.RegisterInputType("rca_psf", _galsim.config.InputLoader(_Input))
_galsim.config.RegisterObjectType("RCAPSF", _build, input_type="rca_psf")
