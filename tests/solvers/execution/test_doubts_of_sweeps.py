"""A sweep warns once for each cause, of its worst point, however its points were solved."""

import typing

import pytest

import solvers
from fcblock import ValidityWarning, presets
from fcblock.model.checks import wording
from fcblock.model.checks.doubt import Cause, Doubt, Unchecked, worst_of_each
from solvers.execution.checkpoints import Checkpoint
from solvers.execution.status import Verdict, verdicts_of

# A level of width 2ħ(γ_source + γ_drain) at kT = 0.05: 0.4, 0.8 and 0.6 kT.
BROAD = presets.transistor(coupling=0, q_max=0, hbar=0.005, bias=2)
SWEEP = {"params": {"gamma_source": [1, 3, 2]}}


def width_warning(solve, **keywords):
    with pytest.warns(ValidityWarning) as caught:
        solve(BROAD, **SWEEP, **keywords)
    (message,) = (str(each.message) for each in caught if "level width" in str(each.message))
    return message


@pytest.mark.parametrize(
    ("solve", "keywords"),
    [
        (solvers.steady_state, {}),
        (solvers.noise_spectrum, {"omega": [1]}),
        (solvers.simulate, {"duration": 10}),
    ],
)
def test_the_worst_point_is_named(solve, keywords):
    assert "(it is 0.8 kT)" in width_warning(solve, **keywords)


def test_merging_keeps_the_largest_of_each_cause_and_the_most_elements():
    doubts = [Doubt("noise", "a", 1, 3), Doubt("lumped", "b", 5), Doubt("noise", "c", 2)]
    assert worst_of_each(doubts) == [Doubt("noise", "c", 2, 3), Doubt("lumped", "b", 5)]


def test_doubts_survive_a_checkpoint(tmp_path, monkeypatch):
    call = {"omega": [1], "checkpoint": tmp_path / "run"}
    first = width_warning(solvers.noise_spectrum, **call)
    monkeypatch.setattr("solvers.api.fluctuations.point_by_point", lambda *_: None)  # No solver.
    assert width_warning(solvers.noise_spectrum, **call) == first


def test_the_sentences_in_an_earlier_checkpoint_are_repeated(tmp_path):
    call = {"omega": [1], "checkpoint": tmp_path / "run"}
    width_warning(solvers.noise_spectrum, **call)
    saved = Checkpoint(tmp_path / "run")
    for row in range(3):
        (block,) = saved.load(f"finished-{row}")
        block[-1]["reasons"] = {"temperature": "molecule 'fc': the level width was too large."}
        saved.save(f"finished-{row}", [block])
    assert "was too large. See" in width_warning(solvers.noise_spectrum, **call)
    (saved.folder / "finished-2.npz").unlink()
    assert "(it is 0.6 kT)" in width_warning(solvers.noise_spectrum, **call)


def test_every_finding_has_words():
    assert {*wording._INVALID, *wording._EDGES} == set(typing.get_args(Cause))
    assert all(wording.unchecked_note({item}) for item in Unchecked)


def test_the_verdicts_of_a_result():
    result = solvers.steady_state(presets.single_electron_transistor(), params={"bias": [1, 2, 3]})
    assert verdicts_of(result) == {Verdict.OK}
    result["status"][:2] = ["failed: why", "unphysical and unresolved: both"]
    assert verdicts_of(result) == {Verdict.OK, Verdict.FAILED, Verdict.UNPHYSICAL_AND_UNRESOLVED}
    assert not verdicts_of(result.drop_vars("status"))
