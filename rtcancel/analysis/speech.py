"""A simulated talker: voiced and unvoiced sounds and pauses, with the spectrum and dynamics of speech."""

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter

RATE = 8000  # Hz, as on a telephone line
SOUND_SECONDS = (0.06, 0.22)
PITCH_HZ = (90, 230)
FORMANTS_HZ = ((300, 800), (900, 2200), (2400, 3200))
FORMANT_WIDTH_HZ = 150
PAUSE_SHARE, UNVOICED_SHARE = 0.15, 0.2  # of the sounds
UNVOICED_GAIN = 0.25
LEVEL_SPREAD_DB = 4.0  # between one sound and the next
BREATH = 0.05  # noise in the voiced excitation, relative to its RMS
BACKGROUND = 0.003  # noise throughout, relative to the talker's RMS


def _voiced(rng: np.random.Generator, samples: int) -> NDArray[np.float64]:
    pitch = rng.uniform(*PITCH_HZ) * np.linspace(1, rng.uniform(0.85, 1.15), samples)
    pulses = np.diff(np.floor(np.cumsum(pitch) / RATE), prepend=-1)
    sound = (pulses - pulses.mean()) / pulses.std() + BREATH * rng.standard_normal(samples)
    radius = np.exp(-np.pi * FORMANT_WIDTH_HZ / RATE)
    for band in FORMANTS_HZ:
        angle = 2 * np.pi * rng.uniform(*band) / RATE
        sound = lfilter([1], [1, -2 * radius * np.cos(angle), radius**2], sound)
    return sound / sound.std()


def simulated_speech(rng: np.random.Generator, samples: int) -> NDArray[np.float64]:
    """Speech-like sound at `RATE`, of unit power."""
    speech = np.zeros(samples)
    start = 0
    while start < samples:
        length, kind = int(rng.uniform(*SOUND_SECONDS) * RATE), rng.random()
        if kind >= PAUSE_SHARE or start == 0:
            unvoiced = kind > 1 - UNVOICED_SHARE
            sound = UNVOICED_GAIN * rng.standard_normal(length) if unvoiced else _voiced(rng, length)
            gain = 10 ** (rng.normal(0, LEVEL_SPREAD_DB) / 20) * np.sin(np.linspace(0, np.pi, length))
            speech[start : start + length] = (gain * sound)[: samples - start]
        start += length
    return speech / speech.std() + BACKGROUND * rng.standard_normal(samples)
