"""The tables of docs/algorithms.md are what the declarations say. A failure prints the text to put there."""

import pytest

from rtcancel.analysis import theory
from rtcancel.filters.base import built_in_updates
from rtcancel.filters.names import PAPER_NAMES
from rtcancel.rules.registry import built_in_rules

from support import ROOT


def table(columns, rows):
    lines = ["| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |" for row in (columns, *rows)]
    return "\n".join([lines[0], "|---" * len(columns) + "|", *lines[1:]]) + "\n"


def names():
    rows = [
        (e.name, f"`{e.update}`", f"`{e.rule}`" if e.rule else "none", e.cost, e.when) for e in PAPER_NAMES
    ]
    return table(("In the papers", "Update", "Rule", "Cost", "When to choose it"), rows)


def section(kind):
    def default(value):
        return "auto" if callable(value) else "not set" if value is None else str(value).lower()

    rows = [
        (f"`{k}`", default(p.default), p.range, p.help)
        for k, p in kind.parameters.items()
        if k != "normalize"
    ]
    parameters = "\n" + table(("Parameter", "Default", "Range", "Meaning"), rows) if rows else ""
    return f"### {kind.name}\n\n{kind.summary()}\n{parameters}"


PARTS = {"names": names()} | {
    name: section(kind) for name, kind in (built_in_updates() | built_in_rules()).items()
}


@pytest.mark.parametrize("part", PARTS)
def test_the_page_agrees_with_the_declarations(part):
    page = (ROOT / "docs" / "algorithms.md").read_text(encoding="utf-8")
    assert PARTS[part] + "\n" in page, f"docs/algorithms.md should have:\n\n{PARTS[part]}"


def test_every_function_of_the_theory_is_documented():
    page = (ROOT / "docs" / "research.md").read_text(encoding="utf-8")
    assert [name for name in theory.__all__ if f"`{name}`" not in page] == []
