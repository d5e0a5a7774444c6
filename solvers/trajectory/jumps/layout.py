"""The arrays that the kernel of quantum jumps works on.

The circuit is always in a pure state within one block of `fcblock.model.joint_blocks`. The blocks
have no end, since an island's charge has none, so the tables hold those that have been needed, each
in a *slot*. Matrices lie one after another in flat arrays, row by row.
"""

from typing import NamedTuple

from solvers.trajectory.kernel.layout import Table, record

VIBRONS = 6
"""A kind of probe besides the general kernel's: a site's mean vibrons in the present state."""

# Where its part of [row] and of [square] starts, and the range of the operators that act on it.
BLOCK = record("", "size rows square operators operators_end")
# `final` is a slot, or NONE until that is known, and `size` is that block's. The matrix [f, i]
# starts at `matrix` along [element]. `move` is 2 · contact + (direction > 0), or NONE (a bath).
OPERATOR = record("", "final size matrix move")
# Unless `tells_rows_apart`, every row of a block gives the same averages.
SETTINGS = record("", "record_events tells_rows_apart")
# The kernel returns with an operator `wanted` if it has to know where that leads.
PLACE = record("", "slot wanted")


class Plan(NamedTuple):
    """What never changes during a run."""

    settings: Table
    sites: Table
    """As the general kernel's TEMPLATE_SITE."""
    levels: Table
    probes: Table


class BlockTables(NamedTuple):
    """Some blocks, with their jump operators."""

    blocks: Table
    """[slot]"""
    keys: Table
    """[slot, site]"""
    states: Table
    """[row, site] A molecule's level, or an island's electrons."""
    growth: Table
    """[row] Each mode of a block goes as exp(growth · t). The first does not oscillate."""
    modes: Table
    """[square] Their vectors, as columns."""
    inverse: Table
    """[square]"""
    observables: Table
    """[square, observable]"""
    operators: Table
    amplitudes: Table
    """[element]"""
    costs: Table
    """[element] The energy that the transition takes from its electrode or bath."""


class State(NamedTuple):
    """All that a trajectory's future and its averages depend on. A checkpoint is a copy of it.

    The arrays that the general kernel's state has too mean the same here. The clock's origin is the
    last jump, and `due` is negative until the next is drawn. A molecule's `state` is the level in
    the block's first row, which gives its charge.
    """

    clock: Table
    rng: Table
    sites: Table
    dwell: Table
    hops: Table
    heat: Table
    totals: Table
    """[batch, quantity] As in the general kernel, but `expected` takes the place of the signals."""
    key: Table
    """[site] That of the block, which unlike its slot means the same in any tables."""
    vector: Table
    """[row of the block] The molecules' state just after the last jump, of norm one."""
    expected: Table
    """[observable] Its expectation value, integrated over time."""


class Scratch(NamedTuple):
    """What follows from the state, working space, and the rows that wait to be collected."""

    place: Table
    weights: Table
    """[mode] The state's `vector` as a sum of modes."""
    evolved: Table
    """[row of the block] The vector some time after the last jump."""
    terms: Table
    """[2, mode]"""
    chances: Table
    """[operator of the block]"""
    rows: Table
