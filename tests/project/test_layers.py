"""Imports point down the layers, and the command starts without the heavy libraries."""

import ast
import subprocess
import sys

from support import ROOT

LAYERS = ["core", "rules", "filters", "cancellers", "io", "pipeline", "analysis", "api", "cli", "__main__"]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_only_downward():
    edges = {
        (path.relative_to(ROOT).with_suffix("").parts[1], name.split(".")[1])
        for path in (ROOT / "rtcancel").rglob("*.py")
        for name in imports(path)
        if name.startswith("rtcancel.")
        and name != "rtcancel.__version__"
        and path != ROOT / "rtcancel/__init__.py"
    }
    assert ("cli", "pipeline") in edges
    assert not {(upper, lower) for upper, lower in edges if LAYERS.index(lower) > LAYERS.index(upper)}
    assert {lower for upper, lower in edges if upper == "io"} == {"io", "core"}


def test_help_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "rtcancel", "--help"]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    loaded = {line.rpartition("|")[2].strip() for line in log.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numpy", "numba", "pydantic", "scipy", "sounddevice", "matplotlib", "yaml"}
