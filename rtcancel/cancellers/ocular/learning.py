"""Learning the coupling from the eye leads to each channel, at about 128 ticks a second whatever the rate.

Everything is learned from changes between ticks, so that no offset matters, and in three parts:

- the *coupling*, on lagged leads, from whitened signals, where it is most precise;
- its *drift*, a gain on that, from the last few seconds;
- the *eye's own* part, on slow movements and blinks, from signals that are only high-passed. The leads also
  carry brain signal and noise, which rule the whitened fit, and a blink spreads otherwise than a gaze shift.
"""

import math
from typing import NamedTuple

import numpy as np

from rtcancel.cancellers.ocular.fit import FAINTEST, Sums, add_row, blend, make_sums, refine, unexplained
from rtcancel.cancellers.ocular.leads import LARGEST, flushed
from rtcancel.cancellers.ocular.whitening import ORDER, Whitener, design, make_whitener
from rtcancel.core.native import inline, kernel
from rtcancel.core.program import Array, records, unsaved

TICK_RATE = 128.0
SOLVE_TICKS = 32  # between two solutions
LONG_S, RECENT_S = 180.0, 5.0  # memories of the coupling and of its drift
WHITENER_S = 30.0
LEVEL_TICKS = 1280  # memory of the mean squares
HIGH_PASS = 0.97  # pole, for each tick: about 0.6 Hz
FIRST_COST, LAG_COST = 1.0, 12.0  # of a weight, in noise variances
CHANGE_COST = 60.0  # of a weight that departs from the long-term coupling
EYE_COST = 12.0
SLOW_TICKS = 12.0  # high-passed ticks that are worth one independent one
BIAS_S = 1800.0  # over which a channel's bias fades
DRIFT_S = 20.0  # over which the gain's significance is averaged
STEADY, DRIFT_MOST = 2.0, 40.0  # that mean below which the gain is ignored; the most that one look adds
SPIKE = 2500.0  # times a lead's mean squared change: more is a fault, and teaches nothing
SPIKE_RISE = 4.0  # growth of that mean at a spike, in case the lead has only woken up
OUTLIER = 5.0  # standard deviations of a channel's error, when the leads are at rest


class Learner(NamedTuple):
    now: Array  # one record
    channels: Array  # one record each
    lead_levels: Array  # mean squared changes
    change: Array  # a row: regressors, then channels
    changes: Array  # a ring of rows
    errors: Array  # a ring of each channel's error, in its standard deviations
    means: Array  # of the regressors, as they are subtracted
    white: Array  # a row
    slow: Array  # a row, high-passed
    whitener: Whitener
    fresh: Sums  # whitened, since the last solution
    long: Sums
    recent: Sums
    eye: Sums  # high-passed
    settled: Array  # (channels, regressors): the long-term solution
    weights: Array  # and the one in use
    costs: Array  # (3, regressors), for the coupling, a change in it, and the eye's own part
    zeros: Array
    start: Array
    whitens: bool  # a low-passed lead is not whitened, which would undo the low-pass
    tick_s: float
    span: int  # ticks that a lead's sample stays in the regressors


def make_learner(
    channels: int, leads: int, lagged: int, size: int, tick_s: float, span: int, whitens: bool
) -> Learner:
    """The first `lagged` of `size` regressors are lagged leads, starting with the newest sample of each."""
    costs = np.zeros((3, size))
    costs[0, :lagged], costs[0, :leads], costs[1, :lagged] = LAG_COST, FIRST_COST, CHANGE_COST
    costs[2, lagged:] = EYE_COST
    return Learner(
        now=records(ticks=int, hold=int),
        channels=records(
            channels, heard=int, level=float, white_level=float, slow_level=float, drift=float, bias=float
        ),
        lead_levels=np.zeros(leads),
        change=unsaved(np.zeros(size + channels)),
        changes=np.zeros((ORDER + 1, size + channels)),
        errors=np.zeros((ORDER + 1, channels)),
        means=unsaved(np.zeros(size)),
        white=unsaved(np.zeros(size + channels)),
        slow=np.zeros(size + channels),
        whitener=make_whitener(),
        fresh=make_sums(channels, lagged),
        long=make_sums(channels, lagged),
        recent=make_sums(channels, lagged),
        eye=make_sums(channels, size),
        settled=np.zeros((channels, size)),
        weights=np.zeros((channels, size)),
        costs=unsaved(costs),
        zeros=unsaved(np.zeros(size)),
        start=unsaved(np.zeros(size)),
        whitens=whitens,
        tick_s=tick_s,
        span=span,
    )


