"""What an experiment is given and gives back."""

import math
from collections.abc import Callable, Mapping
from importlib import import_module
from typing import NamedTuple

import numpy as np
from scipy.linalg import toeplitz
from scipy.optimize import brentq

from rtcancel.analysis.ensemble import Curves, Pair, binned, decibels, run_ensemble
from rtcancel.analysis.papers import AUTHORS, PAPERS
from rtcancel.analysis.plots import Line, Panel
from rtcancel.analysis.scenarios import Scenario
from rtcancel.analysis.theory import LearningCurve
from rtcancel.core.errors import InputError, quote, suggest

CURVE_POINTS = 1000  # a drawn curve is averaged down to about this many


class Trial(NamedTuple):
    """How to rerun an experiment."""

    seed: int = 0
    runs: int | None = None  # in place of each ensemble's own number

    def ensemble(
        self, scenario: Scenario, pairs: Mapping[str, Pair], runs: int, width: int
    ) -> dict[str, Curves]:
        return run_ensemble(scenario, pairs, runs=self.runs or runs, seed=self.seed, width=width)


class Finding(NamedTuple):
    """One figure. Infinity stands for a filter that diverges, or a level that is never reached."""

    name: str
    measured: float | None
    paper: float | str | None = None  # as printed; text for a claim that has no number
    theory: float | None = None
    reproduces: bool | None = None  # None where the paper prints nothing to hold it against
    note: str = ""  # why it does not reproduce


class Result(NamedTuple):
    title: str
    findings: list[Finding]
    panels: list[Panel]


Experiment = Callable[[Trial], Result]


class Paper(NamedTuple):
    name: str
    title: str
    experiments: list[Experiment]


def find_paper(name: str) -> Paper:
    """By its algorithm or its first author."""
    key = name.strip().lower().replace("_", "-")
    key = AUTHORS.get(key, key)
    if key not in PAPERS:
        raise InputError(f"no paper {quote(name)}. {suggest(name, [*PAPERS, *AUTHORS])}")
    module = import_module(f"rtcancel.analysis.papers.{key.replace('-', '_')}")
    return Paper(key, module.TITLE, module.EXPERIMENTS)


def printed(
    name: str,
    measured: float | None,
    paper: float,
    within: float,
    *,
    theory: float | None = None,
    note: str = "",
) -> Finding:
    """A printed number, held against the measurement, or against the theory where nothing is measured."""
    ours = theory if measured is None else measured
    close = ours is not None and math.isclose(ours, paper, abs_tol=within)
    return Finding(name, measured, paper, theory, close, "" if close else note)


def claimed(
    name: str, measured: float, claim: str, holds: object, *, theory: float | None = None, note: str = ""
) -> Finding:
    return Finding(name, measured, claim, theory, bool(holds), "" if holds else note)


def literal(rule: str, **settings: float) -> dict[str, object]:
    """A rule to the letter of its paper."""
    return {"name": rule, "normalize": False, **settings}


def colour_for_spread(spread: float, taps: int) -> float:
    """The first-order autoregressive input whose correlation matrix has this ratio of eigenvalues."""
    return brentq(lambda a: np.linalg.cond(toeplitz(a ** np.arange(taps))) - spread, 0, 0.999)


def _lines(curves: Mapping[str, Curves], field: str) -> list[Line]:
    lines = []
    for name, curve in curves.items():
        merged = max(1, len(curve.times) // CURVE_POINTS)
        lines.append(Line(name, binned(curve.times, merged), binned(getattr(curve, field).mean(0), merged)))
    return lines


def _theory_lines(models: Mapping[str, LearningCurve] | None, field: str) -> list[Line]:
    values = {name: getattr(model, field) for name, model in (models or {}).items()}
    return [Line(name, np.arange(len(y)), y, "theory") for name, y in values.items()]


def _in_decibels(lines: list[Line]) -> list[Line]:
    return [line._replace(y=decibels(line.y)) for line in lines]


def excess_panel(
    title: str, curves: Mapping[str, Curves], models: Mapping[str, LearningCurve] | None = None
) -> Panel:
    lines = _lines(curves, "excess") + _theory_lines(models, "excess")
    return Panel(title, "sample", "EMSE, dB", _in_decibels(lines))


def error_panel(title: str, curves: Mapping[str, Curves]) -> Panel:
    return Panel(title, "sample", "MSE, dB", _in_decibels(_lines(curves, "error")))


def step_panel(
    title: str, curves: Mapping[str, Curves], models: Mapping[str, LearningCurve] | None = None
) -> Panel:
    return Panel(
        title, "sample", "mean step", _lines(curves, "step") + _theory_lines(models, "step"), log_y=True
    )
