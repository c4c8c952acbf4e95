"""Examples 1 to 5."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rtcancel.analysis import theory
from rtcancel.analysis.ensemble import Curves, Pair, mean_db, time_to
from rtcancel.analysis.papers.common import (
    Finding,
    Result,
    Trial,
    claimed,
    colour_for_spread,
    error_panel,
    excess_panel,
    literal,
    printed,
    step_panel,
)
from rtcancel.analysis.scenarios import Scenario

TITLE = "Costa and Bermudez, Um algoritmo de passo variável robusto ao ruído de medição"

VSS_GAMMA = 0.01
MISADJUSTMENT = {"VSS": 30.0, "RVSS": 1.5}  # per cent, printed for Example 2
WITHIN = 0.25  # of those


class Setting(NamedTuple):
    scenario: Scenario
    alpha: float
    step_initial: float

    @property
    def rvss_gamma(self) -> float:
        return self.scenario.taps * VSS_GAMMA / 2

    def run(self, trial: Trial, runs: int, **changes: Any) -> dict[str, Curves]:
        shared = {"alpha": self.alpha, "step_initial": self.step_initial, "step_max": 1.0}
        pairs: dict[str, Pair] = {
            "VSS": ("nlms", literal("vss", gamma=VSS_GAMMA, **shared)),
            "RVSS": ("nlms", literal("rvss", gamma=self.rvss_gamma, k=1 / self.scenario.taps, **shared)),
        }
        return trial.ensemble(replace(self.scenario, **changes), pairs, runs, width=10)


FLAT = Setting(Scenario(taps=4, samples=6000, path=np.full(4, 2.8), noise_power=0.15), 0.995, 0.8)
PEAKED = Setting(Scenario(taps=5, samples=6000, path=np.array([0.17, 0.5, 0.7, 0.5, 0.17])), 0.99, 0.1)
STEADY = 4000  # the sample from which these runs have settled


def _misadjustments(curves: dict[str, Curves], noise_power: float, note: str) -> list[Finding]:
    percents = {
        name: 100 * curve.between(STEADY).excess.mean() / noise_power for name, curve in curves.items()
    }
    return [
        printed(
            f"{name} misadjustment, %", percent, MISADJUSTMENT[name], WITHIN * MISADJUSTMENT[name], note=note
        )
        for name, percent in percents.items()
    ]


def _gain(curves: dict[str, Curves], start: int) -> Finding:
    vss, rvss = (mean_db(curve.between(start).excess) for curve in curves.values())
    return claimed("RVSS below VSS, dB", vss - rvss, "above 0", rvss < vss)


def example_1(trial: Trial) -> Result:
    curves, scenario = FLAT.run(trial, 200), FLAT.scenario
    model = theory.rvss_learning_curve(
        path=np.asarray(scenario.path),
        samples=scenario.samples,
        noise_power=scenario.noise_power,
        alpha=FLAT.alpha,
        gamma=FLAT.rvss_gamma,
        step_initial=FLAT.step_initial,
    )
    note = "Printed for Example 2, but nearer Example 1. They look like mu / (2 - mu), not measurements."
    clipped = "The model leaves out the clipping at zero, which turns the step's fluctuation into a mean."
    predicted = model.step[STEADY:].mean()
    vss, rvss = (curve.between(STEADY).step.mean() for curve in curves.values())
    findings = [
        *_misadjustments(curves, scenario.noise_power, note),
        Finding("VSS mean step", vss),
        claimed(
            "RVSS mean step", rvss, "as Eq 21", abs(rvss - predicted) < 0.01, theory=predicted, note=clipped
        ),
        _gain(curves, STEADY),
    ]
    steps = step_panel("Fig 3: Example 1", curves, {"RVSS": model})._replace(log_y=False)
    return Result("Example 1: low SNR", findings, [error_panel("Fig 2: Example 1", curves), steps])


def example_2(trial: Trial) -> Result:
    curves = FLAT.run(trial, 100, noise_power=1e-6)
    findings = _misadjustments(curves, 1e-6, "At this SNR both steps fall to almost nothing.")
    steps = step_panel("Fig 5: Example 2", curves)._replace(log_y=False)
    return Result("Example 2: high SNR", findings, [error_panel("Fig 4: Example 2", curves), steps])


def example_3(trial: Trial) -> Result:
    curves = PEAKED.run(trial, 100, noise_power=1e-8, change_at=3000, noise_change=7000.0**2)
    panels = [error_panel("Fig 6: Example 3", curves), step_panel("Fig 7: Example 3", curves)]
    return Result("Example 3: the noise rises by 77 dB", [_gain(curves, STEADY)], panels)


def example_4(trial: Trial) -> Result:
    change = 20_000
    curves = PEAKED.run(trial, 100, samples=2 * change, change_at=change, path_change=-1.0)
    vss, rvss = (time_to(c.between(change).excess.mean(0), 0.01, c.width) for c in curves.values())
    findings = [
        Finding("VSS samples back to -20 dB", vss),
        claimed("RVSS samples back to -20 dB", rvss, "tracks too", rvss < 2 * vss),
        _gain(curves, 30_000),
    ]
    panels = [excess_panel("Fig 9: Example 4", curves), step_panel("Fig 10: Example 4", curves)]
    return Result("Example 4: the path changes sign", findings, panels)


def example_5(trial: Trial) -> Result:
    curves = PEAKED.run(trial, 100, samples=20_000, colour=colour_for_spread(21, PEAKED.scenario.taps))
    panels = [excess_panel("Fig 11: Example 5", curves), step_panel("Fig 12: Example 5", curves)]
    return Result("Example 5: coloured input", [_gain(curves, 15_000)], panels)


EXPERIMENTS = [example_1, example_2, example_3, example_4, example_5]
