"""The linear output: in each bin the best blend of the two estimates, held back where it does harm."""

from typing import NamedTuple

import numpy as np

from rtcancel.cancellers.echo.frames import QUIET, append_frame, make_window, multiply
from rtcancel.core.native import inline, kernel
from rtcancel.core.program import Array, records, unsaved
from rtcancel.filters.partitioned_fft import Fft, forward, inverse, spectra
from rtcancel.filters.partitioned_lanes import (
    LANES,
    clip,
    conj,
    load,
    load_complex,
    power,
    real,
    shared,
    spread,
    store,
    total,
)

MIC, SLOW_ECHO, FAST_ECHO, REFERENCE, ECHO, ERROR = range(6)  # rows of Linear.spectra
BLEND_WEIGHT = 0.2  # of each frame, in the fit of the blend
HARM_WEIGHT = 0.2  # of each frame, in the fit of the estimate to the microphone
HARMLESS = 0.22  # the least slope of that fit at which the estimate is subtracted in full
TOO_LOUD = (
    1.6  # times the microphone's power: its gain control has stepped in, and the estimate is cut to fit
)


class Linear(NamedTuple):
    recent: Array  # the last two frames of the first four rows
    spectra: Array
    fits: Array  # for each bin, with a margin: the numerator and denominator of the fast filter's share
    state: Array  # one record
    window: Array
    samples: Array  # work


def make_linear(size: int) -> Linear:
    return Linear(
        recent=np.zeros((ECHO, 2 * size), np.float32),
        spectra=unsaved(spectra(size, ERROR + 1)),
        fits=np.zeros((2, size + 3 * LANES), np.float32),
        state=records(agreement=float, weight=float, share=float),
        window=unsaved(make_window(size)),
        samples=unsaved(np.zeros(2 * size, np.float32)),
    )


@shared
def analyse(linear: Linear, fft: Fft, row: int, frame: Array) -> None:
    append_frame(linear.recent[row], frame)
    multiply(linear.recent[row], linear.window, linear.samples)
    forward(fft, linear.samples, linear.spectra[row])


@inline
def _around(values: Array, k: int) -> Array:
    return load(values, LANES + k - 1) + 2.0 * load(values, LANES + k) + load(values, LANES + k + 1)


@kernel
def subtract(linear: Linear, trust: float, fast_only: bool) -> None:
    """Fill rows ECHO and ERROR. `trust` is the share of the estimate that may be subtracted."""
    mic, slow, fast = linear.spectra[MIC], linear.spectra[SLOW_ECHO], linear.spectra[FAST_ECHO]
    echo, toward, apart, state = linear.spectra[ECHO], linear.fits[0], linear.fits[1], linear.state[0]
    bins = mic.shape[1]
    for k in range(0, bins, LANES):
        gap = load_complex(fast, k) - load_complex(slow, k)
        gain = real((load_complex(mic, k) - load_complex(slow, k)) * conj(gap))
        store(toward, LANES + k, (1 - BLEND_WEIGHT) * load(toward, LANES + k) + gain + QUIET**2)
        store(apart, LANES + k, (1 - BLEND_WEIGHT) * load(apart, LANES + k) + power(gap) + QUIET)
    agreement = weight = heard = estimated = spread(0.0)
    for k in range(0, bins, LANES):
        share = clip(_around(toward, k) / _around(apart, k), 1.0 * fast_only, 1.0)
        d, y = load_complex(mic, k), load_complex(slow, k)
        y += share * (load_complex(fast, k) - y)
        store(echo, k, y)
        scale = 1.0 / (power(d) + power(y) + QUIET)
        agreement += scale * real(d * conj(y))
        weight += scale * power(y)
        heard += power(d)
        estimated += power(y)
    state.agreement += HARM_WEIGHT * (total(agreement) + QUIET - state.agreement)
    state.weight += HARM_WEIGHT * (total(weight) + QUIET - state.weight)
    state.share = trust * min(max(state.agreement / (HARMLESS * state.weight), 0.0), 1.0)
    if total(estimated) > TOO_LOUD * total(heard):
        state.share *= (total(heard) / total(estimated)) ** 0.5
    for k in range(0, bins, LANES):
        store(linear.spectra[ERROR], k, load_complex(mic, k) - state.share * load_complex(echo, k))


@kernel
def synthesise(linear: Linear, fft: Fft, removed: Array) -> None:
    """Overlap and add what row ERROR lacks of the microphone. The first frame of `removed` is then whole."""
    taken, samples, window, size = linear.spectra[ECHO], linear.samples, linear.window, len(removed) // 2
    for k in range(0, taken.shape[1], LANES):
        store(taken, k, load_complex(linear.spectra[MIC], k) - load_complex(linear.spectra[ERROR], k))
    inverse(fft, taken, samples)
    for index in range(0, size, LANES):
        store(removed, index, load(removed, size + index) + load(samples, index) * load(window, index))
        store(removed, size + index, load(samples, size + index) * load(window, size + index))
