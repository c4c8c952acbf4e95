"""Table 4 and the simulations. The echo paths and the speech are simulated, as the paper's are from books."""

from dataclasses import replace
from warnings import catch_warnings

import numpy as np

from rtcancel.analysis import theory
from rtcancel.analysis.ensemble import Curves, Pair, mean_db, time_to
from rtcancel.analysis.papers.common import Finding, Result, Trial, claimed, error_panel, literal, printed
from rtcancel.analysis.plots import Line, Panel
from rtcancel.analysis.scenarios import Scenario, Signal, unit_norm
from rtcancel.filters.base import StepWarning

TITLE = "Abadi, Mehrdad and Gholipour 2010, A family of variable step-size affine projection algorithms"

COLOUR = 0.9
SYSTEM = Scenario(taps=32, samples=5000, colour=COLOUR, input_power=1 / (1 - COLOUR**2), noise_power=1e-3)
BETA = 0.9  # not printed
SMALL_STEP = 0.03
VARIANTS = {  # the update, and mu_max
    "APA": ("apa", 1.0),
    "SR P=2": ("apa:regressors=2", 1.0),
    "SPU S=3": ("apa:updated_blocks=3", 1.0),
    "SPU S=2": ("apa:updated_blocks=2", 0.3),
    "SPU-SR P=3 S=3": ("apa:regressors=3,updated_blocks=3", 1.0),
    "PRA": ("apa:every=4", 1.0),
}
TABLE_4 = {  # the update, and its bounds by Eq B24 and B22
    "APA": ("apa", 3.2658, 2.0002),
    "SR P=2": ("apa:regressors=2", 3.7030, 2.0001),
    "SPU S=1": ("apa:updated_blocks=1", 4.3020, 0.0315),
    "SPU S=2": ("apa:updated_blocks=2", 3.6542, 0.6431),
    "SPU S=3": ("apa:updated_blocks=3", 3.4910, 1.4723),
    "SPU-SR P=2 S=2": ("apa:regressors=2,updated_blocks=2", 3.8036, 0.8999),
    "SPU-SR P=2 S=3": ("apa:regressors=2,updated_blocks=3", 4.0876, 1.5911),
}


def _variable(update: str, step_max: float = 1.0, c: float = 0.001) -> Pair:
    return update, literal("projection", step_max=step_max, beta=BETA, c=c)


def _fixed(update: str, step: float) -> Pair:
    return update, literal("fixed", step=step)


def _time(curves: Curves, level_db: float = -25.0) -> float:
    return time_to(curves.error.mean(0), 10 ** (level_db / 10), curves.width)