@inline
def predicted(weights: Array, channel: int, row: Array, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += weights[channel, i] * row[i]
    return total


@kernel
def learn_tick(state: Learner) -> None:
    """Learn from `state.change`, in which NaN marks a channel that is missing."""
    now = state.now[0]
    activity = _check_leads(state)
    if now.hold:
        now.hold -= 1
        return
    now.ticks += 1
    _tame(state, activity)
    _accumulate(state)
    if now.ticks % SOLVE_TICKS == 0:
        _solve(state)


@kernel
def _check_leads(state: Learner) -> float:
    """The largest change of a lead, in its own standard deviations. A spike sets `hold`."""
    now, largest = state.now[0], 0.0
    for lead in range(len(state.lead_levels)):
        level, squared = state.lead_levels[lead], state.change[lead] ** 2
        if squared > SPIKE * level > 0:
            now.hold = state.span
            state.lead_levels[lead] *= SPIKE_RISE
        elif squared > 0 and not now.hold:
            state.lead_levels[lead] += (squared - level) / min(now.ticks + 1, LEVEL_TICKS)
            largest = max(largest, squared / state.lead_levels[lead])
    return math.sqrt(largest)


@kernel
def _tame(state: Learner, activity: float) -> None:
    """Put the row in the ring. What a channel lacks, or has far too much of, is replaced by its prediction."""
    size, slot = len(state.zeros), state.now[0].ticks % (ORDER + 1)
    foreseen = seen = 0.0
    for index in range(len(state.channels)):
        channel = state.channels[index]
        estimate = predicted(state.weights, index, state.change, size)
        error = state.change[size + index] - estimate
        if abs(error) <= LARGEST:
            channel.heard += 1
            if channel.heard > SOLVE_TICKS and channel.level > FAINTEST:
                foreseen += estimate**2 / channel.level
                seen += (estimate + error) ** 2 / channel.level + OUTLIER**2
                limit = OUTLIER * (1 + activity) * math.sqrt(channel.level)
                error = min(max(error, -limit), limit)
            channel.level += (error * error - channel.level) / min(channel.heard, LEVEL_TICKS)
        else:
            error = 0.0
        state.change[size + index] = estimate + error
        state.errors[slot, index] = error / math.sqrt(channel.level) if channel.level > FAINTEST else 0.0
    # What the leads predict and the channels do not show is a fault of an electrode.
    trust = seen / foreseen if foreseen > seen else 1.0
    for i in range(len(state.change)):
        state.changes[slot, i] = trust * state.change[i]


@kernel
def _accumulate(state: Learner) -> None:
    ticks, white, slow = state.now[0].ticks, state.white, state.slow
    newest, size = ticks % (ORDER + 1), len(state.zeros)
    for i in range(len(white)):
        white[i] = 0.0
        slow[i] = flushed(HIGH_PASS * slow[i] + state.changes[newest, i])
    for lag in range(ORDER + 1):
        slot, tap = (ticks - lag) % (ORDER + 1), state.whitener.taps[lag]
        for i in range(len(white)):
            white[i] += tap * state.changes[slot, i]
        total = 0.0
        for index in range(len(state.channels)):
            total += state.errors[newest, index] * state.errors[slot, index]
        state.whitener.correlation[lag] += total
    if not state.whitens:
        for i in range(len(white)):
            white[i] = slow[i]
    add_row(state.fresh, white)
    add_row(state.eye, slow)
    for index in range(len(state.channels)):
        channel = state.channels[index]
        share = 1 / min(ticks, LEVEL_TICKS)
        error = white[size + index] - predicted(state.weights, index, white, len(state.long.gram))
        channel.white_level += share * (
            (1.0 if state.whitens else SLOW_TICKS) * error * error - channel.white_level
        )
        error = slow[size + index] - predicted(state.weights, index, slow, size)
        channel.slow_level += share * (SLOW_TICKS * error * error - channel.slow_level)


@kernel
def _solve(state: Learner) -> None:
    elapsed = SOLVE_TICKS * state.tick_s
    design(state.whitener, math.exp(-elapsed / WHITENER_S))
    blend(state.long, math.exp(-elapsed / LONG_S), state.fresh, 1.0)
    blend(state.recent, math.exp(-elapsed / RECENT_S), state.fresh, 1.0)
    blend(state.fresh, 0.0, state.fresh, 0.0)
    blend(state.eye, math.exp(-elapsed / LONG_S), state.eye, 0.0)
    lagged = len(state.long.gram)
    for index in range(len(state.channels)):
        channel, settled, weights = state.channels[index], state.settled[index], state.weights[index]
        before = predicted(state.weights, index, state.means, len(weights))
        refine(state.long, index, settled, state.zeros, state.costs[0], channel.white_level)
        refine(state.eye, index, settled, state.zeros, state.costs[2], channel.slow_level)
        gain = 1 + _drift(state, index, elapsed)
        for i in range(len(weights)):
            weights[i] = state.start[i] = settled[i] * (gain if i < lagged else 1.0)
        refine(state.recent, index, weights, state.start, state.costs[1], channel.white_level)
        # New weights must not move the output's baseline, however far the leads' means are from their offsets.
        moved = predicted(state.weights, index, state.means, len(weights)) - before
        channel.bias = flushed(channel.bias * (1 - elapsed / BIAS_S) + moved)


@inline
def _drift(state: Learner, index: int, elapsed: float) -> float:
    """By how much the recent coupling exceeds the long-term one, as far as that has lately been significant."""
    channel, settled, recent = state.channels[index], state.settled[index], state.recent
    excess = whole = 0.0
    for i in range(len(recent.gram)):
        excess += settled[i] * unexplained(recent, index, settled, i)
        whole += settled[i] * recent.cross[index, i]
    energy = whole - excess
    if not (energy > FAINTEST and channel.white_level > FAINTEST):
        return 0.0
    significance = 2 * excess**2 / energy / channel.white_level  # fading sums have half the variance
    channel.drift += (min(significance, DRIFT_MOST) - channel.drift) * elapsed / DRIFT_S
    return max(0.0, 1 - (STEADY / channel.drift) ** 2) * excess / energy if channel.drift > 0 else 0.0
