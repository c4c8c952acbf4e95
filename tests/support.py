"""Helpers shared by the tests."""

import os
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).resolve().parent.parent


def need(present, reason):
    """Skip a test whose corpus, server or program is missing, except in CI, where that is a failure."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def db(numerator, denominator):
    """The ratio of two signals' powers, in decibels."""
    power = [np.mean(np.square(x, dtype=float)) + 1e-300 for x in (numerator, denominator)]
    return 10 * np.log10(power[0] / power[1])


def stream(stage, *signals, sizes):
    """Feed `signals` to a stage in blocks whose sizes cycle through `sizes`."""
    pieces, start = [], 0
    while start < len(signals[0]):
        size = sizes[len(pieces) % len(sizes)]
        pieces.append(stage.process(*(x[start : start + size] for x in signals)))
        start += size
    return np.concatenate(pieces)
