"""Each output on a thread of its own, so that a slow disk or reader holds up nothing else."""

import contextlib
import threading
import time
from collections import deque
from collections.abc import Callable

import numpy as np

from rtcancel.io.base import Block, Header, Outcome, Samples, Sink
from rtcancel.io.frames import RowMaker
from rtcancel.io.soundcard.bridge import Bridge

QUEUE_VALUES = 1 << 22  # most samples of all channels that wait for one output
PATIENT_SECONDS = 0.2  # and the most signal, where the input can simply be made to wait
DEVICE_SECONDS = 0.5  # kept ready for a device that plays a file or a pipe
POLL_SECONDS = 0.005


class Outlet:
    """Feeds a sink, and closes `resources` when that is complete or has failed.

    Up to `seconds` of signal can wait. Beyond that it is lost and counted; a file then gets as many missing
    samples, so that later ones keep their times. `pause` is the least time between writes.
    """

    def __init__(
        self,
        name: str,
        header: Header,
        sink: Sink,
        resources: contextlib.ExitStack,
        *,
        seconds: float,
        is_file: bool,
        pause: float = 0.0,
    ) -> None:
        self.name, self.is_file = name, is_file
        self.outcome = Outcome()
        self.error: Exception | None = None
        self.lost_seconds = 0.0
        self._sink, self._resources, self._pause = sink, resources, pause
        self._rate, self._channels = header.channels[0].rate, len(header.channels)
        self._most = min(seconds * self._rate, QUEUE_VALUES / self._channels)
        self._pieces: deque[list[Samples]] = deque()
        self._queued = self._written = 0  # samples of the first channel; each has one thread that changes it
        self._missing = np.zeros(self._channels, np.int64)
        self._filler = 0.0 if header.is_audio else np.nan
        self._wake = threading.Event()
        self._ending = self._cancelled = False
        self._thread = threading.Thread(target=self._work, name="rtcancel-output", daemon=True)
        self._thread.start()

    @property
    def waiting_seconds(self) -> float:
        return (self._queued - self._written) / self._rate

    @property
    def written_seconds(self) -> float:
        return self._written / self._rate

    @property
    def done(self) -> bool:
        return not self._thread.is_alive()

    def put(self, signals: list[Samples], *, droppable: bool) -> None:
        if droppable and self._queued - self._written > self._most:
            self.lose([len(signal) for signal in signals])
        elif any(map(len, signals)):
            self._append_missing()
            self._pieces.append(signals)
            self._queued += len(signals[0])
            self._wake.set()

    def lose(self, counts: list[int]) -> None:
        self.lost_seconds += counts[0] / self._rate
        self._missing += counts if self.is_file else 0

    def end(self) -> None:
        """Write what waits, and complete the output."""
        self._append_missing()
        self._ending = True
        self._wake.set()

    def cancel(self) -> None:
        """Stop at once. A staged file is deleted."""
        self._cancelled = True
        self._wake.set()
        if self.is_file:
            self._thread.join()

    def _append_missing(self) -> None:
        if self._missing.any():  # these take no memory
            self._pieces.append([np.broadcast_to(self._filler, int(count)) for count in self._missing])
            self._queued += int(self._missing[0])
            self._missing[:] = 0

    def _work(self) -> None:
        try:
            with self._resources:
                while not (self._ending and not self._pieces):
                    self._wake.wait()
                    self._wake.clear()
                    self._write_waiting()
                    time.sleep(0 if self._ending else self._pause)
                self.outcome = self._sink.finish()
        except Exception as error:
            self.error = None if self._cancelled else error

    def _write_waiting(self) -> None:
        step = max(1, round(self._rate))
        while self._pieces and not self._cancelled:
            batch = [self._pieces.popleft()]
            while self._pieces and len(batch[0][0]) + len(self._pieces[0][0]) < step and len(batch) < 64:
                batch.append(self._pieces.popleft())
            signals = batch[0] if len(batch) == 1 else [np.concatenate(x) for x in zip(*batch, strict=True)]
            parts = len(signals[0]) // step + 1
            for part in zip(*(np.array_split(signal, parts) for signal in signals), strict=True):
                self._sink.write(Block(list(part)))
                self._written += len(part[0])
        if self._cancelled:
            raise InterruptedError


class DeviceSink(Sink):
    """Pushes to a device's bridge. With `paced`, it waits for the device to play, until `closed` is set."""

    def __init__(self, bridge: Bridge, header: Header, *, paced: bool, closed: threading.Event) -> None:
        self._bridge, self._rows, self._paced, self._closed = bridge, RowMaker(header.channels), paced, closed
        self._step = max(1, round(DEVICE_SECONDS / 4 * bridge.rate))
        self._outcome = Outcome()

    def write(self, block: Block) -> None:
        for rows in self._rows.rows(block.signals):
            self._outcome.clipped += int(np.count_nonzero(np.abs(rows) > 1))
            for start in range(0, len(rows), self._step):
                self._wait(lambda: self._bridge.unread > DEVICE_SECONDS * self._bridge.rate)
                self._bridge.push(np.nan_to_num(rows[start : start + self._step]))

    def finish(self) -> Outcome:
        self._bridge.end()
        self._wait(lambda: self._bridge.unread > 0)
        return self._outcome

    def _wait(self, busy: Callable[[], bool]) -> None:
        while self._paced and busy() and not self._closed.wait(POLL_SECONDS):
            pass
