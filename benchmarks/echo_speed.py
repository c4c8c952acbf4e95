"""The echo canceller beside WebRTC's AEC3, fed 10 ms blocks from Python; then its slowest small blocks.

    python benchmarks/echo_speed.py

The call is simulated, with double talk and a jump of the delay. Means are the best of several interleaved
runs, in CPU time.
"""

import time

import numpy as np
from pywebrtc_audio import AudioProcessor
from scipy import signal

from rtcancel import EchoCanceller

SECONDS, RUNS, LIVE_RATE, LIVE_BLOCK = 10, 7, 48000, 256


def call(rate):
    rng, length = np.random.default_rng(0), SECONDS * rate
    clock = np.arange(length) / rate

    def talker(syllables):
        sound = signal.lfilter([1], [1, -0.9], rng.standard_normal(length))
        return 0.02 * sound * (0.01 + np.maximum(np.sin(2 * np.pi * syllables * clock), 0))

    reference, near = talker(3.1), talker(2.3) * (clock % 4 > 3)
    room = rng.standard_normal(rate // 8) * np.exp(-np.arange(rate // 8) / (0.02 * rate))
    echo = signal.fftconvolve(reference, 0.5 * room / np.linalg.norm(room))[:length]
    echo = np.where(clock < 6, np.roll(echo, rate // 20), np.roll(echo, rate // 8))
    return (echo + near + 1e-4 * rng.standard_normal(length)).astype(np.float32), reference.astype(np.float32)


def blocks(rate, size):
    mic, reference = call(rate)
    return [(mic[i : i + size], reference[i : i + size]) for i in range(0, len(mic) - size + 1, size)]


def mean_microseconds(process, pairs):
    process(*pairs[0])
    start = time.thread_time_ns()
    for mic, reference in pairs:
        process(mic, reference)
    return (time.thread_time_ns() - start) / len(pairs) / 1000


def block_microseconds(pairs):
    process, times = EchoCanceller(LIVE_RATE).process, []
    process(*pairs[0])
    for mic, reference in pairs:
        start = time.thread_time_ns()
        process(mic, reference)
        times.append((time.thread_time_ns() - start) / 1000)
    return times


def main():
    print(f"{'rate':>6} {'AEC3 us':>9} {'rtcancel us':>12} {'ratio':>6}")
    for rate in (16000, 48000):
        pairs, theirs, ours = blocks(rate, rate // 100), np.inf, np.inf
        for _ in range(RUNS):
            peer = AudioProcessor(sample_rate=rate, echo_cancellation=True)
            theirs = min(theirs, mean_microseconds(peer.process, pairs))
            ours = min(ours, mean_microseconds(EchoCanceller(rate).process, pairs))
        print(f"{rate:6} {theirs:9.1f} {ours:12.1f} {ours / theirs:6.2f}")
    pairs = blocks(LIVE_RATE, LIVE_BLOCK)
    shares = np.array([block_microseconds(pairs) for _ in range(RUNS)]) * LIVE_RATE / LIVE_BLOCK / 1e6
    print(
        f"{LIVE_BLOCK} samples at {LIVE_RATE} Hz, as a share of their period: mean {shares.mean():.1%}, "
        f"99.9th percentile {np.percentile(shares, 99.9):.1%}, costliest block {shares.min(axis=0).max():.1%}"
    )


if __name__ == "__main__":
    main()
