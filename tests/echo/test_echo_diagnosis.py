"""The figures, the sentences, and the head start that files get."""

import json

import numpy as np
import pytest
import soundfile
from echo.echo_support import RATE, aligned, cancel, echo_of, hiss, part, talker

from rtcancel import EchoCanceller

from support import SAMPLES, db

FAR = talker(8)
MIC = echo_of(FAR) + hiss(FAR)


def later(samples, seconds):
    return np.r_[np.zeros(round(seconds * RATE)), samples][: len(samples)]


def test_the_figures_are_those_of_the_signals():
    linear, (out, canceller) = cancel(MIC, FAR, suppress=False)[0], cancel(MIC, FAR)
    metrics = json.loads(json.dumps(canceller.metrics, allow_nan=False))
    assert metrics["reduction_db"] == pytest.approx(db(MIC, out), abs=1)
    assert metrics["linear_erle_db"] == pytest.approx(db(MIC, linear), abs=4)
    assert metrics["recent_linear_erle_db"] == pytest.approx(db(part(MIC, 6), part(linear, 6)), abs=4)
    assert metrics["recent_erle_db"] > metrics["recent_linear_erle_db"] + 20
    assert metrics["near_end_activity"] < 0.05


@pytest.mark.parametrize(
    ("mic", "reference", "words"),
    [
        (MIC, 0 * FAR, "no reference signal"),
        (0 * MIC, FAR, "microphone is silent"),
        (MIC, talker(8, seed=5, pitch=170), "unrelated"),
        (FAR, MIC, "swapped. Give the microphone first"),
        (MIC, later(FAR, 0.23), "arrives 200 ms after its echo"),
        (later(MIC, 1.47), FAR, "comes 1.50 s after"),
        (np.clip(20 * MIC, -1, 1), FAR, "microphone is clipping"),
        (MIC, np.clip(20 * FAR, -1, 1), "reference is clipping"),
        (0.05 * MIC + hiss(FAR, 0.003), FAR, "weak beside the noise"),
        (np.column_stack([MIC, 0 * MIC]), FAR, "Microphone 2: The microphone is silent"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_poor_cancellation_is_explained(mic, reference, words):
    canceller = cancel(mic, reference)[1]
    assert any(words in note for note in canceller.diagnose()), canceller.diagnose()
    json.dumps(canceller.metrics, allow_nan=False)


def test_the_sample_call_ends_with_its_true_delay():
    (mic, rate), (reference, _) = (soundfile.read(SAMPLES / f"echo_{name}.wav") for name in ("mic", "ref"))
    assert cancel(mic, reference, rate)[1].metrics["delay_ms"] == pytest.approx(120, abs=1)


def primed(mic, reference):
    canceller = EchoCanceller(RATE, suppress=False)
    canceller.prime(mic[: canceller.lookahead], reference[: canceller.lookahead])
    return aligned(canceller, mic, reference), canceller


@pytest.mark.parametrize("lateness", [0.005, 0.2, 1.0])
def test_a_file_with_a_late_reference_is_corrected(lateness):
    out, canceller = primed(MIC, later(FAR, 0.03 + lateness))
    assert db(part(MIC, 0, 6.5), part(out, 0, 6.5)) > 20
    assert canceller.metrics["delay_ms"] == pytest.approx(-1000 * lateness, abs=0.2)
    assert f"{1000 * lateness:.0f} ms after its echo. That was corrected" in canceller.diagnose()[0]
    canceller.reset()
    assert canceller.latency == EchoCanceller(RATE).latency


@pytest.mark.parametrize("delay", [0, 0.5])
def test_a_file_is_cancelled_from_its_start(delay):
    mic = later(MIC, delay)
    out, canceller = primed(mic, FAR)
    assert db(part(mic, 0, delay + 0.5), part(out, 0, delay + 0.5)) > 20
    assert canceller.latency == EchoCanceller(RATE).latency


def test_swapped_files_are_named():
    assert "seem to be swapped" in primed(FAR, MIC)[1].diagnose()[0]


@pytest.mark.parametrize("length", [0, 1, 5000])
def test_priming_on_next_to_nothing_is_harmless(length):
    canceller = EchoCanceller(RATE)
    canceller.prime(np.full(length, np.nan), np.zeros(length))
    assert np.array_equal(canceller.process(MIC, FAR), EchoCanceller(RATE).process(MIC, FAR))
