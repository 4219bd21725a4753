"""The conditions of a saturated power flow, in arithmetic that shares nothing with the package."""

import numpy as np
from truth import admittance_matrix

TOLERANCE = 2e-5  # MW, MVAr


def assert_saturated(network, uncertainty, epsilon, samples, weights=None, droop=0.0):
    """For a case of one island with buses 1..n, and load areas. Returns how many buses sat at a
    reactive limit, and how many units at an active one, in each sample."""
    bus, gen, y = network.bus, network.gen, admittance_matrix(network)
    at, labels = gen[:, 0].astype(int) - 1, sorted(set(uncertainty.areas.values()))
    area = np.array([[uncertainty.areas.get(int(b)) == a for a in labels] for b in bus[:, 0]])
    weights = 1.0 * (gen[:, 8] > gen[:, 9]) if weights is None else weights
    low, high = np.minimum(gen[:, 9], gen[:, 1]), np.maximum(gen[:, 8], gen[:, 1])
    taker, counts = np.flatnonzero(bus[at, 1] == 3)[0], []
    assert not samples.unsolved
    for row, xi in enumerate(samples.inputs):
        vm, va, pg, qg = (
            samples[n].loc[row].to_numpy() for n in ("vm_pu", "va_deg", "pg_mw", "qg_mvar")
        )
        v = vm * np.exp(1j * np.radians(va))
        p, q = (np.bincount(at, output, len(bus)) for output in (pg, qg))
        load = (bus[:, 2] + 1j * bus[:, 3]) * (1 + epsilon * area @ xi)
        mismatch = p + 1j * q - load - network.base_mva * v * (y @ v).conj()
        assert np.abs(mismatch).max() < TOLERANCE
        np.testing.assert_allclose(va[at[taker]], bus[at[taker], 8], atol=1e-7)

        limited = 0
        for b in np.unique(at[bus[at, 1] > 1]):
            least, most = gen[at == b, 4].sum(), gen[at == b, 3].sum()
            rise = vm[b] - gen[at == b, 5][0] + droop * (bus[b, 1] == 2) * q[b] / network.base_mva
            assert least - TOLERANCE < q[b] < most + TOLERANCE
            assert rise < 1e-7 or q[b] < least + TOLERANCE
            assert rise > -1e-7 or q[b] > most - TOLERANCE
            limited += abs(rise) > 1e-7

        levels = [-1e9, 1e9]  # by bisection, the one that makes the total
        for _ in range(100):
            expected = np.clip(gen[:, 1] + weights * np.mean(levels), low, high)
            levels[int(expected.sum() > pg.sum())] = np.mean(levels)
        expected[taker] += pg.sum() - expected.sum()
        np.testing.assert_allclose(pg, expected, atol=TOLERANCE)
        counts.append((limited, (((pg <= low + 1e-4) | (pg >= high - 1e-4)) & (weights > 0)).sum()))
    return np.array(counts)
