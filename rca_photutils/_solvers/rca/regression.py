"""One component's alpha: a linear fit over the field, under a Gaussian prior."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from ..._numerics.arrays import Array
from .design import Design


@dataclass(frozen=True)
class AtStars:
    """A fitted coefficient at each star, and at each source."""

    values: Array
    variances: Array
    source_values: Array  # each source's mean over its stars, weighted by their precision
    source_variances: Array


@dataclass(frozen=True)
class Posterior:
    """Alpha's posterior, in units of its prior. Frames are eliminated by a Schur complement."""

    design: Design
    log_prior: Array  # of each weight's variance: the shared ones, and then each frame's
    scale: Array  # the prior's standard deviation
    mean: Array
    root: Array  # upper triangular; ``root @ root.T`` is the covariance of the shared weights
    frame_roots: Array  # the same for each frame's weights, given the shared ones
    frame_links: Array  # [frame, local, shared]: how a frame's weights fall as shared ones rise
    measurements: tuple[Array, Array]  # the stars' precision and rhs, which it was fitted to

    @property
    def alpha(self) -> Array:
        """The most probable weights."""
        return self.mean * self.scale

    @property
    def dof(self) -> float:
        """The effective degrees of freedom: how many of the weights the stars determine."""
        return float((1 - self.variances()).sum())

    def variances(self) -> Array:
        """Return each weight's variance."""
        local = (self.frame_roots**2).sum(2) + ((self.frame_links @ self.root) ** 2).sum(2)
        return np.concatenate([(self.root**2).sum(1), local.ravel()])

    def at_stars(self) -> AtStars:
        """Return the coefficient at each star."""
        size = len(self.root)
        count = self.design.local.shape[1]
        shared = self.design.shared * self.scale[:size]
        values = shared @ self.mean[:size]
        variances = np.zeros(len(values))
        for frame, stars in enumerate(self.design.members):
            columns = slice(size + frame * count, size + (frame + 1) * count)
            local = self.design.local[stars] * self.scale[columns]
            values[stars] += local @ self.mean[columns]
            shared[stars] -= local @ self.frame_links[frame]
            variances[stars] = ((local @ self.frame_roots[frame]) ** 2).sum(1)
        spread = blas.dtrmm(1.0, self.root, shared.T, trans_a=True, overwrite_b=True)
        source = self.design.source
        precision = self.measurements[0] + 1e-30
        shares = precision / np.bincount(source, precision)[source]
        pooled = self.design.source_sums @ (spread * shares).T
        return AtStars(
            values,
            variances + np.einsum("jn,jn->n", spread, spread),
            np.bincount(source, shares * values),
            np.bincount(source, shares**2 * variances) + np.einsum("nj,nj->n", pooled, pooled),
        )

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Draw errors ``[draw, column]`` of alpha."""
        shared = self.root @ rng.normal(size=(len(self.root), count))
        local = self.frame_roots @ rng.normal(size=(*self.frame_roots.shape[:2], count))
        local -= self.frame_links @ shared
        return np.concatenate([shared, local.reshape(-1, count)]).T * self.scale


class Regression:
    """The normal equations of stars that measure a coefficient as ``rhs / precision``."""

    def __init__(self, design: Design, precision: Array, rhs: Array) -> None:
        shared = design.shared * np.sqrt(precision)[:, None]
        local = design.local * np.sqrt(precision)[:, None]
        shape = len(design.members), local.shape[1]
        self.design = design
        self.measurements = precision, rhs
        self.normal = shared.T @ shared
        self.rhs = rhs @ design.shared
        self.frame_normals = np.zeros((*shape, local.shape[1]))
        self.crosses = np.zeros((*shape, shared.shape[1]))
        self.frame_rhs = np.zeros(shape)
        for frame, stars in enumerate(design.members):
            self.frame_normals[frame] = local[stars].T @ local[stars]
            self.crosses[frame] = local[stars].T @ shared[stars]
            self.frame_rhs[frame] = rhs[stars] @ design.local[stars]

    def solve(self, log_prior: Array) -> Posterior:
        """Combine with a prior, given as the logarithm of each weight's variance."""
        scale = np.exp(log_prior / 2)
        shared = scale[: len(self.rhs)]
        local = scale[len(self.rhs) :].reshape(self.frame_rhs.shape)
        normals = self.frame_normals * local[:, :, None] * local[:, None]
        roots = np.reshape([_inverse_root(normal) for normal in normals], normals.shape)
        crosses = roots.swapaxes(1, 2) @ (self.crosses * local[:, :, None] * shared)
        frame_rhs = roots.swapaxes(1, 2) @ (self.frame_rhs * local)[..., None]
        flat = crosses.reshape(-1, len(shared))
        root = _inverse_root(self.normal * shared[:, None] * shared - flat.T @ flat)
        rhs = root.T @ (self.rhs * shared - frame_rhs.ravel() @ flat)
        mean = root @ rhs
        mean = np.append(mean, roots @ (frame_rhs - crosses @ mean[:, None]))
        links = roots @ crosses
        return Posterior(self.design, log_prior, scale, mean, root, roots, links, self.measurements)


def _inverse_root(normal: Array) -> Array:
    """Return the triangular R with ``R @ R.T`` equal to the inverse of ``normal + I``."""
    matrix = normal + np.diag(1 + 1e-10 * np.abs(np.diag(normal)))
    return lapack.dtrtri(np.linalg.cholesky(matrix).T)[0]
