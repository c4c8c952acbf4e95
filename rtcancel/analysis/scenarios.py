"""System identification: a known path, a random input, and noise on the path's output."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter, oaconvolve

from rtcancel.analysis.speech import simulated_speech

Signal = NDArray[np.float64]
Source = Callable[[np.random.Generator, int], Signal]

LEAD_IN = 256  # samples beyond one filter length that come before sample 0, so that the input has settled
DIRECT_TAPS = 128  # a longer path is applied by FFT
IMPULSE_SHARE, IMPULSE_GAIN = 0.01, 30.0  # one sample in a hundred is about 30 dB louder


def _impulsive(rng: np.random.Generator, samples: int) -> Signal:
    gains = np.where(rng.random(samples) < IMPULSE_SHARE, IMPULSE_GAIN, 1.0)
    return gains * rng.standard_normal(samples) / math.sqrt(1 + IMPULSE_SHARE * (IMPULSE_GAIN**2 - 1))


SOURCES: dict[str, Source] = {  # each of unit power
    "gaussian": lambda rng, samples: rng.standard_normal(samples),
    "uniform": lambda rng, samples: rng.uniform(-math.sqrt(3), math.sqrt(3), samples),
    "laplacian": lambda rng, samples: rng.laplace(0, math.sqrt(0.5), samples),
    "binary": lambda rng, samples: rng.choice([-1.0, 1.0], samples),
    "impulsive": _impulsive,
    "speech": simulated_speech,
}


class Draw(NamedTuple):
    """One run of a scenario. Each signal starts `lead` samples before sample 0."""

    primary: Signal
    reference: Signal
    noise: Signal
    lead: int


@dataclass(frozen=True, kw_only=True)
class Scenario:
    taps: int
    samples: int
    path: Signal | None = None  # by default drawn anew for each run: uniform, then scaled to unit norm
    input: str = "gaussian"  # a key of SOURCES
    colour: float = 0.0  # a in x(n) = a x(n-1) + u(n)
    input_power: float = 1.0
    noise: str = "gaussian"
    noise_power: float = 0.01
    walk: float = 0.0  # variance of each tap's random step, for each sample
    change_at: int | None = None  # the sample from which the next two hold
    path_change: float | Literal["new"] = 1.0  # a factor on the path, or another random one
    noise_change: float = 1.0  # a factor on the noise power

    def draw(self, rng: np.random.Generator) -> Draw:
        lead = self.taps + LEAD_IN
        total = lead + self.samples
        reference = SOURCES[self.input](rng, total) * math.sqrt(self.input_power * (1 - self.colour**2))
        if self.colour:
            reference = lfilter([1], [1, -self.colour], reference)
            if self.input == "speech":  # which is not white, so the filter's gain on it is unknown
                reference *= math.sqrt(self.input_power) / reference.std()
        noise = SOURCES[self.noise](rng, total) * math.sqrt(self.noise_power)
        echo = _through(self._random_path(rng) if self.path is None else self.path, reference)
        if self.change_at is not None:
            later = slice(lead + self.change_at, None)
            noise[later] *= math.sqrt(self.noise_change)
            if self.path_change == "new":
                echo[later] = _through(self._random_path(rng), reference)[later]
            else:
                echo[later] *= self.path_change
        for tap in range(self.taps if self.walk else 0):
            wander = np.cumsum(rng.normal(0, math.sqrt(self.walk), self.samples))
            echo[lead:] += wander * reference[lead - tap : total - tap]
        return Draw(echo + noise, reference, noise, lead)

    def _random_path(self, rng: np.random.Generator) -> Signal:
        return unit_norm(rng.uniform(-1, 1, self.taps))


def unit_norm(path: Signal) -> Signal:
    return path / np.linalg.norm(path)


def _through(path: Signal, signal: Signal) -> Signal:
    return (np.convolve if len(path) <= DIRECT_TAPS else oaconvolve)(signal, path)[: len(signal)]
