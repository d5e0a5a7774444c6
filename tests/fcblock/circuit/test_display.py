from xml.etree import ElementTree

import numpy as np
import pytest

import fcblock
from fcblock import Contact, molecules, presets, waveforms
from fcblock.circuit.display import aligned


@pytest.mark.parametrize("name", ["transistor", "single_electron_transistor", "neuron"])
def test_a_preset_shows_every_element_and_parameter(name):
    circuit = getattr(presets, name)()
    for text in (repr(circuit), circuit._repr_html_()):
        assert all(element.name in text for element in circuit.contents.elements)
        assert all(f"{parameter} = " in text for parameter in circuit.parameters)
    assert max(map(len, repr(circuit).splitlines())) <= 100


def test_names_stay_text_in_html():
    name = "<script>&\"'"
    circuit = fcblock.Circuit(name, kT=name, parameters={"x": name})
    circuit.molecule(name, molecules.Orbital(level=name), {name: Contact(name, gamma=name)})
    circuit.include("sub", fcblock.Circuit(name, kT=1), connect={name: name}, params={name: name})
    tree = ElementTree.fromstring(circuit._repr_html_())
    assert {node.tag for node in tree.iter()} == {"div", "p", "b", "i", "table", "tr", "th", "td"}
    assert "".join(tree.itertext()).count(name) == repr(circuit).count("<script>") == 14


def test_huge_circuits_and_values_print_briefly():
    chain = presets.neuron_chain(10_000)
    assert "19,999 subcircuits" in repr(chain)
    assert len(repr(chain).splitlines()) < 30
    assert len(chain._repr_html_()) < 5000

    circuit = fcblock.Circuit(kT="\x1b[2J")
    circuit.source("scope", waveforms.PiecewiseLinear(np.arange(10_000), np.zeros(10_000)))
    assert "and 9,994 more" in repr(circuit)
    assert len(repr(circuit)) < 500
    assert "\x1b" not in repr(circuit)


def test_columns_count_wide_and_combining_signs():
    assert aligned([["量", "1"], ["e\u0301", "22"]], right=[1]) == ["量   1", "e\u0301   22"]
