"""The kernel that LMS and NLMS share: w(n+1) = w(n) + gain(n) x(n).

Each update waits in `pending` and is applied during the next sample's dot product, so a sample costs one pass
over the weights rather than two.
"""

import math
from typing import NamedTuple

import numpy as np

from rtcancel.core.native import inline, kernel
from rtcancel.core.program import Array, Frames, Routine
from rtcancel.filters.base import Shape
from rtcancel.filters.history import History, make_history, push, regressor
from rtcancel.filters.monitor import (
    Monitor,
    admit,
    diverged,
    end_frame,
    limited,
    make_monitor,
    note_step,
    primary_unit,
    reference_unit_squared,
    signals,
)
from rtcancel.rules.base import Rule
from rtcancel.rules.compiled import DIRECTION, REGRESSOR, RuleCall, bind_rule, next_step, restart_rule


class Gradient(NamedTuple):
    weights: Array  # (channels, taps x references)
    pending: Array  # each channel's gain on the latest regressor, not yet in `weights`
    history: History
    monitor: Monitor
    rule: RuleCall
    divides_by_energy: bool
    regularization: float


def gradient_routine(shape: Shape, rule: Rule, full_step: float, regularization: float | None) -> Routine:
    """NLMS with this regularization, or LMS for None."""
    state = Gradient(
        weights=np.zeros((shape.channels, shape.length), shape.precision),
        pending=np.zeros(shape.channels, shape.precision),
        history=make_history(shape),
        monitor=make_monitor(shape, rule.normalize),
        rule=bind_rule(rule, shape.channels, taps=shape.length, full_step=full_step),
        divides_by_energy=regularization is not None,
        regularization=float(regularization or 0),
    )
    return Routine(run_gradient, state)


def gradient_weights(state: Gradient) -> Array:
    weights = state.weights + state.pending[:, None] * regressor_of(state.history)
    return weights.reshape(len(weights), -1, state.history.width)


def regressor_of(history: History) -> Array:
    return history.samples[history.running["position"][0] :][: history.length]


@inline
def update_and_filter(weights: Array, gain: float, previous: Array, current: Array) -> float:
    """weights += gain * previous, then weights . current."""
    total = weights.dtype.type(0)
    for tap in range(len(weights)):
        weight = weights[tap] + gain * previous[tap]
        weights[tap] = weight
        total += weight * current[tap]
    return total


@kernel
def _show_vectors(state: Gradient, channel: int, gain: float, unit: float) -> None:
    current = regressor(state.history, 0)
    reference_unit = math.sqrt(reference_unit_squared(state.monitor, state.history))
    regressor_scale, direction_scale = 1 / reference_unit, gain * reference_unit / unit
    shown, direction = state.rule.vectors[channel, REGRESSOR], state.rule.vectors[channel, DIRECTION]
    for tap in range(len(current)):
        shown[tap] = current[tap] * regressor_scale
        direction[tap] = current[tap] * direction_scale


@kernel
def _restart(state: Gradient, channel: int) -> None:
    for tap in range(state.weights.shape[1]):
        state.weights[channel, tap] = 0
    restart_rule(state.rule, channel)


@kernel
def run_gradient(state: Gradient, primary: Frames, reference: Frames, out: Frames, frozen: bool) -> None:
    history, monitor, rule = state.history, state.monitor, state.rule
    running = history.running[0]
    for frame in range(len(primary)):
        push(history, reference, frame)
        current, previous = regressor(history, 0), regressor(history, 1)
        learns = not frozen and running.hold == 0
        power = reference_unit_squared(monitor, history)
        divisor = running.energy + state.regularization * power if state.divides_by_energy else power
        scale = 1 / divisor if running.energy > 0 else 0.0
        # On speech x'x swings far above its mean. LMS then steps no further than to zero error.
        capped = rule.normalize and not state.divides_by_energy and running.energy > 0
        step_cap = power / running.energy if capped else math.inf
        for channel in range(primary.shape[1]):
            desired = primary[frame, channel]
            usable = admit(monitor, history, channel, desired)
            unit = primary_unit(monitor, channel)
            error = desired - update_and_filter(
                state.weights[channel], state.pending[channel], previous, current
            )
            step = gain = 0.0
            if not usable:
                error = desired
            elif diverged(monitor, history, channel, desired, error):
                _restart(state, channel)
                error = desired
            elif learns:
                lesson = limited(monitor, error, unit)
                if rule.wants_vectors:
                    _show_vectors(state, channel, lesson * scale, unit)
                step = next_step(rule, channel, signals(monitor, history, desired, lesson, unit))
                gain = min(step, step_cap) * (lesson * scale)
            state.pending[channel] = gain
            out[frame, channel] = error
            note_step(monitor, channel, step)
        end_frame(monitor)
