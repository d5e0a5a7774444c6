"""`compare` passes quantum jumps that are right, and fails those that are not."""

import pytest

import fcblock
import validation
from solvers.trajectory.jumps import tables
from tests.solvers.equations.coherent.circuits import everything_at_once, spin_valve
from tests.solvers.equations.coherent.test_several_sites import sensed_dots

STRICT = {"approach": "lindblad", "seed": 1, "false_alarm": 1e-5, "events": 3e5}


@pytest.mark.parametrize(
    "circuit", [spin_valve(), spin_valve(bias=0), everything_at_once(), sensed_dots()]
)
def test_all_quantities_pass(circuit):
    report = validation.compare(circuit, quantities="all", **STRICT | {"events": 1e6})
    assert report.passed, str(report)
    tested = {row.quantity for row in report.rows if row.verdict == "passed"}
    assert {"current", "heat_current", "transferred", "noise"} < tested
    assert {"mean_waiting_time", "waiting_survival", "transfer_probability"} < tested


@pytest.mark.parametrize("quantities", [None, "waiting_times", "counting"])
def test_jumps_without_the_exchange_field_fail(monkeypatch, quantities):
    right = tables.Dissipators
    monkeypatch.setattr(
        tables, "Dissipators", lambda *x: right(*x[:2], x[2]._replace(lamb_shift=False))
    )
    assert validation.compare(spin_valve(), quantities=quantities, **STRICT).verdict == "failed"


def test_a_short_run_is_inconclusive():
    assert validation.compare(spin_valve(), duration=1e3, **STRICT).verdict == "inconclusive"


def test_what_has_no_quantum_jumps_is_refused():
    with pytest.raises(fcblock.InputError, match="no quantum jumps"):
        validation.compare(spin_valve(), approach="redfield")
    with pytest.raises(fcblock.InputError, match="Cannot compare 'cumulants'"):
        validation.compare(spin_valve(), approach="lindblad", quantities="cumulants")
