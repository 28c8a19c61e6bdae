"""PSFEx's coefficients: monomials of position (Schmitz et al. 2020, equations 3 and 5)."""

from dataclasses import dataclass

import numpy as np

from .arrays import Array

# The stars span -0.5 to 0.5 in scaled position. Half that span further out, which takes in the
# rest of any detector that they cover, the polynomial is held at its last value.
REACH = 1.0


def total_degree_powers(degree: int) -> Array:
    """Exponents ``[term, (x, y)]`` in PSFEx's order: 1, x, x**2, y, xy, y**2 for degree 2."""
    return np.array([(i, j) for j in range(degree + 1) for i in range(degree + 1 - j)])


@dataclass(frozen=True, eq=False)
class Polynomial:
    """One monomial of ``(xy - centre) / span`` for each component."""

    powers: Array  # [component, (x, y)]
    centre: Array  # (x, y), zero-based
    span: Array  # (x, y)

    def __call__(self, xy: Array) -> Array:
        """Coefficients ``[position, component]`` at ``[position, (x, y)]``."""
        scaled = np.clip((xy - self.centre) / self.span, -REACH, REACH)
        return np.prod(scaled[:, None] ** self.powers, axis=-1)
