import numpy as np
import pytest
from scipy import stats

from spice_pyomo.results import statistics

VALUES = np.random.default_rng(0).normal(size=(200, 4000))
DELTA = np.resize([0.05, 0.0123], 200)


@pytest.mark.parametrize("measure", [statistics.quantile, statistics.cvar])
def test_a_weight_counts_as_so_many_copies(measure):
    copies = np.random.default_rng(1).integers(0, 4, 4000)
    weighted = measure(VALUES[:6], DELTA[:6], 1.0 * copies)
    np.testing.assert_allclose(weighted, measure(np.repeat(VALUES[:6], copies, axis=1), DELTA[:6]))


def test_weights_reach_a_tail_that_the_samples_were_moved_to():
    shifted = VALUES[:1] + 2
    weights = stats.norm.pdf(shifted[0]) / stats.norm.pdf(shifted[0], 2)
    found = statistics.probability(statistics.violations(shifted, np.array([3.0]), 0), weights)
    assert found == pytest.approx(stats.norm.sf(3), rel=0.2)


def test_measures_and_their_errors_on_a_normal_distribution():
    z = stats.norm.isf(DELTA)
    for measure, true in ((statistics.quantile, z), (statistics.cvar, stats.norm.pdf(z) / DELTA)):
        errors = (measure(VALUES, DELTA) - true) / statistics.standard_error(measure, VALUES, DELTA)
        assert abs(errors.mean()) < 0.3 and 0.85 < errors.std() < 1.4
