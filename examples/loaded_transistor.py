"""A transistor charges its load after a step of the supply, one electron after another."""

import math

import matplotlib.pyplot as plt
import numpy as np

import fcblock
import solvers
from fcblock.molecules import Orbital
from fcblock.waveforms import Step

circuit = fcblock.Circuit("loaded transistor", kT=0.05, parameters={"supply": 2})
circuit.source("top", "supply")
circuit.wire("out", capacitance=1)
circuit.resistor("load", "out", "ground", resistance=20, noisy=True)
ends = {"source": "top", "drain": "out"}
contacts = {side: fcblock.Contact(node, gamma=1, capacitance=0.3) for side, node in ends.items()}
circuit.molecule("level", Orbital(level=0.3, charging=math.inf), contacts)

figure, (response, spectrum) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
step = {"supply": Step(time=0, before=0, after=2)}
path = solvers.evolve(circuit, params=step, times=np.linspace(0, 30, 121), grid_rtol=1e-2)
run = solvers.simulate(
    circuit, params=step, warmup=100, duration=30, record=2, trajectories=1000, seed=1
)
exact, mean = (x.sel(node="out") for x in (path, fcblock.analysis.trajectory_average(run)))
response.plot(exact.time, exact.mean_voltage, label="master equation")
response.errorbar(
    mean.time, mean.mean_voltage, mean.mean_voltage_error, fmt=".", label="1,000 runs"
)
response.set(xlabel="time (1/Γ₀)", ylabel="mean voltage of the load (ε₀/e)", title="Step response")
response.legend()

noise = solvers.noise_spectrum(circuit, omega=np.geomspace(0.05, 20, 120), rtol=1e-2)
for contact in noise.contact.values:
    own = noise.sel(contact=contact)
    spectrum.semilogx(own.omega, own.noise / (2 * abs(own.current)), label=contact)
spectrum.set(xlabel="ω (Γ₀)", ylabel="S / 2eI", title="The load suppresses slow noise")
spectrum.legend()
figure.savefig("loaded_transistor.png", dpi=150)

z = (exact.mean_voltage - mean.mean_voltage) / mean.mean_voltage_error
print(f"The two solvers differ by at most {abs(z).max():.1f} standard errors.")
assert z.size == mean.time.size
assert abs(z).max() < 4.5
assert (noise.noise[:, 0] < 0.2 * noise.noise[:, -1]).all()
