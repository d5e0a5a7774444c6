"""From a circuit to its equation, and from the equation's answers to the variables of a result."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from fcblock.errors import InputError
from fcblock.model.checks.doubt import Doubt
from fcblock.model.checks.weak_tunneling import invalid_reasons
from fcblock.model.features import refuse
from fcblock.model.model import Model
from fcblock.model.numbers import Numbers
from fcblock.model.structure import Structure
from solvers.equations.interface import Equation
from solvers.execution.blocks import Answer, Block, first_answer
from solvers.execution.driver import Group
from solvers.execution.executors import Progress
from solvers.execution.status import Verdict, verdicts, worst
from solvers.linear.types import Floats
from solvers.observables.conductance import Bias, add_conductance, differentiate

Observable: TypeAlias = Callable[[Equation, Sequence[int], Progress], Answer]
"""What a stationary equation says of some contacts. The answer's `contact` runs over those."""

STATIONARY_CONTEXT = (
    "current",
    "activity",
    "mean_electrons",
    "current_resolution",
    "cotunneling_omitted",
    "island_cotunneling_omitted",
)
"""The variables of the stationary state that come with every observable."""


def _carry_on() -> None:
    pass


@dataclass(frozen=True)
class SteadyRequest:
    """What is asked of a stationary state. The names are those of `steady_state`'s arguments."""

    order: int = 1
    heat: bool = False
    algorithm: str = "auto"
    initial: Mapping[str, Any] | None = None
    ranges: Mapping[str, tuple[int, int]] | None = None
    conductance: str | None = None
    rtol: float | None = None
    contacts: tuple[int, ...] | None = None
    joint_numbers: float = 0
    """How many numbers a point's probabilities, or its density matrix, may take in the result."""
    every_class: bool = False
    """Whether to solve each of several closed classes, if there is no `initial`, and not fail."""
    check_interrupt: Callable[[], None] = _carry_on
    """Is called often, and raises to cancel."""

    @property
    def asked(self) -> tuple[str, ...]:
        """The names of the solver and its options, as `Formulation.check` takes them."""
        options = {
            "heat": self.heat,
            "conductance": self.conductance is not None,
            "algorithm": self.algorithm != "auto",
            "island_ranges": self.ranges,
            "initial": self.initial,
        }
        return ("steady_state", *(name for name, is_on in options.items() if is_on))


@dataclass(frozen=True)
class EvolutionRequest:
    """What is asked of `evolve`, in reduced units."""

    start: float
    times: Floats
    rtol: float
    initial: Mapping[str, Any] | None
    joint_numbers: float
    """As for a stationary state, at each time."""
    grid_rtol: float | None = None

    @property
    def asked(self) -> tuple[str, ...]:
        return ("evolve",) if self.initial is None else ("evolve", "initial")


class Formulation(ABC):
    """One way to write circuits as an equation. It goes to other processes, so must be picklable.

    `PointByPoint` serves any equation. Others do better with batches of points, seek their states,
    or extrapolate over a series of grids.
    """

    gives_conductance = False
    """Whether `stationary_states` does. Otherwise it comes from `currents` at nearby points."""

    @property
    def arguments(self) -> dict[str, Any]:
        """What a result records of it."""
        return {}

    @property
    def feature(self) -> str:
        """Its approach, as `fcblock.combinations` names it."""
        return "pauli"

    def check(self, model: Structure, numbers: Numbers, asked: Sequence[str]) -> None:
        """Refuse what it cannot do. `asked` names the solver and then its options."""
        refuse(model, numbers, (*asked, self.feature))
        self.check_size(model, asked[0])

    def check_size(self, model: Structure, solver: str) -> None:  # noqa: B027
        """Refuse a circuit that is plainly too large."""

    def reasons(self, model: Structure, numbers: Numbers) -> list[Doubt]:
        """Those to doubt its approximations."""
        return invalid_reasons(model, numbers)

    def task_size(self, model: Structure) -> int:
        """How many points of `steady_state` to solve in one task."""
        return 1

    def steady(self, group: Group, request: SteadyRequest, report: Progress) -> Iterator[Block]:
        """The blocks of `steady_state`."""
        done = 0
        request = dataclasses.replace(
            request, check_interrupt=lambda: report(done / len(group.rows))
        )
        by_differences = request.conductance is not None and not self.gives_conductance
        if by_differences:
            plain = dataclasses.replace(request, order=1, heat=False, joint_numbers=0)
            bias = Bias(group, request.conductance)
            slope, is_smooth, _ = differentiate(lambda near: self.currents(near, plain), bias)
        for block in self.stationary_states(group, request):
            if by_differences and block.variables:
                own = np.searchsorted(group.rows, block.points)
                add_conductance(block, slope[own], is_smooth[own])
            done += len(block.points)
            yield block

    @abstractmethod
    def stationary_states(self, group: Group, request: SteadyRequest) -> Iterator[Block]:
        """As `steady`, but see `gives_conductance`."""

    def currents(self, group: Group, request: SteadyRequest) -> Floats:
        """[row, contact] For a group whose rows count from zero. NaN where they are not sound."""
        found = np.full((len(group.rows), len(group.model(0).contacts)), np.nan)
        for block in self.stationary_states(group, request):
            if (is_sound := verdicts(block.status) <= Verdict.PARTIAL).any():
                found[block.points[is_sound]] = block.variables["current"].data[is_sound]
        return found

    @abstractmethod
    def observe(
        self, model: Model, observable: Observable, request: SteadyRequest, report: Progress
    ) -> Answer:
        """An observable of the stationary state, for the request's contacts. Others get NaN."""

    @abstractmethod
    def evolve(self, model: Model, request: EvolutionRequest, report: Progress) -> Answer:
        """The variables of `evolve`."""


def observed(
    stationary: Block,
    equation: Equation,
    observable: Observable,
    request: SteadyRequest,
    report: Progress,
) -> Answer:
    """The observable's answer, together with that of the `stationary` state's one point."""
    found = observable(equation, _chosen(request, equation.contact_count), report)
    return in_context(found, first_answer(stationary, STATIONARY_CONTEXT), request)


def in_context(found: Answer, context: Answer, request: SteadyRequest) -> Answer:
    """What was `found` for the request's contacts, together with what is known of them all.

    The warnings need every contact's activity, so the others stay, with NaN for what was found.
    """
    count = context.variables["current"].size
    contacts = _chosen(request, count)
    position = np.full(count, -1)
    position[list(contacts)] = np.arange(len(contacts))
    spread = dict(found.variables)
    for name, item in found.variables.items():
        if "contact" not in item.dims:
            continue
        if item.sizes["contact"] != len(contacts):
            raise InputError(
                f"The observable gives {name!r} for {item.sizes['contact']} contacts, but was "
                f"asked for {len(contacts)}. Return one value for each of its `contacts`."
            )
        spread[name] = item = item.isel(contact=position)
        if (position < 0).any():
            is_asked = (position >= 0).reshape([-1 if d == "contact" else 1 for d in item.dims])
            spread[name] = item.copy(data=np.where(is_asked, item.data, np.nan))
    status = worst([context.status, found.status])
    return Answer(context.variables | spread, status, context.truncation)


def _chosen(request: SteadyRequest, count: int) -> Sequence[int]:
    return tuple(range(count)) if request.contacts is None else request.contacts
