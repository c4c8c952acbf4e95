"""Reading a second recording in step with the first."""

import math

import numpy as np

from rtcancel.io.base import Samples, Source
from rtcancel.io.frames import FrameQueue, GapFiller, common_frame

MISMATCH_SECONDS = 1e-3  # lengths closer than this differ only by rounding


class ReferenceReader:
    """Gives out a recording by time, with silence after its end."""

    def __init__(self, source: Source) -> None:
        channels = source.header.channels
        self._frame = common_frame(channels)
        self._queue = FrameQueue(self._frame.sizes)
        filler = GapFiller(channels)
        self._pieces = (signals for block in source.blocks() for signals in filler.fill(block))
        self._padding = 0.0 if source.header.is_audio else np.nan  # a biosignal's silence is not at zero
        self._given = self._padded = 0  # frames

    def until(self, seconds: float) -> list[Samples]:
        """Each channel from where the last call ended to this time."""
        frames = max(0, math.ceil(seconds * self._frame.rate - 1e-6) - self._given)
        self._fill(frames)
        if (short := frames - self._queue.frames) > 0:
            self._queue.push([np.full(short * size, self._padding) for size in self._frame.sizes])
            self._padded += short
        self._given += frames
        return self._queue.pop(frames)

    def skip_to(self, seconds: float) -> None:
        """Pass over a pause in the input, a second at a time."""
        for second in range(int(self._given / self._frame.rate), int(seconds)):
            if not self._fill(1):
                break
            self.until(second)
        if self._fill(1):
            self.until(seconds)
        self._given = max(self._given, math.ceil(seconds * self._frame.rate - 1e-6))

    def notes(self) -> list[str]:
        """To be asked once the input has ended."""
        if (padded := self._padded / self._frame.rate) > MISMATCH_SECONDS:
            return [f"The reference is {padded:.3g} s shorter than the input, and is padded."]
        if self._fill(int(MISMATCH_SECONDS * self._frame.rate) + 2):
            return ["The reference is longer than the input. The rest of it is not used."]
        return []

    def _fill(self, frames: int) -> bool:
        while self._queue.frames < frames and (signals := next(self._pieces, None)) is not None:
            self._queue.push(signals)
        return self._queue.frames >= frames
