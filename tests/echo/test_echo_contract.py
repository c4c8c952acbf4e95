"""The stage contract, for the echo canceller."""

import pickle

import numpy as np
import pytest
from echo.echo_support import RATE, cancel, echo_of, hiss, part, talker
from hypothesis import given, settings
from hypothesis import strategies as st

from rtcancel import EchoCanceller, InputError

from support import db, stream

FAR = talker(6)
MIC = echo_of(FAR) + hiss(FAR)


@settings(max_examples=10)
@given(
    sizes=st.lists(st.integers(0, 700), min_size=1, max_size=5).filter(any),
    dtype=st.sampled_from([np.float32, np.float64, np.int16]),
    rate=st.sampled_from([8000, 16000, 44100]),
)
def test_any_cut_gives_the_same_bits(sizes, dtype, rate):
    mic, reference = ((x[:12_000] * (32768 if dtype is np.int16 else 1)).astype(dtype) for x in (MIC, FAR))
    whole = EchoCanceller(rate, comfort_noise=True).process(mic, reference)
    assert whole.dtype == dtype
    assert (
        stream(EchoCanceller(rate, comfort_noise=True), mic, reference, sizes=sizes).tobytes()
        == whole.tobytes()
    )


@pytest.mark.parametrize("rate", [8000, 11025, 12000, 14223, 16000, 22050, 24000, 32000, 44100, 48000, 96000])
def test_a_silent_reference_only_delays_the_microphone_by_at_most_20_ms(rate):
    mic, canceller = talker(0.5, rate), EchoCanceller(rate, comfort_noise=True)
    out = canceller.process(mic, np.zeros_like(mic))
    assert canceller.latency <= 0.02 * rate
    assert np.array_equal(out[canceller.latency :], mic[: -canceller.latency])


@pytest.mark.parametrize("update", ["partitioned", "nlms"])
def test_a_copy_made_mid_stream_goes_on_identically(update):
    canceller = EchoCanceller(RATE, tail=0.05, update=update, comfort_noise=True)
    mic = MIC + talker(6, seed=1) * (np.arange(len(MIC)) > 20_000)
    mic[35_000:] = mic[34_000:-1000]  # the jump needs the filter that was kept before the copy
    first = canceller.process(mic[:30_011], FAR[:30_011])
    twin = pickle.loads(pickle.dumps(canceller))
    rest = canceller.process(mic[30_011:], FAR[30_011:])
    assert np.array_equal(twin.process(mic[30_011:], FAR[30_011:]), rest)
    canceller.reset()
    assert np.array_equal(canceller.process(mic, FAR), np.r_[first, rest])


@pytest.mark.parametrize(("mic_gain", "reference_gain"), [(0.03, 1), (1, 0.03), (32768, 32768)])
def test_levels_hardly_matter(mic_gain, reference_gain):
    mic = MIC + talker(6, seed=1, pitch=200)
    expected = cancel(mic, FAR)[0]
    assert db(expected, cancel(mic * mic_gain, FAR * reference_gain)[0] / mic_gain - expected) > 25


@pytest.mark.parametrize("poison", [np.nan, np.inf, -1e30, 9e4, 1.0, 0.0, 1e-42])
@pytest.mark.parametrize("length", [1, 3000])
@pytest.mark.parametrize("side", [0, 1])
def test_bad_samples_leave_the_state_usable(side, length, poison):
    far = np.tile(FAR, 2)
    signals = [np.r_[echo_of(far)[:32_000], echo_of(far, seed=1)[32_000:]] + hiss(far), far]
    signals[side][16_000 : 16_000 + length] = poison
    signals[0][-RATE:] += (near := talker(1, seed=1, pitch=200))
    out, linear = cancel(*signals)[0], cancel(*signals, suppress=False)[0]
    assert np.array_equal(np.isfinite(out), np.isfinite(signals[0]))
    assert db(part(signals[0], 9, 11), part(linear, 9, 11)) > 20
    assert db(part(signals[0], 9, 11), part(out, 9, 11)) > 35
    assert db(near, out[-RATE:] - near) > 10


def test_a_muted_microphone_stays_silent_and_the_filter_survives():
    mic = MIC.copy()
    part(mic, 3, 5)[:] = 0
    out = cancel(mic, FAR, suppress=False)[0]
    assert not part(out, 3.05, 4.95).any()
    assert db(part(mic, 5.02, 5.3), part(out, 5.02, 5.3)) > 20


def test_a_frozen_canceller_cancels_but_does_not_learn():
    canceller = EchoCanceller(RATE, suppress=False)
    canceller.process(MIC, FAR)
    canceller.frozen = True
    other = echo_of(FAR, seed=1)
    assert db(part(other, 3), part(canceller.process(other, FAR), 3)) < 8
    assert db(part(MIC, 0.3, 1), part(canceller.process(MIC, FAR), 0.3, 1)) > 20


def test_microphones_are_independent():
    other = echo_of(FAR, delay=0.2, seed=1)
    out = cancel(np.column_stack([MIC, other]), FAR)[0]
    assert np.array_equal(out.T, [cancel(MIC, FAR)[0], cancel(other, FAR)[0]])


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: EchoCanceller(4000), "sample rate must be 8000 to 96000"),
        (lambda: EchoCanceller(RATE, tail=250), "in seconds, must be 0.01 to 1"),
        (lambda: EchoCanceller(RATE, update="nlms", rule="kalman"), "needs the partitioned update"),
        (lambda: EchoCanceller(RATE, update="partitioned:block=256"), "Leave block out"),
        (lambda: EchoCanceller(RATE).process(MIC), "needs a reference"),
        (lambda: EchoCanceller(RATE).process(np.zeros((2, 160)), np.zeros((2, 160))), "Transpose"),
    ],
)
def test_bad_use_is_refused_with_the_cure(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()
