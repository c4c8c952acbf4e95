"""Time-stamped annotation lists (TALs), in which EDF+ keeps its events and each data record's start."""

import re
from collections.abc import Iterator

import numpy as np

from rtcancel.io.base import Annotation
from rtcancel.io.text import decode_loosely

SECONDS = rb"\d{1,12}(?:[.,]\d{0,40})?"
STAMP = re.compile(rb"([+-]%s)(?:\x15(%s)?)?" % (SECONDS, SECONDS))
RECORD_START = re.compile(rb"([+-]%s)\x14" % SECONDS)
DECIMALS = 9  # of a second, in the stamps that are written
MAX_TEXT_CHARACTERS = 1000  # of an annotation that is written: every data record needs room for the longest


def seconds(stamp: bytes) -> float:
    return float(stamp.replace(b",", b"."))


def record_start(data: bytes) -> float | None:
    match = RECORD_START.match(data)
    return seconds(match[1]) if match else None


def parse_annotations(data: bytes) -> Iterator[Annotation]:
    """The events in one record's share of an annotation signal."""
    for tal in data.rstrip(b"\0").split(b"\0"):
        stamp, *texts = tal.split(b"\x14")
        match = STAMP.fullmatch(stamp)
        # Nihon Kohden systems leave out the zero byte after the list that gives the record's start.
        if len(texts) > 3 and not texts[0] and (unterminated := STAMP.fullmatch(texts[1])):
            match, texts = unterminated, texts[2:]
        if match:
            onset, duration = seconds(match[1]), seconds(match[2]) if match[2] else None
            yield from (Annotation(onset, duration, decode_loosely(text)) for text in texts if text)


def stamp_text(value: float, *, sign: bool = True) -> bytes:
    return np.format_float_positional(value, DECIMALS, trim="-", sign=sign).encode()


def start_tal(onset: float) -> bytes:
    return stamp_text(onset) + b"\x14\x14\0"


def event_tal(event: Annotation, offset: float) -> bytes:
    duration = b"" if event.duration is None else b"\x15" + stamp_text(event.duration, sign=False)
    text = re.sub("[\0\x14\x15]", " ", event.text[:MAX_TEXT_CHARACTERS]).encode(errors="replace")
    return stamp_text(event.onset + offset) + duration + b"\x14" + text + b"\x14\0"
