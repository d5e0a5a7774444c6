"""`--approach` on a circuit file."""

import pytest

import fcblock
from tests.solvers.equations.coherent.circuits import REFERENCE, spin_valve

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
