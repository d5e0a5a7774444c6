"""Measure how robust neurons and synapses respond, and train weights on a model of that."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import curve_fit
from scipy.special import expit, softmax

from fcblock import networks, presets
from paper.neuron import I_ON, OUTPUT_SPIKES
from paper.tasks import Settings

Floats = NDArray[np.float64]

BLACK = 16
"""The darkest pixel."""
_BLANK_INPUT, _BLACK_INPUT = 0.66, 1.14
"""In units of the ON current. They span the neuron's rise, with room for a scattered threshold."""
CLASSES = 10
C_DENDRITE = 8
"""Smaller than the default, since many inputs already smooth each other."""

_LEVELS = np.linspace(0, BLACK, 9)
_FAN_OUT = (0.12, -0.12, 0.12, -0.12)
"""Valves load the wire that drives them, so the measured neurons have a typical number."""
_LEARNING_RATE, _SPARSITY, _FIRST_BLUR = 0.007, 3e-3, 0.5
_GAIN_SCATTER, _THRESHOLD_SCATTER = 0.15, 0.06
"""About what 5% on every parameter does to a neuron's output, and to its threshold."""


def input_current(pixels: NDArray) -> Floats:
    return I_ON * (_BLANK_INPUT + (_BLACK_INPUT - _BLANK_INPUT) * pixels / BLACK)


class Response(NamedTuple):
    """Currents are in units of I_ON, so that those which excite are positive."""

    excites: Floats
    """[level] The mean current of a synapse of weight 1, against its neuron's pixel."""
    inhibits: Floats
    """[level] The same for the weight −1, with the sign turned."""
    noise: Floats
    """[level] The variance of the time average of `excites`, times the time."""
    rate: Floats
    """[level] The firing rate of a neuron with a dendrite, at that pixel's current."""

    def logistic(self) -> Floats:
        """The highest rate, and the centre and width of its rise."""
        top = self.rate.max()
        found, _ = curve_fit(
            lambda x, height, centre, width: height * expit((x - centre) / width),
            input_current(_LEVELS) / I_ON,
            self.rate / top,
            (1, 0.8, 0.05),
            bounds=([0.5, 0.5, 0.01], [2, 1, 0.5]),
        )
        return found * [top, 1, 1]


def measure(settings: Settings, duration: float) -> Response:
    """One circuit has a sending and a receiving neuron for each level."""
    count = len(_LEVELS)
    targets = (np.arange(count)[:, None] + np.arange(len(_FAN_OUT))) % count + count
    weights = np.zeros((2 * count, 2 * count))
    np.put_along_axis(weights[:count], targets, np.array([_FAN_OUT]), axis=1)
    circuit = networks.network(
        weights,
        neuron=presets.robust_neuron(),
        I_in=np.tile(input_current(_LEVELS), 2),
        C_dendrite=duration,  # So large that the synapses leave the receivers at rest.
        V_excitatory=-50,  # Even at the lowest rest, the valves must stay open.
    )
    spikes = {f"n{index + count}.out": OUTPUT_SPIKES["out"] for index in range(count)}
    run = settings.simulate("response", circuit, duration=duration, warmup=5e5, spikes=spikes)
    names = [f"s{pre}_{post}.valve.drain" for pre, row in enumerate(targets) for post in row]
    mean, error = (
        run[name].sel(contact=names).values.reshape(targets.shape) / (-I_ON * np.array(_FAN_OUT))
        for name in ("current", "current_error")
    )
    excites = np.array(_FAN_OUT) > 0
    return Response(
        mean[:, excites].mean(axis=1),
        mean[:, ~excites].mean(axis=1),
        duration * (error[:, excites] ** 2).mean(axis=1),
        run.spike_count.sel(node=list(spikes)).values / duration,
    )


class Surrogate:
    """Each output fires at a logistic function of its summed current, blurred by noise."""

    def __init__(self, response: Response, pixels: NDArray, duration: float) -> None:
        self.excites, self.inhibits, noise = (np.interp(pixels, _LEVELS, y) for y in response[:3])
        self.top, self.centre, self.width = response.logistic()
        self.duration = duration
        self.spread = np.sqrt(noise / duration) / np.maximum(self.excites, 1e-6)
        cell = networks.network([[0, 1], [0, 0]], neuron=presets.robust_neuron()).parameters
        self.blur = noise / (2 * C_DENDRITE * (cell["R_dendrite"] + cell["R_in"]))

    def counts(
        self, weights: Floats, random: np.random.Generator, is_scattered: bool, blur: float = 0
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """[image, class] The expected spikes and their slope, and [image, pixel] both currents.

        The outputs' own input current puts them at the centre of their rise.
        """
        spread = np.hypot(self.spread, is_scattered * _GAIN_SCATTER)
        gain = 1 + spread * random.standard_normal(spread.shape)
        up, down = gain * self.excites, gain * self.inhibits
        drive = up @ weights.clip(min=0) + down @ weights.clip(max=0)
        drive += is_scattered * _THRESHOLD_SCATTER * random.standard_normal(drive.shape)
        width = np.sqrt(self.width**2 + blur**2 + np.pi / 8 * self.blur @ weights**2)
        share = expit(drive / width)
        most = self.top * self.duration
        return most * share, most * share * (1 - share) / width, up, down

    def accuracy(self, weights: Floats, labels: NDArray, random: np.random.Generator) -> float:
        spikes = random.poisson(self.counts(weights, random, is_scattered=False)[0])
        return float(np.mean(answers(spikes) == labels))


def answers(spikes: NDArray) -> NDArray[np.int64]:
    """[..., class] to the class that fired most, or −1 if there is no single one."""
    is_most = spikes == spikes.max(axis=-1, keepdims=True)
    return np.where(is_most.sum(axis=-1) == 1, spikes.argmax(axis=-1), -1)


def train(
    model: Surrogate, labels: NDArray, synapses: int, steps: int, random: np.random.Generator
) -> Floats:
    """[pixel, class] By Adam, on the cross entropy. The weakest synapses are cut on the way."""
    wanted = np.eye(CLASSES)[labels]
    weights, speed, square = np.zeros((3, model.excites.shape[1], CLASSES))
    kept = np.ones(weights.shape, bool)
    for step in range(1, steps + 1):
        # A sharp threshold would leave a silent output without a gradient, so it sharpens slowly.
        blur = _FIRST_BLUR * (1 - step / steps) ** 2 + model.width
        counts, slope, up, down = model.counts(weights, random, True, blur)
        # The root of a Poisson count has the same scatter at any mean.
        root = np.sqrt(counts + 0.25)
        pull = (softmax(2.4 * root, axis=1) - wanted) * 1.2 / root * slope / len(labels)
        gradient = np.where(weights > 0, up.T @ pull, down.T @ pull) + _SPARSITY * np.sign(weights)
        speed += 0.1 * (gradient - speed)
        square += 0.01 * (gradient**2 - square)
        size = np.sqrt(square / (1 - 0.99**step)) + 1e-12
        weights -= _LEARNING_RATE * (1 - step / steps) * speed / size
        cut = np.clip(2 * step / steps - 0.4, 0, 1) * (weights.size - synapses)
        kept.flat[np.argsort(abs(weights * kept), axis=None)[: round(cut)]] = False
        weights *= kept
    return weights.round(3)
