"""The mains kernel: subtract the predicted hum from each sample, and after each hop learn from what is left.

A hop's update goes from the shared to the particular, each part explaining what it can of the residual: the
phase of the mains, the level of each channel, then each tone by itself. Measured references are further
channels, which lead the phase and the level, and are not output.
"""

from typing import NamedTuple

import numpy as np

from rtcancel.cancellers.mains import level, ruled
from rtcancel.cancellers.mains.arithmetic import HOP_S, LARGEST_POWER, multiply, power
from rtcancel.cancellers.mains.carrier import (
    UNUSED,
    Carrier,
    advance,
    draw,
    frequency_hz,
    hop_for,
    make_carrier,
    tune,
)
from rtcancel.cancellers.mains.level import PROOF_POINTS, SETTLING_HOPS, fit_step, next_alarm
from rtcancel.cancellers.mains.noise import measure_noise
from rtcancel.cancellers.mains.ruled import run_rule
from rtcancel.cancellers.mains.search import Search, forget, found_amplitude, listen, make_search
from rtcancel.cancellers.mains.steering import RESHAPED, coast_level, rescale, steer_level, steer_phase
from rtcancel.cancellers.mains.tones import begin, drop, has_leapt, learn, make_tones, own_step, trust, watch
from rtcancel.cancellers.mains.tracker import make_trackers, restart
from rtcancel.core.native import inline, kernel
from rtcancel.core.program import Array, Frames, records, unsaved
from rtcancel.rules.compiled import RuleCall

FIRM = 30.0  # information on the phase in a hop, from which the lock is sure and the search rests
LOCK_WEIGHT = HOP_S / 0.5  # of each hop in the mean of that
ELSEWHERE_HZ = 0.3  # a line this far from the tracked frequency is another line
AFTER_STEP = 0.05**2  # variance of the level once a step has been taken in
BRIDGED = 0.1  # of a hop: so much of a gap is filled in, for learning only
QUORUM = 0.3  # of the channels: when the hum leaps in so many, it does in all
NOTABLE = 0.01  # of the usual bend: a new tone with more power than this was hiding the signal's own bends


class Mains(NamedTuple):
    now: Array  # one record
    channels: Array  # one record each, references last
    raw: Array  # (window, channels)
    hum: Array  # the same, as now predicted
    error: Array  # raw - hum
    sharpest: Array  # each channel's largest squared bend in this hop
    alarms: Array  # and the one that raises its alarm
    tones: Array  # (channels, harmonics) records
    levels: Array  # a tracker for each channel
    phasors: Array  # (harmonics x 2, channels): work space
    waves: Array  # (window, harmonics x 2): work space
    carrier: Carrier
    search: Search
    rule: RuleCall
    has_rule: bool
    tries_steps: bool
    signals: int  # channels that are output
    stride: int  # samples between the points of a bend


def make_mains(
    rate: float, nominals: tuple[float, ...], signals: int, references: int, rule: RuleCall, has_rule: bool
) -> Mains:
    hop, width = hop_for(rate, max(nominals)), signals + references
    carrier = make_carrier(rate, hop, min(nominals))
    channels = records(
        width,
        blind=int,  # windows to come that teach nothing
        still=bool,  # the last hop was constant: the lead is off or the amplifier at its limit
        least_noise=float,
        pull=float,
        information=float,
        hum_power=float,
        missing=int,  # samples of this hop
        steps=int,
        **level.FIELDS,
        **ruled.FIELDS,
    )
    channels["blind"] = 1
    return Mains(
        now=records(row=int, watchful=bool, lock=float, hops=int, hum_hops=int),
        channels=channels,
        raw=np.zeros((2 * hop, width)),
        hum=np.zeros((2 * hop, width)),
        error=np.zeros((2 * hop, width)),
        sharpest=np.zeros(width),
        alarms=np.full(width, LARGEST_POWER),
        tones=make_tones(width, len(carrier.kinds)),
        levels=make_trackers(width),
        phasors=unsaved(np.zeros((len(carrier.waves), width))),
        waves=unsaved(np.zeros(carrier.waves.shape[::-1])),
        carrier=carrier,
        search=make_search(rate, hop, nominals, width),
        rule=rule,
        has_rule=has_rule,
        tries_steps=not has_rule and rate * HOP_S > PROOF_POINTS + 1,
        signals=signals,
        stride=max(1, round(rate * level.STRIDE_S)),
    )


