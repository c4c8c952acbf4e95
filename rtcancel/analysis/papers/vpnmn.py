"""Section 6. The paper does not print its path, so each run draws one at unit norm.

Its measure is the weight error, which is the EMSE on white input. The EMSE is used here throughout.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from rtcancel.analysis import theory
from rtcancel.analysis.ensemble import Pair, binned, decibels, make_filter, mean_db, run_filter, time_to
from rtcancel.analysis.papers.common import (
    Finding,
    Result,
    Trial,
    claimed,
    colour_for_spread,
    excess_panel,
    literal,
    printed,
)
from rtcancel.analysis.plots import Line, Panel
from rtcancel.analysis.scenarios import Scenario, Signal, unit_norm

TITLE = "Zerguine 2012, A variable-parameter normalized mixed-norm (VPNMN) adaptive algorithm"

NOISE, STEP = 0.01, 0.1
SHORT = Scenario(taps=5, samples=10_000, noise_power=NOISE)
SPREAD = 68.9  # of the coloured input's eigenvalues
TURNING_PATH = np.array([1.0119 - 0.7589j, -0.3796 + 0.5059j])
TURNING_NOISE, TURNING_MIX = 1e-3, 0.8


def _vpnmn(step: float, **settings: float) -> Pair:
    return "nlms", literal("vpnmn", step=step, **settings)


def _nlms(step: float) -> Pair:
    return "nlms", literal("fixed", step=step)


def against_nlms(trial: Trial) -> Result:
    curves = trial.ensemble(SHORT, {"NLMS": _nlms(STEP), "VPNMN": _vpnmn(STEP)}, runs=200, width=5)
    nlms, vpnmn = (mean_db(curve.between(6000).excess) for curve in curves.values())
    limits = (theory.vpnmn_steady_state(noise_power=NOISE, step=STEP, alpha=mix).excess for mix in (1, 0))
    predicted = -float(np.diff(decibels(list(limits)))[0])
    note = "At equal steps the paper's own Eq 52 gives 10 dB. VPNMN is also the slower to get there."
    findings = [printed("VPNMN below NLMS, dB", nlms - vpnmn, 25, 3, theory=predicted, note=note)]
    for name, curve in curves.items():
        findings.append(
            Finding(f"{name} samples to -30 dB", time_to(curve.excess.mean(0), 1e-3, curve.width))
        )
    return Result("Figure 1: five taps, at a step of 0.1", findings, [excess_panel("Fig 1", curves)])


def noise_types(trial: Trial) -> Result:
    levels, panels = {}, []
    for title, colour in (("Fig 3: white", 0.0), ("Fig 4: coloured", colour_for_spread(SPREAD, SHORT.taps))):
        scenario = replace(SHORT, samples=30_000, colour=colour)
        curves = {
            noise: trial.ensemble(replace(scenario, noise=noise), {"": _vpnmn(STEP)}, runs=60, width=50)[""]
            for noise in ("uniform", "gaussian", "laplacian")
        }
        levels[title] = {noise: mean_db(curve.between(20_000).excess) for noise, curve in curves.items()}
        panels.append(excess_panel(f"{title} input, by noise", curves))
    white, coloured = levels.values()
    ahead, behind = white["gaussian"] - white["uniform"], white["laplacian"] - white["gaussian"]
    spread = max(coloured.values()) - min(coloured.values())
    note = "Once it has settled, the noise's distribution matters on coloured input as it does on white."
    findings = [
        claimed("White: uniform below Gaussian, dB", ahead, "above 0", ahead > 0),
        claimed("White: Laplacian above Gaussian, dB", behind, "above 0", behind > 0),
        claimed("Coloured: best to worst noise, dB", spread, "about 0", spread < 2, note=note),
    ]
    return Result("Figures 3 and 4: the noise's distribution", findings, panels)


def learning_curves(trial: Trial) -> Result:
    path = unit_norm(np.random.default_rng(trial.seed).uniform(-1, 1, 32))
    scenario = Scenario(taps=len(path), samples=12_000, path=path, noise_power=NOISE)
    mixes = {f"alpha {mix}": {"alpha_initial": mix, "delta": 1.0, "gamma": 0.0} for mix in (0.2, 0.5, 0.8)}
    settings: dict[str, dict[str, float]] = mixes | {"VPNMN": {}}
    curves = trial.ensemble(scenario, {name: _vpnmn(STEP, **s) for name, s in settings.items()}, 60, width=20)
    models = {
        name: theory.vpnmn_learning_curve(
            path=path, samples=scenario.samples, noise_power=NOISE, step=STEP, **s
        )
        for name, s in settings.items()
    }
    findings = []
    for name, mix in mixes.items():
        steady = theory.vpnmn_steady_state(noise_power=NOISE, step=STEP, alpha=mix["alpha_initial"])
        measured, predicted = mean_db(curves[name].between(8000).excess), float(decibels(steady.excess))
        close = abs(measured - predicted) < 0.5
        findings.append(claimed(f"EMSE at {name}, dB", measured, "as Eq 52", close, theory=predicted))
    ratio = curves["VPNMN"].excess.mean(0) / binned(models["VPNMN"].excess, curves["VPNMN"].width)
    miss = float(abs(decibels(ratio)).mean())
    findings.append(claimed("Mean miss of the learning curve, dB", miss, "close", miss < 1))
    title = "Figure 5: the model, with its misprinted power of the noise put right"
    return Result(title, findings, [excess_panel("Fig 5: 32 taps", curves, models)])


def stability(trial: Trial) -> Result:
    steps = (0.1, 0.3, 0.5, 0.7, 0.95)
    curves = trial.ensemble(
        replace(SHORT, samples=1000), {str(s): _vpnmn(s) for s in steps}, 1000, width=1000
    )
    percents = [100 * curve.diverged.mean() for curve in curves.values()]
    bound = theory.vpnmn_step_bounds(noise_power=NOISE, excess=0.05).mean_square
    note = "Eq 48 holds near convergence. From zero weights, one large error can start a runaway."
    findings = [
        printed("Eq 48, the highest step", None, 0.95, 0.005, theory=bound),
        printed("Runs that diverge at 0.95, %", percents[-1], 0, 0.5, note=note),
    ]
    panel = Panel(
        "Stability from zero weights",
        "step",
        "runs that diverge, %",
        [Line("VPNMN", steps, percents, "points")],
    )
    return Result("Section 6.1: stability", findings, [panel])


def _track(steps: Signal, offset: float, runs: int, rng: np.random.Generator) -> Signal:
    """The EMSE of Eq 53-54 at each step. Written out here, as the signals are complex."""
    samples, taps = 1500, len(TURNING_PATH)

    def circular(*shape: int) -> Signal:
        return rng.standard_normal((*shape, 2)) @ np.array([1, 1j]) / np.sqrt(2)

    weights = np.tile(TURNING_PATH, (len(steps), runs, 1))
    excess = np.zeros((samples, len(steps)))
    for n in range(samples):
        x = circular(runs, taps)
        missed = ((TURNING_PATH * np.exp(1j * offset * n) - weights) * x).sum(-1)
        error = missed + np.sqrt(TURNING_NOISE) * circular(runs)
        gain = steps[:, None] * error * (TURNING_MIX + 2 * (1 - TURNING_MIX) * abs(error) ** 2)
        weights += gain[..., None] * x.conj() / (abs(x) ** 2).sum(-1, keepdims=True)
        excess[n] = (abs(missed) ** 2).mean(1)
    return excess[samples // 3 :].mean(0)


def _eq_70(step: float, offset: float) -> float:
    """As printed, but for terms in the squared noise power."""
    taps, mix = len(TURNING_PATH), TURNING_MIX
    a = 2 * (mix + 6 * (1 - mix) * TURNING_NOISE)
    lag = taps**2 * (4 * taps - step * a) * (offset * np.linalg.norm(TURNING_PATH) / (step * a)) ** 2
    return float(decibels(a / (a - step * mix**2) * (lag + mix**2 * TURNING_NOISE * step / a)))


def tracking(trial: Trial) -> Result:
    steps, rng = np.array([0.05, 0.1, 0.2, 0.4, 0.6, 0.8]), np.random.default_rng(trial.seed)
    model = partial(theory.vpnmn_tracking, path=TURNING_PATH, noise_power=TURNING_NOISE, alpha=TURNING_MIX)
    note = (
        "As read here, Eq 68 and 70 overstate the lag N times. The theory column has that factor taken out."
    )
    findings, lines = [], []
    for offset in (0.001, 0.002, 0.003):
        measured = decibels(_track(steps, offset, trial.runs or 20, rng))
        predicted = decibels([model(step=step, offset=offset) for step in steps])
        name = f"offset {offset}"
        lines += [Line(name, steps, measured, "points"), Line(name, steps, predicted, "theory")]
        figures = (measured[0], _eq_70(steps[0], offset), 1.0)
        findings.append(printed(f"EMSE at {name}, step 0.05, dB", *figures, theory=predicted[0], note=note))
    panel = Panel("Fig 6: complex signals, two taps, alpha 0.8", "step", "EMSE, dB", lines)
    return Result("Figure 6: a turning path, against Eq 70", findings, [panel])


def square_wave(trial: Trial) -> Result:
    n = np.arange(10_000)
    wave = np.where(n % 1000 < 500, 1.0, -1.0)
    primary, reference = wave + 0.8 * np.cos(0.1 * np.pi * n), np.sqrt(2) * np.sin(0.1 * np.pi * n)
    findings, lines = [], []
    for step in (0.001, 0.01):
        levels = {}
        for name, pair in (("NLMS", _nlms(step)), ("VPNMN", _vpnmn(step))):
            left = (run_filter(make_filter(10, pair), primary, reference)[0] - wave) ** 2
            levels[name] = mean_db(left[len(n) // 2 :])
            findings.append(Finding(f"{name} residue at step {step}, dB", levels[name]))
            lines.append(
                Line(f"{name}, step {step}", binned(n.astype(float), 100), decibels(binned(left, 100)))
            )
        gain = levels["NLMS"] - levels["VPNMN"]
        note = "The gain at the smaller step is only that of a larger effective step: NLMS has not settled."
        findings.append(claimed(f"VPNMN below NLMS at step {step}, dB", gain, "better", gain > 1, note=note))
    return Result(
        "Section 6.4: a tone on a square wave", findings, [Panel("Fig 8", "sample", "residue, dB", lines)]
    )


EXPERIMENTS = [against_nlms, noise_types, learning_curves, stability, tracking, square_wave]
