"""Find the states that matter, from the master equation with the wires held at rest.

The survey only decides which states are solved and which are sampled. If it is poor, the result
takes longer, and `missed_events` foresees less.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from fcblock.errors import SolverError
from solvers.execution.executors import Progress
from solvers.linear.gauge import tree_potentials
from solvers.linear.growth import OUTSIDE, PER_STATE, ListedGrowth, Listing
from solvers.linear.gth_dense import Reduction, SingularError
from solvers.linear.network import Network
from solvers.linear.transitions import sum_by
from solvers.linear.truncation import RETURNED, TruncatedRates
from solvers.linear.types import Floats, Integers
from solvers.rare.space import SiteSpace

ROUNDING = 1e-13
"""The relative error of a flux."""

_FEW_STATES, _MAX_STATES = 100, 800
_MAX_MOVES = 1_000_000
_DEPTH = 1e-9
"""Beyond the first few, states are sought down to an influx of this share of the least current."""
_VISITS_PER_BURST, _VISITS_PER_ELECTRON = 3.0, 30.0
"""A state counts as resting if it is visited more often than this, both per burst of the current
and per net electron that it carries. Sampling so many visits would be wasted work."""
_MOST_VISITS = 3e4
"""Per burst. A state that is busier still is too costly to sample, whatever it carries."""
_LONGEST_RETURN = 1e5
"""In events. A state that is further from rest than this, on average, rests too."""
_HOPELESS = 1e-9
"""With a smaller chance that the wires settle between kicks, the circuit is refused."""


@dataclass(frozen=True, eq=False)
class Survey:
    """The rough solution. Each is [state, ...] unless it says otherwise. State 0 is likely."""

    states: Integers
    listing: Listing
    """All moves out of them."""
    network: Network
    """The moves between them."""
    probability: Floats
    gauge: Floats
    """[state, contact] Its differences, added to the counts, cancel hops to and fro."""
    is_resting: NDArray[np.bool_]
    reduction: Reduction
    floor: float
    """A state with a smaller influx may be left out."""


def survey(space: SiteSpace, contacts: Integers, report: Progress) -> Survey:
    """Grow the set of states along the greatest fluxes, until the currents of `contacts` are in."""
    growth = _SurveyGrowth(space, contacts, report)
    growth.grow()  # If the states do not all fit, excursions sample the rest.
    found = growth.found or growth.surveyed()
    _require_rest(space, found)
    return replace(found, is_resting=found.is_resting | _is_sticky(found))


class _SurveyGrowth(ListedGrowth):
    """Solves by dense elimination, which also gives the prospects of many quantities at once."""

    def __init__(self, space: SiteSpace, contacts: Integers, report: Progress) -> None:
        limit = min(_MAX_STATES, max(_MAX_MOVES // max(space.most_moves, 1), 20))
        super().__init__(space, space.job.prepared.start_sites, limit)
        self._counts, self._contacts, self._report = space.counts, contacts, report
        self.found: Survey | None = None

    def stationary(self) -> tuple[Floats, float]:
        self._reduction = self._reduced()
        self.probability = self._reduction.weight / self._reduction.weight.sum()
        if self.size < _FEW_STATES:
            return self.probability, 0.0
        self.found = self.surveyed()
        return self.probability, self.found.floor / PER_STATE

    def _reduced(self) -> Reduction:
        """Eliminate down to state 0, after making that one at least half as likely as any."""
        for _ in range(self.size + 1):
            self._report(0.0)
            self._network = Network(self.size, self.listing.inside(), self._counts)
            links, left_out = self._network.moves, self.left_out()
            rates = self._network.dense(links.weight)
            rates[:, 0] += RETURNED * left_out
            try:
                reduction = Reduction(rates)
                if reduction.weight.max() <= 2:
                    return reduction
                likelier = int(reduction.weight.argmax())
            except SingularError as error:
                # State 0 is left for good, or else it is merely too unlikely for a double.
                likelier = int(TruncatedRates(links, left_out, 0).recurrent[0]) or error.state
            self.put_first(likelier)
        raise SolverError(
            "The circuit passes too seldom between several sets of states, so its current "
            "depends on where it starts. Use solvers.simulate with `initial`."
        )

    def surveyed(self) -> Survey:
        """Choose the resting states, from each chosen current and the size of its bursts."""
        size, probability, reduction = self.size, self.probability, self._reduction
        network, every = self._network, self.listing.moves
        visits = probability * sum_by(every.origin, every.weight.clip(0), size)
        origin, end, _, rate = network.moves
        flux = probability[origin] * rate
        gauge = tree_potentials(network.moves.select(flux > 0), flux[flux > 0], self._counts, size)

        is_resting, floor = np.arange(size) == 0, np.inf
        for contact in self._contacts:
            count = network.gauged(contact, gauge) * (flux > 0)
            current, gross = float(flux @ count), flux * abs(count)
            scale = max(abs(current), ROUNDING * float(gross.sum()))
            prospect = reduction.prospects(sum_by(origin, rate * count, size) - current)
            noise = float(flux @ (count + prospect[end] - prospect[origin]) ** 2)
            fano = max(noise / scale, 1) if scale else 1.0
            burst = scale / fano
            net = gross * (scale / (gross.sum() or 1))
            carried = sum_by(origin, net, size) + sum_by(end, net, size)
            # A steady leak must not crowd the bursts out of the sample.
            carried[_VISITS_PER_ELECTRON * (abs(prospect) + 1) < fano] = 0
            is_resting |= visits > np.clip(
                _VISITS_PER_ELECTRON * carried, _VISITS_PER_BURST * burst, _MOST_VISITS * burst
            )
            floor = min(floor, _DEPTH * scale, burst / 10)
        return Survey(
            self.states, self.listing, network, probability, gauge, is_resting, reduction, floor
        )


def _is_sticky(found: Survey) -> NDArray[np.bool_]:
    """[state] Whether the way back to rest is too long to simulate, as behind a slow trap."""
    moves = found.listing.moves
    goes_on = (moves.target != OUTSIDE) & ~found.is_resting[moves.target]
    rates = moves.weight.clip(0)
    returning = replace(found.network, moves=moves._replace(target=moves.target * goes_on))
    per_state = sum_by(moves.origin, rates, returning.size)
    return Reduction(returning.dense(rates)).prospects(per_state) > _LONGEST_RETURN


def _require_rest(space: SiteSpace, found: Survey) -> None:
    """Refuse a circuit whose wires are kicked again long before they have settled."""
    origin, _, kind, rate = found.listing.moves
    kicks = rate.clip(0) * space.settling[kind]
    calm = np.exp(-sum_by(origin, kicks, len(found.states)))
    if found.probability @ calm < _HOPELESS:
        worst = sum_by(kind, found.probability[origin] * kicks).argmax()
        contact = space.model.contacts[space.contact_order[abs(space.counts[worst]).argmax()]]
        raise SolverError(
            f"The circuit never rests: hops through {contact!r} move its wires again long before "
            "they have settled. Use solvers.simulate."
        )
