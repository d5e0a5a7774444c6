"""`evolve` and `noise_spectrum` with coherences. Both work on the Liouvillian as a dense matrix."""

import functools
import math
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from fcblock.errors import InputError, SolverError
from fcblock.model.dissipators import Approach, require_coherent
from fcblock.model.model import Model
from fcblock.model.symmetry import find_blocks
from fcblock.results.statistics import spectrum_variables, statistics_variables
from fcblock.results.variables import shared_variables
from solvers.equations.coherent.generator import Generator, Layout, layout_of
from solvers.equations.coherent.stationary import EPSILON, MAX_DENSE, Stationary, batches
from solvers.equations.coherent.steady import UNDETERMINED, SteadySolver, check_model
from solvers.equations.coherent.variables import (
    NEGATIVE,
    SINGULAR,
    UNPHYSICAL,
    starting_level,
    state_variables,
)
from solvers.equations.rates.variables import MAX_JOINT_NUMBERS
from solvers.equations.timeline import Piece, Timeline
from solvers.execution.blocks import Variables
from solvers.execution.executors import Progress
from solvers.linear.types import Floats

_MAX_NUMBERS = 100_000_000  # Output times times elements.
_TERMS, _FIRST_STEP = 8, 1 / 32  # Taylor's series is then exact to rounding.
_ROUNDED = "inaccurate: rounding errors of the hops in opposite directions exceed 0.1% of the noise"


def _dense_layout(model: Model, approach: Approach, solver: str) -> Layout:
    require_coherent(model, model.numbers, approach)
    layout = layout_of(find_blocks(model.spectra[0]))
    if layout.size > MAX_DENSE:
        raise InputError(
            f"The density matrix of molecule {model.sites[0]!r} has {layout.size:,} independent "
            f"elements, and {solver} follows up to {MAX_DENSE:,}. Keep fewer levels, or use "
            'solvers.simulate with approach="lindblad".'
        )
    return layout


def noise(
    omega: Floats,
    approach: Approach,
    columns: list[int],
    initial: Any,
    model: Model,
    _: int,
    report: Progress,
) -> Variables:
    """S_ab = 2 [δ_ab Tr K_a ρ + Tr J_a R(ω) J_b ρ + Tr J_b R(−ω) J_a ρ], with R = 1/(−iω − L).

    J is the difference of the hops out and in at a contact, and K their sum.
    """
    check_model(model, model.numbers, approach)
    layout = _dense_layout(model, approach, "noise_spectrum")
    generator = Generator(layout.blocks, model.numbers, approach)
    with np.errstate(all="ignore"):
        stationary = Stationary(generator, starting_level(model, initial))
        block = SteadySolver(approach).describe(model, stationary, np.arange(1))
    state, anchor, status = stationary.state, stationary.anchor[0], block.status[0]
    if not np.isfinite(state).all():
        raise SolverError(SINGULAR)
    if stationary.leak[0]:
        raise SolverError(
            "The molecule has several stationary states, or relaxes too slowly to tell, so it has "
            "no single spectrum. Give it a way to relax."
        )
    contacts = range(len(model.contacts))
    kicks = np.concatenate(
        [generator.jumped(state, c, 1) - generator.jumped(state, c, -1) for c in contacts]
    )
    kicks -= np.outer(kicks @ layout.trace, state)
    kicks[:, anchor] = 0
    matrix, activity = generator.dense()[0], block.variables["activity"].values[0]
    spectrum = np.empty((len(contacts), len(contacts), len(omega)), complex)
    for index, frequency in enumerate(omega):
        report(index / len(omega))
        system = -1j * frequency * np.eye(layout.size) - matrix
        system[anchor] = 1e-200 * layout.trace  # So small that it is the last to be a pivot.
        later = generator.ammeters[0] @ np.linalg.solve(system, kicks.T)
        spectrum[..., index] = 2 * (np.diag(activity) + later + later.conj().T)
    own = np.abs(np.einsum("aaw->wa", spectrum))[:, columns]
    if status == "ok" and (1e4 * EPSILON * activity[columns] > own).any():
        status = _ROUNDED
    # The warnings need every contact, so the others are dropped only after them.
    position = np.zeros(len(contacts), dtype=int)
    position[columns] = np.arange(len(columns))
    found = spectrum_variables(spectrum[np.ix_(columns, columns)])
    return {
        **{
            name: block.variables[name][0] for name in ("current", "activity", "current_resolution")
        },
        **statistics_variables(omega=omega),
        **{name: values.isel(contact=position) for name, values in found.items()},
        "status": xr.Variable((), status),
        "truncation": xr.Variable("site", block.notes["truncation"][0]),
    }


