"""Each rule against its paper's equations, written out again in plain NumPy."""

import numpy as np
import padasip
import pytest

from rtcancel import AdaptiveFilter

from support import plant

TAPS = 10


def sigmoid(x):
    return 1 / (1 + np.exp(-x))


# Each of these is sent (e, x) and yields the step to take on that sample.
def fixed(step):
    while True:
        yield step


def vss(alpha, gamma, step_initial, step_min, step_max):
    beta = step_initial
    e, _ = yield
    while True:
        mu, beta = np.clip(beta, step_min, step_max), alpha * beta + gamma * e**2
        e, _ = yield mu


def nrvss(alpha, gamma, step_initial, step_min, step_max, k=None):
    beta, squares = step_initial, []
    e, x = yield
    while True:
        squares.append(x[0] ** 2)
        power = np.average(squares, weights=0.999 ** np.arange(len(squares))[::-1])
        mu = np.clip(abs(beta), step_min, step_max)
        beta = alpha * beta + gamma * ((k or 1 / (power * len(x))) * x @ x - 1) * e**2
        e, x = yield mu


def rvss(alpha, gamma, step_initial, step_min, step_max, k):
    beta = step_initial
    e, x = yield
    while True:
        mu, beta = beta, np.clip(alpha * beta + gamma * (k * x @ x - 1) * e**2, step_min, step_max)
        e, x = yield mu


def gamma_vss(gamma, step_max, noise_power=None):
    alpha, span, n = 4.0, sigmoid(4) - sigmoid(-4), 0
    memories, averages = np.array([0.9998, 0.9995, 0.9984]), np.zeros(3)
    e, x = yield
    while True:
        n += 1
        averages = memories * averages + (1 - memories) * e**2
        noise = noise_power or np.min(averages / (1 - memories**n))
        s = (sigmoid(alpha) - sigmoid(-4)) / span
        slope = sigmoid(alpha) * (1 - sigmoid(alpha)) / span
        mu_s = step_max**2 / (3 * np.log(len(x)) * gamma * noise)
        alpha = np.clip(alpha + mu_s * slope * (e**2 - 2 * gamma * noise * s), -4, 4)
        e, x = yield step_max * s


def vpnmn(step, delta, beta, gamma, alpha_initial):
    alpha, p, previous = alpha_initial, 0.0, 0.0
    e, _ = yield
    while True:
        mu = step * (alpha * e + 2 * (1 - alpha) * e**3) / e
        p, previous = beta * p + (1 - beta) * e * previous, e
        alpha = np.clip(delta * alpha + gamma * p**2, 0, 1)
        e, _ = yield mu


def transcription(update, rule, primary, reference):
    """Several references stand side by side in x."""
    reference = reference.reshape(len(primary), -1)
    x, w = np.zeros((2, reference.shape[1], TAPS))
    errors, steps = [], []
    next(rule)
    for d, newest in zip(primary, reference, strict=True):
        x = np.column_stack([newest, x[:, :-1]])
        errors.append(d - np.sum(w * x))
        steps.append(rule.send((errors[-1], x.ravel())))
        w = w + steps[-1] * errors[-1] * x / (np.sum(x * x) if update == "nlms" else 1)
    return np.array(errors), np.array(steps), np.squeeze(w)


COSTA = {"alpha": 0.9997, "gamma": 1e-4, "step_initial": 0.01, "step_min": 0.002, "step_max": 0.02}
QUICK = {"alpha": 0.99, "gamma": 0.2, "step_initial": 0.8, "step_min": 0.01, "step_max": 1.0}
ZERGUINE = {"delta": 0.97, "beta": 0.98, "gamma": 0.5, "alpha_initial": 0.8}
CASES = [
    ("lms", fixed, {"step": 0.01}),
    ("nlms", fixed, {"step": 0.5}),
    ("lms", vss, COSTA),
    ("nlms", vss, QUICK),
    ("lms", nrvss, COSTA | {"k": 0.1}),
    ("lms", nrvss, COSTA),
    ("nlms", nrvss, QUICK | {"k": 0.1}),
    ("lms", rvss, COSTA | {"k": 0.1}),
    ("nlms", rvss, QUICK | {"k": 0.1}),
    ("nlms", gamma_vss, {"gamma": 12.5, "step_max": 1.0, "noise_power": 0.01}),
    ("nlms", gamma_vss, {"gamma": 12.5, "step_max": 0.7}),
    ("lms", vpnmn, ZERGUINE | {"step": 0.003}),
    ("nlms", vpnmn, ZERGUINE | {"step": 0.05}),
]


@pytest.mark.parametrize(("update", "equations", "settings"), CASES)
def test_errors_steps_and_weights_match_the_paper(update, equations, settings):
    primary, reference, _ = plant(3000, TAPS, noise=0.1, colour=0.5)
    primary[1500:] *= -1
    spec = {"name": equations.__name__.replace("_", "-"), "normalize": False} | settings
    ours = AdaptiveFilter(TAPS, update, spec, record_steps=True)
    errors, steps, weights = transcription(update, equations(**settings), primary, reference)
    np.testing.assert_allclose(ours.process(primary, reference), errors, rtol=0, atol=1e-9)
    np.testing.assert_allclose(ours.trace.steps, steps, rtol=0, atol=1e-9)
    np.testing.assert_allclose(ours.weights, weights, rtol=0, atol=1e-9)


def test_each_channel_is_fed_by_every_reference():
    rng = np.random.default_rng(0)
    reference = rng.standard_normal((1500, 3))
    primary = np.roll(reference, 2, axis=0) @ rng.standard_normal((3, 2))
    ours = AdaptiveFilter(TAPS, "nlms", {"name": "vss", "normalize": False} | QUICK)
    out = ours.process(primary, reference)
    assert ours.weights.shape == (2, 3, TAPS)
    for channel in range(2):
        errors, _, weights = transcription("nlms", vss(**QUICK), primary[:, channel], reference)
        np.testing.assert_allclose(out[:, channel], errors, rtol=0, atol=1e-9)
        np.testing.assert_allclose(ours.weights[channel], weights, rtol=0, atol=1e-9)


def test_nlms_matches_padasip():
    primary, reference, _ = plant(2000, TAPS)
    rows = np.lib.stride_tricks.sliding_window_view(np.pad(reference, (TAPS - 1, 0)), TAPS)[:, ::-1]
    _, errors, history = padasip.filters.FilterNLMS(TAPS, mu=0.4, eps=0.01, w="zeros").run(primary, rows)
    ours = AdaptiveFilter(
        TAPS, "nlms:regularization=0.01", "fixed:step=0.4,normalize=false", record_weights=100
    )
    np.testing.assert_allclose(ours.process(primary, reference), errors, rtol=0, atol=1e-9)
    np.testing.assert_allclose(ours.trace.weights[:-1], history[100::100], rtol=0, atol=1e-9)
