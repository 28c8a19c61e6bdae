"""Shear biases from running sums, whose size does not depend on the number of galaxies."""

from collections.abc import Callable, Iterator, Mapping
from itertools import product

import numpy as np
from astropy.table import Table

from .._numerics.arrays import Array
from .galaxies import CONTROLS, METHODS
from .models import PSFBank
from .moments import GAUSSIAN_HALF_LIGHT, first_order_bias
from .optics import SAMPLE_ARCSEC
from .settings import SETS

# Half-light radii that split the default Sérsic galaxies about evenly.
RADIUS_EDGES_ARCSEC = (0.0, 0.18, 0.24, 0.3, 0.4, np.inf)
SIZE_BINS = len(RADIUS_EDGES_ARCSEC) - 1  # one more, after these, holds bulge-plus-disc galaxies
BIASES = ("m", "c", "alpha")


def jackknife(statistic: Callable[..., Array], *sums: Array) -> tuple[Array, Array]:
    """Return a statistic of totals, and its error from leaving out one group at a time.

    Each of ``sums`` has a row per group. ``statistic`` must broadcast over a leading axis.
    """
    totals = [each.sum(0, keepdims=True) for each in sums]
    others = statistic(*(total - each for total, each in zip(totals, sums, strict=True)))
    return statistic(*totals)[0], np.sqrt((len(others) - 1) * others.var(0))


