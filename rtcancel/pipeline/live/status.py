"""What a running session shows of itself, and how it is told what to do. Any thread may use both."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rtcancel.io.base import Samples

METER_SECONDS = 0.15


@dataclass
class Controls:
    """Plain attributes, so that a signal handler can set them."""

    stop: bool = False
    bypass: bool = False  # give out the input; the stages go on learning
    frozen: bool = False  # go on cancelling, and learn nothing
    resets: int = 0  # count up to have the stages start afresh


class Status(NamedTuple):
    seconds: float
    levels: dict[str, float]  # recent RMS of "input", "output" and any "reference"
    stages: list[tuple[str, dict[str, Any]]]  # each one's type and metrics
    load: float | None  # the audio thread's time, as a share of a block's period
    dropouts: int
    lost_seconds: float


class Meter:
    """The recent RMS level of some channels. That of a biosignal is taken about its mean."""

    def __init__(self, channels: list[int], rate: float, *, centred: bool) -> None:
        self._channels, self._rate, self._centred = channels, rate, centred
        self._pieces: list[list[Samples]] = []
        self._frames = 0
        self.rms = 0.0

    def add(self, signals: list[Samples]) -> None:
        wanted = math.ceil(METER_SECONDS * self._rate)
        self._pieces.append([signals[index][-wanted:] for index in self._channels])
        self._frames += len(self._pieces[-1][0])
        if self._frames >= wanted or len(self._pieces) > wanted:
            self.rms = max(self._rms(np.concatenate(parts)) for parts in zip(*self._pieces, strict=True))
            self._pieces, self._frames = [], 0

    def _rms(self, signal: Samples) -> float:
        signal = signal[np.abs(signal) < 1e100]
        if not len(signal):
            return 0.0
        return float(signal.std() if self._centred else np.sqrt(np.mean(signal * signal)))
