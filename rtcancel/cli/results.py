"""What `reproduce` and `compare` share: tables, and a place for their plots."""

import itertools
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from rtcancel.cli.terminal import printable

PIPED_WIDTH = 200  # characters: in a file or a pipe, a row stays on one line


def free_path(stem: str, suffix: str = "") -> Path:
    """The first of stem, stem-2, stem-3 and so on that is not taken."""
    names = (f"{stem}{f'-{count}' if count > 1 else ''}{suffix}" for count in itertools.count(1))
    return Path(next(name for name in names if not os.path.lexists(name)))


def show_table(columns: Sequence[str], rows: Iterable[Sequence[str]], *, text_column: int = 0) -> None:
    """One column is text, and the others are set to the right, as numbers."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for index, column in enumerate(columns):
        table.add_column(column, overflow="fold", justify="left" if index == text_column else "right")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    Console(width=None if Console().is_terminal else PIPED_WIDTH).print(table)
