"""Prediction gives a coefficient the graph whose edges suit how it varies."""

from functools import partial

import numpy as np
import pytest

from rca_photutils._numerics.harmonics import LONG_EDGES, MIXED_EDGES, SHORT_EDGES
from rca_photutils._psf.selection import star_labels
from rca_photutils._solvers.rca.coefficient_prior import first_prior
from rca_photutils._solvers.rca.coefficients import fit_field, on_best_graph
from rca_photutils._solvers.rca.design import make_design

STARS = 300
NOISE = 0.1


def cubic(xy, rng):
    x, y = xy.T / 500 - 1
    terms = [x**i * y**j for i in range(4) for j in range(4 - i)]
    return rng.normal(size=len(terms)) @ terms


def wandering(xy, rng):
    waves = rng.normal(size=(2, 40)) / 250
    return np.cos(xy @ waves + rng.uniform(0, 2 * np.pi, 40)).sum(1) / np.sqrt(20)


def fitted_on_mixed_edges(xy, truth, rng):
    design_on = partial(make_design, xy, star_labels(len(xy), None, None, None), None)
    design = design_on(MIXED_EDGES)
    precision = np.full(len(xy), NOISE**-2)
    posteriors = []
    for measured in rng.normal(truth, NOISE):
        log_prior = first_prior(design)
        for _ in range(4):
            posterior = fit_field(design, precision, precision * measured, log_prior).posterior
            log_prior = posterior.log_prior
        posteriors.append(posterior)
    return posteriors, [design_on(LONG_EDGES), design_on(SHORT_EDGES)]


@pytest.mark.parametrize(("surface", "edges"), [(cubic, LONG_EDGES), (wandering, SHORT_EDGES)])
def test_the_chosen_graph_suits_the_field_and_follows_it_better(rng, surface, edges):
    xy = rng.uniform(0, 1000, (STARS, 2))
    truth = np.array([surface(xy, rng) for _ in range(5)])
    before, others = fitted_on_mixed_edges(xy, truth, rng)
    after = on_best_graph(before, others)

    def error(fit):
        return np.linalg.norm([part.at_stars().values for part in fit] - truth)

    assert tuple(after[0].design.harmonics.strengths) == edges
    assert error(after) < error(before)


def test_repeats_of_odd_sources_do_not_pass_for_detail(rng):
    sources = rng.uniform(0, 1000, (STARS // 3, 2))
    xy = np.repeat(sources, 3, 0) + rng.normal(size=(STARS, 2))
    truth = np.array([cubic(xy, rng) for _ in range(5)])
    odd = np.repeat(rng.normal(0, 0.5, (5, len(sources))), 3, 1)
    fit = on_best_graph(*fitted_on_mixed_edges(xy, truth + odd, rng))
    fitted = [part.at_stars().values for part in fit]
    assert tuple(fit[0].design.harmonics.strengths) != SHORT_EDGES
    assert np.std(fitted - truth) < odd.std() / 2
