"""The sentences that several formats have to say."""

from collections.abc import Sequence

from rtcancel.core.errors import listing
from rtcancel.io.base import Channel, Header, ReadOptions, Source


def add_note(notes: list[str], sentence: str) -> None:
    """Say something once, however often the recording is read."""
    if sentence not in notes:
        notes.append(sentence)


def unused_rate(channels: Sequence[Channel], options: ReadOptions) -> list[str]:
    if options.rate is None or any(channel.rate == options.rate for channel in channels):
        return []
    return [f"The file states its own sampling rate, so the given {options.rate:g} Hz is not used."]


def left_out(container: str, header: Header, source: Source, also: Sequence[str] = ()) -> list[str]:
    """What a format that holds little but samples has no place for."""
    lost = [*also, *header.specifics]
    if header.start_date or header.start_time:
        lost.append("the start time")
    if header.comments:
        lost.append("the comments")
    if next(source.annotations(), None):
        lost.append("the annotations")
    return no_place(container, lost)


def no_place(container: str, lost: Sequence[str]) -> list[str]:
    return [f"Left out, as {container} has no place for them: {listing(lost)}."] if lost else []
