"""The check of a pair of features: it is refused by name, or gives the right numbers."""

import numpy as np
import pytest
from scipy import stats

import fcblock
from fcblock.combinations import FEATURES
from tests.combinations.cases import COHERENT, OPERATING_POINTS, Case, extended
from tests.combinations.pairs import PAIRS, calls_with
from tests.combinations.runs import BATCHES, SOLVERS, fit, reference, solve

MOST_NUMBERS = 30
LIMIT = stats.t.isf(1e-3 / 2 / (len(PAIRS) * MOST_NUMBERS), BATCHES - 1)
"""In standard errors. All the comparisons together raise a false alarm for one seed in 1,000."""

ADDS = {
    "cumulants": "fano",
    "heat": "heat_current",
    "conductance": "conductance",
    "spikes": "firing_rate",
    "series_resistance": "series_resistance",
    "observables": "expectation",
}
"""The features that add a variable, which must then be among those compared."""
NO_EFFECT = {"hbar", "pauli", "added_approach", "algorithm", "island_ranges", "rtol"}
NO_EFFECT |= {"frozen", "estimator", "stream"}
"""These say how to find the numbers, and must not change them."""


def deviations(first, second):
    """In standard errors, for the numbers that both have."""
    return {
        key: abs(first[key][0] - second[key][0]) / np.hypot(first[key][1], second[key][1] + 1e-9)
        for key in first.keys() & second.keys()
    }


def check(case):
    """The call must agree with its reference. Returns whether any number stands out from zero."""
    found, expected = solve(case), reference(case)
    assert found.keys() <= expected.keys()
    assert len(found) <= MOST_NUMBERS
    wrong = {key: z for key, z in deviations(found, expected).items() if not z < LIMIT}
    assert not wrong, {key: (z, found[key], expected[key]) for key, z in wrong.items()}
    return any(abs(x) > LIMIT * (e + expected[key][1] + 1e-9) for key, (x, e) in found.items())


def _must_show(case, name):
    if name in NO_EFFECT or FEATURES[name].kind == "solver":
        return False
    if name == "initial":
        return case.is_transient
    if name in COHERENT:
        return True
    if name == "observables":  # Other calls only have to bear them.
        reports = case.call.solver in ("steady_state", "simulate") and not case.is_transient
        return reports and "added_approach" not in case.features
    if name == "lumped":  # Between sources, a molecule's charge acts on nothing in either model.
        return bool(case.features & {"island", "wire"})
    # Nor can a feature be left out that another one needs.
    rest = case.call.without(name)
    return name not in rest.adding(*rest.features).features


def _shows(case, name):
    """Whether the check would fail if the feature were ignored."""
    found, expected, bare = solve(case), reference(case), case.without(name)
    if name == "junction" and case.call.solver == "fit":
        return True  # The data are its own.
    if name == "conductance" and case.call.solver == "fit":
        return True
    if label := (ADDS | {"junction": "shunt"}).get(name):
        own = {key: (0.0, 0.0) for key in found if label in key}
        sizes = deviations(own, found).values(), deviations(own, expected).values()
        return min(max(each, default=0) for each in sizes) > LIMIT
    if case.call.solver == "fit":
        changes = deviations(fit(bare, case), expected)
    elif case.call.solver == "simulate":
        changes = deviations(found, reference(bare))
    else:
        changes = deviations(solve(bare), expected)
    return max(changes.values()) > LIMIT


def check_allowed(call, names):
    """Check one operating point after another, until each of these features has shown."""
    hidden = {name for name in names if _must_show(Case.of(call), name)}
    for point in (2, 1, 0, 3) if "cotunneling" in names else range(len(OPERATING_POINTS)):
        case = Case.of(call, point)
        if check(case) and not (hidden := {name for name in hidden if not _shows(case, name)}):
            return
    pytest.fail(f"The compared numbers do not depend on {hidden}.")


def check_refused(case):
    """The call must raise the message of a row that applies, with the names of its features."""
    call = case.call
    with pytest.raises(fcblock.InputError) as caught:
        SOLVERS[call.solver](case)
    message = str(caught.value)
    rows = [row for row in call.refusals() if f": {row.reason}. {row.remedy}." in message]
    assert rows, message
    for names in rows[0].choices:
        titles = [FEATURES[name].title for name in names if name in call.features]
        if call.solver == "fit" and "fit" in names:
            titles.append("steady_state")
        assert any(title in message for title in titles), message


def check_pair(pair):
    """Check the first call in which the pair is allowed, or else that every call refuses it."""
    calls = calls_with(*pair)
    assert calls
    with extended():
        if allowed := [call for call in calls if not call.refusals()]:
            check_allowed(allowed[0], pair)
        else:
            for call in calls:
                check_refused(Case.of(call))
