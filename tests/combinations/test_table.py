"""The table is complete and true, and the test of its pairs can fail."""

import dataclasses
import inspect
import itertools

import pytest

import fcblock
import solvers
from fcblock.combinations import FEATURES, ONE_LAW, REFUSALS
from fcblock.compile.compiler import compile_circuit
from fcblock.model import features
from fcblock.rates import broadening, registry
from fcblock.rates.interface import LAW_FEATURES, Law, Terms
from solvers.api.fitting import _NOT_PASSED_ON
from solvers.equations.rates import second_order
from tests.combinations import cases, checks, circuits, page, runs
from tests.combinations.pairs import PAIRS, calls_with, of_kind


def test_the_manual_shows_the_table():
    text = page.PAGE.read_text(encoding="utf-8")
    assert text == page.rewritten(text), "Run `make combinations`."


def test_every_feature_can_be_built():
    assert set(FEATURES) == {*circuits.BUILT, *cases.KEYWORDS, *runs.SOLVERS}


def test_every_feature_that_a_refusal_names_can_be_found():
    named = {name for row in REFUSALS for names in row.choices for name in names}
    named |= {row.unless for row in REFUSALS if row.unless} | set(LAW_FEATURES)
    assert named <= set(FEATURES)
    assert set(of_kind("circuit", named)) <= set(features._FINDERS)


@pytest.mark.parametrize("name", of_kind("approach") + of_kind("option"))
def test_features_cannot_meet_only_where_a_solver_lacks_the_argument(name):
    def arguments(solver):
        function = fcblock.to_qutip if solver == "to_qutip" else getattr(solvers, solver)
        own = set(inspect.signature(function).parameters)
        return own | (arguments("steady_state") - {*_NOT_PASSED_ON} if solver == "fit" else set())

    takers = {x for x in of_kind("solver") if cases.KEYWORDS[name].keys() <= arguments(x)}
    if name == "added_approach":  # Trajectories do not follow equations.
        takers.remove("simulate")
    assert set(FEATURES[name].solvers) == takers


def test_only_a_call_keeps_features_apart():
    for pair in (pair for pair in PAIRS if not calls_with(*pair)):
        assert not of_kind("circuit", pair)


def choices(scope=None):
    rows = [row for row in REFUSALS if scope in (None, row.scope)]
    found = [(row, x) for row in rows for x in itertools.product(*row.choices)]
    return [pytest.param(*x, id="+".join(x[1])) for x in found if len(set(x[1])) == len(x[1])]


@pytest.mark.parametrize(("row", "names"), choices())
def test_every_refusal_is_raised(row, names):
    """Also those of three features, and those that a missing feature causes."""
    with cases.extended():
        for call in calls_with(*names)[:1]:
            case = cases.Case.of(call)
            if row.unless:
                call = case.call.without(row.unless)
                is_site = row.unless in ("molecule", "island")  # Something else must conduct.
                call = call._replace(features=call.features | {"junction"}) if is_site else call
                case = case._replace(call=call)
            assert row in case.call.refusals()
            checks.check_refused(case)


@pytest.mark.parametrize(("row", "names"), choices("site") + choices("contact"))
def test_what_is_refused_at_one_place_works_apart(row, names):
    moved = "cotunneling" if "cotunneling" in names else "gap"
    if moved not in names:
        assert row is ONE_LAW
        moved = "added_law"
    (call, *_) = calls_with(*names)
    with cases.extended():
        assert checks.check(cases.Case.of(call)._replace(apart=(moved,)))


def test_a_refusal_names_the_elements():
    with pytest.raises(fcblock.InputError) as caught:
        compile_circuit(circuits.circuit_with({"island", "hbar", "cotunneling", "gap"}))
    assert str(caught.value).startswith(
        "cotunneling (island 'dot') cannot be combined with a superconductor's gap (junction 'in')"
    )


@pytest.mark.parametrize("solver", [solvers.steady_state, solvers.rare_events])
def test_a_later_point_of_a_sweep_is_refused_too(solver):
    circuit = fcblock.presets.transistor(coupling=0, q_max=0)
    with pytest.raises(fcblock.InputError, match="a waveform"):
        solver(circuit, params={"bias": [1, fcblock.waveforms.Sine(1, 1)]})
    with pytest.raises(fcblock.InputError, match="a waveform"):
        solver(fcblock.presets.neuron(), params={"I_in": [0, fcblock.waveforms.Sine(1e-4, 1)]})


def test_a_law_cannot_pass_for_the_usual_one(monkeypatch):
    law = Law("plain", "contact", lambda r: Terms(r.kT, (r.kT,)), circuits._half_fermi, features=())
    monkeypatch.setattr(registry, "LAWS", [law])
    with pytest.raises(fcblock.InputError, match="an added rate law"):
        solvers.steady_state(fcblock.presets.transistor(hbar=1e-3), approach="lindblad")
    monkeypatch.setattr(registry, "LAWS", [dataclasses.replace(law, features=("gapp",))])
    with pytest.raises(fcblock.InputError, match="Did you mean 'gap'"):
        solvers.steady_state(fcblock.presets.transistor())


class TestPlantedFaults:
    @pytest.fixture(autouse=True)
    def _fresh(self):
        runs.solve.cache_clear()
        yield
        runs.solve.cache_clear()

    def test_a_rate_that_one_solver_gets_wrong(self, monkeypatch):
        original = second_order._island_rates

        def faulty(arguments, rates):
            original(arguments, rates)
            rates *= 1.2

        monkeypatch.setattr(second_order, "_island_rates", faulty)
        with pytest.raises(AssertionError, match="current"):
            checks.check_pair(("island", "cotunneling"))

    def test_a_feature_that_both_solvers_ignore(self, monkeypatch):
        laws = [law for law in registry.LAWS if law is not broadening.CONTACT]
        monkeypatch.setattr(registry, "LAWS", laws)
        with pytest.raises(pytest.fail.Exception, match=r"do not depend on .'broadening"):
            checks.check_pair(("vibrations", "broadening"))

    def test_a_refusal_that_a_solver_forgets(self, monkeypatch):
        monkeypatch.setattr("solvers.equations.formulation.refuse", lambda *_: None)
        with pytest.raises(pytest.fail.Exception, match="DID NOT RAISE"):
            checks.check_pair(("waveform", "steady_state"))