class MethodSums:
    """One method's normal equations for shape = c + (1 + m) g + alpha e_PSF, by shear and size."""

    def __init__(self, psfs: list[int]) -> None:
        self.psfs = psfs  # indices into the bank
        groups = (SETS // 2, SIZE_BINS + 1)
        self.normal = np.zeros((*groups, 2, 3, 3))  # [..., component, term, term]
        self.projected = np.zeros((*groups, len(psfs), 2, 3))  # [..., psf, component, term]
        self.squares = np.zeros((*groups, len(psfs), 2))  # of differences from the known PSF
        self.radii = np.zeros((*groups, 2))  # r and 1 / r^2

    def add(self, chunk: Mapping[str, Array], shapes: Array) -> None:
        """Add the twin pairs whose four galaxies were all measured with every PSF."""
        whole = np.isfinite(shapes).reshape(len(shapes) // 2, -1).all(1).repeat(2)
        shapes = shapes[whole].astype(float)
        radius = chunk["sersic_radius"][whole]
        shear = chunk["shear"][whole]
        size_bin = np.digitize(radius, RADIUS_EDGES_ARCSEC) - 1  # NaN falls in the extra bin
        group = (chunk["pair"][whole] % SETS // 2, size_bin)
        terms = np.stack([np.ones_like(shear), shear, chunk["psf_e"][whole]], -1)
        excess = shapes.mean(1) - shear[:, None]
        np.add.at(self.normal, group, terms[..., None] * terms[..., None, :])
        np.add.at(self.projected, group, excess[..., None] * terms[:, None])
        np.add.at(self.squares, group, np.mean((shapes - shapes[:, :, :1]) ** 2, 1))
        np.add.at(self.radii, group, np.nan_to_num(radius[:, None] ** [1, -2]))

    def pairs(self, bins: slice) -> Array:
        """Count the pairs under each shear and its opposite."""
        return self.normal[:, bins, 0, 0, 0].sum(1)

    def rows(self, bins: slice) -> Iterator[tuple[int, dict[str, float]]]:
        """Yield each PSF's index and figures, per component, jackknifed over twin sets."""
        pairs = self.pairs(bins)
        if not pairs.any():
            return
        normal, projected, squares = (
            sums[pairs > 0, bins].sum(1) for sums in (self.normal, self.projected, self.squares)
        )
        figures: dict[str, tuple[Array, Array]] = {}
        # The fits are linear, so a difference is the fit of a difference, whose noise cancels.
        for prefix, sums in [("", projected), ("delta_", projected - projected[:, :1])]:
            values, errors = jackknife(_biases, normal[:, None], sums)
            for i, name in enumerate(BIASES):
                figures[prefix + name] = (values[..., i], errors[..., i])
        with np.errstate(invalid="ignore"):  # a lone set has no jackknife
            figures["relative_error"] = jackknife(np.divide, squares, pairs[pairs > 0, None, None])
        for (place, psf), component in product(enumerate(self.psfs), range(2)):
            row: dict[str, float] = {"component": component + 1, "galaxies": 2 * int(pairs.sum())}
            for name, (values, errors) in figures.items():
                row |= {name: values[place, component], f"{name}_err": errors[place, component]}
            yield psf, row


def _biases(normal: Array, projected: Array) -> Array:
    """Return m and c of the plain fit, and alpha of the fit that has the PSF's term too."""
    plain = _solve(normal[..., :2, :2], projected[..., :2])
    return np.stack([plain[..., 1], plain[..., 0], _solve(normal, projected)[..., 2]], -1)


def _solve(normal: Array, projected: Array) -> Array:
    """Solve normal equations ``[..., term, term]`` and ``[..., term]``; NaN if singular."""
    inverse = np.linalg.pinv(normal)
    inverse[np.linalg.matrix_rank(normal) < normal.shape[-1]] = np.nan
    return (inverse @ projected[..., None])[..., 0]


class BiasSums:
    """Every method's sums. Chunks must be added in order, for the same rounding in every run."""

    def __init__(self, bank: PSFBank, reference_snr: float) -> None:
        self.bank = bank
        self.reference = bank.at_snr(reference_snr)
        self.methods = {name: MethodSums(list(range(len(bank.labels)))) for name in METHODS}
        self.methods |= {name: MethodSums(self.reference) for name in CONTROLS}
        self.failures = np.zeros(len(bank.labels), int)
        self.galaxies = self.any_failures = 0

    def add(self, chunk: Mapping[str, Array]) -> None:
        """Add the output of `measure_pairs`."""
        for name, sums in self.methods.items():
            sums.add(chunk, chunk[name])
        failed = np.isnan(chunk["ksb"]).any(-1)
        self.failures += failed.sum((0, 1))
        self.any_failures += int(failed.any(-1).sum())
        self.galaxies += 2 * len(chunk["pair"])

    def _label(self, psf: int) -> dict[str, object]:
        return dict(zip(("model", "snr"), self.bank.labels[psf], strict=True))

    def bias_table(self) -> Table:
        """Return a row for each method, PSF and component (section 6.3.1 and 6.3.2)."""
        return Table(
            [
                {"method": name, **self._label(psf), **row}
                for name in METHODS
                for psf, row in self.methods[name].rows(slice(None))
            ]
        )

    def size_table(self) -> Table:
        """Return the Sérsic galaxies' biases by size, beside the prediction (section 6.3.3)."""
        rows = []
        for (name, sums), size_bin in product(self.methods.items(), range(SIZE_BINS)):
            bins = slice(size_bin, size_bin + 1)
            for psf, row in sums.rows(bins):
                if psf in self.reference[1:]:
                    radius, inverse_area = sums.radii[:, size_bin].sum(0) / sums.pairs(bins).sum()
                    formula = self._formula(psf, int(row["component"]), inverse_area)
                    where = {"size_bin": size_bin, "radius_arcsec": radius}
                    rows.append({"method": name, **self._label(psf), **where, **row, **formula})
        return Table(rows)

    def _formula(self, psf: int, component: int, inverse_area: float) -> dict[str, float]:
        """Return the paper's m^PH and c^PH for round Gaussians, and their scatter over PSFs."""
        size = 2 / (inverse_area * (GAUSSIAN_HALF_LIGHT * SAMPLE_ARCSEC) ** 2)
        m, both = first_order_bias(size, self.bank.moments[0], self.bank.moments[psf])
        c = both[:, component - 1]
        return dict(m_ph=m.mean(), m_ph_scatter=m.std(), c_ph=c.mean(), c_ph_scatter=c.std())

    def failure_table(self) -> Table:
        """Count KSB's failures with each PSF, with any, and with their partners."""
        kept = 2 * int(self.methods["ksb"].pairs(slice(None)).sum())
        rows = [
            (*label, count) for label, count in zip(self.bank.labels, self.failures, strict=True)
        ]
        rows += [("any", np.nan, self.any_failures), ("removed", np.nan, self.galaxies - kept)]
        return Table(rows=rows, names=("model", "snr", "galaxies"))
