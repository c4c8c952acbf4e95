"""The default ocular kernel: subtract a weighted sum of regressors from each channel, and feed the learner.

The regressors are each lead at several lags, then for each lead its slow part and the two polarities of its
blinks and saccades.
"""

import math
from typing import NamedTuple

import numpy as np

from rtcancel.cancellers.ocular.leads import LARGEST, Leads, aligned_row, find_events, take
from rtcancel.cancellers.ocular.learning import TICK_RATE, Learner, learn_tick, make_learner, predicted
from rtcancel.core.native import inline, kernel
from rtcancel.core.program import Array, Frames, records, unsaved

EYE_REGRESSORS = 3  # for each lead
SLOW_S = 0.02  # smoothing of the slow part
STILL_S = 0.25  # a channel constant for this long has lost its electrode, and is passed through


class Regression(NamedTuple):
    channels: Array  # one record each
    leads: Leads
    lags: Array  # samples
    history: Array  # a ring, (longest lag + 1, leads)
    smoothed: Array  # each lead's slow part
    row: Array  # the regressors, less the leads' offsets
    sums: Array  # over this tick, of the regressors with their offsets and of the channels
    last_sums: Array
    learner: Learner
    tick: int  # samples


def make_regression(leads: Leads, channels: int, lags: list[int]) -> Regression:
    count, tick = len(leads.each), max(1, round(leads.rate / TICK_RATE))
    lagged, size = count * len(lags), count * (len(lags) + EYE_REGRESSORS)
    learner = make_learner(
        channels, count, lagged, size, tick / leads.rate, lags[-1] // tick + 3, not leads.lowpass[0]
    )
    return Regression(
        channels=records(channels, last=float, still=int),
        leads=leads,
        lags=unsaved(np.array(lags, np.int64)),
        history=np.zeros((lags[-1] + 1, count)),
        smoothed=np.zeros(count),
        row=unsaved(np.zeros(size)),
        sums=np.zeros(size + channels),
        last_sums=np.zeros(size + channels),
        learner=learner,
        tick=tick,
    )


@inline
def _fill_row(state: Regression) -> None:
    frames, row, history, sums = state.leads.now[0].frames, state.row, state.history, state.sums
    count, newest = len(state.smoothed), frames % len(history)
    for index in range(count):
        lead = state.leads.each[index]
        history[newest, index] = lead.value
        if frames == 1 or lead.heard == 1:
            state.smoothed[index] = lead.value
            for slot in range(len(history)):
                history[slot, index] = lead.value
        state.smoothed[index] += (lead.value - state.smoothed[index]) / (1 + SLOW_S * state.leads.rate)
        for k in range(len(state.lags)):
            value = history[newest - state.lags[k], index]
            sums[k * count + index] += value
            row[k * count + index] = value - lead.offset
        slow = count * len(state.lags) + EYE_REGRESSORS * index
        row[slow] = state.smoothed[index] - lead.offset
        row[slow + 1], row[slow + 2] = max(lead.event, 0.0), min(lead.event, 0.0)
        sums[slow] += state.smoothed[index]
        sums[slow + 1] += row[slow + 1]
        sums[slow + 2] += row[slow + 2]


@inline
def _note_means(state: Regression) -> None:
    count, means = len(state.smoothed), state.learner.means
    for index in range(count):
        mean = state.leads.each[index].long_mean - state.leads.each[index].offset
        for k in range(len(state.lags)):
            means[k * count + index] = mean
        means[count * len(state.lags) + EYE_REGRESSORS * index] = mean


@kernel
def run_regression(state: Regression, primary: Frames, reference: Frames, out: Frames, frozen: bool) -> None:
    now, learner, size = state.leads.now[0], state.learner, len(state.row)
    for frame in range(len(primary)):
        if not take(state.leads, primary, reference, frame) or now.frames == 1:
            learner.now[0].hold = learner.span
        find_events(state.leads)
        _fill_row(state)
        aligned = aligned_row(state.leads)
        for index in range(len(state.channels)):
            channel, value = state.channels[index], state.leads.delayed[aligned, len(state.smoothed) + index]
            channel.still = channel.still + 1 if value == channel.last else 0
            channel.last = value
            if abs(value) <= LARGEST and channel.still < STILL_S * state.leads.rate:
                estimate = predicted(learner.weights, index, state.row, size) - learner.channels[index].bias
                out[frame, index] = value - estimate
                state.sums[size + index] += value
            else:
                out[frame, index] = value
                state.sums[size + index] = math.nan
        if now.frames % state.tick == 0:
            for i in range(len(state.sums)):
                learner.change[i] = (state.sums[i] - state.last_sums[i]) / state.tick
                state.last_sums[i], state.sums[i] = state.sums[i], 0.0
            if not frozen:
                _note_means(state)
                learn_tick(learner)
