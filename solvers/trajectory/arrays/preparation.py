"""Turn the model of an array into the array kernel's plan."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fcblock.errors import InputError
from fcblock.memo import remembered
from fcblock.model.drives import Polyline
from fcblock.model.initial_state import MAX_ISLAND_ELECTRONS, stated_states
from fcblock.model.model import Model
from fcblock.rates.laws import OHMIC
from solvers.trajectory.arrays import layout
from solvers.trajectory.arrays.couplings import (
    EnergyScales,
    Geometry,
    Tabulated,
    estimate_scales,
    tabulate,
)
from solvers.trajectory.arrays.layout import Plan, Table
from solvers.trajectory.arrays.potentials import solve_many
from solvers.trajectory.arrays.tiles import TILE, tail_terms
from solvers.trajectory.request import Request

_STEPS_PER_CHARGING, _STEPS_PER_KT = 16, 4
"""A law that is not ohmic is bounded over the wider of these two steps."""
_CASES = 64

_tabulated = remembered(tabulate)


@remembered
def _with_scales(node_count: int, ends: bytes, *matrix: bytes) -> tuple[Geometry, EnergyScales]:
    """Shared by the points of any sweep that leaves the capacitances alone."""
    parts = (np.frombuffer(x, kind).copy() for x, kind in zip(matrix, "dqq", strict=True))
    pairs = np.frombuffer(ends, np.int64).reshape(2, -1)
    geometry = Geometry.of(
        sparse.csr_array(tuple(parts), (len(matrix[2]) // 8 - 1,) * 2), pairs, node_count
    )
    return geometry, estimate_scales(geometry)


class PreparedArray:
    """An array at the start of its warm-up. The large tables are made only by `plan`."""

    def __init__(self, model: Model, warmup: float, initial: Mapping[str, Any]) -> None:
        self.model, self.start_time = model, -warmup
        networks, count = model.numbers.networks, len(model.sites)
        among_sites = networks.capacitance[:count, :count]
        indices = (x.astype(np.int64).tobytes() for x in (among_sites.indices, among_sites.indptr))
        ends = np.array([model.electrode, model.device], np.int64).tobytes()
        self.blocks, self.scales = _with_scales(
            len(model.nodes), ends, among_sites.data.tobytes(), *indices
        )
        """All islands form one block."""
        order = self.blocks.site_order
        self.node_places = np.append(np.argsort(order), np.arange(count, len(model.nodes)))
        """[node] The kernel's number for it."""
        self._induced = -networks.capacitance[:count, count:]
        self.start_sites = self._neutral_charges(initial)[order]

    def _neutral_charges(self, initial: Mapping[str, Any]) -> NDArray[np.int64]:
        """Those that bring each island's potential closest to zero, or else the stated ones."""
        model, drive = self.model, self.model.source_voltage
        just_before = np.nextafter(self.start_time, -math.inf)
        shapes = np.array([shape(just_before) for shape in model.shapes])
        electrons = self._charges(drive.constant + drive.weights @ shapes)
        if np.abs(electrons).max() > MAX_ISLAND_ELECTRONS:
            name = model.sites[np.abs(electrons).argmax()]
            raise InputError(f"island {name!r} would hold over 1e9 electrons. Make it a wire.")
        state, stated = np.rint(electrons).astype(np.int64), stated_states(model, initial)
        state[list(stated)] = list(stated.values())
        return state

    def _charges(self, voltages: NDArray[np.float64]) -> NDArray[np.float64]:
        """[..., site] The background charges, and those that [..., source] induces."""
        return self.model.numbers.networks.background_charge + (self._induced @ voltages.T).T

    def _solved(self, charges: Table, voltages: Table) -> NDArray[np.float64]:
        """[case, node] Potentials, from [case, site] and [case, source] in the model's order."""
        found = np.hstack([charges[:, self.blocks.site_order], voltages])
        for low in range(0, len(found), _CASES):
            part = np.ascontiguousarray(found[low : low + _CASES].T)
            solve_many(self.blocks.factor, part)
            found[low : low + _CASES] = part.T
        return found[:, self.node_places]

    def potentials(self, electrons: Table, voltages: Table) -> NDArray[np.float64]:
        """[case, node] from [case, site] and [case, source]"""
        return self._solved(self._charges(voltages) - electrons, voltages)

    def shape_potentials(self) -> NDArray[np.float64]:
        """[shape, node] The potentials per unit of each waveform."""
        weights = self.model.source_voltage.weights.toarray()
        return self._solved((self._induced @ weights).T, weights.T)

    @property
    def relaxation_time(self) -> float:
        """That of a typical junction's drop: its resistance times the capacitance that it sees."""
        return 1 / (2 * self.scales.energy * (float(self.model.strength.mean()) or 1.0))

    def plan(self, request: Request, probes: Table) -> Plan:
        model, geometry = self.model, self.blocks
        tables: Tabulated = _tabulated(geometry)
        junctions = self._junctions(tables)
        laws = model.numbers.laws.rows[junctions["law"]]
        is_live, is_ohmic = junctions["conductance"] > 0, laws["rate"] == OHMIC
        temperatures, counts = np.unique(laws["kT"][is_live & is_ohmic], return_counts=True)
        kT = float(temperatures[counts.argmax()]) if len(counts) else 0.0
        junctions["is_ohmic"] = (is_ohmic & (laws["kT"] == kT)) | ~is_live
        settings = np.zeros(1, layout.SETTINGS)
        settings["grain"], settings["reach"], settings["kT"] = tables.grain, tables.reach, kT
        settings["top_conductance"] = model.strength.max() or 1.0
        # Rates rise with kT, so a bound for a higher one holds too.
        settings["tail_height"], settings["tail_slope"] = tail_terms(max(kT / tables.grain, 1))
        settings["rate_interval"] = self.relaxation_time
        settings["event_work"] = 4 + len(tables.couplings.near_tiles) // len(model.sites)
        settings["record_events"], settings["count_heat"] = request.record_events, request.heat
        settings["records_potentials"] = (probes["kind"] == layout.POTENTIAL).any()

        constant, per_shape = model.source_voltage.constant, self.shape_potentials().T
        levers = np.zeros((len(junctions), len(model.shapes)))
        drops = per_shape[model.electrode] - per_shape[model.device]
        levers[: len(drops)] = drops[geometry.contact_order]
        shapes, corners = self._shapes()
        return Plan(
            settings=settings,
            laws=model.numbers.laws,
            junctions=junctions,
            is_ohmic=junctions["is_ohmic"].reshape(-1, TILE).all(axis=1),
            factor=geometry.factor,
            couplings=tables.couplings,
            fixed=np.append(self._charges(constant)[geometry.site_order], constant),
            start_sites=self.start_sites,
            shapes=shapes,
            corners=corners,
            levers=levers,
            probes=probes,
        )

    def _junctions(self, tables: Tabulated) -> Table:
        model, order = self.model, self.blocks.contact_order
        junctions = np.zeros(len(tables.slack), layout.JUNCTION)
        junctions["first"], junctions["second"] = self.blocks.ends
        junctions["conductance"][: len(order)] = model.strength[order]
        junctions["law"][: len(order)] = model.numbers.law[0, order]
        junctions["charging"] = tables.charging * model.orthodox
        junctions["slack"], junctions["far_slack"] = tables.slack, tables.far_slack
        kT = model.numbers.laws.rows["kT"][junctions["law"]]
        step = np.maximum(tables.charging / _STEPS_PER_CHARGING, kT / _STEPS_PER_KT)
        junctions["step_bits"] = np.log2(np.clip(step / tables.grain, 2, 2**30))
        return junctions

    def _shapes(self) -> tuple[Table, Table]:
        shapes = np.zeros(len(self.model.shapes), layout.SHAPE)
        corners: list[tuple[float, float]] = []
        for row, shape in zip(shapes, self.model.shapes, strict=True):
            row["corners"] = len(corners)
            if isinstance(shape, Polyline):
                row["period"], row["repeats"] = shape.period, shape.repeats
                corners += zip(shape.times, shape.values, strict=True)
            else:
                row["angular_frequency"], row["phase"] = shape.angular_frequency, shape.phase
            row["corners_end"] = len(corners)
        return shapes, np.array(corners, layout.CORNER)

    def starting_shapes(self) -> Table:
        """Each polyline at the first corner of a cycle that began before the warm-up."""
        shapes = np.zeros(len(self.model.shapes), layout.SHAPE_STATE)
        shapes["corner"] = self._shapes()[0]["corners"]
        for row, shape in zip(shapes, self.model.shapes, strict=True):
            if isinstance(shape, Polyline) and shape.period:
                cycle = (self.start_time - shape.times[0]) // shape.period - 1
                row["cycle"] = min(max(cycle, 0), shape.repeats - 1)
        return shapes
