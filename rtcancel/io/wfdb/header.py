"""The contents of a WFDB header file, and how they are written."""

from dataclasses import dataclass
from datetime import date, time
from itertools import groupby

from rtcancel.io.base import Quantization
from rtcancel.io.text import short_number
from rtcancel.io.wfdb.packing import BITS, NULL, largest

NOTHING = "~"  # in place of a segment's or a signal file's name
DEFAULT_GAIN = 200.0  # steps per unit
DEFAULT_UNIT = "mV"
DEFAULT_RATE = 250.0  # frames a second


@dataclass(frozen=True)
class Signal:
    """One signal line. None and empty text stand for fields that it leaves out."""

    file: str
    fmt: int
    frame_samples: int = 1
    skew: int = 0  # frames by which the signal lags in its file
    offset: int = 0  # bytes before the first sample; for FLAC, samples
    gain: float = 0.0  # zero where uncalibrated
    baseline: int | None = None
    unit: str = ""
    resolution: int | None = None
    zero: int = 0
    initial: int | None = None
    checksum: int | None = None
    name: str = ""

    @property
    def stored(self) -> bool:
        return self.file != NOTHING and self.fmt != NULL

    @property
    def scale(self) -> Quantization:
        baseline = self.zero if self.baseline is None else self.baseline
        return Quantization(self.gain or DEFAULT_GAIN, baseline, -largest(self.fmt), largest(self.fmt))

    def line(self) -> str:
        storage = f"{self.fmt}" + (f"x{self.frame_samples}" if self.frame_samples > 1 else "")
        storage += (f":{self.skew}" if self.skew else "") + (f"+{self.offset}" if self.offset else "")
        calibration = short_number(self.gain) + ("" if self.baseline is None else f"({self.baseline})")
        calibration += f"/{self.unit}" if self.unit else ""
        resolution = BITS[self.fmt] if self.resolution is None else self.resolution
        numbers = f"{resolution} {self.zero} {self.initial or 0} {self.checksum or 0} 0"
        return f"{self.file} {storage} {calibration} {numbers} {self.name}".rstrip()


@dataclass(frozen=True)
class Record:
    name: str
    signal_count: int
    rate: float  # frames a second
    counter: str = ""  # the counter's frequency and base, as written after the rate
    frames: int | None = None
    start_time: time | None = None
    start_date: date | None = None
    signals: tuple[Signal, ...] = ()
    segments: tuple[tuple[str, int], ...] = ()  # name and frames
    comments: tuple[str, ...] = ()  # each as it stands after its "#"

    def files(self) -> list[list[int]]:
        """The signals of each signal file."""
        stored = [index for index, signal in enumerate(self.signals) if signal.stored]
        return [list(group) for _, group in groupby(stored, lambda index: self.signals[index].file)]

    def to_bytes(self) -> bytes:
        name = f"{self.name}/{len(self.segments)}" if self.segments else self.name
        rate = f"{self.rate:.20f}" if "e" in repr(self.rate) else short_number(self.rate)
        first = f"{name} {self.signal_count} {rate}{self.counter} {self.frames or 0}"
        if self.start_time is not None or self.start_date:
            clock = (self.start_time or time()).isoformat()
            first += f" {clock.rstrip('0') if '.' in clock else clock}"
        if day := self.start_date:
            first += f" {day.day:02}/{day.month:02}/{day.year:04}"
        lines = [first, *(signal.line() for signal in self.signals)]
        lines += [f"{segment} {frames}" for segment, frames in self.segments]
        lines += [f"#{comment}" for comment in self.comments]
        return "".join(f"{line}\n" for line in lines).encode(errors="replace")
