"""Writing the signal files of one WFDB record or segment."""

import re
import zlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from rtcancel.io.base import Quantization, Samples
from rtcancel.io.digital import Integers, digitize
from rtcancel.io.text import plain_ascii
from rtcancel.io.wfdb.header import Record
from rtcancel.io.wfdb.packing import DIFFERENCES
from rtcancel.io.wfdb.signal_file import SignalFileWriter


def record_name(path: Path, notes: list[str]) -> str:
    """The header's name, in the few characters that WFDB readers accept."""
    name = re.sub(r"[^A-Za-z0-9_-]", "_", plain_ascii(path.stem))
    if name != path.stem:
        name += (
            f"_{zlib.crc32(path.stem.encode(errors='replace')) & 0xFFFF:04x}"  # keeps "a b" and "a.b" apart
        )
        notes.append(
            f'A WFDB name has only letters, digits, "_" and "-", so the signal files are named after {name}.'
        )
    return name


class RecordWriter:
    """Digitizes each signal of `record` and appends it to its file. `paths` has one path for each file."""

    def __init__(self, record: Record, paths: Sequence[Path], scales: Sequence[Quantization]) -> None:
        self._record = record
        self._scales = scales
        self._files = [
            (group, SignalFileWriter(path, [record.signals[index] for index in group]))
            for path, group in zip(paths, record.files(), strict=True)
        ]
        self.early: dict[
            int, Integers
        ] = {}  # for a skewed signal, what its file holds ahead of the next frame
        self.frames = self.clipped = self.unmarked = 0

    def write(self, signals: Sequence[Samples]) -> None:
        """Append whole frames."""
        for group, file in self._files:
            file.write([self._digital(signals[index], index) for index in group])
        self.frames += len(signals[0]) // self._record.signals[0].frame_samples

    def finish(self) -> Record:
        """Complete the signal files, and return the header that describes them."""
        signals = list(self._record.signals)
        for group, file in self._files:
            for index, signal in zip(group, file.finish(), strict=True):
                signals[index] = signal
            self.clipped += file.clipped
        return replace(self._record, frames=self.frames, signals=tuple(signals))

    def close(self) -> None:
        for _, file in self._files:
            file.close()

    def _digital(self, signal: Samples, index: int) -> Integers:
        scale, line = self._scales[index], self._record.signals[index]
        marks_gaps = line.fmt != DIFFERENCES
        digital, clipped, missing = digitize(signal, scale, scale.low - 1 if marks_gaps else None)
        self.clipped += clipped
        self.unmarked += 0 if marks_gaps or line.skew else missing
        if index not in self.early:
            return digital
        joined = np.concatenate([self.early[index], digital])
        self.early[index] = joined[len(digital) :]
        return joined[: len(digital)]
