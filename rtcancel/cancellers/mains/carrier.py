"""The mains waveform that all channels share, and the tables that make and measure its harmonics.

Harmonic h of a channel is Re(amplitude exp(j h phase)). A window is the last hop and the hop in progress, and
`phase` belongs to its middle.
"""

import math
from typing import NamedTuple

import numpy as np

from rtcancel.cancellers.mains.arithmetic import HOP_S, clip, power, scaled, turn
from rtcancel.cancellers.mains.tracker import make_trackers, predict, restart
from rtcancel.core.native import inline, kernel
from rtcancel.core.program import Array, records, unsaved

RANGE_HZ = 2.0  # the frequency stays this close to the nominal one
MOST_HARMONICS = 60  # 3 kHz and more of buzz
ALIASED_UP_TO = 7  # the highest harmonic that is looked for above half the rate
LOWEST_HZ = 3.0  # an alias below this is part of the baseline
SIGNAL_BAND_HZ = 35.0  # an alias below this lies among the rhythms of heart and brain
CROWDED_HZ = 3.0  # two lines nearer than this take many hops to tell apart
NEAREST_IMAGE, FARTHEST_IMAGE = 0.25, 2.0  # bins: nearer cannot be told apart, and farther does no harm
UNUSED, CLEAR, MIRRORED, DOUBTFUL = range(4)  # kinds of harmonic; MIRRORED is next to half the rate


class Carrier(NamedTuple):
    now: Array  # one record
    tracker: Array  # one, of the phase; its slope is the offset from nominal, in radians a hop
    kinds: Array  # of each harmonic
    window: Array  # Hann, with a zero at either end
    waves: Array  # (harmonics x 2, window): cos and -sin
    probes: Array  # (harmonics x 2, window): rows that measure an amplitude's real and imaginary parts
    rate: float
    hop: int


def hop_for(rate: float, nominal: float) -> int:
    """Samples between updates. It takes up to twice as many to tell hum from its image near half the rate."""
    usual, gap = round(rate * HOP_S), rate - 2 * _folded(nominal, rate)
    return 2 * usual if 4 * usual * gap <= rate else max(usual, round(rate / (2 * gap)))


def make_carrier(rate: float, hop: int, lowest_nominal: float) -> Carrier:
    harmonics = int(np.clip((rate / 2 + CROWDED_HZ) // lowest_nominal, ALIASED_UP_TO, MOST_HARMONICS))
    return Carrier(
        now=records(nominal=float, phase=float),
        tracker=make_trackers(1),
        kinds=np.zeros(harmonics, np.int64),
        window=unsaved(np.hanning(2 * hop + 1)),
        waves=unsaved(np.zeros((2 * harmonics, 2 * hop))),
        probes=np.zeros((2 * harmonics, 2 * hop)),
        rate=rate,
        hop=hop,
    )


@inline
def radians_a_hop(carrier: Carrier, hertz: float) -> float:
    return 2 * math.pi * hertz * carrier.hop / carrier.rate


@inline
def frequency_hz(carrier: Carrier) -> float:
    return carrier.now[0]["nominal"] + carrier.tracker[0]["slope"] / radians_a_hop(carrier, 1.0)


@inline
def _folded(hertz: float, rate: float) -> float:
    return abs(hertz - rate * math.floor(hertz / rate + 0.5))


@kernel
def tune(carrier: Carrier, nominal: float, offset_hz: float) -> None:
    """Start afresh at a frequency that the search has found."""
    carrier.now[0].nominal, carrier.now[0].phase = nominal, 0.0
    restart(carrier.tracker[0], radians_a_hop(carrier, offset_hz))


@kernel
def advance(carrier: Carrier, measured: bool) -> None:
    """Move on by a hop. With nothing to measure, the frequency holds."""
    now, tracker = carrier.now[0], carrier.tracker[0]
    change = radians_a_hop(carrier, now.nominal) + (predict(tracker) if measured else tracker.slope)
    now.phase = (now.phase + change) % (2 * math.pi)
    limit = radians_a_hop(carrier, RANGE_HZ)
    if abs(tracker.slope) > limit:
        restart(tracker, clip(tracker.slope, -limit, limit))


@kernel
def _kind(order: int, hertz: float, rate: float) -> int:
    landing = _folded(order * hertz, rate)
    if landing < LOWEST_HZ:
        return UNUSED
    mirrored = rate - 2 * landing < CROWDED_HZ
    if order == 1 or 2 * order * hertz < rate + CROWDED_HZ:
        return MIRRORED if mirrored and order > 1 else CLEAR
    doubtful = landing < SIGNAL_BAND_HZ
    for lower in range(1, min(order, ALIASED_UP_TO)):
        doubtful |= abs(landing - _folded(lower * hertz, rate)) < CROWDED_HZ
    # Even harmonics past the second are rare: a line where one would land is more likely the signal's own.
    if order > ALIASED_UP_TO or (doubtful and order > 2 and order % 2 == 0):
        return UNUSED
    return DOUBTFUL if doubtful else MIRRORED if mirrored else CLEAR


@kernel
def draw(carrier: Carrier) -> None:
    """Fill the tables for the window that is now half over."""
    hertz, waves = frequency_hz(carrier), carrier.waves
    step = 2 * math.pi * hertz / carrier.rate
    wave, rotation = turn(carrier.now[0].phase - step * carrier.hop), turn(step)
    for n in range(waves.shape[1]):
        waves[0, n], waves[1, n] = wave.real, -wave.imag
        wave *= rotation
    for harmonic in range(len(carrier.kinds)):
        row = 2 * harmonic
        if harmonic:
            for n in range(waves.shape[1]):
                real, imag = waves[row - 2, n], waves[row - 1, n]
                waves[row, n] = real * waves[0, n] - imag * waves[1, n]
                waves[row + 1, n] = real * waves[1, n] + imag * waves[0, n]
        carrier.kinds[harmonic] = _kind(harmonic + 1, hertz, carrier.rate)
        if carrier.kinds[harmonic] != UNUSED:
            draw_probe(waves, carrier.window, (harmonic + 1) * step, carrier.probes, row)


@kernel
def draw_probe(waves: Array, window: Array, step: float, probes: Array, row: int) -> None:
    """Two rows that measure the amplitude of the wave in the same rows, which turns by `step` a sample.

    They window the signal's first difference, which is blind to an offset, and undo that difference's gain.
    """
    length = waves.shape[1]
    back = turn(-step)
    gain = 4 / length / (1 - back)
    for n in range(length):
        weight = gain * (window[n] - window[n + 1] * back) * complex(waves[row, n], waves[row + 1, n])
        probes[row, n], probes[row + 1, n] = weight.real, weight.imag
    gap = abs(math.pi - abs(step) % (2 * math.pi)) * length / math.pi  # from the image, in the window's bins
    if NEAREST_IMAGE < gap < FARTHEST_IMAGE:
        _null_image(waves, probes, row)


@kernel
def _null_image(waves: Array, probes: Array, row: int) -> None:
    """Near half the rate, as with 60 Hz at 128, a wave's mirror image falls inside the window. Cancel it."""
    image = 0j
    for n in range(waves.shape[1]):
        image += complex(probes[row, n], probes[row + 1, n]) * complex(waves[row, n], waves[row + 1, n]) / 2
    for n in range(waves.shape[1]):
        weight = complex(probes[row, n], probes[row + 1, n])
        weight = scaled(weight - image * weight.conjugate(), 1 / (1 - power(image)))
        probes[row, n], probes[row + 1, n] = weight.real, weight.imag
