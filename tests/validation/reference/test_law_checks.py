"""Each further rate law is checked, and a fault in it is caught."""

import dataclasses

import numpy as np
import pytest

from fcblock.rates import broadening, convolved, registry, superconductor
from fcblock.rates.interface import Reservoir
from solvers.equations.rates import second_order
from validation.reference.law_checks import check_laws


def failures():
    return {finding.label.name for finding in check_laws() if finding.is_wrong}


def test_the_laws_hold():
    assert not failures()


@pytest.mark.parametrize(
    ("law", "setting", "caught"),
    [
        (superconductor.CONTACT, 2, {"contact with a gap"}),
        (broadening.CONTACT, 1, {"broadening"}),
        (convolved.MARCUS, 1, {"reorganization"}),
        (convolved.BROAD_MARCUS, 3, {"reorganization and broadening"}),
        (convolved.TWO_TEMPERATURES, 3, {"junction between two kT"}),
        (convolved.ONE_SUPERCONDUCTOR, 3, {"junction with a gap"}),
    ],
    ids=["dynes", "width", "variance", "both", "other side's kT", "beside a gap"],
)
def test_one_percent_in_a_setting_is_caught(monkeypatch, law, setting, caught):
    def faulty(reservoir):
        if (terms := law.terms(reservoir)) is None:
            return None
        settings = [x * 1.01 if i == setting else x for i, x in enumerate(terms.settings)]
        return terms._replace(settings=tuple(settings))

    planted = dataclasses.replace(law, terms=faulty)
    monkeypatch.setattr(registry, "LAWS", [planted if x is law else x for x in registry.LAWS])
    assert failures() == caught


def test_an_ignored_temperature_is_caught(monkeypatch):
    monkeypatch.setattr(Reservoir, "kT_of", lambda self, node: self.kT)
    assert {"contact at its own kT", "junction between two kT"} <= failures()


def test_a_lost_two_pi_in_an_islands_cotunnelling_is_caught(monkeypatch):
    original = second_order._island_rates

    def faulty(arguments, rates):
        original(arguments, rates)
        rates *= 2 * np.pi

    monkeypatch.setattr(second_order, "_island_rates", faulty)
    assert failures() == {"cotunnelling across an island"}