def _level(curves: Curves) -> float:
    """The MSE over the last fifth."""
    return mean_db(curves.error[:, -curves.error.shape[1] // 5 :])


def table_4(trial: Trial) -> Result:
    squares, means = [], []
    note = "The printed table fits 16 taps better than the 32 of the text."
    for name, (update, mean, mean_square) in TABLE_4.items():
        ours = theory.apa_step_bounds(taps=SYSTEM.taps, update=update, colour=COLOUR, seed=trial.seed)
        squares.append(
            printed(f"Eq B22, {name}", None, mean_square, 0.02, theory=ours.mean_square, note=note)
        )
        means.append(printed(f"Eq B24, {name}", None, mean, 0.1, theory=ours.mean, note=note))
    return Result("Table 4: stability bounds at 32 taps", squares + means, [])


def step_sweep(trial: Trial) -> Result:
    steps = (0.04, 0.1, 0.2, 0.4, 0.64, 1.0, 1.47, 1.9)
    findings, lines = [], []
    note = "The bound takes successive input matrices to be independent, but the same blocks stay chosen."
    for name, (update, _, bound) in list(TABLE_4.items())[:5]:
        pairs = {str(step): _fixed(update, step) for step in steps if step < max(bound, 0.3)}
        with catch_warnings(action="ignore", category=StepWarning):  # these steps are meant to be too large
            curves = trial.ensemble(replace(SYSTEM, samples=10_000), pairs, runs=20, width=100)
        levels = [np.inf if curve.diverged.any() else _level(curve) for curve in curves.values()]
        lines.append(Line(name, steps[: len(levels)], levels))
        label, worst = (
            f"{name}: highest MSE at step {list(pairs)[-1]}, dB",
            mean_db(list(curves.values())[-1].error.max(1)),
        )
        findings.append(
            claimed(label, worst, "stable", worst < 20, note=note) if bound > 0.3 else Finding(label, worst)
        )
    panel = Panel("Figs 2 and 3: fixed steps", "step", "MSE, dB", lines)
    return Result("Figures 2 and 3: steps up to the printed bounds", findings, [panel])


def identification(trial: Trial) -> Result:
    variable = trial.ensemble(SYSTEM, {n: _variable(*v) for n, v in VARIANTS.items()}, runs=200, width=5)
    slow = trial.ensemble(
        replace(SYSTEM, samples=8000),
        {n: _fixed(v[0], SMALL_STEP) for n, v in VARIANTS.items()},
        runs=40,
        width=20,
    )
    fast = trial.ensemble(SYSTEM, {n: _fixed(*v) for n, v in VARIANTS.items()}, runs=40, width=20)
    findings = []
    for name, curves in variable.items():
        level, time = _level(curves), _time(curves)
        findings += [
            claimed(f"VSS {name}: MSE, dB", level, "below mu_max's", level < _level(fast[name])),
            claimed(f"VSS {name}: samples to -25 dB", time, "below 0.03's", time < _time(slow[name])),
            Finding(f"{name} at a step of 0.03: samples to -25 dB", _time(slow[name])),
        ]
    panels = [
        error_panel(
            "Figs 5, 9, 13, 17, 20: the VSS family", {n: c.between(0, 2000) for n, c in variable.items()}
        )
    ]
    for figure, name in ((4, "SR P=2"), (6, "PRA"), (12, "SPU S=3")):
        shown = {
            "VSS": variable[name],
            "step 0.03": slow[name].between(0, SYSTEM.samples),
            "step 1": fast[name],
        }
        panels.append(error_panel(f"Fig {figure}: {name}", shown))
    return Result("System identification", findings, panels)


def sensitivity(trial: Trial) -> Result:
    pairs = {f"c = {c:g}": _variable("apa:regressors=2", c=c) for c in (1e-4, 1e-3, 1e-2)}
    curves = trial.ensemble(SYSTEM, pairs, runs=60, width=20)
    spread = float(np.ptp([_level(curve) for curve in curves.values()]))
    finding = claimed("Spread of the final MSE, dB", spread, "small", spread < 3)
    return Result("Figure 10: c from 0.0001 to 0.01", [finding], [error_panel("Fig 10: SR P=2", curves)])


def _echo_path(taps: int, delay: int, decay: float, seed: int) -> Signal:
    """Silence, and then noise that dies away over `decay` samples."""
    tail = np.random.default_rng(seed).standard_normal(taps - delay) * np.exp(
        -np.arange(taps - delay) / decay
    )
    return unit_norm(np.r_[np.zeros(delay), tail])


def car_echo(trial: Trial) -> Result:
    scenario = replace(SYSTEM, taps=256, samples=12_000, path=_echo_path(256, 20, 45, trial.seed))
    updates = {
        "APA": "apa",
        "SR P=3": "apa:regressors=3",
        "SPU S=3": "apa:updated_blocks=3",
        "PRA": "apa:every=4",
    }
    curves = trial.ensemble(
        scenario, {name: _variable(update) for name, update in updates.items()}, 20, width=40
    )
    times = {name: _time(curve, -10.0) for name, curve in curves.items()}
    findings = [Finding("VSS APA: samples to -10 dB", times["APA"])]
    for name in ("SR P=3", "SPU S=3"):
        close = times[name] < 1.5 * times["APA"]
        findings.append(claimed(f"VSS {name}: samples to -10 dB", times[name], "near APA's", close))
    return Result(
        "Figures 22 and 23: a simulated car, 256 taps", findings, [error_panel("Figs 22 and 23", curves)]
    )


def line_echo(trial: Trial) -> Result:
    path = _echo_path(128, 8, 12, trial.seed)
    scenario = Scenario(taps=128, samples=16_000, path=path, input="speech", noise_power=1e-4)
    forms = {
        "APA": ("", 1.0),
        "SR P=3": ("regressors=3", 1.0),
        "SR P=2": ("regressors=2", 1.0),
        "SPU S=3": ("updated_blocks=3", 1.0),
        "SPU S=2": ("updated_blocks=2", 0.3),
        "SPU-SR P=3 S=3": ("regressors=3,updated_blocks=3", 1.0),
        "SPU-SR P=2 S=2": ("regressors=2,updated_blocks=2", 0.3),
    }
    # Unregularised, they fit the noise in the pauses, which hides the differences between them.
    pairs = {name: _variable(f"apa:regularization=0.1,{form}", mu) for name, (form, mu) in forms.items()}
    curves = trial.ensemble(scenario, pairs, runs=20, width=200)
    levels = {name: mean_db(curve.error) for name, curve in curves.items()}
    findings = [Finding("VSS APA: mean error, dB", levels["APA"])]
    names = list(forms)
    for more, fewer in zip(names[1::2], names[2::2], strict=True):
        findings += [
            Finding(f"VSS {more}: mean error, dB", levels[more]),
            claimed(f"VSS {fewer}: mean error, dB", levels[fewer], "higher", levels[fewer] > levels[more]),
        ]
    return Result(
        "Figures 26 to 28: simulated line echo and speech", findings, [error_panel("Figs 26 to 28", curves)]
    )


EXPERIMENTS = [table_4, step_sweep, identification, sensitivity, car_echo, line_echo]
