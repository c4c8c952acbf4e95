"""Reading a signal between its samples, at any rate, with a windowed sinc."""

import math

import numpy as np

from rtcancel.core.native import inline
from rtcancel.core.program import Array

ZERO_CROSSINGS = 32  # on each side
KAISER_BETA = 8.6  # 86 dB of stopband
PHASES = 256  # for each zero crossing; interpolating between them errs by less than the stopband
CUTOFF = 0.92  # of the lower Nyquist frequency, so that the stopband starts there


def sinc_table(step: float) -> Array:
    """Filters for reading every `step` samples, as (phases + 1, taps).

    Row p gives the value at p / phases after the sample under tap `taps / 2 - 1`. With a step of 1 the first
    row is a plain copy, so a stream passes without a seam from being copied to being interpolated.
    """
    cutoff = 1.0 if step == 1 else CUTOFF / max(step, 1.0)
    half, phases = math.ceil(ZERO_CROSSINGS / cutoff), math.ceil(PHASES * cutoff)
    distance = np.arange(1 - half, half + 1) - np.arange(phases + 1)[:, None] / phases
    table = np.sinc(cutoff * distance) * np.i0(KAISER_BETA * np.sqrt(1 - (distance / half) ** 2))
    return table / table.sum(axis=1, keepdims=True)


@inline
def interpolate(table: Array, signal: Array, time: float) -> float:
    """The signal at `time` samples after its sample number `taps / 2 - 1`."""
    first = np.uintp(time)
    phase = (time - first) * (len(table) - 1)
    row = np.uintp(phase)
    below = above = 0.0
    for tap in range(table.shape[1]):
        sample = signal[first + np.uintp(tap)]
        below += table[row, tap] * sample
        above += table[row + np.uintp(1), tap] * sample
    return below + (phase - row) * (above - below)
