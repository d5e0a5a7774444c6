"""The iterative solver on a circuit far too large to check by elimination."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fcblock import Circuit
from fcblock.presets import transistor
from solvers import steady_state

pytestmark = pytest.mark.filterwarnings("ignore::fcblock.errors.TruncationWarning")

# 10⁵ joint states. The currents span five decades, and one part is in avalanches.
PARTS = {
    "a": {"coupling": 1, "bias": 3},
    "b": {"coupling": 3, "bias": 3},
    "c": {"coupling": 2, "bias": -2.5, "gate": 0.3, "gamma_source": 0.2},
    "d": {"coupling": 1.5, "bias": 0.5, "level": 0.6},
    "e": {"coupling": 0.5, "bias": 4.5, "relaxation": 0.1},
}


def test_independent_parts_keep_their_own_statistics():
    """Transistors that share nothing must each behave as they do alone, solved by elimination."""
    parts = {name: transistor(q_max=4, **params) for name, params in PARTS.items()}
    circuit = Circuit(kT=0.05)
    for name, part in parts.items():
        circuit.include(name, part)
    whole = steady_state(circuit, cumulants=2, algorithm="iterative")
    assert whole.probability.size == 100_000

    probabilities = []
    for name, part in parts.items():
        alone = steady_state(part, cumulants=2, algorithm="direct")
        own = whole.sel(
            contact=[f"{name}.fc.source", f"{name}.fc.drain"],
            molecule=[f"{name}.fc"],
            site=[f"{name}.fc"],
        )
        for variable in ("current", "fano", "charge_probability", "vibron_probability"):
            assert_allclose(own[variable], alone[variable], rtol=1e-8, err_msg=f"{name} {variable}")
        probabilities.append(alone.probability.values)
    product = functools.reduce(np.multiply.outer, probabilities)
    assert_allclose(np.sort(whole.probability.values), np.sort(product, axis=None), rtol=1e-8)
