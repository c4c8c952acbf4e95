"""The cells of a row, and the numbers in them."""

import math
import re
from collections.abc import Sequence
from functools import cache
from itertools import zip_longest
from typing import NamedTuple

from rtcancel.io.text import one_line

SPACES = " "  # as a delimiter: any run of spaces and tabs
COMMENT_MARKS = ("#", "%", "//")
FORMULA_STARTS = ("=", "+", "-", "@")  # a spreadsheet runs a cell that begins so
MISSING = {
    "",
    "-",
    "--",
    ".",
    "?",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "#na",
    "<na>",
    "null",
    "none",
    "\\n",
    "missing",
}
MISSING |= {"\u2013", "\u2014", "#num!", "#div/0!", "#value!"}
TYPOGRAPHY = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"}
)
TYPOGRAPHY |= {0xFEE0 + code: chr(code) for code in range(ord("!"), ord("~"))}  # full-width forms
GROUPED = {  # numbers with their thousands marked, by decimal mark
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:[, ']\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:[. ']\d{3})+(?:,\d*)?"),
}
QUOTED = r' *+"(?:[^"]++|"")*+"'


@cache
def cell_pattern(delimiter: str) -> re.Pattern[str]:
    if delimiter == SPACES:
        return re.compile(r'"(?:[^"]++|"")*+"\S*|\S+')
    mark = re.escape(delimiter)
    return re.compile(rf"((?:{QUOTED})?[^{mark}]*+){mark}")


def split(row: str, delimiter: str) -> list[str]:
    """A row's cells as they are written, with their quotes and padding."""
    row = row.rstrip("\r\n")
    if '"' not in row:
        return row.split(None if delimiter == SPACES else delimiter)
    return cell_pattern(delimiter).findall(row + delimiter)


def split_columns(rows: Sequence[str], delimiter: str, fewest: int) -> list[Sequence[str]]:
    """The cells of some rows by column, with empty ones where a row ends early."""
    counts = {row.count(delimiter) for row in rows}
    if len(counts) == 1 and delimiter != SPACES and (width := counts.pop() + 1) >= fewest:
        text = delimiter.join([row.rstrip("\r\n") for row in rows])
        if '"' not in text:
            cells = text.split(delimiter)
            return [cells[column::width] for column in range(width)]
    table = [split(row, delimiter) for row in rows]
    return [column[1:] for column in zip_longest([""] * fewest, *table, fillvalue="")]


def is_comment(row: str) -> bool:
    return row.lstrip(' \t"').startswith(COMMENT_MARKS) and not row.upper().startswith(
        ("#N", "#DIV/", "#VALUE!")
    )


def ends_inside_quotes(row: str, delimiter: str) -> bool:
    if row.count('"') % 2 == 0 or row.lstrip().startswith(COMMENT_MARKS):
        return False
    return any(cell.lstrip().startswith('"') and not re.match(QUOTED, cell) for cell in split(row, delimiter))


def content(cell: str) -> str:
    """What a cell says, without its quotes and padding."""
    cell = cell.strip().strip("\ufeff\u200b")
    if len(cell) > 1 and cell[0] == cell[-1] and cell[0] in "\"'":
        cell = cell[1:-1].replace('""', '"').strip()
    return cell.removeprefix("'") if cell[1:].startswith(FORMULA_STARTS) else cell


def number(text: str, decimal: str) -> float | None:
    """The value of a cell's content: NaN if it is marked missing, and None if it is text."""
    if text.lower() in MISSING:
        return math.nan
    if not text.isascii():
        text = text.translate(TYPOGRAPHY)
    if GROUPED[decimal].fullmatch(text):
        text = re.sub(rf"[^\d+\-{decimal}]", "", text)
    elif "_" in text or (decimal == "," and "." in text):
        return None
    try:
        return float(text.replace(decimal, "."))
    except ValueError:
        return None


def is_number(text: str) -> bool:
    """With either decimal mark, and not counting an empty cell."""
    return bool(text) and text[-1] != "," and (number(text, ".") is not None or number(text, ",") is not None)


def quoted(text: str, delimiter: str) -> str:
    return '"' + text.replace('"', '""') + '"' if re.search(rf'["\r\n{re.escape(delimiter)}]', text) else text


def heading_cell(text: str, delimiter: str) -> str:
    """A name that stays text: on one line, and never a spreadsheet formula."""
    text = one_line(text)
    cell = quoted("'" + text if text.startswith(FORMULA_STARTS) else text, delimiter)
    return f'"{cell}"' if ";" in cell and not cell.startswith('"') else cell  # a delimiter in many locales


class Dialect(NamedTuple):
    delimiter: str
    decimal: str

    def contents(self, row: str) -> list[str]:
        return [content(cell) for cell in split(row, self.delimiter)]

    def cell(self, row: str, column: int) -> str:
        cells = split(row, self.delimiter)
        return content(cells[column]) if column < len(cells) else ""

    def is_empty(self, row: str) -> bool:
        return not row.strip(f' \t\r\n"{self.delimiter}')
