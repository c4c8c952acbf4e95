"""Turning the state round in time, so that what was learned going backwards holds going forwards."""

import math

import numpy as np

from rtcancel.cancellers.mains.carrier import frequency_hz
from rtcancel.cancellers.mains.search import forget
from rtcancel.cancellers.mains.state import Mains


def turn_round(state: Mains) -> None:
    """Make the last sample taken the next one due, after one more hop of gap with the stage frozen."""
    carrier, tones = state.carrier, state.tones
    step = 2 * math.pi * frequency_hz(carrier) / carrier.rate
    last_phase = carrier.now["phase"] + step * (state.now["row"] - 1)
    carrier.now["phase"] = -last_phase - step * carrier.hop
    state.now["row"] = 0
    for name in ("amplitude", "previous", "brief_sum"):
        tones[name] = np.conj(tones[name])
    for name in ("long_sum", "long_weight", "long_variance"):  # the same samples are no fresh evidence
        tones[name] = 0
    for name in ("values", "curves"):
        carrier.tracker[name] *= -1
    for name in ("slope", "slopes"):
        state.levels[name] *= -1
    forget(state.search)
