"""Examples 1 to 4. Examples 5 and 6 need the authors' own recordings."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from rtcancel.analysis import theory
from rtcancel.analysis.ensemble import Curves, Pair, decibels, mean_db, time_to
from rtcancel.analysis.papers.common import (
    Finding,
    Result,
    Trial,
    claimed,
    excess_panel,
    literal,
    printed,
    step_panel,
)
from rtcancel.analysis.plots import Line, Panel
from rtcancel.analysis.scenarios import Scenario, unit_norm

TITLE = "Costa and Bermudez 2008, A noise resilient variable step-size LMS algorithm"

TAPS, SAMPLES, HALFWAY = 10, 200_000, 100_000
PATH = unit_norm(np.hanning(TAPS + 2)[1:-1])
ALPHA, FIRST_STEP = 0.9997, 0.01
GAMMAS = {"VSS": 2e-5, "NRVSS": TAPS * 2e-5 / 2}
NO_LIMIT = 1.0  # a step far beyond the stable range
WHITE = Scenario(taps=TAPS, samples=SAMPLES, path=PATH)
SNRS = (20, 15, 10, 5, 0)
TABLE_1 = {
    "VSS": (-44.75, -34.67, -24.43, -13.51, math.inf),
    "NRVSS": (-54.31, -44.60, -34.93, -25.17, -14.92),
}
TABLE_1_EQ_18 = (-58.0, -47.98, -37.92, -27.71, -16.87)
TABLE_1_EQ_37 = (-58.01, -48.01, -38.03, -28.06, -18.16)
WITHIN_DB = {"VSS": 0.2, "NRVSS": 0.8}  # the spread of ensembles of this size


def _pair(name: str, step_max: float = NO_LIMIT, k_error: float = 0.0) -> Pair:
    settings = {"alpha": ALPHA, "gamma": GAMMAS[name], "step_initial": FIRST_STEP, "step_max": step_max}
    return "lms", literal("vss", **settings) if name == "VSS" else literal(
        "nrvss", k=(1 + k_error) / TAPS, **settings
    )


def _model(name: str, scenario: Scenario) -> theory.LearningCurve:
    model: Any = theory.vss_learning_curve if name == "VSS" else theory.nrvss_learning_curve
    setting = {key: getattr(scenario, key) for key in ("path", "samples", "noise_power", "colour", "walk")}
    return model(alpha=ALPHA, gamma=GAMMAS[name], step_initial=FIRST_STEP, **setting)


def _steady_db(curves: Curves, start: int = HALFWAY) -> float:
    return math.inf if curves.diverged.any() else mean_db(curves.between(start).excess)


def example_1(trial: Trial) -> Result:
    scenario = replace(WHITE, colour=0.7, walk=1e-10)
    curves = trial.ensemble(scenario, {name: _pair(name) for name in GAMMAS}, runs=40, width=100)
    models = {name: _model(name, scenario) for name in GAMMAS}
    measured = {name: _steady_db(curves[name]) for name in GAMMAS}
    predicted = {name: mean_db(models[name].excess[HALFWAY:]) for name in GAMMAS}
    findings = [Finding(f"{name} EMSE, dB", measured[name], theory=predicted[name]) for name in GAMMAS]
    gain, predicted_gain = (levels["VSS"] - levels["NRVSS"] for levels in (measured, predicted))
    findings.append(printed("NRVSS below VSS, dB", gain, 4.3, 0.6, theory=predicted_gain))
    panels = [
        excess_panel("Fig 2: Example 1", curves, models),
        step_panel("Fig 3: Example 1", curves, models),
    ]
    return Result("Example 1: coloured input, and a path that wanders", findings, panels)


def table_1(trial: Trial) -> Result:
    rows: dict[str, list[Finding]] = {name: [] for name in GAMMAS}
    models = []
    for index, snr in enumerate(SNRS):
        scenario = replace(WHITE, noise_power=10 ** (-snr / 10))
        curves = trial.ensemble(scenario, {name: _pair(name) for name in GAMMAS}, runs=20, width=1000)
        for name, model in (("VSS", theory.vss_steady_state), ("NRVSS", theory.nrvss_steady_state)):
            steady = model(taps=TAPS, noise_power=scenario.noise_power, alpha=ALPHA, gamma=GAMMAS[name])
            figures = (_steady_db(curves[name]), TABLE_1[name][index], WITHIN_DB[name])
            label = f"{name} EMSE at {snr} dB SNR, dB"
            rows[name].append(printed(label, *figures, theory=float(decibels(steady.excess))))
        eq_18 = float(decibels(_model("NRVSS", scenario).excess[-1]))
        models += [
            printed(f"Eq 18 at {snr} dB SNR, dB", None, TABLE_1_EQ_18[index], 0.01, theory=eq_18),
            printed(
                f"Eq 37 at {snr} dB SNR, dB",
                None,
                TABLE_1_EQ_37[index],
                0.01,
                theory=rows["NRVSS"][-1].theory,
            ),
        ]
    lines = []
    for name, findings in rows.items():
        lines.append(Line(name, SNRS, np.array([row.measured for row in findings]), "points"))
        lines.append(Line(name, SNRS, np.array([row.theory for row in findings]), "theory"))
    panel = Panel("Table 1: Example 2", "SNR, dB", "EMSE, dB", lines)
    return Result(
        "Table 1: white input", [*rows["VSS"], *rows["NRVSS"], *models[::2], *models[1::2]], [panel]
    )


def error_in_k(trial: Trial) -> Result:
    percents = (-30, -20, -10, 0, 10, 20, 30)
    pairs = {"VSS": _pair("VSS")} | {str(p): _pair("NRVSS", k_error=p / 100) for p in percents}
    curves = trial.ensemble(WHITE, pairs, runs=20, width=1000)
    vss, *nrvss = map(_steady_db, curves.values())
    note = "With k wrong by a fifth, the noise drives the step just as hard as it drives that of VSS."
    findings = [
        claimed(
            f"NRVSS below VSS with k {percent:+}%, dB", vss - level, "a gain", vss - level > 0.5, note=note
        )
        for percent, level in zip(percents, nrvss, strict=True)
        if 0 < abs(percent) <= 20
    ]
    lines = [Line("VSS", percents, [vss] * len(percents)), Line("NRVSS", percents, nrvss, "points")]
    panel = Panel("Fig 4: Example 2 at 20 dB SNR", "error in k, %", "EMSE, dB", lines)
    return Result("Example 2: an error in k, at 20 dB SNR", findings, [panel])


def example_3(trial: Trial) -> Result:
    scenario = replace(WHITE, noise_power=1e-6, change_at=HALFWAY, noise_change=1e4)
    curves = trial.ensemble(scenario, {name: _pair(name) for name in GAMMAS}, runs=20, width=100)
    vss, nrvss = (_steady_db(curve, 150_000) for curve in curves.values())
    finding = claimed("NRVSS below VSS after the rise, dB", vss - nrvss, "above 0", nrvss < vss)
    panels = [excess_panel("Fig 5: Example 3", curves), step_panel("Fig 6: Example 3", curves)]
    return Result("Example 3: the noise rises by 40 dB", [finding], panels)


def example_4(trial: Trial) -> Result:
    scenario = replace(WHITE, samples=120_000, noise_power=1e-6, change_at=HALFWAY, path_change=-1.0)
    curves = trial.ensemble(
        scenario, {name: _pair(name, step_max=0.09) for name in GAMMAS}, runs=40, width=10
    )
    times = {
        name: float(np.median([time_to(run, 1e-4, curve.width) for run in curve.between(HALFWAY).excess]))
        for name, curve in curves.items()
    }
    findings = [Finding(f"{name} median samples back to -40 dB", time) for name, time in times.items()]
    ratio = times["NRVSS"] / times["VSS"]
    findings.append(claimed("Recovery time, NRVSS over VSS", ratio, "about 1", 0.8 < ratio < 1.25))
    panels = [excess_panel("Fig 7: Example 4", curves), step_panel("Fig 8: Example 4", curves)]
    return Result("Example 4: the path changes sign", findings, panels)


EXPERIMENTS = [example_1, table_1, error_in_k, example_3, example_4]
