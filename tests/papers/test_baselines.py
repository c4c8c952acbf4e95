"""The papers' comparison baselines against transcriptions of their equations."""

import numpy as np
import pytest
from scipy.signal import lfilter

from rtcancel import AdaptiveFilter

from support import db

TAPS, SAMPLES, EPSILON = 16, 1500, 1e-5


@pytest.fixture(scope="module")
def scene():
    """The primary, the reference and its regressors. The path changes sign halfway."""
    rng = np.random.default_rng(5)
    x = lfilter([1], [1, -0.3], rng.standard_normal(SAMPLES))
    rows = np.lib.stride_tricks.sliding_window_view(np.pad(x, (TAPS - 1, 0)), TAPS)[:, ::-1]
    echo = rows @ rng.uniform(-0.3, 0.3, TAPS) * np.repeat([1, -1], SAMPLES // 2)
    return echo + 0.05 * rng.standard_normal(SAMPLES), x, rows


# Each is sent the error and the regressor, and yields the step.
def mvss(alpha=0.97, beta=0.9, gamma=0.5, low=0.01, high=0.8):
    mu, p, last = high, 0, 0
    e, _ = yield
    while True:
        p = beta * p + (1 - beta) * e * last
        step, mu, last = mu, np.clip(alpha * mu + gamma * p**2, low, high), e
        e, _ = yield step


def npvss(sigma_v=0.05):
    power, memory = 0, 1 - 1 / (2 * TAPS)
    e, _ = yield
    while True:
        power = memory * power + (1 - memory) * e**2
        e, _ = yield max(0, 1 - sigma_v / np.sqrt(power))


def huang(alpha=0.99, beta=20, low=1e-5):
    mu, error_power, input_power, r = 1, 0, 0, 0
    e, x = yield
    while True:
        error_power = alpha * error_power + (1 - alpha) * e**2
        input_power = alpha * input_power + (1 - alpha) * x[0] ** 2
        r = alpha * r + (1 - alpha) * x * e
        noise = error_power - r @ r / input_power
        mu = np.clip(alpha * mu + (1 - alpha) * error_power / (beta * noise), low, 1) if noise > 1e-15 else 1
        e, x = yield mu


def switched():
    yield
    for n in range(SAMPLES):
        yield 0.892 if n < 607 else 0.0408


def mixed(mu, alpha):
    e, _ = yield
    while True:
        e, _ = yield mu * (alpha * e + 2 * (1 - alpha) * e**3) / e


CASES = {
    "mvss:alpha=0.97,beta=0.9,gamma=0.5,step_min=0.01,step_max=0.8": (True, mvss),
    "npvss:noise_power=0.0025": (True, npvss),
    "huang:alpha=0.99,beta=20,step_min=1e-5": (True, huang),
    "switched:step_initial=0.892,step_final=0.0408,switch_after=607": (True, switched),
    "mixed-norm:step=0.003,alpha=0.4": (False, lambda: mixed(0.003, 0.4)),
    "lmf:step=0.002": (False, lambda: mixed(0.002, 0)),
    "lmf:step=0.03": (True, lambda: mixed(0.03, 0)),
}


@pytest.mark.parametrize("spec", CASES)
def test_rules_follow_their_equations(scene, spec):
    d, x, rows = scene
    normalised, equations = CASES[spec]
    rule, w, expected = equations(), np.zeros(TAPS), []
    next(rule)
    for desired, row in zip(d, rows, strict=True):
        expected.append(e := desired - w @ row)
        w += rule.send((e, row)) * e * row / (EPSILON + row @ row if normalised else 1)
    update = f"nlms:regularization={EPSILON}" if normalised else "lms"
    stage = AdaptiveFilter(TAPS, update, f"{spec},normalize=false")
    np.testing.assert_allclose(stage.process(d, x), expected, atol=1e-9)
    np.testing.assert_allclose(stage.weights, w, atol=1e-9)


def test_the_convex_combination_follows_its_equations(scene):
    d, x, rows = scene
    w1, w2, a, p, expected, transfers = np.zeros(TAPS), np.zeros(TAPS), 0, 0, [], 0
    for desired, row in zip(d, rows, strict=True):
        y1, y2, mix = w1 @ row, w2 @ row, 1 / (1 + np.exp(-a))
        expected.append(e := desired - mix * y1 - (1 - mix) * y2)
        w1 += (desired - y1) * row / (EPSILON + row @ row)
        w2 += 0.0408 * (desired - y2) * row / (EPSILON + row @ row)
        p = 0.98 * p + 0.02 * (y1 - y2) ** 2
        a = np.clip(a + 1.5 * e * (y1 - y2) * mix * (1 - mix) / p, -4, 4) if p else a
        if mix > 0.8:
            w2, transfers = 0.95 * w2 + 0.05 * w1, transfers + 1
    stage = AdaptiveFilter(TAPS, f"convex:regularization={EPSILON}", "fixed:step=1,normalize=false")
    np.testing.assert_allclose(stage.process(d, x), expected, atol=1e-9)
    np.testing.assert_allclose(stage.weights, w2 + (w1 - w2) / (1 + np.exp(-a)), atol=1e-9)
    assert 0 < transfers < SAMPLES / 2


@pytest.mark.parametrize("update", ["nlms", "apa", "convex"])
@pytest.mark.parametrize("rule", ["mvss", "npvss", "huang", "switched", "projection", "lmf", "mixed-norm"])
def test_a_long_silence_changes_nothing_that_follows(scene, update, rule):
    d, x, _ = scene
    results = []
    for pause in (5000, 100_000):
        primary, reference = (np.r_[s[:300], np.zeros(pause), np.tile(s[:700], 3)] for s in (d, x))
        results.append(AdaptiveFilter(TAPS, update, rule).process(primary, reference)[-600:])
    assert min(db(d[100:700], out) for out in results) > 15
    assert abs(db(*results)) < 1


def test_nrvss_by_default_is_the_better_one_in_noise():
    rng = np.random.default_rng(0)
    x, noise = rng.standard_normal(40_000), 0.3 * rng.standard_normal(40_000)
    d = lfilter(rng.standard_normal(64) / 8, 1, x) + noise
    vss, nrvss, rvss = (AdaptiveFilter(64, rule=r).process(d, x) - noise for r in ("vss", "nrvss", "rvss"))
    assert db(vss[20_000:], nrvss[20_000:]) > 6
    assert db(vss[20_000:], rvss[20_000:]) > 6