def evolve(
    approach: Approach,
    points: int,
    start: float,
    times: Floats,
    rtol: float,
    initial: Any,
    model: Model,
    _: int,
    report: Progress,
) -> Variables:
    """`points` is how many the sweep has, which decides whether the density matrix is kept."""
    layout, timeline = _dense_layout(model, approach, "evolve"), Timeline(model, start, times[-1])
    if layout.size * len(times) > _MAX_NUMBERS:
        raise InputError(
            f"{len(times):,} times of {layout.size:,} elements are more than {_MAX_NUMBERS:,} "
            "numbers. Ask for fewer times."
        )

    def generator_at(voltages: Floats) -> Generator:
        return Generator(layout.blocks, model.numbers.at(voltages[None]), approach)

    variables: Variables = {}
    if (level := starting_level(model, initial)) is not None:
        state = layout.mixture(level)
    else:
        with np.errstate(all="ignore"):
            stationary = Stationary(generator_at(timeline.voltages(start, before=True)))
        state = stationary.state[0]
        if stationary.leak[0]:
            variables["status"] = xr.Variable((), UNDETERMINED)
    path = np.array(list(_follow(generator_at, layout, timeline, state, times, rtol, report)))
    if not np.isfinite(path).all():
        raise SolverError(SINGULAR)

    states, voltages = path[:, : layout.size], np.array([timeline.voltages(t) for t in times])
    distinct, which = np.unique(voltages, axis=0, return_inverse=True)
    flux = np.empty((2, len(times), len(model.contacts)))
    for rows, generator in batches(layout.blocks, model.numbers.at(distinct), approach):
        own = np.flatnonzero((which >= rows.start) & (which < rows.stop))
        for side, meters in enumerate(generator.meters[:, :2, :-1].swapaxes(0, 1)):
            flux[side, own] = np.einsum("tce,te->tc", meters[which[own] - rows.start], states[own])
    variables |= statistics_variables(time=times) | shared_variables(
        ("time",),
        current=flux[0] - flux[1],
        transferred=path[:, layout.size :],
        activity=flux.sum(axis=0),
    )
    most = MAX_JOINT_NUMBERS / (points * len(times))
    variables |= state_variables(model, model.numbers.at(voltages), layout, states, "time", most)
    variables["truncation"] = abs(variables["edge_probability"]).max("time")
    floor = min(NEGATIVE, -10 * rtol) if model.driven else NEGATIVE
    if approach.name == "redfield" and variables["least_eigenvalue"].min() < floor:
        variables["status"] = xr.Variable((), UNPHYSICAL)
    return variables


def _follow(
    generator_at: Callable[[Floats], Generator],
    layout: Layout,
    timeline: Timeline,
    state: Floats,
    times: Floats,
    rtol: float,
    report: Progress,
) -> Iterator[Floats]:
    """At each of `times`, the state followed by the charge transferred at each contact."""

    def matrix_at(voltages: Floats) -> Floats:
        generator = generator_at(voltages)
        rows = np.concatenate([generator.dense()[0], generator.ammeters[0]])
        if not np.isfinite(rows).all():
            raise SolverError(SINGULAR)
        return np.pad(rows, ((0, 0), (0, len(rows) - layout.size)))

    def tell(now: float) -> None:
        report((now - timeline.start) / (timeline.end - timeline.start))

    vector = np.append(state, np.zeros(len(timeline.model.contacts)))
    if times[0] == timeline.start:
        yield vector
    for begin, end in pairwise(np.union1d(timeline.cuts, [0.0])):
        piece = timeline.piece(begin)
        inside = times[
            np.searchsorted(times, begin, "right") : np.searchsorted(times, end, "right")
        ]
        spans = np.union1d(inside, [end]) - begin
        if piece.is_constant:
            found = _rest(
                matrix_at(piece.level), layout, vector, spans, functools.partial(tell, begin)
            )
        else:
            found = _move(matrix_at, piece, vector, spans, rtol, functools.partial(tell, begin))
        if end <= 0:
            found[:, layout.size :] = 0
        yield from found[: len(inside)]
        vector = found[-1]


def _rest(
    matrix: Floats, layout: Layout, start: Floats, spans: Floats, tick: Callable[[], None]
) -> Floats:
    """[span, element] exp(matrix · span) start, by the binary digits of each span.

    The steps are kept as exp − 1, in which a slow rate is not lost beside a fast oscillation.
    """

    def series(vectors: Floats, lengths: Any) -> Floats:
        total = vectors
        for order in range(_TERMS, 1, -1):
            total = vectors + matrix @ total * (lengths / order)
        return matrix @ total * lengths

    step = 2.0 ** math.floor(math.log2(_FIRST_STEP / max(np.abs(matrix).sum(axis=0).max(), 1e-100)))
    counts, remainder = np.divmod(spans, step)
    vectors = np.tile(start[:, None], len(spans))
    vectors += series(vectors, remainder)
    change = series(np.eye(len(matrix)), step)
    while counts.any():
        tick()
        # Squaring would double any error of the trace, so it is spread over the populations.
        flows = change[layout.diagonal]
        shares = np.abs(flows) / np.maximum(np.abs(flows).sum(axis=0), 1e-300)
        change[layout.diagonal] -= shares * flows.sum(axis=0)
        counts, digit = np.divmod(counts, 2)
        vectors[:, digit > 0] += change @ vectors[:, digit > 0]
        change = 2 * change + change @ change
    return vectors.T


def _move(
    matrix_at: Callable[[Floats], Floats],
    piece: Piece,
    start: Floats,
    spans: Floats,
    rtol: float,
    tick: Callable[[], None],
) -> NDArray[np.float64]:
    """[span, element] By Radau's method, which takes long steps once oscillations have died out."""
    from scipy.integrate import solve_ivp

    @functools.lru_cache(maxsize=8)
    def matrix(elapsed: float) -> Floats:
        tick()
        return matrix_at(piece.voltages(elapsed))

    solution = solve_ivp(
        lambda elapsed, vector: matrix(elapsed) @ vector,
        (0, spans[-1]),
        start,
        "Radau",
        spans,
        jac=lambda elapsed, _: matrix(elapsed),
        rtol=rtol,
        atol=1e-2 * rtol,
        max_step=spans[-1] / 4,
    )
    if not solution.success:
        raise SolverError(
            f"The density matrix cannot be followed: {solution.message} Raise kT or rtol."
        )
    return solution.y.T
