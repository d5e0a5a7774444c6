"""`evolve` by rates: the islands' ranges grow until no hop tries to leave them."""

import numpy as np

from fcblock.model.initial_state import initial_state
from fcblock.model.model import Model
from fcblock.model.structure import ISLAND
from fcblock.results.variables import occupation_variables, shared_variables
from solvers.equations.formulation import EvolutionRequest, SteadyRequest
from solvers.equations.rates.build import build_chain
from solvers.equations.rates.chain import Chain, product_table
from solvers.equations.rates.dynamics import RateDynamics
from solvers.equations.rates.equation import RateEquation
from solvers.equations.rates.island_ranges import EDGE_WEIGHT, SolvedPoints
from solvers.equations.rates.multistep import current_floor
from solvers.equations.rates.state_space import choose_values, estimate_ranges
from solvers.equations.rates.stepper import Passage
from solvers.equations.rates.truncation import edge_shares
from solvers.equations.timeline import Timeline
from solvers.execution.blocks import Answer
from solvers.execution.executors import Progress
from solvers.execution.status import OK, Status, Verdict, worst
from solvers.linear.transitions import sum_by
from solvers.linear.types import Floats, Integers
from solvers.observables.evolution import Evolution, follow

_TIME = ("time",)
_ESCAPE_SHARE = 0.01  # Of rtol, for the hops that the ranges of a large circuit prevent.
_NET_SHARE = 1e-3  # Of all hops, below which a net charge no longer sets the scale.
_NOTICEABLE = 1e-3  # The least relative error of a faint current that is worth a warning.


def evolve_from(
    timeline: Timeline, request: EvolutionRequest, steady: SolvedPoints | None, report: Progress
) -> Answer:
    """`steady` is the stationary state to start in, if the request has no `initial`."""
    model = timeline.model
    values, probability, start_share = _start(timeline, request, steady)
    extremes, is_island = model.numbers.at(timeline.extremes()), model.site_spectrum == ISLAND
    low, high = estimate_ranges(model, extremes)
    low, high = low.min(axis=0), high.max(axis=0)
    for site in np.flatnonzero(is_island):
        low[site] = min(low[site], values[site][0] - 1)
        high[site] = max(high[site], values[site][-1] + 1)
    keep = {int(site): values[site].tolist() for site in model.molecule_sites}
    while True:  # Until no island tries to leave its range, or there are too many states.
        kept = choose_values(model.structure, extremes, low, high, keep=keep)
        run = _Run(model, build_chain(model.structure, kept, extremes), request.rtol)
        start = _embedded(run.chain, values, probability)
        path = run.follow(timeline, start, request.times, report, is_stationary=steady is not None)
        allowed = max(EDGE_WEIGHT, _ESCAPE_SHARE * request.rtol * run.dynamics.is_large)
        too_narrow = run.escapes > allowed * min(1, run.dynamics.departures.sum())
        if not too_narrow.any():
            return run.describe(path, start_share)
        margin = 1 + (high - low) // 4
        low, high = low - margin * too_narrow[:, 0], high + margin * too_narrow[:, 1]


def _start(
    timeline: Timeline, request: EvolutionRequest, steady: SolvedPoints | None
) -> tuple[list[Integers], Floats, Floats]:
    """The sites' starting values, the probability of each combination, and the edges' shares."""
    if steady is None:
        state = initial_state(timeline.model, timeline.voltages(timeline.start), request.initial)
        return list(state[:, None]), np.ones(1), np.zeros(len(state))
    values = [x + shift for x, shift in zip(steady.chain.values, steady.shift[0], strict=True)]
    return values, steady.solution.probability[0], edge_shares(steady, SteadyRequest())[0]


def _embedded(chain: Chain, values: list[Integers], probability: Floats) -> Floats:
    digits = [np.searchsorted(a, b) for a, b in zip(chain.values, values, strict=True)]
    embedded = np.zeros(chain.size)
    states = np.ravel_multi_index(tuple(product_table(digits).T), chain.shape) if digits else [0]
    embedded[states] = probability
    return embedded


