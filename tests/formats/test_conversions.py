"""Every format into every other, in flat memory, and with a full disk."""

import resource
import tracemalloc
from itertools import product

import edfio
import mne
import numpy as np
import pytest
from formats.format_support import MemorySource, convert, opened, said, samples, wfdb
from numpy.testing import assert_allclose, assert_array_equal

from rtcancel.core.errors import RunError
from rtcancel.io.base import Block, Channel, Quantization

pytestmark = pytest.mark.filterwarnings("ignore:::wfdb")

SUFFIXES = [".hea", ".edf", ".bdf", ".csv", ".npy"]
SIGNALS = np.random.default_rng(0).integers(-2000, 2000, (3, 500)) / 200
CHANNELS = [Channel(name, 250.0, "mV", 500, Quantization(200, 0, -2047, 2047)) for name in ("I", "II", "V1")]


@pytest.mark.parametrize(("first", "second"), list(product(SUFFIXES, SUFFIXES)))
def test_any_format_converts_to_any_other(tmp_path, first, second):
    convert(MemorySource(SIGNALS, CHANNELS), tmp_path / f"a{first}")
    assert convert(tmp_path / f"a{first}", tmp_path / f"b{second}", rate=250).clipped == 0
    assert_allclose(samples(tmp_path / f"b{second}", rate=250), SIGNALS, rtol=0, atol=1e-7)
    if ".npy" not in (first, second):
        channels = opened(tmp_path / f"b{second}").header.channels
        assert [(x.name, x.rate, x.unit) for x in channels] == [(x.name, x.rate, x.unit) for x in CHANNELS]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_audio_keeps_every_step_including_the_lowest(tmp_path, suffix):
    steps = np.resize([-32768, -1, 0, 1, 12345, 32767], 1600)
    channel = Channel("1", 16000.0, "", 1600, Quantization(32768, 0, -32768, 32767))
    convert(MemorySource([steps / 32768], [channel], is_audio=True), tmp_path / f"a{suffix}")
    assert_array_equal(np.rint(samples(tmp_path / f"a{suffix}", rate=16000)[0] * 32768), steps)


def test_every_real_recording_converts_to_every_format(corpus, tmp_path):
    paths = [*corpus.glob("wfdb/*.hea"), corpus / "wfdb/041s/041s.hea", *corpus.glob("edf/[!S]*")]
    for path, suffix in product(paths, SUFFIXES):
        source, target = opened(path), tmp_path / f"{path.stem}{suffix}"
        if suffix == ".csv" and sum(channel.length for channel in source.header.channels) > 500_000:
            continue  # slow, and no different
        outcome = convert(source, target)
        assert outcome.clipped == 0
        fastest = max(channel.rate for channel in source.header.channels)
        result = samples(target, rate=fastest)
        for channel, before, after in zip(source.header.channels, samples(source), result, strict=True):
            if suffix in (".csv", ".npy"):
                after = after[:: round(fastest / channel.rate)]
            step = 1 / abs(channel.quantization.gain)
            if said(outcome, "rounded to"):
                step = max(step, 1.1 * np.ptp(before) / 2**16)
            known = np.isfinite(before) | (suffix not in (".edf", ".bdf"))
            assert_allclose(
                after[: len(before)][known], before[known], rtol=0, atol=0.501 * step, err_msg=target
            )


def test_beats_reach_edf(corpus, tmp_path):
    convert(corpus / "wfdb/100.hea", tmp_path / "100.edf")
    beats = wfdb.rdann(str(corpus / "wfdb/100"), "atr")
    raw = mne.io.read_raw_edf(tmp_path / "100.edf", verbose="error")
    assert_allclose(raw.annotations.onset * 360, beats.sample, atol=1e-3)
    assert [text[0] for text in raw.annotations.description] == beats.symbol
    assert_allclose(
        raw.get_data()[:, :650000].T * 1e3, wfdb.rdrecord(str(corpus / "wfdb/100")).p_signal, atol=1e-9
    )
    assert "Aldomet, Inderal" in edfio.read_edf(tmp_path / "100.edf").local_recording_identification


def test_patient_start_and_events_survive_a_trip_through_wfdb(corpus, tmp_path):
    for name in ("short_psg.edf", "test_edf_overlapping_annotations.edf"):
        convert(corpus / "edf" / name, tmp_path / name.replace(".edf", ".hea"))
        convert(tmp_path / name.replace(".edf", ".hea"), tmp_path / name)
        before, after = edfio.read_edf(corpus / "edf" / name), edfio.read_edf(tmp_path / name)
        for field in (
            "local_patient_identification",
            "local_recording_identification",
            "startdatetime",
            "labels",
        ):
            assert getattr(after, field) == getattr(before, field)
        assert [x[1:] for x in after.annotations] == [x[1:] for x in before.annotations]
        assert_array_equal(after.signals[0].digital, before.signals[0].digital)


def test_trigger_codes_survive_from_bdf_to_edf(corpus, tmp_path):
    path = corpus / "edf/test_bdf_stim_channel.bdf"
    convert(path, tmp_path / "out.edf")
    before, after = edfio.read_bdf(path).signals[-1], edfio.read_edf(tmp_path / "out.edf").signals[-1]
    assert_array_equal(after.digital, before.digital & 0xFFFF)


class LongSource(MemorySource):
    def __init__(self, blocks):
        super().__init__(SIGNALS, CHANNELS)
        self.count = blocks

    def blocks(self):
        return (Block(list(np.tile(SIGNALS, 4))) for _ in range(self.count))


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_memory_does_not_grow_with_length(tmp_path, monkeypatch, suffix):
    for module in ("wfdb.signal_file", "edf.source", "npy"):
        monkeypatch.setattr(f"rtcancel.io.{module}.BLOCK_VALUES", 6000)
    monkeypatch.setattr("rtcancel.io.table.lines.CHUNK", 20_000)
    peaks = []
    for blocks in (3, 30):
        tracemalloc.start()
        convert(LongSource(blocks), tmp_path / f"a{blocks}{suffix}")
        convert(tmp_path / f"a{blocks}{suffix}", tmp_path / f"b{blocks}{suffix}", rate=250)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


@pytest.mark.parametrize(
    ("first", "second"), [*((".npy", x) for x in SUFFIXES), (".edf", ".edf"), (".hea", ".hea")]
)
def test_a_write_that_fails_leaves_nothing(tmp_path, first, second):
    convert(LongSource(2), tmp_path / f"a{first}")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (5000, limits[1]))
    try:
        with pytest.raises((OSError, RunError)):
            convert(tmp_path / f"a{first}", tmp_path / "out" / f"b{second}", rate=250)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not (tmp_path / "out").exists()


def test_a_flac_write_that_fails_on_closing_is_noticed(corpus, tmp_path):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (73_000, limits[1]))  # the largest file lacks its last block
    try:
        with pytest.raises(RunError, match="disk"):
            convert(corpus / "wfdb/mixedsignals.hea", tmp_path / "out.hea")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
