"""A text file of any size as batches of rows, each with its own line end."""

import contextlib
import io
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from rtcancel.core.errors import InputError
from rtcancel.io.table.cells import ends_inside_quotes
from rtcancel.io.text import LEGACY, SNIFFED_BYTES, holds_utf8, marked_encoding, open_input, undecodable

CHUNK = 1 << 19  # bytes or characters that are read at a time
MAX_ROW_CHARACTERS = 1 << 20
MAX_CELL_LINES = 100  # that a row with several quoted cells may span
SPREADSHEET_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # .xlsx and .ods, and .xls


class Batch(NamedTuple):
    rows: list[str]
    first: int  # the number of rows before these
    line: int  # the number of the line on which they start

    def line_of(self, index: int) -> int:
        return self.line + sum(max(1, row.count("\n")) for row in self.rows[:index])

    def pieces(self, most: int) -> Iterator["Batch"]:
        """The same rows, at most `most` at a time."""
        line = self.line
        for start in range(0, len(self.rows), most):
            yield (piece := Batch(self.rows[start : start + most], self.first + start, line))
            line = piece.line_of(most) if start + most < len(self.rows) else line


def is_utf8(path: Path) -> bool:
    """Whether a file is meant as UTF-8 rather than in a code page, as its first bytes beyond ASCII show."""
    with open_input(path) as file:
        while data := file.read(CHUNK):
            if not data.isascii():
                return holds_utf8(data + file.read(SNIFFED_BYTES))
    return True


class TextFile:
    def __init__(self, path: Path, encoding: str | None) -> None:
        self.path = path
        with open_input(path) as file:
            start = file.read(SNIFFED_BYTES)
        if start.startswith(SPREADSHEET_STARTS):
            raise InputError(f"{path} is a workbook or an archive, not text. Save the sheet as CSV.")
        known, mark = marked_encoding(start, encoding)
        self.mark = start[:mark]
        self.encoding = known or ("utf-8" if is_utf8(path) else LEGACY)
        self.guessed = not known and self.encoding == LEGACY

    def batches(self, delimiter: str | None = None) -> Iterator[Batch]:
        """With a `delimiter`, lines that a quoted cell spans make one row."""
        first, line, unfinished = 0, 1, ""
        for lines, quoted in self._lines():
            rows = lines
            if delimiter and (quoted or unfinished):
                rows = []
                for text in lines:
                    unfinished += text
                    if ('"' in text or len(unfinished) == len(text)) and not ends_inside_quotes(
                        unfinished, delimiter
                    ):
                        rows.append(unfinished)
                        unfinished = ""
                    elif len(unfinished) > MAX_ROW_CHARACTERS or (
                        '"' in text and unfinished.count("\n") > MAX_CELL_LINES
                    ):
                        raise self._open_quote(Batch(rows, first, line).line_of(len(rows)))
            batch = Batch(rows, first, line)
            yield batch
            first, line = first + len(rows), line + len(rows) if rows is lines else batch.line_of(len(rows))
        if unfinished:
            raise self._open_quote(line)

    def _open_quote(self, line: int) -> InputError:
        return InputError(
            f'{self.path}, line {line}: a cell opens with " and is not closed. Close or remove it.'
        )

    def _lines(self) -> Iterator[tuple[list[str], bool]]:
        """Lists of whole lines, and whether there is a quotation mark among them."""
        rest = ""
        with open_input(self.path) as file:
            file.seek(len(self.mark))
            with io.TextIOWrapper(file, self.encoding, newline="") as reader:
                while chunk := self._read(reader):
                    text = rest + chunk
                    lines = io.StringIO(text, newline="").readlines()
                    rest = "" if text.endswith("\n") else lines.pop()
                    self._check(lines, rest)
                    yield lines, '"' in text
        if rest := rest.rstrip("\0\x1a"):
            self._check([rest], "")
            yield [rest], '"' in rest

    def _read(self, reader: io.TextIOWrapper) -> str:
        try:
            return reader.read(CHUNK)
        except UnicodeError:
            raise undecodable(
                self.path, "utf-8" if self.guessed else self.encoding, self._faulty_line()
            ) from None

    def _faulty_line(self) -> int | None:
        line = 1
        with (
            contextlib.suppress(UnicodeError),
            self.path.open(encoding=self.encoding, errors="replace") as file,
        ):
            while (text := file.read(CHUNK)) and "\ufffd" not in text:
                line += text.count("\n")
            return line + text.partition("\ufffd")[0].count("\n")
        return None

    def _check(self, lines: list[str], rest: str) -> None:
        if "\0" in "".join(lines):
            raise InputError(f"{self.path} holds binary data, not text. Is it the right file?")
        if len(rest) > MAX_ROW_CHARACTERS:
            raise InputError(
                f"{self.path} has a line of over {MAX_ROW_CHARACTERS:,} characters. "
                "Save it with a row for each sample and a column for each channel."
            )
