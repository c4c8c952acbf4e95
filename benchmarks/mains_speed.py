"""The mains canceller beside MNE's notch_filter, which is told the frequency and the harmonics.

    python benchmarks/mains_speed.py

Each figure is the best of several interleaved runs over two simulated minutes, in nanoseconds of CPU time for
each sample of each channel. Both get float64 in their own layout, and rtcancel starts afresh each time.
"""

import mne
import numpy as np
from filter_speed import best

from rtcancel import MainsCanceller

SECONDS = 120
SCENES = (  # channels, rate, harmonics
    (64, 1000, (1, 2, 3, 5)),
    (64, 1000, (1,)),
    (64, 1000, tuple(range(1, 10))),
    (12, 500, (1, 2, 3)),
    (1, 1000, (1, 2, 3, 5)),
)


def compare(channels: int, rate: int, harmonics: tuple[int, ...]) -> str:
    rng = np.random.default_rng(0)
    shape = (SECONDS * rate, channels)
    clean = 0.3 * np.cumsum(rng.standard_normal(shape), axis=0) + rng.standard_normal(shape)
    phase = 2 * np.pi * 50.02 * np.arange(shape[0])[:, None] / rate
    hum = sum(5 / h * np.sin(h * phase + rng.uniform(0, 6.28, channels)) for h in harmonics)
    frames, rows = clean + hum, (clean + hum).T.copy()
    jobs = {
        "ours": lambda: MainsCanceller(rate).process(frames),
        "mne": lambda: mne.filter.notch_filter(rows, rate, [50 * h for h in harmonics], verbose="error"),
    }
    removed = 10 * np.log10(np.var(hum) / np.var((jobs["ours"]() - clean)[5 * rate :]))
    ours, theirs = (time / frames.size for time in best(jobs, 5).values())
    scene = f"| {channels} | {rate} | {len(harmonics)} | {removed:.0f} "
    return f"{scene}| {ours:.1f} | {theirs:.1f} | {theirs / ours:.2f}x |"


def main() -> None:
    print("| Channels | Rate, Hz | Harmonics | Hum removed, dB | rtcancel, ns | MNE, ns | against MNE |")
    print("|---" * 7 + "|")
    for scene in SCENES:
        print(compare(*scene))


if __name__ == "__main__":
    main()
