"""Follow the waveforms through *stretches* of time, over each of which the bounds stay the same."""

import math

from fcblock.jit.subroutine import inlined, subroutine
from solvers.trajectory.arrays.layout import Plan, State
from solvers.trajectory.kernel.bookkeeping import kernel_time
from solvers.trajectory.kernel.layout import Row


@inlined
def _wave(shape: Row, clock: Row, time: float) -> float:
    angle = shape.angular_frequency * (clock.origin + (clock.origin_rest + time))
    return math.sin(angle + shape.phase)


@inlined
def _follow_line(plan: Plan, clock: Row, shape: Row, own: Row) -> float:
    """Set a polyline's present value and slope. Returns when it next turns a corner."""
    while True:
        if own.corner == shape.corners_end:
            if own.cycle + 1 >= shape.repeats:
                own.value, own.slope = plan.corners[own.corner - 1].value, 0.0
                return math.inf
            own.cycle, own.corner = own.cycle + 1, shape.corners
        ahead = plan.corners[own.corner]
        end = kernel_time(clock, ahead.time + own.cycle * shape.period)
        if end > clock.now:
            break
        own.corner += 1
    if own.corner == shape.corners:
        held = shape.corners_end - 1 if own.cycle > 0 else shape.corners
        own.value, own.slope = plan.corners[held].value, 0.0
    else:
        behind = plan.corners[own.corner - 1]
        length = ahead.time - behind.time
        own.slope = (ahead.value - behind.value) / length if length > 0 else 0.0
        own.value = ahead.value - own.slope * min(end - clock.now, length)
    return end


@subroutine
def begin_stretch(plan: Plan, state: State) -> None:
    """Set the horizon, and the range of each shape from now until then."""
    clock, bounds = state.clock[0], state.bounds[0]
    bounds.stretch = max(bounds.stretch, abs(clock.now) * 2.0**-50)
    horizon = clock.now + bounds.stretch if len(plan.shapes) else math.inf
    for index, shape in enumerate(plan.shapes):
        if shape.corners_end > shape.corners:
            horizon = min(horizon, _follow_line(plan, clock, shape, state.shapes[index]))
    half = (horizon - clock.now) / 2
    for index, shape in enumerate(plan.shapes):
        own = state.shapes[index]
        if shape.corners_end > shape.corners:
            own.centre, own.swing = own.value + own.slope * half, abs(own.slope) * half
        else:
            # The angle is rounded, the more so the later it is.
            age = abs(clock.origin) + abs(horizon)
            own.swing = min(abs(shape.angular_frequency) * (half + age * 2.0**-50), 1.0)
            own.centre = _wave(shape, clock, clock.now + half) if own.swing < 1 else 0.0
    bounds.horizon, bounds.stretch_start, bounds.wasted = horizon, clock.now, 0


@inlined
def shape_value(plan: Plan, state: State, index: int) -> float:
    clock, shape, own = state.clock[0], plan.shapes[index], state.shapes[index]
    if shape.corners_end > shape.corners:
        return own.value + own.slope * (clock.now - state.bounds[0].stretch_start)
    return _wave(shape, clock, clock.now)


@inlined
def driven_drop(plan: Plan, state: State, junction: int) -> float:
    """What the waveforms add to a junction's drop now."""
    drop = 0.0
    for index in range(len(plan.shapes)):
        drop += plan.levers[junction, index] * shape_value(plan, state, index)
    return drop


@inlined
def driven_range(plan: Plan, state: State, junction: int) -> tuple[float, float]:
    """The centre of what they add over the stretch, and how far it strays from that."""
    centre = swing = 0.0
    for index in range(len(plan.shapes)):
        lever, own = plan.levers[junction, index], state.shapes[index]
        centre += lever * own.centre
        swing += abs(lever) * own.swing
    return centre, swing
