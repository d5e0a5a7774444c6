"""The arrays that the kernels work on.

A *block* is a set of sites and contacts whose rates depend on one another's charges, such as one
neuron. Blocks that differ only in their names share a *template*. A *signal* is a voltage that
moves between events: that of a wire, or of a source with a waveform. Signals are sums of *modes*,
sine *waves* and *noises*. Sites and contacts are renumbered so that a block's are adjacent.

A pair of fields ``x`` and ``x_end`` is a range in `Plan.links`, unless a comment says otherwise.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fcblock.rates.cotunneling import Paths
from fcblock.rates.laws import LawTable

Table: TypeAlias = Any
"""A numpy array, mostly of records, whose fields numba reads as attributes."""
Row: TypeAlias = Any
"""One record of a table. Writing to it changes the table."""

NONE = -1

# The status of a run. Kernels return when it is not RUNNING, and after each slice of work.
RUNNING = 0
FINISHED = 1
BUFFER_FULL = 2
WINDOW_FULL = 3
BAD_RATE = 4

# What a column of the record holds
TRANSFERRED = 0
HEAT = 1
SITE_STATE = 2
SIGNAL = 3
SIGNAL_BEFORE = 4

ISLAND_WINDOW = 32
"""At first, an island's histogram reaches this far to each side of its starting charge."""


def record(floats: str = "", integers: str = "") -> np.dtype:
    fields = [(name, "f8") for name in floats.split()] + [(name, "i8") for name in integers.split()]
    return np.dtype(fields, align=True)


LINK = record("weight", "index")
# The mean of an observable in one level of a site, and where the totals hold its integral.
OBSERVED = record("mean", "site level column")
# `terms` is a range in `Plan.input_terms`, or NONE unless the inputs are a few plain decays.
BLOCK = record("", "template first_site first_contact inputs inputs_end terms terms_end")
# An input, the `column` of its block, is its rest plus terms of weight · (a mode − its rest).
INPUT_TERM = record("signal_rest weight rest decay", "mode signal column is_first")
# `sites` and `contacts` start ranges in the template tables. From `drops` on, `Plan.numbers` holds
# each contact's drop per electron on each site and per volt on each input. From `interactions` on,
# it holds the matrix of that name, if the block cotunnels. `pairs` is a range in `Plan.pairs`.
TEMPLATE = record(
    "",
    "site_count contact_count input_count sites contacts drops interactions moves pairs pairs_end",
)
# An island's `first_level` is NONE. `law`, here that of the bath, is always a row of `Plan.laws`.
TEMPLATE_SITE = record("relaxation", "first_level level_count first_contact start law")
# `electrode` and `device` are sites of the block, or NONE.
TEMPLATE_CONTACT = record(
    "strength drop charging",
    "is_junction electrode device moves_signals law",
)
# What a hop does to the sites: two rows for each contact, and then one for each site's bath. The
# step of a molecule depends on the channel. Its drop per volt on each input starts at `levers` in
# `Plan.numbers`. A bath has the `direction` 0.
_MOVE_FIELDS = "counter is_hop site step other_site other_step moves_signals law levers"
MOVE = np.dtype([("direction", "f8")] + [(name, "i4") for name in _MOVE_FIELDS.split()], align=True)
CONTACT = record("", "kicks kicks_end signals signals_end")
# `waves` is a range in `Plan.waves`. A signal `relaxes` if its smooth part only decays towards
# `rest`, and `is_exponential` if it has no noise and does so with one mode.
SIGNAL_TERMS = record(
    "constant cell_width settling_time rest decay widest_cell",
    "modes modes_end waves waves_end noises noises_end readers readers_end detector "
    "relaxes is_exponential",
)
WAVE = record("amplitude angular_frequency phase")
# d(value)/dt = force + Σ weight · (a driver's value) − decay · value
MODE_LAW = record("decay lifetime force rest", "drivers drivers_end")
# `spread` is the standard deviation of a mode's noise. In units of it, `roughness` bounds that of
# the path's distance from the chord of a span. `member` counts within the group.
NOISE = record("spread roughness", "mode group member")
# A span has `leaves` = 2^depth leaves. `path` is a range in `State.noise_paths`. From `numbers` on,
# `Plan.noise_numbers` holds the Cholesky factor of the members' covariance and then, as [level,
# column, member, 3], the weights in an interval's middle of its two ends and of a normal number.
NOISE_GROUP = record("span_rate leaves", "size depth numbers path path_end")
# A polyline is a mode that does not decay. `corners` is a range in `Plan.corners`.
LINE = record("period repeats", "mode corners corners_end driven driven_end signals signals_end")
CORNER = record("time value")
DETECTOR = record("threshold rearm", "signal")
PROBE = record("", "kind index")
SETTINGS = record("hbar rebase_after bins_per_cost", "record_events count_heat")


