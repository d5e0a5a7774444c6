"""What every master equation offers, and all that an observable may use.

An equation is dx/dt = L x for a real vector x, whose *elements* may be probabilities or the entries
of a density matrix. A new one gives L, its jumps and its trace. Everything else has a default that
works on dense matrices, and that an equation replaces if it can do better.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from fcblock.errors import SolverError
from solvers.equations.timeline import Stretch
from solvers.execution.executors import Progress
from solvers.linear.exponential import evolved
from solvers.linear.types import Floats, Integers

Complexes: TypeAlias = NDArray[np.complex128]
JumpFilter: TypeAlias = Callable[[NDArray[Any]], Any]
"""Tells from the counts [..., contact] of jumps which of them are meant."""

MAX_DENSE = 2500
"""The most elements of which a dense matrix is made."""
EPSILON = float(np.finfo(float).eps)

_LAST_PIVOT = 1e-200


class Jump(NamedTuple):
    """The part of L in which certain electrons pass the contacts."""

    counts: Integers
    """[contact] The electrons that each contact's electrode gains."""
    matrix: Any
    """[element after, element before]"""


class Step(NamedTuple):
    """What happened since the step before."""

    state: Floats
    """[element] At the end."""
    current: Floats
    """[contact] At the end."""
    transferred: Floats
    """[contact]"""
    rounding: Floats | float = 0.0
    """[contact] What rounding errors may have added to `transferred`."""


class Equation(ABC):
    """A master equation with constant coefficients."""

    trace: Floats
    """[element] trace · x is the total probability."""
    contact_count: int
    resolution = 1e-9
    """The share of a distribution's largest terms below which rounding errors may dominate."""
    noise_tolerance = 1e-3
    """The relative rounding error of a spectrum beyond which the user is warned."""
    is_positive = True
    """Whether its probabilities can be negative only by rounding."""

    @abstractmethod
    def matrix(self) -> Floats:
        """[element after, element before] L, dense or sparse."""

    @abstractmethod
    def jumps(self) -> Sequence[Jump]:
        """All terms of L that carry charge through a contact."""

    @property
    def size(self) -> int:
        return len(self.trace)

    @functools.cached_property
    def stationary(self) -> Floats:
        """[element] The state with L x = 0."""
        system, anchor = self._dense.copy(), np.flatnonzero(self.trace)[0]
        system /= np.abs(system).max() or 1
        system[anchor] = self.trace
        if np.linalg.cond(system) * EPSILON > 1e-6:
            raise SolverError(
                "The equation has several stationary states, or relaxes too slowly to tell. Give "
                "the circuit a way to relax."
            )
        return np.linalg.solve(system, np.eye(self.size)[anchor])

    @functools.cached_property
    def meters(self) -> Floats:
        """[2, contact, element] Times a state, these give the currents and the activities."""
        rows = np.zeros((2, self.contact_count, self.size))
        for counts, matrix in self._jumps:
            rows += np.multiply.outer([counts, np.abs(counts)], self.trace @ matrix)
        return rows

    def ammeters(self, s: complex, contacts: Sequence[int]) -> NDArray[Any]:
        """[contact, element] The currents, as `solve` at the same s and `covariance` want them.

        An equation may count the stationary state's electrons elsewhere, where fewer hops cancel.
        """
        return self.meters[0, list(contacts)]

    def solve(self, s: complex, rows: NDArray[Any]) -> NDArray[Any]:
        """[row, element] φ with φ (s − L) = rows, less their stationary mean.

        It is what a meter will read from now on, discounted by exp(−st), for a start in each
        element. Any multiple of the trace may be added to it.
        """
        anchor = np.abs(self.trace * self.stationary).argmax()
        system = s * np.eye(self.size) - self._dense
        system[anchor] = _LAST_PIVOT * self.trace  # The unknown φ[anchor] becomes the mean.
        future = linalg.lu_solve(linalg.lu_factor(system), rows.T, trans=1).T
        future[:, anchor] = 0
        return future

    def covariance(self, future: Complexes, contacts: Sequence[int]) -> tuple[Complexes, Floats]:
        """[contact, contact] That per time of the charge that the jumps pass, now and in `future`.

        Also returns [contact] a bound on the rounding error of its diagonal.
        """
        counts = np.reshape([jump.counts for jump in self._jumps], (-1, self.contact_count))
        counts = counts[:, list(contacts)].T
        after = np.reshape([jump.matrix @ self.stationary for jump in self._jumps], (-1, self.size))
        rates = after @ self.trace
        now = counts * rates @ counts.T
        later = future @ (counts @ (after - np.outer(rates, self.stationary))).T
        return now + later + later.conj().T, 5 * EPSILON * np.abs(now.diagonal())

    def propagate(self, start: Floats, times: Floats, report: Progress) -> Iterator[Step]:
        """One step to each of the rising `times`."""
        trace = np.pad(self.trace, (0, self.contact_count))
        start = np.pad(start, (0, self.contact_count))
        found = evolved(self.with_counters, trace, start, times, report)
        states, totals = np.split(found, [self.size], axis=1)
        return map(Step, states, states @ self.meters[0].T, np.diff(totals, 1, 0, 0))

    def propagate_until(
        self, is_final: JumpFilter, start: Floats, times: Floats, report: Progress
    ) -> tuple[Floats, Floats]:
        """Until the first jump that is final.

        Returns the state [time, element] of the runs that have made none, and the others' weight.
        """
        final = [jump.matrix for jump in self._jumps if is_final(jump.counts)]
        return self._propagate_losing(self._total(final), start, times, report)

    def counting(self, contact: int, window: float, report: Progress) -> Callable[..., Complexes]:
        """A function of the counting fields χ, which gives 1 − ⟨exp(iχN)⟩ for each.

        N is the charge through the contact within a `window` of time in the stationary state.
        """

        def deficit(field: float) -> complex:
            lost = [-np.expm1(1j * field * n[contact]) * matrix for n, matrix in self._jumps]
            start, times = self.stationary, np.array([window])
            loss = self._total(lost)
            return self._propagate_losing(loss, start, times, lambda _: report(0.0))[1][0]

        return lambda fields: np.array([deficit(field) for field in fields], dtype=complex)

    def arrivals(self, is_chosen: JumpFilter) -> tuple[Floats, Floats]:
        """[element] J p and trace · J, for the chosen jumps J."""
        chosen = self._total([x.matrix for x in self._jumps if is_chosen(x.counts)])
        return chosen @ self.stationary, self.trace @ chosen

    @functools.cached_property
    def with_counters(self) -> Floats:
        """L for a vector that goes on with the charge transferred at each contact."""
        rows = np.concatenate([self._dense, self.meters[0]])
        return np.pad(rows, ((0, 0), (0, self.contact_count)))

    def _total(self, matrices: Sequence[Any]) -> NDArray[Any]:
        return np.asarray(sum(matrices, 0 * self._dense))  # A sparse term may give an np.matrix.

    def _propagate_losing(
        self, loss: NDArray[Any], start: Floats, times: Floats, report: Progress
    ) -> tuple[NDArray[Any], NDArray[Any]]:
        """Under L − loss. One more element collects what is lost, so that it keeps its digits."""
        matrix = np.pad(np.vstack([self._dense - loss, self.trace @ loss]), ((0, 0), (0, 1)))
        found = evolved(matrix, np.append(self.trace, 1), np.append(start, 0), times, report)
        return found[:, :-1], found[:, -1]

    @functools.cached_property
    def _dense(self) -> Floats:
        check_size(self.size, MAX_DENSE, "this equation")
        matrix: Any = self.matrix()
        return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix, dtype=float)

    @functools.cached_property
    def _jumps(self) -> Sequence[Jump]:
        check_size(self.size, MAX_DENSE, "this equation")
        return self.jumps()


