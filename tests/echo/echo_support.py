"""Simulated talkers and rooms for the echo tests. They share no code with the suppressor's training."""

import numpy as np
from scipy import signal

from rtcancel import EchoCanceller

RATE = 16000
VOWELS = [(730, 1090, 2440), (270, 2290, 3010), (530, 1840, 2480), (570, 840, 2410), (300, 870, 2240)]


def talker(seconds, rate=RATE, *, seed=0, pitch=120, level=0.05):
    """Syllables: a gliding pulse train through three formants, some with a hiss ahead of them."""
    rng, pieces = np.random.default_rng(seed), []
    while sum(map(len, pieces)) < seconds * rate:
        size = int(rng.uniform(0.12, 0.3) * rate)
        turns = np.cumsum(np.linspace(*(pitch * rng.uniform(0.8, 1.3, 2)), size)) / rate
        sound = np.diff(np.floor(turns), prepend=0) - pitch / rate + 0.01 * rng.standard_normal(size)
        sound = sum(
            signal.lfilter(*signal.iirpeak(hertz, 8, fs=rate), sound) / (1 + order)
            for order, hertz in enumerate(VOWELS[rng.integers(len(VOWELS))])
        )
        hiss = signal.lfilter(
            *signal.iirpeak(min(5500, 0.4 * rate), 1.5, fs=rate), rng.standard_normal(rate // 14)
        )
        hiss *= 0.35 * np.hanning(len(hiss)) / hiss.std()
        pause = np.zeros(int(rng.uniform(0.01, 0.1) * rate))
        pieces += [hiss * (rng.random() < 0.5), sound / sound.std() * np.hanning(size) ** 0.5, pause]
    sound = np.concatenate(pieces)[: round(seconds * rate)]
    return level * (sound / sound.std() + 0.003 * rng.standard_normal(len(sound)))


def echo_of(reference, rate=RATE, *, delay=0.03, decay=0.015, seed=0):
    """A direct sound, then a tail whose amplitude falls by e every `decay` seconds."""
    size = round(7 * decay * rate)
    tail = np.random.default_rng(seed).standard_normal(size) * np.exp(-np.arange(size) / (decay * rate))
    taps = np.r_[np.zeros(round(delay * rate)), 0.6, 0.4 * tail / np.linalg.norm(tail)]
    return signal.fftconvolve(reference, taps)[: len(reference)]


def hiss(like, level=1e-4, seed=9):
    return level * np.random.default_rng(seed).standard_normal(np.shape(like))


def part(samples, start, stop=None, rate=RATE):
    return samples[round(start * rate) : stop and round(stop * rate)]


def aligned(canceller, mic, reference):
    """The output without its latency."""
    padded = (np.concatenate([x, np.zeros_like(x[: canceller.latency])]) for x in (mic, reference))
    return canceller.process(*padded)[canceller.latency :]


def cancel(mic, reference, rate=RATE, **options):
    canceller = EchoCanceller(rate, **options)
    return aligned(canceller, mic, reference), canceller
