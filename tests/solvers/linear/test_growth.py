"""Growth by flux and the search for traps, on chains that come from no circuit."""

import numpy as np
import pytest
from scipy import sparse

from fcblock.errors import SolverError
from solvers.linear.closed_classes import closed_classes_of
from solvers.linear.growth import SLACK, Ending, ListedGrowth, Listing, StateSpace
from solvers.linear.transitions import Transitions
from solvers.linear.truncation import TruncatedRates, TruncatedSolution


class Modes(StateSpace):
    """Independent oscillators, each in a bath that gives it a mean number of quanta."""

    def __init__(self, means):
        self.means = np.array(means)
        self.steps = np.vstack([np.eye(len(means), dtype=int), -np.eye(len(means), dtype=int)])

    def keys(self, states):
        return (states @ 64 ** np.arange(len(self.means))).astype(np.uint64)

    def moves(self, states):
        rates = np.hstack([(states + 1) * self.means, states * (1 + self.means)])
        origin, kind = np.array(np.nonzero(rates), np.int32)
        moves = Transitions(origin, 0 * origin, kind, rates[origin, kind])
        changes = self.steps[kind]
        return Listing(moves, self.keys(states[origin] + changes), changes)

    def targets(self, states, listing):
        return states[listing.moves.origin] + listing.changes


class Thermalised(ListedGrowth):
    def __init__(self, means, allowed, limit=20_000):
        super().__init__(Modes(means), np.zeros(len(means), int), limit)
        self.allowed = allowed

    def stationary(self):
        guess = np.pad(self.probability, (0, self.size - len(self.probability))) + 1e-30
        links = self.listing.inside()
        found = TruncatedSolution(links, self.left_out(), guess, 1e-10, "auto", lambda: None)
        return found.probability, self.allowed


@pytest.mark.parametrize("allowed", [1e-3, 1e-5])
def test_ten_modes_need_few_states_and_the_lost_flux_measures_the_error(allowed):
    means = 0.4 ** np.arange(1, 11)
    growth = Thermalised(means, allowed)
    assert growth.grow() is Ending.CONVERGED
    assert growth.loss.flux <= SLACK * allowed
    assert growth.size < (growth.states.max(axis=0) + 1).prod() / 50
    # Each mode relaxes at a rate of one, and a lost move carries fewer quanta than any state holds.
    error = abs(growth.probability @ growth.states - means).max()
    assert 0 < error < growth.loss.flux * growth.states.max()


def test_growth_says_when_the_states_do_not_fit():
    growth = Thermalised([1.0, 1.0], allowed=1e-9, limit=30)
    assert growth.grow() is Ending.FULL
    assert growth.size == len(np.unique(growth.states, axis=0)) == 30
    assert growth.loss.flux > 1e-3


def fork():
    """State 0 leads to the pair (1, 2) and to state 3."""
    origin, target = np.array([[0, 0, 1, 2], [1, 3, 2, 1]], np.int32)
    return Transitions(origin, target, 0 * origin, np.ones(4))


@pytest.mark.parametrize("layout", [sparse.csr_array, sparse.csc_array])
def test_closed_classes_are_those_that_the_start_reaches(layout):
    graph = layout((fork().weight, fork()[:2]), shape=(4, 4))
    assert sorted(states.tolist() for states in closed_classes_of(graph)) == [[1, 2], [3]]
    assert [states.tolist() for states in closed_classes_of(graph, 2)] == [[1, 2]]


def test_a_move_that_is_left_out_makes_no_trap():
    assert TruncatedRates(fork(), np.array([0, 0, 0, 1.0]), 0).recurrent.tolist() == [1, 2]
    assert TruncatedRates(fork(), np.array([0, 0, 1, 1.0]), 0).recurrent.tolist() == [0, 1, 2, 3]
    with pytest.raises(SolverError, match="2 separate sets"):
        TruncatedRates(fork(), np.zeros(4), 0)
