"""`--approach` on a circuit file."""

import pytest

import fcblock
from tests.solvers.equations.coherent.circuits import REFERENCE, spin_valve
from tests.solvers.equations.coherent.test_several_sites import sensed_dots

EXPECTED = REFERENCE["spin_valve_90deg"]["results"]


@pytest.mark.parametrize(
    ("flags", "name"),
    [("--approach redfield", "redfield"), ("--approach lindblad --no-lamb-shift", "lindblad")],
)
def test_steady(run, flags, name):
    fcblock.save(spin_valve(), "valve.toml")
    found = run(f"steady valve.toml {flags} --json").data("current")[0]
    assert found == pytest.approx(EXPECTED[name]["current"]["L"], rel=1e-6, abs=0)


def test_the_other_verbs_take_it_or_say_why_not(run):
    fcblock.save(spin_valve(), "valve.toml")
    assert "--approach lindblad" in run("steady valve.toml").err
    sampled = run("simulate valve.toml --approach lindblad --duration 1e7 --seed 1 --json")
    expected = EXPECTED["lindblad_lamb_shift"]["current"]["L"]
    assert abs(sampled.data("current")[0] - expected) < 6 * sampled.data("current_error")[0]
    assert "no quantum jumps" in run("validate valve.toml --approach redfield", status=2).err
    assert "--rare" in run("simulate valve.toml --rare --approach lindblad", status=2).err


def test_quantum_jumps_beside_a_sensor(run):
    fcblock.save(sensed_dots(), "sensed.toml")
    sampled = run(
        "simulate sensed.toml --approach lindblad --duration 1e12 --rtol 0.02 --seed 1 --json"
    )
    for current, error in zip(sampled.data("current"), sampled.data("current_error"), strict=True):
        assert 0 < error <= 0.02 * abs(current)
    checked = run("validate sensed.toml --approach lindblad --events 1e6 --seed 1")
    assert "charge probability sensor" in checked.out
