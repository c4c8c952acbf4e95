"""Running normal equations for many channels on the same regressors, and their sparse solution."""

from typing import NamedTuple

import numpy as np

from rtcancel.core.native import inline, kernel
from rtcancel.core.program import Array

SWEEPS = 6  # over the weights in one call; each call starts from the last solution
FAINTEST = 1e-200  # an energy below this is silence


class Sums(NamedTuple):
    gram: Array  # (regressors, regressors), which all channels share
    cross: Array  # (channels, regressors)


def make_sums(channels: int, regressors: int) -> Sums:
    return Sums(np.zeros((regressors, regressors)), np.zeros((channels, regressors)))


@kernel
def add_row(sums: Sums, row: Array) -> None:
    """`row` holds the regressors first, and ends with one target for each channel."""
    size, first_target = len(sums.gram), len(row) - len(sums.cross)
    for i in range(size):
        value = row[i]
        for j in range(size):
            sums.gram[i, j] += value * row[j]
    for channel in range(len(sums.cross)):
        value = row[first_target + channel]
        for j in range(size):
            sums.cross[channel, j] += value * row[j]


@inline
def _blend(target: Array, memory: float, fresh: Array, share: float) -> None:
    for i in range(target.shape[0]):
        for j in range(target.shape[1]):
            value = memory * target[i, j] + share * fresh[i, j]
            target[i, j] = value if abs(value) > FAINTEST else 0.0


@kernel
def blend(sums: Sums, memory: float, fresh: Sums, share: float) -> None:
    """sums = memory sums + share fresh."""
    _blend(sums.gram, memory, fresh.gram, share)
    _blend(sums.cross, memory, fresh.cross, share)


@inline
def unexplained(sums: Sums, channel: int, weights: Array, i: int) -> float:
    """The sum of regressor i times the error that these weights leave."""
    total = sums.cross[channel, i]
    for j in range(len(sums.gram)):
        total -= sums.gram[i, j] * weights[j]
    return total


@kernel
def refine(sums: Sums, channel: int, weights: Array, start: Array, costs: Array, noise: float) -> None:
    """Move each weight that has a cost above 0 from its `start` to its least-squares value, if that pays.

    It pays when it explains more than `cost` times the noise. Every needless weight would take a little brain
    signal away, and most are needless: coupling is seldom more than a gain and a lag.
    """
    for _ in range(SWEEPS):
        for i in range(len(costs)):
            energy = sums.gram[i, i]
            if costs[i] > 0 and energy > FAINTEST:
                best = weights[i] - start[i] + unexplained(sums, channel, weights, i) / energy
                gain, price = best * best * energy, costs[i] * noise
                weights[i] = start[i] + (best * (1 - (price / gain) ** 2) if gain > price else 0.0)
