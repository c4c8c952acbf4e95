"""Figures 1 and 2. Zhu's rule is left out of Figure 1, as the paper does not give its equations."""

from dataclasses import replace

import numpy as np

from rtcancel.analysis import theory
from rtcancel.analysis.ensemble import Curves, Pair, binned, decibels, mean_db, time_to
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
from rtcancel.analysis.scenarios import Scenario

TITLE = "Tiglea, Candido and Silva, A variable step size adaptive algorithm with simple parameter selection"

TAPS, SAMPLES, CHANGE, STEADY_SAMPLES = 128, 60_000, 30_000, 6000
NOISE, GAMMA, SLOW_STEP = 0.01, 12.5, 0.0408
NLMS = "nlms:regularization=1e-5"
KNOWN, ESTIMATED = "gamma-VSS, noise known", "gamma-VSS, noise estimated"
FIGURE_1: dict[str, Pair] = {
    KNOWN: (NLMS, literal("gamma-vss", gamma=GAMMA, noise_power=NOISE)),
    ESTIMATED: (NLMS, literal("gamma-vss", gamma=GAMMA)),
    "Huang": (NLMS, literal("huang", alpha=0.998, beta=25, step_min=1e-5)),
    "NPVSS": (NLMS, literal("npvss", noise_power=NOISE)),
    "Switched": (NLMS, literal("switched", step_initial=0.892, step_final=SLOW_STEP, switch_after=607)),
    "Combination": (f"convex:regularization=1e-5,slow_ratio={SLOW_STEP}", literal("fixed", step=1)),
    f"NLMS, step {SLOW_STEP}": (NLMS, literal("fixed", step=SLOW_STEP)),
    "NLMS, step 1": (NLMS, literal("fixed", step=1)),
}
SETTLED_DB = -35.0
WHITE = Scenario(taps=TAPS, samples=SAMPLES, noise_power=NOISE)
FIGURE_2 = {  # the scenario, and mu
    "mu 0.2, 128 taps": (replace(WHITE, samples=300_000), 0.2),  # 60,000 samples are too few to settle
    "mu 1, 128 taps": (WHITE, 1.0),
    "mu 1, 16 taps, coloured": (replace(WHITE, taps=16, colour=-0.8), 1.0),
    "mu 1, 16 taps, binary": (replace(WHITE, taps=16, input="binary"), 1.0),
}
GAMMAS = (0.5, 1.0, 2.0, 5.0, 10.0, 17.5)


def _recovery(curves: Curves) -> float:
    curve = binned(curves.between(CHANGE).excess.mean(0), 2)
    return time_to(decibels(curve), SETTLED_DB, 2 * curves.width)


def figure_1(trial: Trial) -> Result:
    curves = trial.ensemble(replace(WHITE, change_at=CHANGE, path_change=0.5), FIGURE_1, runs=60, width=30)
    steady = {name: curve.between(SAMPLES - STEADY_SAMPLES) for name, curve in curves.items()}
    levels = {name: mean_db(curve.excess) for name, curve in steady.items()}
    times = {name: _recovery(curves[name]) for name in list(FIGURE_1)[:-2]}
    model = theory.gamma_vss_steady_state(taps=TAPS, noise_power=NOISE, gamma=GAMMA, approximate=True)
    target = float(decibels(model.excess))
    mu_s = theory.gamma_vss_mu_s(taps=TAPS, noise_power=NOISE, gamma=GAMMA)
    typo = "A misprint for 0.0408, in the text and in Table I. The baselines here use 0.0408."
    findings = [
        printed("Eq 21, mu_s", None, 0.5496, 1e-4, theory=mu_s),
        printed("Steady step", steady[KNOWN].step.mean(), 0.408, 0.02, theory=model.step, note=typo),
        *(
            claimed(
                f"EMSE of {name}, dB", levels[name], "as Eq 20", abs(levels[name] - target) < 1, theory=target
            )
            for name in times
        ),
        *(Finding(f"Samples back to {SETTLED_DB:g} dB: {name}", time) for name, time in times.items()),
    ]
    lag, note = times[ESTIMATED] / times[KNOWN], "The paper only cites its estimator. This one is a stand-in."
    findings.append(claimed("Recovery time, estimated over known", lag, "about 1", lag < 1.15, note=note))
    ratio = times[KNOWN] / min(time for name, time in times.items() if name not in (KNOWN, ESTIMATED))
    note = (
        "The baselines are written from summaries, not from their own papers, so this is no verdict on them."
    )
    findings.append(
        claimed("Recovery time over the best baseline's", ratio, "about 1", ratio < 1.15, note=note)
    )
    panels = [excess_panel("Fig 1", curves), step_panel("The steps behind Fig 1", curves)]
    return Result("Figure 1: against other rules, with the path halved halfway", findings, panels)


def _sweep(trial: Trial, scenario: Scenario, mu: float) -> list[theory.SteadyState]:
    pairs: dict[str, Pair] = {
        str(gamma): (NLMS, literal("gamma-vss", gamma=gamma, step_max=mu, noise_power=NOISE))
        for gamma in GAMMAS
    }
    curves = trial.ensemble(scenario, pairs, runs=8, width=1000)
    ends = (curve.between(scenario.samples * 4 // 5) for curve in curves.values())
    return [theory.SteadyState(end.excess.mean(), end.step.mean()) for end in ends]


def figure_2(trial: Trial) -> Result:
    findings, step_lines, excess_lines = [], [], []
    note = "Eq 17 is for white Gaussian input, and misses by about 1 dB on the others."
    gammas = np.union1d(np.geomspace(GAMMAS[0], GAMMAS[-1], 80)[1:-1], GAMMAS)
    for name, (scenario, mu) in FIGURE_2.items():
        excess, steps = np.array(_sweep(trial, scenario, mu)).T
        model_excess, model_steps = np.array(
            [
                theory.gamma_vss_steady_state(taps=scenario.taps, noise_power=NOISE, gamma=g, step_max=mu)
                for g in gammas
            ]
        ).T
        step_lines += [
            Line(name, GAMMAS, steps / mu, "points"),
            Line(name, gammas, model_steps / mu, "theory"),
        ]
        excess_lines += [
            Line(name, GAMMAS, decibels(excess), "points"),
            Line(name, gammas, decibels(model_excess), "theory"),
        ]
        misses = decibels(excess / np.interp(GAMMAS, gammas, model_excess))[np.array(GAMMAS) >= 2]
        worst = float(abs(misses).max())
        findings.append(claimed(f"Largest miss of Eq 15 at {name}, dB", worst, "close", worst < 1, note=note))
    panels = [
        Panel("Fig 2, top", "gamma", "steady s", step_lines, log_x=True, log_y=True),
        Panel("Fig 2, bottom", "gamma", "EMSE, dB", excess_lines, log_x=True),
    ]
    return Result("Figure 2: the steady state for a gamma of 2 or more", findings, panels)


EXPERIMENTS = [figure_1, figure_2]
