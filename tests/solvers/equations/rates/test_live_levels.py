import itertools
import math

import numpy as np

from fcblock import presets
from fcblock.compile.compiler import compile_circuit
from solvers.equations.rates import state_space


def test_the_rough_gaps_keep_the_levels_that_the_exact_ones_keep(monkeypatch):
    def kept(model):
        none = np.zeros(1, int)
        return state_space.choose_values(model.structure, model.numbers, none, none)[0].tolist()

    device = presets.transistor(q_max=3, coupling=1)
    grid = itertools.product([0, 1e-3, 0.05], [0, 3, 90], [-60, 0, 40], [5, 50, 500, math.inf])
    names = "kT", "bias", "gate", "charging"
    models = [compile_circuit(device, dict(zip(names, point, strict=True))) for point in grid]
    found = [kept(model) for model in models]
    monkeypatch.setattr(state_space, "_clear_levels", lambda *_: None)
    assert found == [kept(model) for model in models]
    assert len(set(map(len, found))) > 3
