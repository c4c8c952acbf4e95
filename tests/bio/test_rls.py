"""The rls update against the textbook and against least squares."""

import numpy as np
import pytest

from rtcancel import AdaptiveFilter, InputError

from support import db, plant


def test_it_is_the_textbook_recursion():
    primary, reference, _ = plant(2000, 8, colour=0.9)
    rows = np.lib.stride_tricks.sliding_window_view(np.pad(reference, (7, 0)), 8)[:, ::-1]
    w, p, expected = np.zeros(8), np.eye(8) / (0.01 * reference[0] ** 2), []
    for desired, x in zip(primary, rows, strict=True):
        expected.append(desired - w @ x)
        gain = p @ x / (0.999 + x @ p @ x)
        w, p = w + gain * expected[-1], (p - np.outer(gain, x @ p)) / 0.999
    np.testing.assert_allclose(
        AdaptiveFilter(8, "rls:memory=0.999").process(primary, reference), expected, atol=1e-8
    )


def test_without_forgetting_it_ends_at_least_squares_for_every_channel():
    rng = np.random.default_rng(0)
    references, primary = np.cumsum(rng.standard_normal((3000, 2)), axis=0), rng.standard_normal((3000, 3))
    rows = np.hstack([np.pad(references, ((k, 0), (0, 0)))[:3000] for k in range(4)])
    primary += rows @ rng.standard_normal((8, 3))
    stage = AdaptiveFilter(4, "rls:memory=1")
    stage.process(primary, references)
    expected = np.linalg.lstsq(rows, primary, rcond=None)[0].reshape(4, 2, 3).T
    np.testing.assert_allclose(stage.weights, expected, atol=1e-3)


def test_a_pure_tone_does_not_wind_it_up():
    """The textbook's P grows as 1 / memory^n in the directions that a tone leaves out, and overflows."""
    tone = np.sin(0.3 * np.arange(200_000))
    primary = np.roll(tone, 3) * np.where(np.arange(len(tone)) < 190_000, 1, -2)
    noise = 0.01 * np.random.default_rng(0).standard_normal(len(tone))
    stage = AdaptiveFilter(16, "rls:memory=0.99")
    out = stage.process(primary + noise, tone)
    assert db(primary[-5000:], (out - noise)[-5000:]) > 50
    assert stage.metrics["resets"] == 0


def test_too_many_weights_are_refused():
    with pytest.raises(InputError, match="rls takes up to 2048"):
        AdaptiveFilter(4096, "rls")
