"""Where a model came from: kept in its ``meta``, and repeated in its file's primary header."""

from functools import cache
from importlib.metadata import version
from typing import Any

from astropy.io import fits

MAIN_CHOICES = ("oversampling", "n_components", "band_limit", "fit_sky", "brightness")
MAX_NUMBERED = 999  # IMAGE999 fills a keyword's eight letters


@cache
def creator() -> str:
    """Name this package and its version."""
    return f"rca_photutils {version('rca-photutils')}"


def provenance(meta: dict[str, Any]) -> dict[str, list[str]]:
    """Return how the model was made, by heading, from ``meta``. Users may put anything there."""
    choices = meta.get("choices")
    if isinstance(choices, dict):
        choices = {name: choices[name] for name in MAIN_CHOICES if name in choices}
    return {
        "Images": _texts(meta.get("images")),
        "Filters": _texts(meta.get("filters")),
        "Settings": _texts(meta.get("settings")) or ["defaults"] * ("settings" in meta),
        "Choices": _texts(choices),
        "Made by": _texts(meta.get("creator")),
    }


def _texts(value: Any) -> list[str]:
    if isinstance(value, dict):
        return [f"{k}={v:.3g}" if isinstance(v, float) else f"{k}={v}" for k, v in value.items()]
    if isinstance(value, list | tuple):
        return [str(item) for item in value]
    return [] if value is None else [str(value)]


def provenance_cards(meta: dict[str, Any]) -> list[fits.Card]:
    """Return header cards, for people and archives. Only ``meta`` is read back."""
    found = provenance(meta)
    texts = {"CREATOR": ", ".join(found["Made by"]), "FILTER": ", ".join(found["Filters"])}
    for number, name in enumerate(found["Images"][:MAX_NUMBERED], 1):
        texts[f"IMAGE{number}"] = name
    texts["SETTINGS"] = ", ".join(found["Settings"])
    texts["CHOICES"] = ", ".join(found["Choices"])
    return [fits.Card(key, card_text(text)) for key, text in texts.items() if text]


def card_text(text: str) -> str:
    """Escape what FITS forbids, and the quote, which astropy can split between two cards."""
    return text.encode("unicode_escape").decode().replace("\x7f", r"\x7f").replace("'", r"\x27")