@kernel
def run_mains(state: Mains, primary: Frames, reference: Frames, out: Frames, frozen: bool) -> None:
    now, raw, hum, error = state.now[0], state.raw, state.hum, state.error
    hop, signals, stride = state.carrier.hop, state.signals, state.stride
    sharpest, alarms = state.sharpest, state.alarms
    for frame in range(len(primary)):
        row = np.uintp(hop + now.row)
        near, far = np.uintp(hop + now.row - stride), np.uintp(hop + now.row - 2 * stride)
        for index in range(signals):
            value = primary[frame, index]
            raw[row, index] = value
            error[row, index] = out[frame, index] = value - hum[row, index]
        for column in range(reference.shape[1]):
            raw[row, signals + column] = reference[frame, column]
            error[row, signals + column] = reference[frame, column] - hum[row, signals + column]
        alarmed = False
        for index in range(len(alarms)):
            bend = (error[row, index] - 2 * error[near, index] + error[far, index]) ** 2
            sharpest[index] = bend if bend > sharpest[index] else sharpest[index]
            alarmed |= not bend <= alarms[index]
        if alarmed or now.watchful:
            _attend(state, out, frame, frozen)
        now.row += 1
        if now.row == hop:
            now.row = 0
            _end_hop(state, frozen)


@inline
def _attend(state: Mains, out: Frames, frame: int, frozen: bool) -> None:
    """The rare work of a sample: gaps, level steps, and flat channels, into which no hum may be put."""
    now, error, stride, hop = state.now[0], state.error, state.stride, state.carrier.hop
    row = hop + now.row
    now.watchful = False
    for index in range(len(state.channels) - 1, -1, -1):
        channel = state.channels[index]
        if not error[row, index] ** 2 < LARGEST_POWER:
            channel.missing += 1
            error[row, index] = error[row - 1, index] if channel.missing <= 1 + BRIDGED * hop else np.nan
            state.raw[row, index] = error[row, index] + state.hum[row, index]
        bend = error[row, index] - 2 * error[row - stride, index] + error[row - 2 * stride, index]
        channel.disturbed = channel.disturbed + 1 if channel.alert or channel.surplus else 0
        if bend * bend > state.alarms[index] and not frozen:
            channel.alert = hop // 2
        channel.still &= state.raw[row, index] == state.raw[row - 1, index]
        if channel.alert or channel.surplus:
            channel.alert = max(channel.alert - 1, 0)
            fit_step(error, state.hum, row, index, stride, channel)
        if index < state.signals:
            surplus = channel.surplus or _led_surplus(state)
            if channel.still and not channel.missing:
                out[frame, index] = state.raw[row, index]
            elif surplus:
                out[frame, index] -= surplus * state.hum[row, index]
        now.watchful |= channel.alert > 0 or channel.surplus != 0 or (channel.still and channel.hum_power > 0)


@inline
def _led_surplus(state: Mains) -> float:
    return state.channels[state.signals].surplus if len(state.channels) > state.signals else 0.0


@kernel
def _end_hop(state: Mains, frozen: bool) -> None:
    now, carrier = state.now[0], state.carrier
    _inspect(state, frozen)
    measured = False
    if not frozen:
        if carrier.now[0].nominal:
            measured = _learn(state)
        if now.lock < FIRM:
            if listen(state.search, state.raw, state.channels):
                _consider(state)
        elif state.search.now[0].hops:
            forget(state.search)
    for row in range(carrier.hop):
        for index in range(len(state.channels)):
            state.raw[row, index] = state.raw[carrier.hop + row, index]
    if carrier.now[0].nominal:
        advance(carrier, measured)
        if not frozen:
            _coast(state)
        _predict(state)
    now.hops += 1
    for index in range(len(state.channels)):
        channel = state.channels[index]
        alarm = next_alarm(channel, state.sharpest[index], channel.hum_power)
        channel.blind = max(channel.blind - 1, 0)
        state.alarms[index] = (
            LARGEST_POWER if not state.tries_steps or (channel.blind and not channel.surplus) else alarm
        )
        state.sharpest[index], channel.missing = 0.0, 0
        now.watchful |= channel.still and channel.hum_power > 0


