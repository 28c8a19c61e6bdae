"""What a build returns."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from astropy.table import Table

from .model import RCAPSF, field_of
from .star_table import with_shapes
from .stars import Cutouts, fitted_stars
from .summary import as_text, summarize

if TYPE_CHECKING:
    from photutils.psf import EPSFStars


@dataclass(frozen=True, eq=False, repr=False)
class RCAResult:
    """A model, and the details of its fit. It unpacks as ``psf, fitted_stars``.

    Attributes
    ----------
    psf : RCAPSF
        The model, which is also called ``epsf``, as in photutils 3.
    fitted_stars : photutils.psf.EPSFStars
        Copies of the stars with their fitted centres and fluxes.
    converged : bool
        Whether the fit settled on a usable model. If not, a warning says why.
    iterations : int
        Alternations between the components and their coefficients.
    table : astropy.table.Table
        A row per input star: ``id``, ``x``, ``y``, ``flux``, ``sky``, ``chi2`` per pixel under
        the learnt noise, the share of its ``weight`` that it kept, the number of its pixels that
        were ``outliers``, any labels, and the reason why it was ``dropped``, which is empty for
        a good star. Then come the columns of :doc:`/lensing`: ``reserve``, ``ra``, ``dec``, and
        ``g1``, ``g2`` and ``T`` of the ``data`` and of the ``model``.
    choices : dict
        What was chosen from the stars, or set by the caller. For the default builder:
        ``oversampling``, ``band_limit``, ``n_components``, ``fit_sky``, the factors of the
        ``noise`` model, and the effective number of ``harmonics`` of each varying component.
        ``brightness`` is the fraction by which a star of ``brightness_flux``, about the brightest,
        is wider than a faint source, weighted by its probability. It is zero if the model does not
        depend on flux. Otherwise ``brightness_error`` is its standard error, and the model may
        have one more component.

    Examples
    --------
    >>> from rca_photutils import RCABuilder, find_stars, simulate_image
    >>> image, catalog = simulate_image(40, shape=(250, 250), rng=1)
    >>> result = RCABuilder(progress_bar=False)(find_stars(image))
    >>> psf, fitted_stars = result
    >>> len(result.table) == len(fitted_stars), result.choices["brightness"]
    (True, 0.0)
    """

    psf: RCAPSF
    converged: bool
    iterations: int
    choices: dict[str, Any]
    _fits: Table
    _cutouts: Cutouts
    _given: "EPSFStars | None" = None

    @cached_property
    def fitted_stars(self) -> "EPSFStars":
        """The stars as fitted. They are made on first use, since photutils is slow to import."""
        return fitted_stars(self._given or self._cutouts.to_photutils(), self._fits)

    @cached_property
    def table(self) -> Table:
        """A row for each star. Shapes are measured on first use, so that a build need not wait."""
        return with_shapes(self._fits, self._cutouts, self.psf)

    @property
    def epsf(self) -> RCAPSF:
        """The model, by its name in photutils 3."""
        return self.psf

    @property
    def optics(self) -> dict[str, Any] | None:
        """The pupil and the maps of aberrations that ``optics=True`` found: see :doc:`/optics`."""
        return self.psf.meta.get("optics")

    def __iter__(self) -> Iterator[Any]:
        return iter((self.psf, self.fitted_stars))

    def __getitem__(self, index: int) -> Any:
        return (self.psf, self.fitted_stars)[index]

    def __len__(self) -> int:
        return 2

    def __repr__(self) -> str:
        used, ending = self._outcome()
        return (
            f"<RCAResult: {used} stars, {len(self.psf.components)} components, "
            f"oversampling {self.psf.oversampling}, {ending}>"
        )

    def __str__(self) -> str:
        used, ending = self._outcome()
        reserved = f", {count} reserved" if (count := sum(self._fits["reserve"])) else ""
        stars = {"Stars": f"{used} used{reserved}; {ending}"}
        return as_text(stars | summarize(field_of(self.psf), self.psf.meta))

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:  # for notebooks
        printer.text(str(self))

    def _outcome(self) -> tuple[str, str]:
        used = f"{sum((self._fits['dropped'] == '') & ~self._fits['reserve'])} of {len(self._fits)}"
        return used, f"{'' if self.converged else 'not '}converged in {self.iterations} iterations"