class _Run:
    """One attempt, on one chain."""

    def __init__(self, model: Model, chain: Chain, rtol: float) -> None:
        self.model, self.chain = model, chain
        self.dynamics = RateDynamics(chain.network(), self._rates, rtol, self._watch)
        self.escapes = np.zeros((len(model.sites), 2))
        """[site, end] The hops that the islands' ranges have prevented."""
        self.edge = np.zeros(len(model.sites))
        """[site] The greatest probability at the edge of the kept states."""
        self._omissions = {"island_cotunneling_omitted": True} if len(model.pairs) else {}
        """The variables for negative rates that were left out, and whether they are of islands."""
        if len(model.tables.paths.path):
            self._omissions["cotunneling_omitted"] = False

    def _rates(self, voltages: Floats) -> Floats:
        return self.chain.rates(self.model.numbers.at(voltages))

    def _watch(self, passage: Passage) -> None:
        self.edge = np.maximum(self.edge, self.chain.at_edge(passage.step.state))
        origin, side, kind, weight = self.chain.escapes
        if origin.size:
            factors = self.chain.signed_factors(self.model.numbers.at(passage.voltages))
            hops = passage.dwell[origin] * weight * np.maximum(factors, 0)[kind]
            if self.dynamics.is_large:
                # Its steps resolve every change, so each need only be right by itself. Long times
                # then call for no wider ranges than short ones.
                passed = np.abs(passage.step.transferred).max(initial=1)
                hops /= max(passed, _NET_SHARE * passage.departures.sum())
            self.escapes += sum_by(side, hops, self.escapes.size).reshape(-1, 2)

    def follow(
        self,
        timeline: Timeline,
        start: Floats,
        times: Floats,
        report: Progress,
        is_stationary: bool,
    ) -> Evolution:
        self.edge, current = self.chain.at_edge(start), None
        if is_stationary:  # Its currents keep their digits, however many hops cancel.
            rates = self._rates(timeline.voltages(timeline.start, before=True))
            equation = RateEquation(self.chain.network(rates), start)
            current = equation.ammeters(0, range(equation.contact_count)) @ start
        return follow(self.dynamics, timeline, start, times, report, current, self._keep)

    def _keep(self, states: Floats, voltages: Floats) -> Floats:
        """[time, number] All that `describe` needs, which is far less than the states."""
        model, chain = self.model, self.chain
        parts = [
            model.potentials(states @ chain.electrons, voltages),
            chain.at_edge(states),
            *(probability for _, probability in chain.marginals(states)),
        ]
        for of_islands in self._omissions.values():
            omitted = [
                chain.omitted(chain.signed_factors(model.numbers.at(at)), state, of_islands)
                for at, state in zip(voltages, states, strict=True)
            ]
            parts.append(np.array(omitted))
        self._ends = np.cumsum([part.shape[1] for part in parts])[:-1]
        return np.hstack(parts)

    def _faint_contacts(self, path: Evolution) -> Status:
        """Steps hold a current that is tiny beside the others only to an absolute size."""
        floor = current_floor(path.current, path.activity, self.dynamics.rtol)
        busiest, share = path.activity.max(axis=0), max(_NOTICEABLE, 10 * self.dynamics.rtol)
        is_faint = (busiest > 0) & (floor > share * busiest)
        if not (self.dynamics.is_large and is_faint.any()):
            return OK
        return Status(
            Verdict.INACCURATE,
            f"the current of {self.model.contacts[is_faint.argmax()]!r} is so small beside the "
            f"others that it may be off by over {share:.1%}. If it matters, lower rtol",
        )

    def describe(self, path: Evolution, start_share: Floats) -> Answer:
        model, chain, departures = self.model, self.chain, self.dynamics.departures
        variables, status, _ = path.answer(self.dynamics.rtol)
        status = worst([status, self._faint_contacts(path)])
        voltage, edge, *rest = np.split(path.states, self._ends, axis=1)
        variables |= shared_variables(_TIME, mean_voltage=voltage, edge_probability=edge)
        lowest = [first for first, _ in chain.marginals(departures)]
        marginals = list(zip(lowest, rest, strict=False))
        variables |= occupation_variables(model, marginals, {"time": len(path.times)})
        omitted = dict(zip(self._omissions, rest[len(lowest) :], strict=True))
        variables |= shared_variables(_TIME, **omitted)
        passing = chain.at_edge(departures) / (departures.sum() or 1)
        share = np.max([self.edge, passing, start_share], axis=0)
        return Answer(variables, status, share * (model.site_spectrum != ISLAND))
