"""WFDB annotation files in the MIT format: finding, reading and writing them."""

import contextlib
import os
import re
import struct
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from rtcancel.io.base import Annotation
from rtcancel.io.text import decode_loosely, open_input, short_number

SYMBOLS = ' NLRaVFJASEj/Q~ | sT*D"=pB^t+u?![]en@xf()r'  # by annotation code
NOTE, MEASURE = 22, 23  # the codes whose meaning is all in their text
SKIP, AUX = (
    59,
    63,
)  # pseudo-codes: a long interval, and text. Those between set the number, subtype and channel.
MAX_INTERVAL = 0x3FF  # ticks that an annotation's own word can hold
MAX_SKIP = 0x7FFFFFFF
MAX_TEXT_BYTES = 255
MAX_MODIFIER_BYTES = 4096  # after one annotation; real files have at most four modifiers
RESOLUTION = re.compile(r"## time resolution: ([0-9]{1,12}(?:\.[0-9]{0,30})?)")
DURATION = re.compile(r"(.*) \(duration ([0-9]{1,12}(?:\.[0-9]{1,30})?) s\)", re.DOTALL)
USUAL_ANNOTATORS = ("atr", "qrs", "ari", "ecg", "apn", "st", "man", "alarm", "arousal", "hypn", "trigger")
NEVER_ANNOTATORS = (
    "hea",
    "dat",
    "mat",
    "edf",
    "bdf",
    "npy",
    "wav",
    "flac",
    "csv",
    "tsv",
    "txt",
    "xws",
    "zip",
)


class Entry(NamedTuple):
    tick: int
    code: int
    text: str = ""
    modifiers: bytes = b""  # the words that follow the annotation, its text among them, as they are stored


class MalformedError(Exception):
    """The file does not end as an annotation file does."""


def read_entries(path: Path) -> Iterator[Entry]:
    """Every annotation, and then MalformedError unless the end mark closes the file."""
    entry, tick = None, 0
    with open_input(path) as file:
        while len(word := file.read(2)) == 2 and word != b"\0\0":
            code, value = word[1] >> 2, (word[1] & 3) << 8 | word[0]
            if code == SKIP:
                high, low = struct.unpack("<hH", file.read(4).ljust(4, b"\0"))
                tick += (high << 16) + low
            elif code < SKIP:
                if entry:
                    yield entry
                tick += value
                entry = Entry(tick, code)
            elif entry and len(entry.modifiers) < MAX_MODIFIER_BYTES:
                data = file.read(value + value % 2) if code == AUX else b""
                text = decode_loosely(data[:value].rstrip(b"\0")) or entry.text
                entry = entry._replace(text=text, modifiers=entry.modifiers + word + data)
            else:
                break
        if entry:
            yield entry
        if word != b"\0\0" or file.read(16).strip(b"\0") or file.read(1):
            raise MalformedError


def readable_entries(path: Path) -> Iterator[Entry]:
    with contextlib.suppress(MalformedError):
        yield from read_entries(path)


def is_annotation_file(path: Path) -> bool:
    if path.suffix[1:].lower() in USUAL_ANNOTATORS:
        return True
    with open_input(path) as file:
        file.seek(max(0, file.seek(0, 2) - 2))
        if file.read() != b"\0\0":
            return False
    try:
        for _ in read_entries(path):
            pass
    except MalformedError:
        return False
    return True


def find_annotation_files(header: Path, others: Collection[Path]) -> list[Path]:
    """The files beside a header that have its name, another ending, and annotations inside."""
    pattern = re.compile(re.escape(header.stem) + r"\.([\w-]+)")
    try:
        names = os.listdir(header.parent)  # noqa: PTH208 (several times faster in a database's folder)
    except OSError:
        names = [f"{header.stem}.{annotator}" for annotator in USUAL_ANNOTATORS]
    matches = filter(None, map(pattern.fullmatch, names))
    paths = sorted(
        header.with_name(match[0]) for match in matches if match[1].lower() not in NEVER_ANNOTATORS
    )
    return [path for path in paths if path not in others and path.is_file() and is_annotation_file(path)]


def stated_resolution(entry: Entry) -> float | None:
    match = RESOLUTION.match(entry.text) if (entry.tick, entry.code) == (0, NOTE) else None
    return float(match[1]) or None if match else None


def read_events(path: Path, rate: float, prefix: str) -> Iterator[Annotation]:
    defining = False
    for entry in readable_entries(path):
        if (entry.tick, entry.code) == (0, NOTE) and (defining or entry.text.startswith("## ")):
            rate = stated_resolution(entry) or rate
            defining = entry.text == "## annotation type definitions" or not entry.text.startswith("## ")
        elif entry.code:
            symbol = SYMBOLS[entry.code : entry.code + 1].strip() or f"[{entry.code}]"
            text = (
                entry.text
                if entry.code in (NOTE, MEASURE) and entry.text
                else f"{symbol} {entry.text}".strip()
            )
            match = DURATION.fullmatch(text)
            yield Annotation(
                entry.tick / rate, match and float(match[2]), prefix + (match[1] if match else text)
            )


def text_entry(tick: int, code: int, text: str) -> Entry:
    data = text.encode(errors="replace")[:MAX_TEXT_BYTES].decode(errors="ignore").encode()
    return Entry(tick, code, text, struct.pack("<H", AUX << 10 | len(data)) + data + b"\0" * (len(data) % 2))


def event_entry(event: Annotation, rate: float) -> Entry:
    tick = max(0, round(event.onset * rate))
    duration = (
        "" if event.duration is None else f" (duration {f'{event.duration:f}'.rstrip('0').rstrip('.')} s)"
    )
    # Readers take a note at time zero for a definition, and hide it.
    return text_entry(tick, NOTE if tick else MEASURE, event.text + duration)


def retimed_entries(path: Path, old_rate: float, new_rate: float) -> Iterator[Entry]:
    """A file's annotations for the record at another frame rate."""
    factor = new_rate / old_rate
    for entry in readable_entries(path):
        if (resolution := stated_resolution(entry)) == old_rate:
            entry = text_entry(0, NOTE, f"## time resolution: {short_number(new_rate)}")
        elif resolution:
            factor = 1  # the file has a clock of its own
        yield entry._replace(tick=round(entry.tick * factor))


def write_entries(path: Path, entries: Iterable[Entry]) -> None:
    tick = 0
    with path.open("wb") as file:
        for entry in entries:
            interval, tick = entry.tick - tick, entry.tick
            rest = interval if 0 <= interval <= MAX_INTERVAL else 0
            rest = rest or int(not entry.code)  # a word of zero would end the file
            while skip := max(-MAX_SKIP, min(MAX_SKIP, interval - rest)):
                file.write(struct.pack("<HhH", SKIP << 10, skip >> 16, skip & 0xFFFF))
                interval -= skip
            file.write(struct.pack("<H", entry.code << 10 | rest) + entry.modifiers)
        file.write(b"\0\0")
