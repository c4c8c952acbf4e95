"""Reading a table."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from rtcancel.io.base import Annotation, Block, Channel, Header, ReadOptions, Source
from rtcancel.io.table.layout import Layout
from rtcancel.io.table.rows import RowReader, Run


class TableSource(Source):
    """The columns of numbers are the channels. Times and text are not."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.files = [path]
        self.notes = []
        self.layout = layout = Layout(path, options, self.notes)
        channels = tuple(
            Channel(layout.names[column] or f"ch{place + 1}", layout.rate, layout.units[column])
            for place, column in enumerate(layout.signals)
        )
        day, clock = layout.start
        self.header = Header(
            channels, start_date=day, start_time=clock, comments=layout.heading.comments, origin=layout
        )

    def runs(self) -> Iterator[Run]:
        return RowReader(self.layout, self.notes).runs()

    def blocks(self) -> Iterator[Block]:
        for run in self.runs():
            if run.missing:
                yield Block(list(np.full((len(run.values), run.missing), np.nan)))
            if run.data:
                yield Block(list(run.values), run.onset)

    def annotations(self) -> Iterator[Annotation]:
        """An event wherever a column of text takes a new entry."""
        layout = self.layout
        last = dict.fromkeys(layout.texts, "")
        for run in self.runs() if layout.texts else ():
            for place, index in enumerate(run.data):
                for column in layout.texts:
                    text = layout.dialect.cell(run.rows[index], column)
                    if text and text != last[column]:
                        label = f"{layout.name(column)}: {text}" if len(last) > 1 else text
                        yield Annotation((run.position + place) / layout.rate, None, label)
                    last[column] = text
