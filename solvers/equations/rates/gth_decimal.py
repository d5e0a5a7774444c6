"""State reduction in decimal arithmetic, for points where the digits of doubles cancel.

Decimals have any number of digits and an almost unlimited exponent. Downhill rates come from the
usual laws, and uphill ones from detailed balance, which then holds to the last digit.
"""

import decimal
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fcblock.model.numbers import Numbers
from solvers.equations.rates.chain import Chain
from solvers.linear.elimination_order import EliminationPlan
from solvers.linear.gauge import tree_potentials
from solvers.linear.gth import MAX_ENTRIES
from solvers.linear.network import (
    LOOSE_TOLERANCE,
    Network,
    Statistics,
    exceeds_tolerance,
)
from solvers.linear.perturbation import chain_cumulants
from solvers.linear.transitions import Transitions, sum_by
from solvers.linear.types import Floats

MAX_WORK = 1e7
MAX_STATES = 2000

_DIGITS = (57, 152, 380)
_LOST_DIGITS = 10  # Exponents of 1e6 and more cost this many.

_decimals: Any = np.frompyfunc(Decimal, 1, 1)


class Point(NamedTuple):
    """One point of a chain."""

    chain: Chain
    numbers: Numbers
    costs: Floats
    factors: Floats
    reversible: bool


def reduce_exactly(
    point: Point,
    network: Network,
    degeneracy: Floats,
    plan: EliminationPlan,
    order: int,
    heat: bool,
) -> tuple[Statistics, Floats]:
    """The statistics of one closed class, and its heat by reservoir."""
    for digits in _DIGITS:
        with decimal.localcontext(
            decimal.Context(digits, None, decimal.MIN_EMIN, decimal.MAX_EMAX)
        ):
            rounding = Decimal(10) ** (_LOST_DIGITS - digits)
            rate, cost = _rates(point, network, degeneracy)
            probability, cumulants, error = _solve(network, rate, plan, order)
            failed = exceeds_tolerance(_logarithms(cumulants), _logarithms(error * rounding), True)
            failed[:, ::2] &= not point.reversible
            cumulants[failed] = 0  # What the most digits cannot tell from zero is zero.
            flux = probability[network.moves.origin] * rate
            sinks = point.chain.kinds["reservoir"][network.moves.kind]
            released = sum_by(sinks, -flux * cost, len(point.chain.model.is_live))
            heat_error = rounding * (flux @ abs(cost)) / Decimal(LOOSE_TOLERANCE)
            heat_failed = heat and not point.reversible and heat_error > abs(released).max()
            statistics = _rounded(network, probability, flux, cumulants)
        if not (failed.any() or heat_failed):
            break
    return statistics, released.astype(float)


def _rates(point: Point, network: Network, degeneracy: Floats) -> tuple[NDArray, NDArray]:
    """[transition] The rates and the costs."""
    chain, moves = point.chain, network.moves
    downhill = chain.downhill_factors(point.numbers, point.costs)
    kT = chain.balance_temperatures(point.numbers)[0, moves.kind]
    nodes = np.concatenate([np.zeros(len(chain.values)), point.numbers.voltages[0]])
    applied = _decimals(nodes[chain.model.electrode]) - _decimals(nodes[chain.model.device])
    contact, direction = (chain.kinds[name][moves.kind] for name in ("contact", "direction"))
    work = np.append(applied, 0)[contact] * direction.astype(object)
    energy = _energies(network, _decimals(point.costs)[moves.kind] + work)
    cost = energy[moves.target] - energy[moves.origin] - work
    if not kT.any():
        return _decimals(network.rates(point.factors)), cost

    # A transition and its reverse share one strength, whatever the rounding of their weights.
    ends = np.sort(np.column_stack([moves.origin, moves.target]), axis=1).astype(np.int64)
    pair = (ends[:, 0] * network.size + ends[:, 1]) * (len(applied) + 1) + contact
    _, first, twin = np.unique(pair, return_index=True, return_inverse=True)
    strength = _decimals((moves.weight * degeneracy[moves.origin])[first])
    rate = (strength * _decimals(downhill)[moves.kind[first]])[twin]
    rate = rate / _decimals(degeneracy)[moves.origin]
    for value in np.unique(kT[kT > 0]).tolist():
        boltzmann = np.array([(-level / Decimal(value)).exp() for level in energy])
        drive = np.array([(drop / Decimal(value)).exp() for drop in (*applied, Decimal(0))])
        up = (cost > 0) & (kT == value)
        rate[up] *= boltzmann[moves.target[up]] / boltzmann[moves.origin[up]]
        rate[up] *= drive[contact[up]] ** direction[up].astype(object)
    rate[kT == 0] = _decimals(network.rates(point.factors)[kT == 0])
    return rate, cost