class Dynamics:
    """An equation whose coefficients follow the sources. `rtol` is the error allowed in a step."""

    def __init__(self, equation_at: Callable[[Floats], Equation], rtol: float) -> None:
        self._equation_at, self.rtol = equation_at, rtol
        self._kept: dict[bytes, Equation] = {}

    def at(self, drive: Floats) -> Equation:
        """The equation while the sources have these values. The last few are kept."""
        key = drive.tobytes()
        if key not in self._kept:
            if len(self._kept) > 4:
                del self._kept[next(iter(self._kept))]
            self._kept[key] = self._equation_at(drive)
        return self._kept[key]

    def advance(
        self, stretch: Stretch, start: Floats, times: Floats, report: Progress
    ) -> Iterator[Step]:
        """One step to each of `times`, which count from the beginning of the stretch."""
        if stretch.is_constant:
            return self.at(stretch.level).propagate(start, times, report)
        return self._integrate(stretch, start, times, report)

    def _integrate(
        self, stretch: Stretch, start: Floats, times: Floats, report: Progress
    ) -> Iterator[Step]:
        """By Radau's method, which takes long steps once oscillations have died out."""
        from scipy.integrate import solve_ivp

        def matrix(elapsed: float, *_: Any) -> Floats:
            report(elapsed / times[-1])
            return self.at(stretch.voltages(elapsed)).with_counters

        solution = solve_ivp(
            lambda elapsed, vector: matrix(elapsed) @ vector,
            (0, times[-1]),
            np.pad(start, (0, len(matrix(0.0)) - len(start))),
            "Radau",
            times,
            jac=matrix,
            rtol=self.rtol,
            atol=1e-2 * self.rtol,
            max_step=times[-1] / 4,
        )
        if not solution.success:
            raise SolverError(f"The state cannot be followed: {solution.message} Raise kT or rtol.")
        states, totals = np.split(solution.y.T, [len(start)], axis=1)
        for time, state, passed in zip(times, states, np.diff(totals, 1, 0, 0), strict=True):
            yield Step(state, self.at(stretch.voltages(time)).meters[0] @ state, passed)


def check_size(size: int, limit: int, what: str, estimator: str = "") -> None:
    """`estimator` is the function of `fcblock.analysis` that gives the same from trajectories."""
    if size > limit:
        raise SolverError(
            f"The circuit can reach {size:,} states, coherences included; the limit for {what} is "
            f"{limit:,}. Keep fewer levels, or use solvers.simulate"
            + (f" with fcblock.analysis.{estimator}." if estimator else ".")
        )
