"""Simulated ECG, EEG, hum and blinks, whose clean parts are known."""

import numpy as np
from scipy import signal

WAVES = ((-0.2, 0.12, 0.025), (-0.03, -0.15, 0.008), (0, 1, 0.008), (0.03, -0.25, 0.008), (0.25, 0.3, 0.05))


def times(rate, seconds):
    return np.arange(round(rate * seconds)) / rate


def ecg(rate, seconds=40, seed=0, jitter=0.05):
    """Gaussian P, QRS and T waves at about 60 a minute, with a little noise, at unit power."""
    rng, t = np.random.default_rng(seed), times(rate, seconds)
    beats = np.cumsum(1 + jitter * rng.standard_normal(round(seconds) + 5)) - 0.5
    since = t - beats[np.searchsorted(beats, t - 0.5)]
    x = sum(height * np.exp(-0.5 * ((since - at) / width) ** 2) for at, height, width in WAVES)
    return x / x.std() + 0.02 * rng.standard_normal(len(t))


def eeg(rate, seconds=60, seed=0, alpha_hz=10):
    """An alpha rhythm on a falling spectrum, at about unit power."""
    noise = np.random.default_rng(seed).standard_normal((3, round(rate * seconds)))
    alpha = signal.lfilter(*signal.iirpeak(alpha_hz, 8, rate), noise[0])
    slow = signal.lfilter([1], [1, -np.exp(-12 / rate)], noise[1])
    return 0.7 * alpha / alpha.std() + 0.7 * slow / slow.std() + 0.05 * noise[2]


def hum(rate, count, hertz=50.02, harmonics=None, shift=0.0):
    """`hertz`, `shift` (radians) and the amplitudes in `harmonics` may vary with time."""
    phase = 2 * np.pi * np.cumsum(np.broadcast_to(hertz, count)) / rate + shift
    return sum(size * np.sin(h * phase + h * h) for h, size in (harmonics or {1: 1, 2: 0.3, 3: 0.4}).items())


def eog(rate, seconds=60, seed=0, noise=0.05):
    """Blinks about 15 times as high as `eeg`, gaze shifts, and the lead's own noise."""
    rng, t = np.random.default_rng(100 + seed), times(rate, seconds)
    blinks = np.cumsum(rng.uniform(1, 5, round(seconds)))
    x = sum(rng.uniform(10, 20) * np.exp(-0.5 * ((t - at) / 0.07) ** 2) for at in blinks)
    gaze = rng.normal(0, 2, round(seconds) + 1)[t.astype(int)]
    pole = np.exp(-1 / (0.01 * rate))
    return x + signal.lfilter([1 - pole], [1, -pole], gaze) + noise * rng.standard_normal(len(t))


def snr(clean, out, rate, start=5, end=None):
    """In dB, between two times, a constant offset and gaps aside."""
    part = slice(round(start * rate), end and round(end * rate))
    return 10 * np.log10(np.nanvar(clean) / (np.nanvar((out - clean)[part], axis=0).mean() + 1e-300))
