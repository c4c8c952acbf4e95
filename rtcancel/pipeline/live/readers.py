"""Reading pipes and files on threads of their own, so that a silent writer cannot hang a run."""

import math
import queue
import threading
from collections.abc import Iterator

import numpy as np

from rtcancel.io.base import Samples, Source
from rtcancel.io.frames import FrameQueue, GapFiller, common_frame
from rtcancel.pipeline.live.player import Player
from rtcancel.pipeline.reference import ReferenceReader

PIECE_SECONDS = 0.1  # of a file that plays on a device, so that the keys and the display answer soon
READ_AHEAD_SECONDS = 6.0  # of what is to be played
POLL_SECONDS = 0.05


class Reader:
    """A thread that is left behind, should it be waiting on a pipe when the run ends."""

    def __init__(self) -> None:
        self.error: Exception | None = None
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._guarded, name="rtcancel-input", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closed.set()
        self._thread.join(2 * POLL_SECONDS)

    def _guarded(self) -> None:
        try:
            self._read()
        except Exception as error:
            self.error = error

    def _read(self) -> None:
        raise NotImplementedError


class PlayReader(Reader):
    """Keeps a player supplied from a file or a pipe."""

    def __init__(self, source: Source, player: Player) -> None:
        self._source, self._player = source, player
        super().__init__()

    def _read(self) -> None:
        for signals in _continuous(self._source):
            self._player.add(np.array(signals).T)
            while self._player.seconds > READ_AHEAD_SECONDS and not self._closed.wait(POLL_SECONDS):
                pass
            if self._closed.is_set():
                return
        self._player.complete()


class InputReader(Reader):
    """Gives out the pool's channels from a file or a pipe, with its reference, for `duration` seconds."""

    def __init__(
        self, source: Source, reference: Source | None, duration: float | None, *, paced: bool
    ) -> None:
        self._source, self._duration, self._paced = source, duration, paced
        self._reference = ReferenceReader(reference) if reference else None
        self._pieces: queue.Queue[list[Samples] | None] = queue.Queue(2)
        self.notes: list[str] = []
        self.ended = False
        super().__init__()

    def take(self, seconds: float) -> list[Samples] | None:
        """The next piece, if it comes within this time."""
        try:
            piece = self._pieces.get(timeout=seconds)
        except queue.Empty:
            return None
        self.ended = piece is None
        return piece

    def _read(self) -> None:
        frame = common_frame(self._source.header.channels)
        limit = round(self._duration * frame.rate) if self._duration else 1 << 62
        most = math.ceil(PIECE_SECONDS * frame.rate) if self._paced else limit
        held, given = FrameQueue(frame.sizes), 0
        for signals in _continuous(self._source):
            held.push(signals)
            while frames := min(held.frames, most, limit - given):
                given += frames
                reference = self._reference.until(given / frame.rate) if self._reference else []
                if not self._give([*held.pop(frames), *reference]):
                    return
            if given == limit:
                break
        else:
            self.notes = self._reference.notes() if self._reference else []
        self._give(None)

    def _give(self, piece: list[Samples] | None) -> bool:
        while not self._closed.is_set():
            try:
                self._pieces.put(piece, timeout=POLL_SECONDS)
            except queue.Full:
                continue
            return True
        return False


def _continuous(source: Source) -> Iterator[list[Samples]]:
    filler = GapFiller(source.header.channels)
    return (signals for block in source.blocks() for signals in filler.fill(block))
