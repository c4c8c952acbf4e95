"""Every update with every rule, at default settings: all converge and none diverges."""

import numpy as np
import pytest
import soundfile
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from rtcancel import AdaptiveFilter
from rtcancel.analysis.comparison import pair_up
from rtcancel.analysis.speech import simulated_speech
from rtcancel.filters.base import built_in_updates
from rtcancel.filters.names import PAPER_NAMES
from rtcancel.rules.registry import built_in_rules

from support import db

SAMPLES = 24_000
APA_FORMS = [
    "apa:regressors=2",
    "apa:updated_blocks=2",
    "apa:every=4",
    "apa:spacing=4,regressors=3,updated_blocks=3",
]
PAIRS, _ = pair_up(["all", *APA_FORMS], ["all"], 32)
INPUTS = {
    "white": lambda rng: rng.standard_normal(SAMPLES),
    "coloured": lambda rng: lfilter([1], [1, -0.9], rng.standard_normal(SAMPLES)),
    "speech": lambda rng: simulated_speech(rng, SAMPLES),
}


def converges(pair, reference, rng, taps=32, scale=1.0, dtype=np.float64):
    reference = reference / reference.std()
    echo = lfilter(rng.standard_normal(taps) * np.exp(-4 * np.arange(taps) / taps), 1, reference)
    echo /= echo.std()
    primary = echo + 0.01 * rng.standard_normal(len(echo))
    stage = AdaptiveFilter(taps, *pair)
    out = stage.process((scale * primary).astype(dtype), (scale * reference).astype(dtype)) / scale
    half = len(out) // 2
    assert stage.metrics["resets"] == 0
    assert abs(out).max() < 2 * abs(primary).max()
    assert db(primary[half:], out[half:]) > 20


def test_the_pairs_leave_nothing_out():
    assert {update.name for update, _ in PAIRS.values()} == set(built_in_updates())
    assert {rule.name for _, rule in PAIRS.values() if rule} == set(built_in_rules())
    general = {name for name, rule in built_in_rules().items() if not rule.only_with}
    for update in ("lms", "nlms", "apa", "convex"):
        assert {f"{update} {rule}" for rule in general} <= set(PAIRS)


@pytest.mark.parametrize("name", PAIRS)
@settings(max_examples=3)
@example(seed=0, taps=32, scale=1e-6, dtype=np.float32)
@example(seed=1, taps=32, scale=3e4, dtype=np.float32)
@given(
    seed=st.integers(0, 1 << 30),
    taps=st.integers(16, 48),
    scale=st.floats(-6, np.log10(3e4)).map(lambda exponent: 10**exponent),
    dtype=st.sampled_from([np.float32, np.float64]),
)
def test_every_pair_converges_at_any_scale(name, seed, taps, scale, dtype):
    rng = np.random.default_rng(seed)
    for draw in INPUTS.values():
        converges(PAIRS[name], draw(rng), rng, taps, scale, dtype)


@pytest.mark.parametrize("name", PAIRS)
def test_every_pair_converges_on_real_speech(corpus, name):
    speech, _ = soundfile.read(sorted(corpus.glob("echo/far-only/*_ref.wav"))[-2], frames=80_000)
    for scale in (1e-6, 3e4):
        converges(PAIRS[name], speech, np.random.default_rng(0), scale=scale, dtype=np.float32)


@pytest.mark.parametrize("entry", PAPER_NAMES, ids=lambda entry: entry.name)
def test_every_paper_name_converges(entry):
    rng = np.random.default_rng(0)
    converges((entry.update, entry.rule or None), INPUTS["coloured"](rng), rng)
