"""Affine projection beside padasip's, and what its cheaper forms save in time.

    python benchmarks/apa_speed.py

Each figure is the best of several interleaved runs, in CPU time. All work in float64, as padasip does.
"""

from functools import partial

import numpy as np
import padasip
from filter_speed import best

from rtcancel import AdaptiveFilter

SAMPLES, PADASIP_SAMPLES = 16_000, 1_000
FORMS = {
    "APA": "apa",
    "SR, P=2": "apa:regressors=2",
    "SPU, S=3": "apa:updated_blocks=3",
    "SPU, S=2": "apa:updated_blocks=2",
    "SPU-SR, P=2, S=2": "apa:regressors=2,updated_blocks=2",
    "PRA": "apa:every=4",
    "NLMS": "nlms",
}
LENGTHS = (32, 256, 2048)


def scene(taps: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(taps)
    reference = rng.standard_normal(SAMPLES)
    echo = np.convolve(reference, rng.standard_normal(taps) / np.sqrt(taps))[:SAMPLES]
    return echo + 0.01 * rng.standard_normal(SAMPLES), reference


def against_padasip(taps: int) -> str:
    primary, reference = scene(taps)
    rows = np.lib.stride_tricks.sliding_window_view(np.pad(reference, (taps - 1, 0)), taps)[:, ::-1]
    peer = padasip.filters.FilterAP(taps, order=4, mu=0.5, ifc=0.01, w="zeros")
    ours = AdaptiveFilter(taps, "apa:order=4,regularization=0.01", "fixed:step=0.5,normalize=false")
    jobs = {
        "ours": partial(ours.process, primary, reference),
        "padasip": partial(peer.run, primary[:PADASIP_SAMPLES], rows[:PADASIP_SAMPLES].copy()),
    }
    assert np.allclose(jobs["ours"]()[:PADASIP_SAMPLES], jobs["padasip"]()[1]), "the two filters differ"
    times = best(jobs, 9)
    mine, theirs = times["ours"] / SAMPLES, times["padasip"] / PADASIP_SAMPLES
    return f"| {taps} | {mine:.0f} | {theirs:.0f} | {theirs / mine:.0f}x |"


def savings(taps: int, rule: str) -> list[str]:
    signals = scene(taps)
    jobs = {name: partial(AdaptiveFilter(taps, spec, rule).process, *signals) for name, spec in FORMS.items()}
    times = best(jobs, 9)
    return [f"{time / SAMPLES:.0f} ({time / times['APA']:.0%})" for time in times.values()]


def main() -> None:
    print("| Taps | rtcancel, ns | padasip, ns | against padasip |\n|---|---|---|---|")
    for taps in LENGTHS:
        print(against_padasip(taps))
    for rule in ("fixed", "projection"):
        print(
            f"\n| Order 4, {rule}: ns | {' | '.join(f'{taps} taps' for taps in LENGTHS)} |\n|---|---|---|---|"
        )
        for row in zip(FORMS, *(savings(taps, rule) for taps in LENGTHS), strict=True):
            print(f"| {' | '.join(row)} |")


if __name__ == "__main__":
    main()
