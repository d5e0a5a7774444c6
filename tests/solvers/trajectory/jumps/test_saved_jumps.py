"""Checkpoints of quantum jumps. In each sample the first row is finished, and the other is not."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import fcblock
import solvers
from fcblock.files.provenance import recover
from solvers.execution.checkpoints import Checkpoint

SAMPLES = Path(__file__).parents[3] / "samples"


@pytest.mark.parametrize("name", ["checkpoint_v2_jumps", "checkpoint_v3"])
def test_the_saved_checkpoint_resumes(tmp_path, name):
    shutil.copytree(SAMPLES / name, tmp_path / "saved")
    whole, saved = fcblock.load(SAMPLES / f"{name}.nc"), Checkpoint(SAMPLES / name)
    call = recover(whole)
    resumed = solvers.simulate(
        call.circuit, params=call.params, checkpoint=tmp_path / "saved", **call.arguments
    )
    xr.testing.assert_allclose(resumed[list(whole)], whole, rtol=1e-6, atol=1e-9)

    times = saved.load("partial-1")["rows"][:, 0]
    assert 10 < len(times) < whole.events[1]
    np.testing.assert_array_equal(resumed.time[1, : len(times)], times)
    before = resumed.voltage_before.isel(event=slice(1, 10)).values
    np.testing.assert_array_equal(before, resumed.voltage.isel(event=slice(9)))
    assert np.isinf(resumed.time_constant).all()
