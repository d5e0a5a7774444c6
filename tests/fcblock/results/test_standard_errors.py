import numpy as np
import pytest

from solvers.trajectory.averages import fano_factor


@pytest.mark.parametrize("contacts", [1, 3])
def test_the_fano_error_is_the_scatter_without_each_batch_whichever_runs_are_there(contacts):
    counts = np.random.default_rng(1).poisson(1e9, (5, 20, contacts)).astype(float)
    rests = [np.delete(counts, batch, axis=1) for batch in range(20)]
    replicas = [rest.var(axis=1, ddof=1) / rest.mean(axis=1) for rest in rests]
    expected = counts.var(axis=1, ddof=1) / counts.mean(axis=1), 19**0.5 * np.std(replicas, axis=0)
    together = np.array(fano_factor(counts))
    np.testing.assert_allclose(together, expected, rtol=1e-9)
    np.testing.assert_array_equal(fano_factor(counts[2:3]), together[:, 2:3])