class Plan(NamedTuple):
    """What never changes during a run."""

    settings: Table
    levels: Table
    channels: Table
    paths: Paths
    pairs: Table
    """As `Structure.pairs`, with sites and contacts counted within a template."""
    laws: LawTable
    blocks: Table
    templates: Table
    template_sites: Table
    template_contacts: Table
    moves: Table
    numbers: Table
    contacts: Table
    signals: Table
    input_terms: Table
    waves: Table
    modes: Table
    noises: Table
    noise_groups: Table
    noise_numbers: Table
    lines: Table
    corners: Table
    links: Table
    detectors: Table
    probes: Table
    observed: Table


# Kernel times count from `origin + origin_rest`, which moves up whenever they grow large. So a wait
# of 1 is still resolved after one of 1e22.
CLOCK = np.dtype(
    [(name, "f8") for name in ("origin", "origin_rest", "now", "due", "next_stop")]
    + [(name, "f8") for name in ("span", "duration", "sample_interval")]
    + [(name, "i8") for name in ("batch", "sample", "sample_count", "rows", "spikes", "work")]
    + [(name, "i8") for name in ("events", "island_window", "status", "started", "dirty")]
)
SITE = np.dtype([("since", "f8"), ("state", "i8"), ("histogram", "i8")])
MODE = record("value force force_slope since integral")
# `looks` measures the rates that a signal's cells have made necessary. `narrowed` is by how much
# its usual cell has shrunk for that, from the plan's `cell_width`.
CELL = record("centre reach width stride narrowed", "looks")
# The zero of time is `phase` into the span that has `key`. The intervals around `leaf` of `span`
# are known down to `level`.
NOISE_PLACE = np.dtype(
    [("key", "u8"), ("phase", "f8"), ("span", "u8"), ("leaf", "u8"), ("level", "i8")]
)
LINE_POSITION = record("cycle", "corner")
BLOCK_STATE = record("", "rejections is_dirty")
SPIKE = record("time", "detector")
TIMER = np.dtype([("time", "i8"), ("owner", "i8")])


class State(NamedTuple):
    """All that a trajectory's future and its averages depend on. A checkpoint is a copy of it."""

    clock: Table
    rng: Table
    sites: Table
    modes: Table
    noise: Table
    noise_paths: Table
    """For each group of noises, [level, end, member] The values at the ends of those intervals."""
    lines: Table
    cells: Table
    blocks: Table
    timers: Table
    armed: Table
    pending: Table
    """The proposal in hand, or the frozen scheme's next event, which happens at `clock.due`."""
    dwell: Table
    """[site.histogram + site.state] The time spent in each state."""
    hops: Table
    """[2 · contact + (direction > 0)]"""
    heat: Table
    omitted: Table
    """[site] How often a negative cotunnelling rate would have fired."""
    totals: Table
    """[batch, quantity] Running totals at the batches' ends; see `bookkeeping`."""


# `contact` and `site` count within the block. A junction has no channel, and a bath no contact.
# Cotunnelling across an island has the `channel` FIRST_PAIR − its row in `Plan.pairs`.
FIRST_PAIR = -2
TRANSITION = record("lower upper", "block site channel contact direction")
DROP = record("value slack")


class Scratch(NamedTuple):
    """Working space, and records that wait to be collected."""

    transitions: Table
    drops: Table
    offsets: Table
    """[input] How far each of a block's inputs is from the centre of its cell."""
    dirty: Table
    rows: Table
    spikes: Table