def _energies(network: Network, rise: NDArray) -> NDArray:
    """[state] The free energies whose differences along a spanning tree are `rise`."""
    energy = np.full(network.size, None)
    energy[0] = Decimal(0)
    queue, targets = [0], network.moves.target.tolist()
    for state in queue:
        for move in range(network.start[state], network.start[state + 1]):
            if energy[targets[move]] is None:
                energy[targets[move]] = energy[state] + rise[move]
                queue.append(targets[move])
    return energy


class _Reduction:
    """`gth_kernel.eliminate`, `weigh` and `accumulate`, on decimals."""

    def __init__(self, moves: Transitions, rate: NDArray, plan: EliminationPlan) -> None:
        size = len(plan.order)
        matrix = np.zeros((size, size), dtype=object)
        np.add.at(matrix, (moves.origin, moves.target), rate)
        self.reference, self.size = plan.order[-1], size
        self.steps = []
        for step, state in enumerate(plan.order[:-1]):
            later = plan.later[plan.later_start[step] : plan.later_start[step + 1]]
            dwell = 1 / matrix[state, later].sum()
            entering, leaving = matrix[later, state], matrix[state, later] * dwell
            matrix[np.ix_(later, later)] += np.outer(entering, leaving)
            self.steps.append((state, later, dwell, entering, leaving))

    def probability(self) -> NDArray:
        weight = np.full(self.size, Decimal(1))
        for state, later, dwell, entering, _ in reversed(self.steps):
            weight[state] = (weight[later] @ entering) * dwell
        return weight / weight.sum()

    def accumulate(self, values: NDArray) -> NDArray:
        values = values.copy()
        for state, later, dwell, entering, _ in self.steps:
            values[state] *= dwell
            values[later] += entering * values[state]
        values[self.reference] = 0
        for state, later, _, _, leaving in reversed(self.steps):
            values[state] += leaving @ values[later]
        return values


def _solve(
    network: Network, rate: NDArray, plan: EliminationPlan, order: int
) -> tuple[NDArray, NDArray, NDArray]:
    moves = network.moves
    reduction = _Reduction(moves, rate, plan)
    probability = reduction.probability()
    likeliest = int(probability.argmax())
    if order > 1 and probability[likeliest] > 1000 * probability[reduction.reference]:
        reduction = _Reduction(moves, rate, network.plan(likeliest, MAX_ENTRIES) or plan)
    flux = probability[moves.origin] * rate
    potential = tree_potentials(moves, _logarithms(flux), network.counts, network.size)
    cumulants, error = np.zeros((2, network.counts.shape[1], order), dtype=object)
    for counter in range(len(cumulants)):
        cumulants[counter], error[counter] = chain_cumulants(
            moves,
            rate,
            network.gauged(counter, potential).astype(int).astype(object),
            probability,
            lambda gain, bound: (reduction.accumulate(gain), reduction.accumulate(bound)),
            order,
        )
    return probability, cumulants, error


def _rounded(
    network: Network, probability: NDArray, flux: NDArray, cumulants: NDArray
) -> Statistics:
    origin, target, kind, _ = network.moves
    moving = origin != target
    outflow, inflow = (sum_by(end[moving], flux[moving], network.size) for end in (origin, target))
    residual = max((abs(a - b) / a for a, b in zip(outflow, inflow, strict=True) if a), default=0)
    by_kind = sum_by(kind, flux, len(network.counts))
    fano = [row[1] / abs(row[0]) if len(row) > 1 and row[0] else np.nan for row in cumulants]
    parts = (probability, outflow, by_kind, cumulants, fano, residual, network.rounding)
    numbers = [np.array([part]).astype(float) for part in parts]
    flags = np.zeros((1, *cumulants.shape), dtype=bool), np.zeros(1, dtype=bool)
    return Statistics._make([*numbers[:5], *flags, *numbers[5:]])


def _logarithms(values: NDArray) -> Floats:
    """ln |value|, to within ln 10."""
    digits = [Decimal(value).adjusted() if value else -np.inf for value in values.flat]
    return np.log(10) * np.reshape(digits, values.shape)