@kernel
def _inspect(state: Mains, frozen: bool) -> None:
    """Find the channels that are flat or have stepped in level, whose windows must teach nothing."""
    hop, raw = state.carrier.hop, state.raw
    for index in range(len(state.channels)):
        channel = state.channels[index]
        row = hop + 1
        while row < 2 * hop and raw[row, index] == raw[hop, index]:
            row += 1
        channel.still = row == 2 * hop
        leader = index if channel.surplus or not _led_surplus(state) else state.signals
        surplus, age = state.channels[leader].surplus, state.channels[leader].surplus_age
        if channel.still:
            channel.blind, channel.surplus, channel.alert = 3, 0.0, 0
        elif surplus != 0 and (frozen or age < max(hop // 2, PROOF_POINTS)):
            channel.blind = max(channel.blind, 1)
        elif surplus != 0:
            rescale(state.tones, index, surplus, RESHAPED * AFTER_STEP * (1 + surplus) ** 2)
            restart(state.levels[index], 0.0)
            channel.blind, channel.surplus, channel.alert = 2, 0.0, 0
            channel.steps += 1


@kernel
def _measure(state: Mains) -> None:
    """Give each tone its residual in the window that has just ended, and the variance of that."""
    carrier, phasors = state.carrier, state.phasors
    leaps = 0
    multiply(carrier.probes, state.error, phasors, len(phasors), len(state.error))
    for index in range(len(state.channels)):
        channel = state.channels[index]
        missing = not abs(phasors[0, index]) ** 2 < LARGEST_POWER
        for harmonic in range(len(carrier.kinds)):
            tone = state.tones[index, harmonic]
            tone.residual, tone.noise = 0j, 0.0
            if carrier.kinds[harmonic] == UNUSED:
                if tone.present:
                    drop(tone)
            elif not (missing or channel.blind):
                tone.residual = complex(phasors[2 * harmonic, index], phasors[2 * harmonic + 1, index])
                tone.noise = measure_noise(tone, tone.residual)
        if state.tones[index, 0].noise and has_leapt(state.tones[index, 0]):
            trust(state.tones[index, 0])
            leaps += 1
    if leaps > max(1, QUORUM * len(state.channels)):
        for index in range(len(state.channels)):
            if state.tones[index, 0].present:
                trust(state.tones[index, 0])


@kernel
def _learn(state: Mains) -> bool:
    """True if the phase could be measured."""
    now, tones, kinds = state.now[0], state.tones, state.carrier.kinds
    _measure(state)
    information = steer_phase(state.carrier, tones, state.channels, state.signals)
    now.lock += LOCK_WEIGHT * (min(information, 4 * FIRM) - now.lock) + 1 / LARGEST_POWER
    led = 0.0
    for index in range(len(state.channels) - 1, -1, -1):
        channel = state.channels[index]
        ruled = state.has_rule and index < state.signals
        if led:
            rescale(tones, index, led, 0.0)
        if not tones[index, 0].noise:
            continue
        if ruled:
            run_rule(state.rule, index, channel, state.error, state.hum, state.stride)
        else:
            change = steer_level(state.levels[index], tones, index, kinds, channel.least_noise)
            led = change if index == state.signals else led
        fundamental_power = power(tones[index, 0].amplitude)
        for harmonic in range(len(kinds)):
            tone = tones[index, harmonic]
            if not tone.noise:
                continue
            if tone.present:
                step = own_step(tone, kinds[harmonic], harmonic == 0, channel.least_noise)
                learn(tone, channel.rule_step * tone.floor / tone.noise if ruled else step)
                continue
            tone.previous = tone.residual
            watch(tone, kinds[harmonic], harmonic == 0, fundamental_power)
            if power(tone.amplitude) > NOTABLE * channel.usual_bend:
                channel.usual_bend, channel.settling = 0.0, SETTLING_HOPS
    return information > 0


@kernel
def _consider(state: Mains) -> None:
    """Take up the line that the search has found, unless it is the one being followed."""
    found, carrier = state.search.now[0], state.carrier
    band = state.search.bands[found.band]
    following = False
    for index in range(len(state.channels)):
        following |= state.channels[index].hum_power > 0
    if following and abs(band.nominal + found.offset_hz - frequency_hz(carrier)) < ELSEWHERE_HZ:
        return
    tune(carrier, band.nominal, found.offset_hz)
    for index in range(len(state.channels)):
        for harmonic in range(state.tones.shape[1]):
            drop(state.tones[index, harmonic])
            state.tones[index, harmonic].heard = 0
        amplitude, uncertainty = found_amplitude(state.search, index)
        if uncertainty:
            begin(state.tones[index, band.order - 1], amplitude, uncertainty)
        restart(state.levels[index], 0.0)
        state.channels[index].usual_bend, state.channels[index].settling = 0.0, SETTLING_HOPS
    forget(state.search)


@kernel
def _coast(state: Mains) -> None:
    """Carry each level forward by its trend, and by that of the first reference."""
    led = 0.0
    for index in range(len(state.channels) - 1, -1, -1):
        measured = state.tones[index, 0].noise > 0
        change = coast_level(state.levels[index]) if measured else 0.0
        rescale(state.tones, index, change + led, 0.0)
        led = change if index == state.signals else led


@kernel
def _predict(state: Mains) -> None:
    """Work out the hum over the new window, and the error in its first half as if that had been used."""
    carrier, phasors, waves = state.carrier, state.phasors, state.waves
    draw(carrier)
    for index in range(len(state.channels)):
        state.channels[index].hum_power = 0.0
    depth = 0
    for harmonic in range(len(carrier.kinds)):
        present = False
        for index in range(len(state.channels)):
            tone = state.tones[index, harmonic]
            phasors[depth, index], phasors[depth + 1, index] = tone.amplitude.real, tone.amplitude.imag
            state.channels[index].hum_power += power(tone.amplitude) / 2
            present |= tone.present
        if present:
            for n in range(len(waves)):
                waves[n, depth] = carrier.waves[2 * harmonic, n]
                waves[n, depth + 1] = carrier.waves[2 * harmonic + 1, n]
            depth += 2
    state.now[0].hum_hops += depth > 0
    multiply(waves, phasors, state.hum, len(waves), depth)
    for row in range(carrier.hop):
        for index in range(len(state.channels)):
            state.error[row, index] = state.raw[row, index] - state.hum[row, index]
