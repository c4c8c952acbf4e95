"""Curves as data, and a sheet of them as an image."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

PANEL_INCHES = (7.0, 4.0)
COLUMNS = 2
DOTS_PER_INCH = 110
MOST_POINTS = 4000  # of one line
HIGHEST_DB = 30.0  # a curve that diverges leaves the panel here
LEGEND_INSIDE = 8  # entries; a longer legend goes beside the panel
COLOURS = 10  # in matplotlib's cycle, after which the lines are told apart by their dashes
DASHES = ("-", "--", ":", "-.")
IMAGE_FORMATS = ("png", "svg", "pdf")


class Line(NamedTuple):
    """A theory line takes the colour of the measured one with the same label."""

    label: str
    x: ArrayLike
    y: ArrayLike
    kind: Literal["curve", "points", "theory", "backdrop"] = "curve"


class Panel(NamedTuple):
    title: str
    x_label: str
    y_label: str
    lines: Sequence[Line]
    log_x: bool = False
    log_y: bool = False


def _plain(text: str) -> str:
    """Text that matplotlib will not read as a formula, nor hide for its leading underscore."""
    return text.replace("$", r"\$").lstrip("_")


def _draw_line(axes: Any, line: Line, index: int) -> None:
    x, y = np.asarray(line.x, float), np.asarray(line.y, float)
    stride = math.ceil(max(len(x), 1) / MOST_POINTS)
    styles: dict[str, dict[str, Any]] = {
        "curve": {"linestyle": DASHES[index // COLOURS % len(DASHES)], "linewidth": 1.1, "alpha": 0.85},
        "points": {"linestyle": "", "marker": "o", "markersize": 4},
        "theory": {"linestyle": "--", "linewidth": 1.5},
        "backdrop": {"color": "lightgrey", "zorder": 1},
    }
    label = None if line.kind == "theory" else _plain(line.label)
    axes.plot(x[::stride], y[::stride], label=label, **{"color": f"C{index % COLOURS}"} | styles[line.kind])


def _draw_panel(axes: Any, panel: Panel) -> None:
    labels = list(dict.fromkeys(line.label for line in panel.lines))
    for line in panel.lines:
        _draw_line(axes, line, labels.index(line.label))
    if any(line.kind == "theory" for line in panel.lines):
        axes.plot([], [], "--", color="grey", label="theory")
    axes.set(xlabel=panel.x_label, ylabel=panel.y_label)
    axes.set_title(_plain(panel.title), loc="left", fontsize="medium")
    if panel.log_x:
        axes.set_xscale("log")
    if panel.log_y and axes.dataLim.ymax > 0:
        axes.set_yscale("log", nonpositive="mask")
    if panel.y_label.endswith("dB") and axes.dataLim.ymin < HIGHEST_DB < axes.dataLim.ymax:
        axes.set_ylim(axes.dataLim.ymin - 2, HIGHEST_DB)
    axes.grid(alpha=0.3)
    beside = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if len(labels) > LEGEND_INSIDE else {}
    axes.legend(fontsize="x-small", **beside)


def save_sheet(path: Path, kind: str, title: str, panels: Sequence[Panel], *, columns: int = COLUMNS) -> None:
    """Draw panels in a grid as wide as `COLUMNS` of them, in one of `IMAGE_FORMATS`."""
    from matplotlib.figure import Figure

    rows = math.ceil(len(panels) / columns)
    width, height = PANEL_INCHES
    figure = Figure((COLUMNS * width, rows * height + 0.5), DOTS_PER_INCH, layout="constrained")
    figure.suptitle(_plain(title), wrap=True)
    for index, panel in enumerate(panels, 1):
        _draw_panel(figure.add_subplot(rows, columns, index), panel)
    figure.savefig(path, format=kind)
