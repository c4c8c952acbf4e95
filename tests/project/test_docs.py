"""The commands and code in the docs run, and their links lead somewhere."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(sh|python|yaml)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_every_documented_command_runs(cli, tmp_path, page):
    """In order, in one folder. A YAML block that starts with its file name is saved under that name."""
    for folder in ("configs", "recordings", "examples"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    names = {"__name__": "docs"}
    for language, text in blocks(page):
        if language == "python":
            exec(compile(text, page, "exec"), names)
        elif language == "yaml":
            if name := re.match(r"# (\S+\.yaml)\n", text):
                Path(name[1]).write_text(text)
        else:
            for line in text.replace("\\\n", " ").splitlines():
                if line.startswith("rtcancel "):
                    command, _, target = line.partition(" > ")
                    printed = cli(*shlex.split(command, comments=True)[1:]).out
                    if target:
                        Path(target.split()[0]).write_text(printed)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_is_short_and_lists_every_page():
    readme = PAGES[0].read_text()
    assert len(readme.splitlines()) < 150
    assert all(f"docs/{page.name}" in readme for page in PAGES[1:])
